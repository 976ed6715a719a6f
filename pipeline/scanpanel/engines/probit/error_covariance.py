"""The tuned samplers' draws of the errors' covariance, in step with the errors themselves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from scanpanel.engines.probit.overrelaxation import CORRELATION
from scanpanel.engines.probit.updates import inverse_root

WIDEST_ANGLE = float(np.arccos(CORRELATION))
TARGET_ACCEPTANCE = 0.7


class CovariancePattern(NamedTuple):
    """A symmetric matrix that is `constant` plus a parameter at each of some places."""

    constant: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def matrix(self, values: Any) -> jax.Array:
        """The matrix at these values of the parameters."""
        place = np.full(self.constant.shape, -1)
        place[self.rows, self.columns] = place[self.columns, self.rows] = np.arange(len(self.rows))
        return jnp.append(values, 0.0)[place] + self.constant


def interleave(
    draw_covariance: Callable[[jax.Array, jax.Array, Any], Any],
    draw_errors: Callable[[jax.Array, jax.Array, Any], jax.Array],
    errors: jax.Array,
    turns: int,
    parameters: Any,
) -> tuple[jax.Array, Any]:
    """The `errors` [latents, rows] and their covariance's `parameters` after so many turns.

    A turn calls `draw_covariance(turn, cross_products, parameters)` for new parameters, and then
    `draw_errors(turn, errors, parameters)` for new errors of the latent number turn % latents.

    Overrelaxation turns a cross-product round at each of its two latents. Were the covariance
    drawn only after both, it would see no change. The products are float32: at a million rows their
    rounding is still a fiftieth of their sampling error.
    """
    size = len(errors)

    def take_turn(turn: jax.Array, carry: Any) -> Any:
        errors, drawn, cross_products, parameters = carry
        # A row is stored a step late: fused with its store, XLA would not vectorise its making.
        errors = jax.lax.dynamic_update_index_in_dim(errors, drawn, (turn - 1) % size, 0)
        is_new, products = jnp.arange(size) == (turn - 1) % size, errors @ drawn
        cross_products = jnp.where(
            is_new, products[:, None], jnp.where(is_new[:, None], products, cross_products)
        )
        parameters = draw_covariance(turn, cross_products.astype(float), parameters)
        return errors, draw_errors(turn, errors, parameters), cross_products, parameters

    cross_products = errors @ errors.T
    errors, drawn, _, parameters = jax.lax.fori_loop(
        0, turns, take_turn, (errors, errors[-1], cross_products, parameters)
    )
    return errors.at[-1].set(drawn), parameters


def covariance_step(
    key: jax.Array,
    after_move: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    size: int,
    cross_products: jax.Array,
    count: jax.Array,
    angle: jax.Array,
    tuning: jax.Array,
    regressors: int = 0,
) -> tuple[jax.Array, jax.Array]:
    """A Metropolis-Hastings move of `size` parameters ω of a covariance Ω, and the next angle.

        p(ω | errors) ∝ prior(ω) · |Ω|^(−n/2) · exp(−tr(Ω⁻¹ S) / 2)

    S is the `cross_products` of n = `count` vectors of errors. `after_move` gives Ω and the log
    prior after a move, so the step is under the model's own prior, which no rescaling changes. The
    first errors may be `regressors`, whose covariance among themselves never moves.

    With the Fisher information I and the gradient g, the proposal is

        move ~ N((1 − cos a) · I⁻¹ g, sin² a · I⁻¹)

    It is short at an `angle` a near 0, independent of the present at π/2, and overrelaxed beyond.
    """
    identity = jnp.eye(len(cross_products))
    weights = identity * jnp.sqrt((count + 1) / 2)
    if regressors:
        of_regressors = cross_products[:regressors, :regressors] + jnp.eye(regressors)
        weights = weights.at[:regressors, :regressors].set(jnp.linalg.cholesky(of_regressors))

    def fisher_scoring(move: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """After a move: the log-density, the Cholesky factor L of I, and L⁻¹ g."""
        with_derivatives = jax.vmap(
            lambda direction: jax.jvp(after_move, (move,), (direction,)), out_axes=(None, 0)
        )
        (matrix, log_prior), (d_matrix, gradient) = with_derivatives(jnp.eye(size))
        whiten = inverse_root(matrix)
        d_whitened, whitened = whiten @ d_matrix @ whiten.T, whiten @ cross_products @ whiten.T
        density = log_prior + count * jnp.log(whiten.diagonal()).sum() - jnp.trace(whitened) / 2
        gradient += d_whitened.reshape(size, -1) @ (whitened - count * identity).ravel() / 2
        flat = (d_whitened[:, regressors:] @ weights).reshape(size, -1)
        root = jnp.linalg.cholesky(flat @ flat.T)
        return density, root, solve_triangular(root, gradient, lower=True)

    normals = jax.random.normal(key, (size + 2,))
    # Near a singular matrix only a short step is accepted, so one step in six is short.
    used_angle = jnp.where(normals[1] > 1, angle / 5, angle)
    drift, spread = 1 - jnp.cos(used_angle), jnp.sin(used_angle)
    density, root, to_mode = fisher_scoring(jnp.zeros(size))
    move = solve_triangular(root, drift * to_mode + spread * normals[2:], lower=True, trans=1)
    new_density, new_root, new_to_mode = fisher_scoring(move)
    reverse = (-move @ new_root - drift * new_to_mode) / spread
    log_ratio = new_density - density + (normals[2:] @ normals[2:] - reverse @ reverse) / 2
    log_ratio += jnp.log(new_root.diagonal() / root.diagonal()).sum()
    acceptance = jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
    angle *= jnp.exp(tuning * (acceptance - TARGET_ACCEPTANCE))
    is_accepted = jax.scipy.special.ndtr(normals[0]) < acceptance
    return jnp.where(is_accepted, move, 0.0), angle.clip(0.02, WIDEST_ANGLE)
