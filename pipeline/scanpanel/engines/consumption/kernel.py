"""The tuned kernel of van Oest's model and its benchmark, where at most intercepts are random.

Not buying has the log-probability −R Σ exp μ_j, which is linear in each exp(intercept). Those
occasions are therefore summed once, and only purchases cost anything for each draw.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from scanpanel.engines.blocks import BLOCK, Blocks, make_shards
from scanpanel.engines.brand_design import BrandDesign
from scanpanel.engines.kernel import ScoreKernel, ShardResult, draw_weights
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.terms import UNAVAILABLE

if TYPE_CHECKING:
    from scanpanel.modelling.consumption.purchase_model import QuantityModel

MOST_BLOCKS = 1_500
MOST_CELLS = 1_500_000


class Urges(NamedTuple):
    """Each has the value first along its first axis, then the derivative in each own
    coefficient."""

    reservation: np.ndarray
    """[1 + own, rows]"""

    of_purchases: np.ndarray
    """[1 + own, urge, purchases]"""


class _Shard:
    def __init__(self, model: "QuantityModel", data: Observations, blocks: Blocks, size: int):
        columns, rule = data.columns[model.category], model.loyalty
        self.blocks = blocks
        self.brands = BrandDesign(
            model.utility, rule if model.utility.uses_loyalty else None, data, blocks
        )
        log_price = np.log(columns["price"][blocks.rows])
        self.offset = np.where(columns["available"][blocks.rows], -log_price, UNAVAILABLE)
        choice = columns["choice"][blocks.rows]
        self.idle = blocks.scored * (choice == NO_PURCHASE)
        cells = _purchase_cells(blocks, choice)
        self.count = len(cells)
        self.cells = np.pad(cells, (0, size - len(cells)), mode="edge")
        self.weights = (blocks.scored - self.idle).ravel()[self.cells]
        self.weights[self.count :] = 0.0
        self.choice = np.maximum(choice.ravel()[self.cells], 0)
        self.owner = blocks.owner[self.cells // BLOCK]
        self._firsts = np.searchsorted(self.owner, np.arange(len(blocks.households)))
        self.kept: dict[bytes, Urges] = {}

    def sum_by_household(self, by_purchase: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_purchase, self._firsts, axis=0)


def _purchase_cells(blocks: Blocks, choice: np.ndarray) -> np.ndarray:
    """The purchases, and each household's first cell so that none is without one."""
    wanted = (choice != NO_PURCHASE) & (blocks.scored > 0)
    wanted[np.searchsorted(blocks.owner, np.arange(len(blocks.households))), 0] = True
    return np.flatnonzero(wanted)


class QuantityKernel(ScoreKernel):
    engine = "jax"

    def __init__(
        self, model: "QuantityModel", data: Observations, random: Sequence[int], draws: int
    ) -> None:
        self._model, choice = model, data.columns[model.category]["choice"]
        self._random = [model.utility.terms[k].brand or 0 for k in random]
        most = MOST_CELLS // (BLOCK * draws * (model.utility.brand_count or 1)) * 4
        blocks = make_shards(data, max(1, min(MOST_BLOCKS, most)))
        size = max(len(_purchase_cells(own, choice[own.rows])) for own in blocks)
        self._shards = [_Shard(model, data, own, size) for own in blocks]
        self.shards = [own.households for own in blocks]
        self._urges = model.urges(
            data, [np.append(s.blocks.rows, s.blocks.rows.ravel()[s.cells]) for s in self._shards]
        )
        of_one = jax.value_and_grad(model.log_purchase, argnums=(0, 1, 2))
        self._purchases = jax.jit(jax.vmap(jax.vmap(of_one, (None, 0, 0)), (1, 0, 0)))

    def _urges_at(self, position: int, own: np.ndarray) -> Urges:
        """Most steps of a Hessian leave the stock as it was."""
        shard = self._shards[position]
        if own.tobytes() not in shard.kept:
            shard.kept = {own.tobytes(): self._urges(position, own, shard.blocks.rows.size)}
        return shard.kept[own.tobytes()]

    def evaluate(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, log_weights: np.ndarray
    ) -> ShardResult:
        model, own = self._model, self._shards[shard]
        blocks, terms = own.blocks, len(model.utility)
        urges = self._urges_at(shard, theta[model.own_part])
        quality, paths = own.brands.utility(theta[:terms], theta[terms])
        mu = quality + own.offset
        worth = np.exp(mu)
        shifts = np.zeros((len(deviations), mu.shape[-1], deviations.shape[-1]))
        shifts[:, self._random] = deviations
        tastes = np.exp(shifts)

        reservation = urges.reservation.reshape(-1, *blocks.rows.shape).swapaxes(0, 1)
        passed = blocks.sum_by_household((reservation * own.idle[:, None]) @ worth)
        parts = worth.reshape(-1, mu.shape[-1])[own.cells, :, None] * tastes[own.owner]
        total = parts.sum(axis=1)
        chosen = mu.reshape(-1, mu.shape[-1])[own.cells, own.choice, None]
        chosen = chosen + shifts[own.owner, own.choice]
        results = self._purchases(urges.of_purchases[0], chosen, np.log(total))
        real = own.weights[:, None] > 0
        log_purchase, by_chosen, by_value = (
            np.where(real, part, 0.0) * own.weights[:, None]
            for part in (results[0], *results[1][1:])
        )
        log_likelihoods = own.sum_by_household(log_purchase) - (passed[:, :1] @ tastes)[:, 0]
        log_likelihoods += log_weights
        weights = draw_weights(log_likelihoods)[1]

        by_mu = parts * (by_value / total)[:, None]
        by_mu[np.arange(len(by_mu)), own.choice] += by_chosen
        by_taste = own.sum_by_household(by_mu) - passed[:, 0, :, None] * tastes
        mean_taste = np.vecdot(tastes, weights[:, None])
        by_quality = -(reservation[:, 0] * own.idle)[..., None] * worth
        by_quality *= mean_taste[blocks.owner, None]
        by_purchase = np.vecdot(by_mu, weights[own.owner, None])
        by_quality.reshape(-1, mu.shape[-1])[own.cells[: own.count]] += by_purchase[: own.count]
        scores = blocks.sum_by_household(own.brands.scores(by_quality, theta[:terms], paths))

        pull = (weights[own.owner] * own.weights[:, None])[:, None]
        by_urge = (pull @ np.where(real[..., None], results[1][0], 0.0))[:, 0]
        by_own = own.sum_by_household(np.einsum("kep,pe->pk", urges.of_purchases[1:], by_urge))
        by_own -= np.vecdot(passed[:, 1:], mean_taste[:, None])
        return ShardResult(
            log_likelihoods,
            np.hstack([scores[:, : terms + model.utility.uses_loyalty], by_own]),
            by_taste[:, self._random] * weights[:, None],
        )


def consumption_kernel(
    model: "QuantityModel", data: Observations, random: Sequence[int], draws: int
) -> QuantityKernel | None:
    intercepts = {model.positions[name] for name in model.utility_terms.intercepts}
    return QuantityKernel(model, data, random, draws) if set(random) <= intercepts else None
