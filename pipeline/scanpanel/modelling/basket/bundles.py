"""The multivariate logit's sum over every bundle of categories.

A bundle is a pair of half bundles, so the sum is a matrix product: twelve categories take 128
exponentials on an occasion, not 4,096.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _subsets(size: int) -> np.ndarray:
    return np.array(list(itertools.product([0.0, 1.0], repeat=size)))


class Bundles:
    def __init__(self, categories: int) -> None:
        self.half = categories // 2
        self.first, self.second = _subsets(self.half), _subsets(categories - self.half)
        self.pairs = np.triu_indices(categories, 1)
        self.members = _subsets(categories)
        """[bundles, categories]"""

    def _links(self, joint: jax.Array) -> jax.Array:
        """The sum of the γs within each bundle: [first halves, second halves]."""
        size, half = self.members.shape[1], self.half
        gamma = jnp.zeros((size, size)).at[self.pairs].set(joint)
        within_first = ((self.first @ gamma[:half, :half]) * self.first).sum(axis=1)
        within_second = ((self.second @ gamma[half:, half:]) * self.second).sum(axis=1)
        across = self.first @ gamma[:half, half:] @ self.second.T
        return within_first[:, None] + across + within_second

    def utilities(self, indices: jax.Array, joint: jax.Array) -> jax.Array:
        """Of every bundle, in the order of `members`."""
        return self._links(joint).ravel() + self.members @ indices

    def log_probability(self, indices: jax.Array, joint: jax.Array, bought: jax.Array) -> jax.Array:
        parts: tuple[Any, ...] = (
            self.first @ indices[: self.half],
            self._links(joint),
            self.second @ indices[self.half :],
        )
        tops = [jax.lax.stop_gradient(part.max()) for part in parts]
        first, links, second = (jnp.exp(part - top) for part, top in zip(parts, tops, strict=True))
        observed = indices @ bought + joint @ (bought[self.pairs[0]] * bought[self.pairs[1]])
        return observed - jnp.log(first @ links @ second) - sum(tops)
