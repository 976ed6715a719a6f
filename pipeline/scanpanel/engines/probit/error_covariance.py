"""The latents' errors and their covariance, drawn in step with each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from scanpanel.engines.probit.updates import RELAXATION, whitener

WIDEST_ANGLE = float(np.arccos(RELAXATION))
ACCEPTANCE_SOUGHT = 0.7


class ErrorShape(NamedTuple):
    """A covariance matrix that is `constant` plus a free value at each of some symmetric places."""

    constant: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def matrix(self, values: Any) -> jax.Array:
        place = np.full(self.constant.shape, -1)
        place[self.rows, self.columns] = place[self.columns, self.rows] = np.arange(len(self.rows))
        return jnp.append(values, 0.0)[place] + self.constant


def in_turn(
    update: Callable[[jax.Array, jax.Array, Any], Any],
    redraw: Callable[[jax.Array, jax.Array, Any], jax.Array],
    errors: jax.Array,
    turns: int,
    carry: Any,
) -> tuple[jax.Array, Any]:
    """Redraw one latent's errors [latents, rows] at a time, with an `update` of the carry from
    their cross-products before each.

    Overrelaxation turns a cross-product round at each of its two latents. Were the covariance
    drawn only after both, it would see no change. The products are float32: at a million rows their
    rounding is still a fiftieth of their sampling error.
    """
    size = len(errors)

    def step(turn: jax.Array, state: Any) -> Any:
        errors, drawn, squares, carry = state
        # A row is stored a step late: fused with its store, XLA would not vectorise its making.
        errors = jax.lax.dynamic_update_index_in_dim(errors, drawn, (turn - 1) % size, 0)
        is_new, products = jnp.arange(size) == (turn - 1) % size, errors @ drawn
        squares = jnp.where(
            is_new, products[:, None], jnp.where(is_new[:, None], products, squares)
        )
        carry = update(turn, squares.astype(float), carry)
        return errors, redraw(turn, errors, carry), squares, carry

    squares = errors @ errors.T
    errors, drawn, _, carry = jax.lax.fori_loop(
        0, turns, step, (errors, errors[-1], squares, carry)
    )
    return errors.at[-1].set(drawn), carry


def covariance_step(
    key: jax.Array,
    moved: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    size: int,
    squares: jax.Array,
    count: jax.Array,
    angle: jax.Array,
    tuning: jax.Array,
    given: int = 0,
) -> tuple[jax.Array, jax.Array]:
    """Metropolis-Hastings on a move of `size` parameters, from `count` errors with these
    cross-products. `moved` gives the covariance and the log prior. The first `given` errors are
    regressors, whose own covariance never moves. Returns the move and the next angle.

    The proposal is a step of Fisher scoring with its own noise: small at an angle near 0,
    independent of the present at π/2, and overrelaxed beyond.
    """
    unit = jnp.eye(len(squares))
    weights = unit * jnp.sqrt((count + 1) / 2)
    if given:
        regressors = squares[:given, :given] + jnp.eye(given)
        weights = weights.at[:given, :given].set(jnp.linalg.cholesky(regressors))

    def survey(move: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The log-density, the information's Cholesky factor, and the whitened scoring step."""
        along = jax.vmap(lambda way: jax.jvp(moved, (move,), (way,)), out_axes=(None, 0))
        (matrix, prior), (basis, slope) = along(jnp.eye(size))
        whiten = whitener(matrix)
        turns, seen = whiten @ basis @ whiten.T, whiten @ squares @ whiten.T
        density = prior + count * jnp.log(whiten.diagonal()).sum() - jnp.trace(seen) / 2
        slope += turns.reshape(size, -1) @ (seen - count * unit).ravel() / 2
        flat = (turns[:, given:] @ weights).reshape(size, -1)
        factor = jnp.linalg.cholesky(flat @ flat.T)
        return density, factor, solve_triangular(factor, slope, lower=True)

    normals = jax.random.normal(key, (size + 2,))
    # Near a singular matrix only a short step is accepted, so one step in six is short.
    used = jnp.where(normals[1] > 1, angle / 5, angle)
    pull, spread = 1 - jnp.cos(used), jnp.sin(used)
    density, factor, towards = survey(jnp.zeros(size))
    move = solve_triangular(factor, pull * towards + spread * normals[2:], lower=True, trans=1)
    new_density, new_factor, new_towards = survey(move)
    back = (-move @ new_factor - pull * new_towards) / spread
    log_ratio = new_density - density + (normals[2:] @ normals[2:] - back @ back) / 2
    log_ratio += jnp.log(new_factor.diagonal() / factor.diagonal()).sum()
    chance = jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
    angle *= jnp.exp(tuning * (chance - ACCEPTANCE_SOUGHT))
    is_taken = jax.scipy.special.ndtr(normals[0]) < chance
    return jnp.where(is_taken, move, 0.0), angle.clip(0.02, WIDEST_ANGLE)
