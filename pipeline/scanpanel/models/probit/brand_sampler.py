"""A Gibbs sampler for the probit of incidence and brand (Chib, Seetharaman and Strijnev 2004).

The brands' utilities are integrated out where nothing is bought. β is drawn with the households'
coefficients integrated out. D is drawn given them, and then moved together with them, since
households with few purchases would otherwise hold it still.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from scanpanel.models.blocks import Blocks, one_shard
from scanpanel.models.identification import term_scales
from scanpanel.models.observations import NO_PURCHASE, Observations
from scanpanel.models.probit import updates
from scanpanel.models.probit.normal import relaxed_excess, uniforms
from scanpanel.models.probit.updates import Errors
from scanpanel.models.sampler import Sampler

if TYPE_CHECKING:
    from scanpanel.models.probit.brand import BrandProbit

# The errors' covariance is the slowest part, and needs only the purchases, which are few.
PURCHASE_ROUNDS = 4


class Rows(NamedTuple):
    """Blocks of occasions. Padding is 0."""

    incidence: Any
    """[blocks, terms, rows]"""

    real: Any
    owner: Any
    squares: Any
    """Each household's cross-products of `incidence`."""


class Data(NamedTuple):
    idle: Rows
    bought: Rows
    brands: Any
    """[blocks, terms, other brands, rows]: differences from the base brand, on purchases."""

    chosen: Any
    """[other brands, blocks, rows]"""

    scale: Any


class Chain(NamedTuple):
    idle: jax.Array
    latents: jax.Array
    """[latents, blocks, rows], on purchases."""

    beta: jax.Array
    own: jax.Array
    """β_h − β"""

    covariance: jax.Array
    errors: Errors


def _noise(key: jax.Array, like: jax.Array) -> jax.Array:
    counters = jnp.arange(like.size, dtype="uint32").reshape(like.shape)
    return uniforms(counters, jax.random.bits(key, (2,), "uint32"))


def _beyond(
    bound: jax.Array, side: Any, old: jax.Array, mean: jax.Array, sd: Any, noise: jax.Array
) -> jax.Array:
    """The next value of a normal that lies above its bound (`side` 1) or below it (−1)."""
    start, excess = side * (bound - mean) / sd, jnp.maximum(side * (old - bound) / sd, 0.0)
    return bound + side * sd * relaxed_excess(jnp.float32(start), jnp.float32(excess), noise)


