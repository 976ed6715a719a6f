"""How coefficients vary over households: latent classes, or random coefficients."""

from dataclasses import dataclass, field

import numpy as np

from scanpanel.config.models.base import Distribution
from scanpanel.modelling.distributions import deviation

ROUNDING_OF_GIVEN = 1e-9
LEAST_EIGENVALUE = 1e-13


@dataclass(frozen=True)
class Population:
    """The distribution of the model's coefficient vector over households.

    A household belongs to a class, and its random coefficients deviate from the class's mean by
    a function of standard normals `z`.
    """

    means: np.ndarray
    """Each class's mean coefficients, [classes, coefficients]."""

    shares: np.ndarray = field(default_factory=lambda: np.ones(1))
    random: tuple[int, ...] = ()
    """The positions of the random coefficients. There are none with more than one class."""

    distributions: tuple[Distribution, ...] = ()
    sds: np.ndarray = field(default_factory=lambda: np.zeros(0))
    mixing: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """The lower Cholesky factor of the correlations."""

    def deviations(self, z: np.ndarray) -> np.ndarray:
        """The random coefficients less their means, for z of shape [..., random, draws]."""
        normals = self.mixing @ z
        for k, (position, kind) in enumerate(zip(self.random, self.distributions, strict=True)):
            mean = self.means[0, position]
            normals[..., k, :] = deviation(kind, mean, self.sds[k], normals[..., k, :]).value
        return normals

    def gradient_in_z(self, z: np.ndarray, d_deviations: np.ndarray) -> np.ndarray:
        """A function's gradient in z, from its gradient in the deviations."""
        normals, d_normal = self.mixing @ z, d_deviations.copy()
        for k, (position, kind) in enumerate(zip(self.random, self.distributions, strict=True)):
            shape = deviation(kind, self.means[0, position], self.sds[k], normals[..., k, :])
            d_normal[..., k, :] *= shape.d_normal
        return self.mixing.T @ d_normal

    def sample(self, households: int, rng: np.random.Generator) -> np.ndarray:
        """Coefficients drawn for so many households, [households, coefficients]."""
        classes = rng.choice(len(self.shares), (households, 1), p=self.shares / self.shares.sum())
        normals = rng.standard_normal((households, len(self.random), 1))
        return self.coefficients(normals, classes)[:, 0]

    def coefficients(self, z: np.ndarray, classes: np.ndarray | int = 0) -> np.ndarray:
        """The coefficients at z, [..., draws, coefficients], in one class or in [..., draws]."""
        shape = (*z.shape[:-2], z.shape[-1], self.means.shape[1])
        vectors = np.broadcast_to(self.means[classes], shape).copy()
        vectors[..., list(self.random)] += np.swapaxes(self.deviations(z), -1, -2)
        return vectors


def cholesky(correlations: np.ndarray) -> np.ndarray:
    """A Cholesky factor that allows singular matrices and complex-step derivatives.

    It holds NaN if the matrix is not positive semi-definite.
    """
    least = np.linalg.eigvalsh(correlations.real).min(initial=1.0)
    if least < -ROUNDING_OF_GIVEN:
        return np.full_like(correlations, np.nan)
    # Near a singular matrix a pivot is all rounding, so the matrix is moved just inside.
    ridge = max(0.0, LEAST_EIGENVALUE - least)
    inside = (correlations + ridge * np.eye(len(correlations))) / (1 + ridge)
    factor = np.zeros_like(correlations)
    for k in range(len(inside)):
        column = inside[k:, k] - factor[k:, :k] @ factor[k, :k]
        factor[k:, k] = column / np.sqrt(column[0])
    return factor
