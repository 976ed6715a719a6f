"""One walk for changes in several categories, where no category's demand depends on another's."""

from collections.abc import Iterable
from itertools import zip_longest

import numpy as np

from scanpanel.analyse.fitted import Fitted


def shared_walks(fitted: Fitted, categories: Iterable[str]) -> list[list[int]]:
    """For changes in these categories, the positions of those that each walk makes.

    A walk of a separable model makes one change in every category. Any other makes one in all.
    """
    queues: dict[str | None, list[int]] = {}
    for position, category in enumerate(categories):
        queues.setdefault(category if fitted.model.is_separable else None, []).append(position)
    return [
        [position for position in walk if position is not None]
        for walk in zip_longest(*queues.values())
    ]


def changed_alone(
    fitted: Fitted, category: str, after: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """What a shared walk would have given with only this category's change, [..., goods]."""
    if not fitted.model.is_separable:
        return after
    return np.where(fitted.goods_mask(category), after, before)
