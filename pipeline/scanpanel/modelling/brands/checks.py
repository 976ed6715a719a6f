"""The terms of a brand choice, or of an occasion's index, that the data can't identify."""

from collections.abc import Collection, Sequence

import numpy as np

from scanpanel.errors import listing
from scanpanel.ingest.own_names import NO_PURCHASE_AVAILABLE
from scanpanel.modelling.brands.design import design_matrix
from scanpanel.modelling.brands.loyalty import LoyaltyRule
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.identification import dependence_problems, separation_problems
from scanpanel.modelling.terms import Terms

NUMBERS_AT_ONCE = 2_000_000


def choice_problems(
    data: Observations,
    utility: Terms,
    no_purchase: Terms | None,
    loyalty: LoyaltyRule | None,
    free: Collection[str],
    brands: Sequence[str],
) -> list[str]:
    """A message for each of the `free` terms of a brand choice that can't be estimated.

    Only differences of utility matter, so the checks are made on the observed outcome's terms less
    those of each other outcome. `no_purchase` is None where not buying is no outcome.
    """
    names = utility.names + (no_purchase.names if no_purchase is not None else [])
    kept = [k for k, name in enumerate(names) if name in free]
    columns, rows = data.columns[utility.category], np.flatnonzero(data.scored)
    products, extremes = np.zeros((len(names), len(names))), [np.zeros(len(names))]
    size = len(rows) * len(names) * columns["available"].shape[1]
    for part in np.array_split(rows, min(len(rows), 1 + size // NUMBERS_AT_ONCE)):
        design = np.moveaxis(design_matrix(data, utility, part, loyalty), -1, 0)
        available, choice = columns["available"][part], columns["choice"][part]
        if no_purchase is not None:
            design = np.pad(design, [(0, len(no_purchase)), (0, 0), (0, 1)])
            design[len(utility) :, :, NO_PURCHASE] = design_matrix(data, no_purchase, part).T
            available = np.pad(available, [(0, 0), (0, 1)], constant_values=True)
            if NO_PURCHASE_AVAILABLE in columns:
                available[:, NO_PURCHASE] = columns[NO_PURCHASE_AVAILABLE][part]
        differences = (design[:, np.arange(len(part)), choice, None] - design) * available
        differences = differences.reshape(len(names), -1)
        products += differences @ differences.T
        extremes += [differences.min(axis=1), differences.max(axis=1)]
    names = [names[k] for k in kept]
    problems = dependence_problems(
        names, products[np.ix_(kept, kept)], "never varies within an occasion"
    )
    offers = columns["available"][rows].sum(axis=0)
    if problems and (absent := listing(brands[j] for j in np.flatnonzero(offers == 0).tolist())):
        problems.append(
            f"no occasion that the model is estimated on has {absent} on the shelf. Pool or leave "
            "out such a brand, or widen the estimation sample."
        )
    return problems or separation_problems(names, np.array(extremes)[:, kept])


def index_problems(data: Observations, terms: Terms, free: Collection[str]) -> list[str]:
    """A message for each constant or collinear term of an index with one value an occasion."""
    kept = [k for k, name in enumerate(terms.names) if name in free]
    design = design_matrix(data, terms, np.flatnonzero(data.scored))[:, kept]
    names = [terms.names[k] for k in kept]
    is_constant = np.ptp(design, axis=0) <= 1e-12 * np.abs(design).max(axis=0)
    constant = [name for name, flat in zip(names, is_constant, strict=True) if flat]
    if f"{terms.part}.intercept" in constant and len(constant) > 1:
        constant.remove(f"{terms.part}.intercept")
        return [
            f"{name} never varies, so it can't be estimated. Remove the term." for name in constant
        ]
    return dependence_problems(names, design.T @ design, "is always 0")
