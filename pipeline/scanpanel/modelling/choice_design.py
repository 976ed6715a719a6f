"""What the terms of a brand choice can identify, how large they are, and what they are worth."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache

import numpy as np

from scanpanel.engines.brand_design import columns_at, full_design
from scanpanel.errors import listing
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.identification import dependence_problems, separation_problems
from scanpanel.modelling.loyalty import CARRYOVER, CARRYOVER_START, LoyaltyRule
from scanpanel.modelling.terms import Terms

NUMBERS_AT_ONCE = 2_000_000
ROWS_FOR_SCALE = 5_000


def spread_rows(data: Observations, count: int = ROWS_FOR_SCALE) -> np.ndarray:
    """At most `count` scored rows, spread evenly over the sample."""
    rows = np.flatnonzero(data.scored)
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def choice_problems(
    data: Observations,
    utility: Terms,
    no_purchase: Terms | None,
    rule: LoyaltyRule | None,
    free: Collection[str],
    brands: Sequence[str],
) -> list[str]:
    """Terms that can't be estimated, seen in the observed outcome's lead over each other one."""
    names = utility.names + (no_purchase.names if no_purchase is not None else [])
    kept = [k for k, name in enumerate(names) if name in free]
    columns, rows = data.columns[utility.category], np.flatnonzero(data.scored)
    products, extremes = np.zeros((len(names), len(names))), [np.zeros(len(names))]
    size = len(rows) * len(names) * columns["available"].shape[1]
    for part in np.array_split(rows, min(len(rows), 1 + size // NUMBERS_AT_ONCE)):
        design = np.moveaxis(full_design(data, utility, rule, CARRYOVER_START, part), -1, 0)
        available, choice = columns["available"][part], columns["choice"][part]
        if no_purchase is not None:
            design = np.pad(design, [(0, len(no_purchase)), (0, 0), (0, 1)])
            design[len(utility) :, :, NO_PURCHASE] = no_purchase.matrix(
                columns_at(data, no_purchase, part)
            ).T
            available = np.pad(available, [(0, 0), (0, 1)], constant_values=True)
        lead = (design[:, np.arange(len(part)), choice, None] - design) * available
        lead = lead.reshape(len(names), -1)
        products += lead @ lead.T
        extremes += [lead.min(axis=1), lead.max(axis=1)]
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
    """The zero or collinear terms of an index with one value for the occasion."""
    kept = [k for k, name in enumerate(terms.names) if name in free]
    design = terms.matrix(columns_at(data, terms, np.flatnonzero(data.scored)))[:, kept]
    names = [terms.names[k] for k in kept]
    is_constant = np.ptp(design, axis=0) <= 1e-12 * np.abs(design).max(axis=0)
    constant = [name for name, flat in zip(names, is_constant, strict=True) if flat]
    if f"{terms.part}.intercept" in constant and len(constant) > 1:
        constant.remove(f"{terms.part}.intercept")
        return [
            f"{name} never varies, so it can't be estimated. Remove the term." for name in constant
        ]
    return dependence_problems(names, design.T @ design, "is always 0")


def money_values(
    data: Observations, utility: Terms, rule: LoyaltyRule | None
) -> Callable[[Mapping[str, float]], dict[str, float]] | None:
    """Each term's coefficient over the marginal utility of money, averaged over the occasions."""
    is_price = np.array([any(f.column == "price" for f in term.factors) for term in utility])
    if not is_price.any():
        return None
    columns, rows = data.columns[utility.category], spread_rows(data, 50_000)
    step = 1e-6 * np.maximum(np.abs(columns["price"]), 1e-3)
    sides = [data.with_columns(utility.category, price=columns["price"] + s) for s in (step, -step)]
    with_loyalty = any(term.loyalty and own for term, own in zip(utility, is_price, strict=True))

    offered = columns["available"][rows]

    @cache
    def slopes_at(carryover: float) -> np.ndarray:
        above, below = (full_design(side, utility, rule, carryover, rows) for side in sides)
        slopes = (above - below) / (2 * step[rows, :, None])
        return np.average(slopes[offered], axis=0, weights=data.weights[rows][offered.nonzero()[0]])

    priced: Sequence[str] = np.array(utility.names)[is_price].tolist()

    def worth(theta: Mapping[str, float]) -> dict[str, float]:
        slopes = slopes_at(theta[CARRYOVER.name] if with_loyalty else CARRYOVER_START)
        of_money = -np.dot(slopes, [theta[name] for name in utility.names])
        if of_money <= 0:
            return {name: np.nan for name in utility.names if name not in priced}
        return {name: theta[name] / of_money for name in utility.names if name not in priced}

    return worth
