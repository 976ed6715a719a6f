"""Where each household's draws are placed: at the prior, or around its posterior.

A household with many purchases has a narrow posterior that few draws from the prior reach. That
biases a simulated likelihood, above all in the correlations; importance sampling mends it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np


class WeightedDraws(NamedTuple):
    """Draws of the standard normals from a proposal q, with their importance weights."""

    z: np.ndarray
    """The draws, [households, random, draws]."""

    log_weights: np.ndarray
    """ln φ(z) − ln q(z), [households, draws]."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A normal density for each household, in the space of the standard normals z.

    It can't be changed, and equal proposals hash alike, so one can be shared or key a memo.
    """

    mean: np.ndarray
    """The mean μ, [households, random, 1]."""

    root: np.ndarray
    """The covariance's lower Cholesky factor C, [households, random, random]."""

    def __post_init__(self) -> None:
        for name in ("mean", "root"):
            copy = np.array(getattr(self, name), order="C")
            copy.flags.writeable = False
            object.__setattr__(self, name, copy)

    @classmethod
    def prior(cls, households: int, random: int) -> Self:
        """The standard normal itself, under which every draw has the weight 1."""
        return cls(np.zeros((households, random, 1)), np.tile(np.eye(random), (households, 1, 1)))

    def place(self, normals: np.ndarray) -> WeightedDraws:
        """The draws that standard `normals` u, [households, random, draws], become.

        z = μ + C u
        ln φ(z) − ln q(z) = ln |C| + (u'u − z'z) / 2
        """
        z = self.mean + self.root @ normals
        log_volume = np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return WeightedDraws(z, log_volume + (normals**2 - z**2).sum(axis=1) / 2)

    def where(self, is_kept: np.ndarray, other: Self) -> Self:
        """This proposal for the households that `is_kept` marks, and `other` for the rest."""
        mask = is_kept[:, None, None]
        return type(self)(
            np.where(mask, self.mean, other.mean), np.where(mask, self.root, other.root)
        )

    def __getitem__(self, households: np.ndarray) -> Self:
        return type(self)(self.mean[households], self.root[households])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Proposal)
            and np.array_equal(self.mean, other.mean)
            and np.array_equal(self.root, other.root)
        )

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.mean + 0.0).tobytes())  # The sum makes −0 into 0, which it equals.

    def __reduce__(self) -> tuple[type[Self], tuple[np.ndarray, np.ndarray]]:
        """Pickle it by its constructor, so that a worker's copy is read-only too."""
        return type(self), (self.mean, self.root)
