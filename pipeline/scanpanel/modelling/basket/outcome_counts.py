"""Which outcomes of several categories the data hold, and what can't be estimated from them.

A *cell* is a joint outcome of two categories, such as no bacon with one pack of eggs. `outcomes` is
[rows, categories], and holds each category's level of quantity, 0 for no purchase, or NOT_STOCKED.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from scanpanel.errors import listing
from scanpanel.modelling.basket.indices import IndexDesign, LinearIndex
from scanpanel.modelling.basket.packs import QuantityLevels
from scanpanel.modelling.identification import dependence_problems, separation_problems

FEW_OCCASIONS = 10
NOT_STOCKED = -1
"""The outcome of a category with no brand on the shelf."""

_WHERE_ZERO = {
    "incidence": "is always 0",
    "quantity": "is 0 whenever both categories are bought",
    "quantity_alone": "is 0 whenever the category is bought alone",
}


def explained_by(
    index: LinearIndex, categories: Sequence[str], outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the rows that an index explains and, on each, whether its alternative happened."""
    level = outcomes[:, categories.index(index.category)]
    if index.decision == "incidence":
        rows = level != NOT_STOCKED
        return rows, level[rows] > 0
    categories_bought = 2 if index.decision == "quantity" else 1
    rows = (level > 0) & ((outcomes > 0).sum(axis=1) == categories_bought)
    return rows, level[rows] == index.level


def cell_counts(levels: Mapping[str, QuantityLevels], outcomes: np.ndarray) -> dict[str, int]:
    """The occasions in each cell of each pair of categories, where both are on the shelf."""
    labels = [_outcome_labels(category, each.amounts) for category, each in levels.items()]
    cells: dict[str, int] = {}
    for (j, first), (k, second) in itertools.combinations(enumerate(labels), 2):
        both = (outcomes[:, j] != NOT_STOCKED) & (outcomes[:, k] != NOT_STOCKED)
        names = [" with ".join(pair) for pair in itertools.product(first, second)]
        positions = outcomes[both, j] * len(second) + outcomes[both, k]
        cells |= zip(names, np.bincount(positions, minlength=len(names)).tolist(), strict=True)
    return cells


def _outcome_labels(category: str, amounts: np.ndarray) -> list[str]:
    """A category's outcomes in words, such as "no eggs", "1 eggs" and "2+ eggs"."""
    *lower, top = amounts
    return [f"no {category}", *(f"{a:g} {category}" for a in lower), f"{top:g}+ {category}"]


def cell_warnings(cells: Mapping[str, int]) -> list[str]:
    """A warning that names the cells with few occasions, if there are any."""
    rare = [f"{name} ({count})" for name, count in cells.items() if count < FEW_OCCASIONS]
    if not rare:
        return []
    return [f"these outcomes are nearly empty, so what rests on them is fragile: {listing(rare)}."]


def regressor_problems(
    design: IndexDesign,
    categories: Sequence[str],
    matrix: np.ndarray,
    outcomes: np.ndarray,
    free: Collection[str],
) -> list[str]:
    """A message for each `free` coefficient that the rows of its index can't identify.

    `matrix` holds the regressors, [rows, regressors].
    """
    problems = []
    for index in design.indices:
        names = [name for name in index.regressors if name in free]
        rows, happened = explained_by(index, categories, outcomes)
        if names and (happened.all() or not happened.any()):
            problems.append(f"{listing(names)} can't be estimated.")
            continue
        values = matrix[rows][:, [design.regressors.index(index.regressors[n]) for n in names]]
        signed = values * np.where(happened, 1.0, -1.0)[:, None]
        problems += dependence_problems(
            names, values.T @ values, _WHERE_ZERO[index.decision]
        ) or separation_problems(names, signed, "or use fewer `quantity_levels`")
    return problems
