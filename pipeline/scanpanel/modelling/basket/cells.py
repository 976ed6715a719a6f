"""Which outcomes of two categories the data hold, and what can't be estimated from them."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from scanpanel.errors import EstimationError, listing
from scanpanel.modelling.basket.indices import Equation
from scanpanel.modelling.identification import dependence_problems, separation_problems

if TYPE_CHECKING:
    from scanpanel.models.bivariate_logit import BasketLogit

FEW_OCCASIONS = 10
NOT_STOCKED = -1
"""The outcome of a category with no brand on the shelf."""

_SCOPES = {
    "incidence": "is always 0",
    "quantity": "is 0 whenever both categories are bought",
    "quantity_alone": "is 0 whenever the category is bought alone",
}


def rows_and_outcome(
    equation: Equation, categories: Sequence[str], outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that an equation explains and, on each, whether its alternative happened."""
    own, others = outcomes[:, categories.index(equation.category)], (outcomes > 0).sum(axis=1) - 1
    if equation.stage == "incidence":
        rows = own != NOT_STOCKED
        return rows, own[rows] > 0
    rows = (own > 0) & (others == (equation.stage == "quantity"))
    return rows, own[rows] == equation.level + 1


def cell_table(model: "BasketLogit", outcomes: np.ndarray) -> dict[str, int]:
    """The count of each outcome of each pair of categories, where both are on the shelf."""
    size = model.count + 1
    cells: dict[str, int] = {}
    words = {
        c: [f"no {c}", *(f"{a:g}{'+' if a == own.amounts[-1] else ''} {c}" for a in own.amounts)]
        for c, own in model.levels.items()
    }
    for (j, first), (k, second) in itertools.combinations(enumerate(words.values()), 2):
        both = (outcomes[:, j] != NOT_STOCKED) & (outcomes[:, k] != NOT_STOCKED)
        counts = np.bincount(outcomes[both, j] * size + outcomes[both, k], minlength=size**2)
        names = map(" with ".join, itertools.product(first, second))
        cells |= dict(zip(names, counts.tolist(), strict=True))
    return cells


def cell_warnings(cells: Mapping[str, int]) -> list[str]:
    rare = [f"{name} ({count})" for name, count in cells.items() if count < FEW_OCCASIONS]
    text = f"these outcomes are nearly empty, so what rests on them is fragile: {listing(rare)}."
    return [text] if rare else []


def cell_problems(
    model: "BasketLogit", design: np.ndarray, outcomes: np.ndarray, free: Collection[str]
) -> None:
    problems, equations = [], model.equations
    for position, equation in enumerate(equations.all):
        rows, happened = rows_and_outcome(equation, model.categories, outcomes)
        own = [
            k
            for k in np.flatnonzero(equations.equation_of == position)
            if equations.names[k] in free
        ]
        names, terms = [equations.names[k] for k in own], design[rows][:, equations.column_of[own]]
        if own and (happened.all() or not happened.any()):
            problems.append(f"{listing(names)} can't be estimated.")
            continue
        signed = terms * np.where(happened, 1.0, -1.0)[:, None]
        problems += dependence_problems(
            names, terms.T @ terms, _SCOPES[equation.stage]
        ) or separation_problems(names, signed, "or use fewer `quantity_levels`")
    cells = cell_table(model, outcomes)
    empty = [name for name, count in cells.items() if not count]
    # With more than two levels, the additive indices can bridge an empty cell.
    if empty and (problems or (model.count <= 2 and set(model.links) & set(free))):
        raise EstimationError(
            f"no occasion has the outcome {listing(empty)}, so its odds would be infinite. Use "
            "fewer `quantity_levels`, `cross_effects: false`, or more households.",
            *problems,
        )
    varies = any(len(e.features) > 1 for e in equations.all if e.stage == "quantity")
    if model.count > 1 and model.links and not varies and set(model.links[:2]) <= set(free):
        problems.append(
            f"{model.links[1]} is identified only through the terms of the quantity equations, "
            "and there are none. Add `quantity_terms`, or fix it at 0."
        )
    if problems:
        raise EstimationError(*problems)
