"""A Gibbs sampler for the probit of incidence and brand (Chib, Seetharaman and Strijnev 2004).

The brands' utilities are integrated out where nothing is bought. β is drawn with the households'
coefficients integrated out. D is drawn given them, and then moved together with them, since
households with few purchases would otherwise hold it still. The latent of a brand that is not on
the shelf is drawn without truncation, and bounds no other.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.blocks import Blocks, one_shard
from scanpanel.engines.probit import updates
from scanpanel.engines.probit.error_covariance import covariance_step, in_turn
from scanpanel.engines.probit.group_moves import reshaped
from scanpanel.engines.sampler import Pace, Sampler
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.identification import term_scales
from scanpanel.modelling.probit.normal import relaxed_excess, relaxed_normal, uniforms

if TYPE_CHECKING:
    from scanpanel.models.incidence_brand_probit import BrandProbit

# The errors' covariance is the slowest part, and needs only the purchases, which are few.
PURCHASE_ROUNDS = 5


class Rows(NamedTuple):
    """Blocks of occasions. Padding is 0."""

    incidence: Any
    """[blocks, terms, rows]"""

    real: Any
    owner: Any
    squares: Any
    """Each household's cross-products of `incidence`."""


class Shelf(NamedTuple):
    """Which brands are available on the purchases."""

    has_base: Any
    """[rows]"""

    has_others: Any
    """[other brands, rows]"""

    is_free: Any
    """[latents, rows]: true for a brand that is not on the shelf, or is alone there."""

    @classmethod
    def of(cls, available: np.ndarray, spread: np.ndarray) -> Self:
        """`available` is [rows, brands], and `spread` is the model's."""
        is_other = spread.any(axis=1)
        has_others = available[:, is_other].T.copy()
        is_free = ~has_others | (available.sum(axis=1) == 1)
        return cls(available[:, is_other.argmin()], has_others, np.pad(is_free, [(1, 0), (0, 0)]))

    def best_rival(self, brand: jax.Array, latents: jax.Array) -> jax.Array:
        """The highest utility on the shelf but that of the other brand in this position, [rows].

        `latents` is [other brands, rows], and the base brand's utility is 0.
        """
        best = jnp.where(self.has_base, 0, -jnp.inf).astype(latents.dtype)
        for k, latent in enumerate(latents):
            best = jnp.where(self.has_others[k] & (brand != k), jnp.maximum(best, latent), best)
        return best


class Data(NamedTuple):
    idle: Rows
    bought: Rows
    brands: Any
    """[blocks, terms, other brands, rows]: differences from the base brand, on purchases."""

    sides: Any
    """[latents, rows]: 1 for the category and the chosen brand, else −1."""

    scale: Any
    shelf: Shelf | None
    """None where every brand is always available."""


class Chain(NamedTuple):
    idle: jax.Array
    """How far below 0 the category's utility is."""

    latents: jax.Array
    """[latents, rows], on purchases."""

    beta: jax.Array
    own: jax.Array
    """β_h − β"""

    covariance: jax.Array
    errors: jax.Array
    angle: jax.Array


