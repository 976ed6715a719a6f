"""Checks on a design, made before a fit, that name what the data can't estimate."""

from collections.abc import Sequence

import numpy as np

from scanpanel.errors import listing

# Of the correlation-scaled cross-products: rounding leaves about 1e-15 of an exact dependence.
SINGULAR_BELOW = 1e-12


def term_scales(design: np.ndarray) -> np.ndarray:
    """For a design [rows, terms], a change in each coefficient that moves the index by about 1."""
    if not len(design):
        return np.ones(design.shape[1])
    size = np.abs(design).max(axis=0)
    is_flag = (design == 0).mean(axis=0) > 0.5
    # A rare flag has a small deviation, but moves the index by its whole coefficient.
    spread = np.maximum(design.std(axis=0), np.ptp(design, axis=0) / 1.5 * is_flag)
    return 1 / np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1.0))


def dependence_problems(names: Sequence[str], products: np.ndarray, unvarying: str) -> list[str]:
    """A message for each term that is always 0, and for each group of collinear terms.

    `products` is the design's X'X. `unvarying` says in words what a term of zeros means.
    """
    size = np.sqrt(np.diag(products))
    problems = [
        f"{name} {unvarying}, so it can't be estimated. Remove the term, or fix its coefficient."
        for name, length in zip(names, size, strict=True)
        if length == 0
    ]
    kept = np.flatnonzero(size)
    scaled = products[np.ix_(kept, kept)] / np.outer(size[kept], size[kept])
    for group in dependent_groups(scaled, SINGULAR_BELOW):
        problems.append(
            f"{listing(names[k] for k in kept[group].tolist())} are collinear: one is a "
            "combination of the others. Remove one of the terms, or fix its coefficient."
        )
    return problems


def dependent_groups(scaled: np.ndarray, threshold: float) -> list[np.ndarray]:
    """The sets of columns that take part in each flat direction of a unit-diagonal matrix."""
    values, vectors = np.linalg.eigh(scaled)
    flat = vectors[:, values < threshold]
    linked = np.abs(flat @ flat.T) > 1e-4
    groups, ungrouped = [], set(np.flatnonzero(linked.diagonal()))
    while ungrouped:
        group = linked[min(ungrouped)]
        while (grown := linked[group].any(axis=0) | group).sum() > group.sum():
            group = grown
        groups.append(np.flatnonzero(group))
        ungrouped -= set(groups[-1])
    return groups


def separation_problems(
    names: Sequence[str],
    advantages: np.ndarray,
    last_resort: str = "or pool or leave out a brand that is never bought",
) -> list[str]:
    """A message for each term that predicts perfectly, being always for the outcome or against.

    `advantages` [pairs, terms] holds the observed outcome's term less a rejected outcome's.
    """
    if not len(advantages):
        return []
    one_sided = (advantages.min(axis=0) < 0) != (advantages.max(axis=0) > 0)
    return [
        f"{names[k]} predicts perfectly: wherever the term differs between outcomes, the one "
        f"with the {'higher' if advantages[:, k].max() > 0 else 'lower'} value is observed, so "
        f"its estimate would be infinite. Remove the term, fix its coefficient, {last_resort}."
        for k in np.flatnonzero(one_sided).tolist()
    ]
