"""A category's quantity levels, and the cheapest combination of packs for each (§2.3)."""

import heapq
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from scanpanel.modelling.terms import CATEGORY_COLUMNS, Columns, array_module


@dataclass(frozen=True)
class Levels:
    amounts: np.ndarray
    """In reference packs, rising."""

    sizes: Mapping[str, float]
    combinations: list[np.ndarray]
    """For each level, the ways to make it: [ways, sizes], in reference packs of each size."""

    @classmethod
    def of(cls, count: int, sizes: Mapping[str, float]) -> Self:
        """The `count` smallest amounts that packs of these sizes add up to."""
        each = np.array(list(sizes.values()) or [1.0])
        ways: dict[float, set[tuple[int, ...]]] = {0.0: {(0,) * len(each)}}
        waiting, amounts = [0.0], []
        for _ in range(count + 1):
            amounts.append(heapq.heappop(waiting))
            for packs in ways[amounts[-1]]:
                for more in np.eye(len(each), dtype=int) + packs:
                    total = round(float(more @ each), 6)
                    if total not in ways:
                        heapq.heappush(waiting, total)
                    ways.setdefault(total, set()).add(tuple(more))
        return cls(
            np.array(amounts[1:]), sizes, [np.array(sorted(ways[a])) * each for a in amounts[1:]]
        )

    def level(self, quantity: Any) -> Any:
        """The nearest level, from 0; a tie goes up."""
        between = (self.amounts[1:] + self.amounts[:-1]) / 2 - 1e-9
        return (quantity[..., None] >= between).sum(axis=-1)

    def columns_at(self, level: int, columns: Columns) -> Columns:
        """The category's covariates when this level is bought in its cheapest way.

        A way that takes a size which is not on the shelf counts only if there is no other.
        """
        if not self.sizes:
            return columns
        xp, ways = array_module(columns["quantity"]), self.combinations[level]
        by_size = {
            name: xp.stack([columns[f"{name}_{size}"] for size in self.sizes], axis=-1)
            for name in CATEGORY_COLUMNS.values()
            if all(f"{name}_{size}" in columns for size in self.sizes)
        }
        prices = by_size.pop("category_price")
        costs = prices @ ways.T
        if all(f"available_{size}" in columns for size in self.sizes):
            is_missing = ~xp.stack([columns[f"available_{size}"] for size in self.sizes], axis=-1)
            is_barred = is_missing @ ways.T > 0
            costs = xp.where(is_barred & ~is_barred.all(axis=-1, keepdims=True), np.inf, costs)
        cheapest = xp.asarray(ways)[costs.argmin(axis=-1)]
        flags = {name: (flag * (cheapest > 0)).max(axis=-1) for name, flag in by_size.items()}
        price = (prices * cheapest).sum(axis=-1) / self.amounts[level]
        return {**columns, **flags, "category_price": price}