class BrandSampler(Sampler):
    def __init__(self, model: "BrandProbit", data: Observations) -> None:
        self.model, columns = model, data.columns[model.category]
        self._first, self._longest, size = len(model.incidence), 1, len(model.prior.mean)
        part = (np.arange(size) >= self._first) * (not model.spec.correlated_parts)
        self._same = 1.0 * (part[:, None] == part)
        """Marks the blocks of D."""
        self._df = model.prior.df - size + self._same.sum(axis=1)
        """A block of D keeps its marginal under the Wishart prior."""
        incidence, bought = model.incidence.matrix(columns), columns["choice"] != NO_PURCHASE
        brands = model.differences @ model.utility.matrix(columns)

        self._shifts = np.zeros((len(model.spread), size))
        """How the utility's intercepts move the latents."""
        for k, term in enumerate(model.utility, self._first):
            if not term.factors:
                self._shifts[1:, k] = model.spread[term.brand]

        def rows(blocks: Blocks) -> Rows:
            design = (incidence[blocks.rows] * blocks.scored[..., None]).swapaxes(1, 2).copy()
            squares = blocks.sum_by_household(design @ design.swapaxes(1, 2))
            self._longest = max(self._longest, int(np.bincount(blocks.owner).max()))
            return Rows(design, blocks.scored.astype(np.float32), blocks.owner, squares)

        idle, buys = one_shard(data.counting(~bought)), one_shard(data.counting(bought))
        designs = (
            incidence[data.scored > 0],
            brands[data.scored > 0].reshape(-1, brands.shape[-1]),
        )
        sides = np.insert(2 * model.spread - 1, 0, 1, axis=1)
        shelf = None
        if not columns["available"][data.scored > 0].all():
            shelf = Shelf.of(columns["available"][buys.rows.ravel()], model.spread)
        self.data = Data(
            rows(idle),
            rows(buys),
            (brands[buys.rows] * buys.scored[..., None, None]).swapaxes(1, 3).copy(),
            sides[columns["choice"][buys.rows.ravel()]].T.astype(np.float32, order="C"),
            np.concatenate([*map(term_scales, designs)]).clip(max=1.0),
            shelf,
        )

    def start(self, key: jax.Array, data: Data) -> Chain:
        keys, shape = jax.random.split(key, 3), self.model.errors
        spread = jax.random.uniform(keys[1], data.scale.shape, minval=0.2, maxval=1.0) * data.scale
        variances = jax.random.uniform(keys[2], shape.rows.shape, minval=0.3, maxval=2.0)
        return Chain(
            jnp.ones(data.idle.real.size, "float32"),
            data.sides,
            0.3 * data.scale * jax.random.normal(keys[0], data.scale.shape),
            jnp.zeros((len(data.idle.squares), len(spread))),
            jnp.diag(spread**2),
            variances * (shape.rows == shape.columns),
            jnp.array(0.5, float),
        )

    def sweep(self, state: Chain, key: jax.Array, data: Data, pace: Pace) -> Chain:
        keys, first, shape = jax.random.split(key, 5), self._first, self.model.errors
        whole = state.beta + state.own
        idle_means, incidence = (
            (whole[rows.owner, :first, None] * rows.incidence).sum(axis=1) for rows in data[:2]
        )
        brands = (whole[data.bought.owner, first:, None, None] * data.brands).sum(axis=1)
        means = jnp.float32(jnp.concatenate([incidence[None], brands.swapaxes(0, 1)])).reshape(
            data.sides.shape
        )
        idle_means = jnp.float32(idle_means).ravel()
        noise = uniforms(
            jnp.arange(len(idle_means), dtype="uint32"), jax.random.bits(keys[0], (2,), "uint32")
        )
        idle = relaxed_excess(idle_means, state.idle, noise, pace.boldness)
        errors, (values, angle) = self._errors(keys[1], state, means, data, pace)
        latents, (values, beta, stretch) = errors + means, self._normalised(values, state.beta)
        by_latent = jnp.float32(jnp.where(jnp.arange(len(means)) > 0, stretch, 1.0))[:, None]
        by_term = jnp.where(jnp.arange(len(beta)) >= first, stretch, 1.0)
        errors = errors * by_latent - (self._shifts @ (beta - state.beta * by_term))[:, None]
        state = state._replace(
            beta=beta,
            own=state.own * by_term,
            covariance=state.covariance * jnp.outer(by_term, by_term),
        )
        precision = jnp.linalg.inv(shape.matrix(values))
        information, slopes = self._evidence(-idle - idle_means, errors, precision, data)
        beta, own = self._coefficients(keys[2], state, information, slopes, pace)
        slopes -= (information * (beta + own - state.beta - state.own)[:, None]).sum(axis=-1)
        same, covariance = self._same, self._covariance(keys[3], own)
        prior = map(jnp.asarray, (self.model.prior.squares * same, self._df))
        own, covariance = reshaped(keys[4], own, covariance, information, slopes, same, *prior)
        return Chain(idle, latents * by_latent, beta, own, covariance, values, angle)

    def _normalised(self, values: jax.Array, beta: jax.Array) -> tuple[jax.Array, ...]:
        """From the errors' parameters, σ₁₁ and the intercepts' shifts: the parameters and β when
        utility is stretched so that σ₁₁ is 1, and that stretch."""
        shape, count = self.model.errors, len(self.model.errors.rows)
        stretch = values[count] ** -0.5
        beta += values[count + 1 :] @ np.eye(len(beta))[self._shifts.any(axis=0)]
        own = values[:count] * stretch ** (1 + (shape.rows == shape.columns))
        return own, beta * jnp.where(np.arange(len(beta)) >= self._first, stretch, 1.0), stretch

    def _errors(
        self, key: jax.Array, state: Chain, means: jax.Array, data: Data, pace: Pace
    ) -> tuple[jax.Array, Any]:
        """The errors on purchases, in step with the slow parameters that they decide.

        Setting the base brand's variance σ₁₁ free moves the whole scale of utility. The brands'
        intercepts move too, as covariances with a constant first error: among purchases, they
        are nearly confounded with ρ.
        """
        size, shape, prior = len(means) + 1, self.model.errors, self.model.prior
        shifts, count = self._shifts[:, self._shifts.any(axis=0)], len(shape.rows)
        turns, (first, second) = PURCHASE_ROUNDS * size, jax.random.split(key)
        seeds, keys = jax.random.bits(first, (turns, 2), "uint32"), jax.random.split(second, turns)
        counters, real = jnp.arange(means.shape[1], dtype="uint32"), data.bought.real.ravel()
        is_brand = np.arange(len(state.beta)) >= self._first
        weights = prior.squares * jnp.linalg.inv(state.covariance)
        df = self._df[-1]
        # The Jacobians, the Wishart's determinant, and the Haar measure on σ₁₁.
        power = is_brand.sum() * (1 - df) + count + (shape.rows == shape.columns).sum() + 2
        shared = shape.constant * (np.arange(size - 1) > 0)

        def matrix(values: jax.Array) -> jax.Array:
            constant = jnp.append(1.0, shifts @ values[count + 1 :])
            errors = shape.matrix(values[:count]) + (values[count] - 1) * shared
            return jnp.pad(errors, (1, 0)) + jnp.outer(constant, constant)

        def log_prior(values: jax.Array) -> jax.Array:
            own, beta, stretch = self._normalised(values, state.beta)
            by_term = jnp.where(is_brand, stretch, 1.0)
            squares = ((own - prior.errors[0]) ** 2 / prior.errors[1]).sum()
            squares += ((beta - prior.mean) ** 2 / prior.variance).sum()
            squares += (weights / jnp.outer(by_term, by_term)).sum()
            is_possible = ((own > 0) | (shape.rows != shape.columns)).all()
            return jnp.where(is_possible, power * jnp.log(stretch) - squares / 2, -jnp.inf)

        def covariance(turn: jax.Array, squares: jax.Array, carry: Any) -> Any:
            values, angle = carry

            def moved(move: jax.Array) -> tuple[jax.Array, jax.Array]:
                return matrix(values + move), log_prior(values + move)

            move, angle = covariance_step(
                keys[turn], moved, len(values), squares, squares[0, 0], angle, pace.tuning, 2
            )
            return values + move, angle

        def latent(turn: jax.Array, errors: jax.Array, carry: Any) -> jax.Array:
            j, latents = turn % size, errors + means
            row = jnp.float32(jnp.linalg.inv(matrix(carry[0]))[j])
            pull = sum(row[k] / row[j] * errors[k] for k in range(size))
            # The chosen brand lies above the best of its rivals, and any other below the chosen.
            best = chosen = jnp.zeros_like(pull)
            for k in range(2, size):
                rival = latents[k] * jnp.float32((j > 1) & (j != k))
                best, chosen = jnp.maximum(best, rival), chosen + rival * (sides[k] + 1) / 2
            if data.shelf is not None:
                best = jnp.where(j > 1, data.shelf.best_rival(j - 2, latents[2:]), 0)
            side, sharpness = sides[j], jnp.sqrt(row[j])
            bound = jnp.where(side > 0, best, chosen)
            excess = jnp.maximum(side * (latents[j] - bound), 0) * sharpness
            noise = uniforms(counters, seeds[turn])
            excess = relaxed_excess(side * pull * sharpness - excess, excess, noise, pace.boldness)
            drawn = bound + side * excess / sharpness - means[j]
            if data.shelf is not None:
                deviation = relaxed_normal(pull * sharpness, noise, pace) / sharpness
                drawn = jnp.where(data.shelf.is_free[j - 1], errors[j] - pull + deviation, drawn)
            return jnp.where(j > 0, drawn, 1) * real

        errors = jnp.vstack([real, (state.latents - means) * real])
        means, sides = (jnp.vstack([real, rows]) for rows in (means, data.sides))
        values = jnp.concatenate([state.errors, jnp.ones(1), jnp.zeros(shifts.shape[1])])
        errors, carry = in_turn(covariance, latent, errors, turns, (values, state.angle))
        return errors[1:], carry

    def _evidence(
        self, idle: jax.Array, errors: jax.Array, precision: jax.Array, data: Data
    ) -> tuple[jax.Array, jax.Array]:
        """The curvature and slope of each household's log-likelihood, given the latents' errors."""

        def total(rows: Rows, by_block: jax.Array) -> jax.Array:
            return updates.household_sums(by_block, rows.owner, len(rows.squares), self._longest)

        bought, idle = data.bought, idle.reshape(data.idle.real.shape)
        pulls = (precision @ errors).reshape(-1, *bought.real.shape)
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
        self, key: jax.Array, state: Chain, information: jax.Array, slopes: jax.Array, pace: Pace
    ) -> tuple[jax.Array, jax.Array]:
        prior, (first, second) = self.model.prior, jax.random.split(key)
        precision, count = jnp.linalg.inv(state.covariance), len(slopes)
        whiten = jax.lax.map(updates.whitener, information + precision)
        to_mean = (whiten * (slopes - state.own @ precision)[:, None]).sum(axis=-1)
        flat = whiten.reshape(-1, len(precision))
        curvature = count * precision - precision @ (flat.T @ flat) @ precision
        slope = precision @ (state.own.sum(axis=0) + to_mean.ravel() @ flat)
        slope += (prior.mean - state.beta) / prior.variance
        step = updates.normal_step(first, curvature + jnp.diag(1 / prior.variance), slope, pace)
        move = to_mean + whiten @ (precision @ step)
        move += updates.relaxed(-to_mean, jax.random.normal(second, to_mean.shape), pace)
        return state.beta + step, state.own - step + (whiten * move[..., None]).sum(axis=1)

    def _covariance(self, key: jax.Array, own: jax.Array) -> jax.Array:
        same, squares = self._same, self.model.prior.squares + own.T @ own
        df = self._df + len(own) - np.tril(same, -1).sum(axis=1)
        return updates.inverse_wishart(updates.bartlett(key, df) * same, squares * same)

    def parameters(self, state: Chain, data: Data) -> jax.Array:
        pairs = self.model.heterogeneity.pair_places
        return jnp.concatenate(
            [state.beta, state.errors, updates.spread_of(state.covariance, pairs)]
        )

    def households(self, state: Chain, data: Data) -> jax.Array:
        return state.beta + state.own