class BrandSampler(Sampler):
    def __init__(self, model: "BrandProbit", data: Observations) -> None:
        self.model, columns = model, data.columns[model.category]
        self._first, size = len(model.incidence), len(model.prior.mean)
        cuts = [0, size] if model.spec.correlated_parts else [0, self._first, size]
        self._parts = [slice(*cuts[k : k + 2]) for k in range(len(cuts) - 1)]
        incidence, bought = model.incidence.matrix(columns), columns["choice"] != NO_PURCHASE
        brands = model.differences @ model.utility.matrix(columns)

        def rows(blocks: Blocks) -> Rows:
            design = (incidence[blocks.rows] * blocks.scored[..., None]).swapaxes(1, 2).copy()
            squares = blocks.by_household(design @ design.swapaxes(1, 2))
            return Rows(design, blocks.scored, blocks.owner, squares)

        idle, buys = one_shard(data.counting(~bought)), one_shard(data.counting(bought))
        designs = (
            incidence[data.scored > 0],
            brands[data.scored > 0].reshape(-1, brands.shape[-1]),
        )
        self.data = Data(
            rows(idle),
            rows(buys),
            (brands[buys.rows] * buys.scored[..., None, None]).swapaxes(1, 3).copy(),
            np.moveaxis(model.spread[columns["choice"][buys.rows]] > 0, -1, 0).copy(),
            np.concatenate([*map(term_scales, designs)]).clip(max=1.0),
        )

    def start(self, key: jax.Array, data: Data) -> Chain:
        keys, shape = jax.random.split(key, 3), self.model.errors
        spread = jax.random.uniform(keys[1], data.scale.shape, minval=0.2, maxval=1.0) * data.scale
        variances = jax.random.uniform(keys[2], shape.rows.shape, minval=0.3, maxval=2.0)
        latents = jnp.concatenate([jnp.ones_like(data.bought.real)[None], 2.0 * data.chosen - 1])
        return Chain(
            -jnp.ones_like(data.idle.real),
            latents,
            0.3 * data.scale * jax.random.normal(keys[0], data.scale.shape),
            jnp.zeros((len(data.idle.squares), len(spread))),
            jnp.diag(spread**2),
            Errors(variances * (shape.rows == shape.columns), jnp.array(0.5, float)),
        )

    def sweep(self, state: Chain, key: jax.Array, data: Data, tuning: jax.Array) -> Chain:
        keys, first, shape = jax.random.split(key, 5), self._first, self.model.errors
        whole = state.beta + state.own
        idle_means, incidence = (
            (whole[rows.owner, :first, None] * rows.incidence).sum(axis=1) for rows in data[:2]
        )
        brands = (whole[data.bought.owner, first:, None, None] * data.brands).sum(axis=1)
        means = jnp.concatenate([incidence[None], brands.swapaxes(0, 1)])
        idle = _beyond(jnp.zeros(()), -1, state.idle, idle_means, 1.0, _noise(keys[0], idle_means))

        def purchases(carry: Any, key: jax.Array) -> tuple[Any, None]:
            (latents, errors), (first, second) = carry, jax.random.split(key)
            latents = self._latents(first, latents, means, shape.matrix(errors.values), data)
            flat = ((latents - means) * data.bought.real).reshape(len(means), -1)
            count, prior = data.bought.real.sum(), self.model.prior.errors
            errors = updates.errors_step(second, shape, errors, flat @ flat.T, count, prior, tuning)
            return (latents, errors), None

        rounds = jax.random.split(keys[1], PURCHASE_ROUNDS)
        (latents, errors), _ = jax.lax.scan(purchases, (state.latents, state.errors), rounds)
        precision = jnp.linalg.inv(shape.matrix(errors.values))
        information, slopes = self._evidence(idle - idle_means, latents - means, precision, data)
        beta, own = self._coefficients(keys[2], state, information, slopes)
        slopes -= (information * (beta + own - whole)[:, None]).sum(axis=-1)
        own, covariance = self._reshaped(
            keys[4], own, self._covariance(keys[3], own), information, slopes
        )
        return Chain(idle, latents, beta, own, covariance, errors)

    def _latents(
        self,
        key: jax.Array,
        latents: jax.Array,
        means: jax.Array,
        covariance: jax.Array,
        data: Data,
    ) -> jax.Array:
        precision, noise = jnp.linalg.inv(covariance), _noise(key, latents)
        is_above = jnp.concatenate([jnp.ones_like(data.chosen[:1]), data.chosen])
        position = jnp.arange(len(latents))[:, None, None]

        def latent(j: jax.Array, latents: jax.Array) -> jax.Array:
            pull = sum(precision[j, k] * (latents[k] - means[k]) for k in range(len(latents)))
            # The chosen brand lies above the best of its rivals, and any other below the chosen.
            rivals = jnp.where((position > 0) & (position != j), latents, 0.0)
            above = sum(rivals[k] * is_above[k] for k in range(1, len(latents)))
            bound = (j > 0) * jnp.where(is_above[j], rivals.max(axis=0), above)
            mean, sd = latents[j] - pull / precision[j, j], precision[j, j] ** -0.5
            return _beyond(bound, 2 * is_above[j] - 1, latents[j], mean, sd, noise[j])

        return updates.row_by_row(latent, latents)

    def _evidence(
        self, idle: jax.Array, errors: jax.Array, precision: jax.Array, data: Data
    ) -> tuple[jax.Array, jax.Array]:
        """The curvature and slope of each household's log-likelihood, given the latents' errors."""

        def total(rows: Rows, by_block: jax.Array) -> jax.Array:
            return jax.ops.segment_sum(
                by_block, rows.owner, len(rows.squares), indices_are_sorted=True
            )

        bought, pulls = data.bought, jnp.tensordot(precision, errors, 1)
        weighted = jnp.einsum("ij,bkjt->bkit", precision[:, 1:], data.brands)
        across = total(bought, jnp.einsum("bat,bkt->bak", bought.incidence, weighted[:, :, 0]))
        brands = total(bought, jnp.einsum("bajt,bkjt->bak", data.brands, weighted[:, :, 1:]))
        incidence = data.idle.squares + precision[0, 0] * bought.squares
        slopes = [
            total(data.idle, (data.idle.incidence * idle[:, None]).sum(axis=-1))
            + total(bought, (bought.incidence * pulls[0][:, None]).sum(axis=-1)),
            total(bought, (data.brands * pulls[1:].swapaxes(0, 1)[:, None]).sum(axis=(2, 3))),
        ]
        return jnp.block([[incidence, across], [across.swapaxes(1, 2), brands]]), jnp.hstack(slopes)

    def _coefficients(
        self, key: jax.Array, state: Chain, information: jax.Array, slopes: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        prior, (first, second) = self.model.prior, jax.random.split(key)
        precision, count = jnp.linalg.inv(state.covariance), len(slopes)
        whiten = jax.lax.map(updates.whitener, information + precision)
        to_mean = (whiten * (slopes - state.own @ precision)[:, None]).sum(axis=-1)
        flat = whiten.reshape(-1, len(precision))
        curvature = count * precision - precision @ (flat.T @ flat) @ precision
        slope = precision @ (state.own.sum(axis=0) + to_mean.ravel() @ flat)
        slope += (prior.mean - state.beta) / prior.variance
        step = updates.normal_step(first, curvature + jnp.diag(1 / prior.variance), slope)
        move = to_mean + whiten @ (precision @ step)
        move += updates.relaxed(-to_mean, jax.random.normal(second, to_mean.shape))
        return state.beta + step, state.own - step + (whiten * move[..., None]).sum(axis=1)

    def _df(self, size: Any) -> Any:
        """A block of D keeps its marginal under the Wishart prior."""
        return self.model.prior.df - len(self.model.prior.mean) + size

    def _covariance(self, key: jax.Array, own: jax.Array) -> jax.Array:
        squares = self.model.prior.squares + own.T @ own
        return block_diag(
            *(
                updates.inverse_wishart(
                    key, self._df(part.stop - part.start) + len(own), squares[part, part]
                )
                for key, part in zip(jax.random.split(key), self._parts, strict=False)
            )
        )

    def _reshaped(
        self,
        key: jax.Array,
        own: jax.Array,
        covariance: jax.Array,
        information: jax.Array,
        slopes: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """For each coefficient i, every β_h − β gains g times its i-th element, and D follows.

        These are Liu and Sabatti's (2000) group moves. The shear (g_i = 0) has a normal
        conditional; the stretch (g_i alone) is a Metropolis step.
        """
        size = own.shape[1]
        part = np.searchsorted([p.stop for p in self._parts], np.arange(size), side="right")
        same = 1.0 * (part[:, None] == part)
        squares, df = (
            jnp.asarray(self.model.prior.squares * same),
            jnp.asarray(self._df(same.sum(axis=1))),
        )
        keys, flat = jax.random.split(key, 2), information.reshape(len(own), -1)
        normals, chances = (
            jax.random.normal(keys[0], (size, size)),
            jax.random.uniform(keys[1], (size,)),
        )

        def move(i: jax.Array, carry: Any) -> Any:
            own, precision, slopes = carry
            lever, unit = own[:, i], 1.0 * (jnp.arange(size) == i)
            curvature, slope = (lever**2 @ flat).reshape(size, size), lever @ slopes
            free = jnp.asarray(same)[i] - unit
            held = (curvature + squares[i, i] * precision) * jnp.outer(free, free) + jnp.diag(
                1 - free
            )
            root = jnp.linalg.cholesky(held)
            mean = solve_triangular(root, free * (slope + precision @ squares[i]), lower=True)
            shear = free * solve_triangular(root, mean + normals[i], lower=True, trans=1)
            precision = _pulled_back(precision, unit, -shear)

            slope = slope[i] - curvature[i] @ shear
            # The proposal's width must not depend on where along the stretch the chain stands.
            stretch = jnp.expm1(normals[i, i] / np.sqrt(len(own)))
            stretched = _pulled_back(precision, unit, -unit * stretch / (1 + stretch))
            log_ratio = (
                stretch * slope - stretch**2 * curvature[i, i] / 2 - df[i] * jnp.log1p(stretch)
            )
            is_taken = (
                jnp.log(chances[i]) < log_ratio - ((stretched - precision) * squares).sum() / 2
            )
            g = shear + is_taken * stretch * unit
            slopes -= lever[:, None] * (information.reshape(-1, size) @ g).reshape(own.shape)
            return own + lever[:, None] * g, jnp.where(is_taken, stretched, precision), slopes

        own, precision, _ = jax.lax.fori_loop(
            0, size, move, (own, jnp.linalg.inv(covariance), slopes)
        )
        return own, jnp.linalg.inv(precision)

    def parameters(self, state: Chain, data: Data) -> jax.Array:
        pairs = np.array(list(self.model.heterogeneity.pairs.values()), int).reshape(-1, 2)
        return jnp.concatenate(
            [state.beta, state.errors.values, updates.spread_of(state.covariance, pairs)]
        )

    def households(self, state: Chain, data: Data) -> jax.Array:
        return state.beta + state.own


def _pulled_back(precision: jax.Array, unit: jax.Array, change: jax.Array) -> jax.Array:
    """M'·precision·M, for M = I + change·unit'."""
    pull = precision @ change
    return precision + jnp.outer(pull, unit) + jnp.outer(unit, pull + (change @ pull) * unit)
