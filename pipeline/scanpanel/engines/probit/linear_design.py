"""A probit's design matrix, read off its own equation for the latents' means."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from scanpanel.errors import ConfigError, listing
from scanpanel.modelling.probit.probit_model import Probit

WITHOUT_SAMPLING = "Or give every parameter a value under `fixed`, which needs no sampling."
# Linearity is tried at random coefficients of each of these sizes, with both signs.
TRIAL_SIZES = (0.01, 1.0, 100.0)


class LinearDesign(NamedTuple):
    """The means as offsets + X_t β, where X_t is their Jacobian, [latents, coefficients].

    Most of X_t is 0 on every row, so only its other *cells* are kept.
    """

    offsets: Any
    """The means at β = 0, [rows, latents]."""

    values: Any
    """[rows, cells]"""

    latent_of_cell: Any
    """An indicator matrix, [cells, latents]."""

    coefficient_of_cell: Any
    """An indicator matrix, [cells, coefficients]."""

    @classmethod
    def of(cls, model: Probit, occasions: Any) -> Self:
        """The design on these occasions. It raises `ConfigError` if the model has none."""
        size = len(model.mean_coefficients)
        omega = np.array([coefficient.start for coefficient in model.error_coefficients])

        @jax.jit
        def equations(vector: jax.Array, occasions: Any) -> tuple[jax.Array, jax.Array]:
            theta = model.named(vector)
            means = jax.vmap(lambda occasion: model.latent_means(theta, occasion))(occasions)
            return means, model.error_covariance(theta)

        def evaluate(beta: np.ndarray, omega: np.ndarray = omega) -> list[np.ndarray]:
            return [*map(np.asarray, equations(np.append(beta, omega), occasions))]

        offsets, _ = evaluate(np.zeros(size))
        values, latents, coefficients = [], [], []
        for k, unit in enumerate(np.eye(size)):
            d_means = evaluate(unit)[0] - offsets  # Of a linear function, this is the derivative.
            moved = np.flatnonzero(d_means.any(axis=0))
            values.append(d_means[:, moved])
            latents += list(moved)
            coefficients += [k] * len(moved)
        design = cls(
            offsets,
            np.hstack(values),
            np.eye(offsets.shape[1])[latents],
            np.eye(size)[coefficients],
        )
        _check(model, design, evaluate, omega)
        return design

    def means(self, beta: Any) -> Any:
        """The latents' means, [rows, latents], at one β or at one for each row."""
        products = self.values * (beta @ self.coefficient_of_cell.T)
        return self.offsets + products @ self.latent_of_cell


def _check(
    model: Probit,
    design: LinearDesign,
    evaluate: Callable[..., list[np.ndarray]],
    omega: np.ndarray,
) -> None:
    """Raise `ConfigError` unless β and ω have the conditionals that the Gibbs sampler takes."""
    name, size, rng = type(model).__name__, len(model.mean_coefficients), np.random.default_rng(0)
    bounded = [c.name for c in model.mean_coefficients if c.lower > -math.inf or c.upper < math.inf]
    if bounded:
        raise ConfigError(
            f"{name} bounds {listing(bounded)}, but the sampler draws the coefficients of the "
            f"means from a normal distribution. Use `priors` in place of bounds. {WITHOUT_SAMPLING}"
        )
    covariance = evaluate(np.zeros(size))[1]
    for beta in np.kron(np.outer(TRIAL_SIZES, [1, -1]).reshape(-1, 1), rng.normal(size=size)):
        means, expected = (
            evaluate(beta, omega + rng.normal(0, 0.01, len(omega)))[0],
            design.means(beta),
        )
        if not np.abs(means - expected).max() <= 1e-8 * (1 + np.abs(expected).max()):
            raise ConfigError(
                f"{name}.latent_means is not linear in the coefficients, or reads one of the "
                "`error_coefficients`, so Gibbs sampling can't fit it. Make each mean a sum of "
                f"coefficients times functions of the data. {WITHOUT_SAMPLING}"
            )
        if not np.array_equal(evaluate(beta)[1], covariance, equal_nan=True):
            raise ConfigError(
                f"{name}.error_covariance reads a coefficient of the means. Declare each parameter "
                f"of the covariance in `error_coefficients`. {WITHOUT_SAMPLING}"
            )
    if not (np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0):
        raise ConfigError(
            f"{name}.error_covariance is not positive definite where the chains begin. Change the "
            "`start` of its `error_coefficients`."
        )
