"""The logit family's tuned kernel: indices in NumPy, then the quickest path that applies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from scanpanel.engines.blocks import BLOCK, Blocks, make_shards
from scanpanel.engines.brand_design import BrandDesign, Paths, columns_at
from scanpanel.engines.kernel import Kernel, ShardResult, weighted_result
from scanpanel.engines.logit import multinomial
from scanpanel.engines.logit.arrays import Cell, Indices, Jacobians
from scanpanel.engines.logit.offers import Distinct, Offers
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.terms import UNAVAILABLE

if TYPE_CHECKING:
    from scanpanel.models.logit import Logit

MOST_BLOCKS = 1_024
MOST_CELLS = 3_000_000
CELLS_IN_CACHE = 20_000
CELLS_WORTH_COMPILING = 25_000_000
CELLS_WORTH_THREADS = 1_500_000
# What a row costs before any draw, in draws.
ROW_COST = 20


class _Shard:
    def __init__(self, model: "Logit", data: Observations, blocks: Blocks) -> None:
        columns = data.columns[model.category]
        self.blocks = blocks
        self.brands = BrandDesign(model.utility, model.loyalty, data, blocks)
        self.outside, self.consideration = (
            np.ascontiguousarray(
                terms.matrix(columns_at(data, terms, blocks.rows))
                .reshape(*blocks.rows.shape, -1)
                .swapaxes(1, 2)
            )
            for terms in (model.no_purchase, model.consideration)
        )
        self.choice = columns["choice"][blocks.rows]
        available = columns["available"][blocks.rows]
        self.available = None if available.all() else available
        picks = self.choice[..., None] == np.arange(available.shape[-1])
        if model.consideration:
            picks = np.dstack([picks, self.choice != NO_PURCHASE])
        self.counts = blocks.padded(blocks.by_household((picks * blocks.scored[..., None]).sum(1)))


class LogitKernel(Kernel):
    def __init__(self, model: "Logit", data: Observations, random: Sequence[int], draws: int):
        self._model, self._random = model, list(random)
        rows = int(np.count_nonzero(data.scored))
        is_small = not random or rows * draws < CELLS_WORTH_COMPILING
        is_multinomial = not (model.form.is_nested or model.form.considers)
        self._in_numpy = is_small and is_multinomial
        self.repays_threads = not self._in_numpy or rows * (ROW_COST + draws) > CELLS_WORTH_THREADS
        self._group = max(1, CELLS_IN_CACHE // (BLOCK * draws)) if random else 1
        most_blocks = max(1, min(MOST_BLOCKS, MOST_CELLS // (BLOCK * draws)))
        self._group = min(self._group, 16)
        self._shards = [_Shard(model, data, b) for b in make_shards(data, most_blocks, self._group)]
        self.shards = [shard.blocks.households for shard in self._shards]

        # Scores are gathered as utility, carry-over, no purchase, consideration, ρ.
        utility, outside, consideration = (list(range(p.start, p.stop)) for p in model.parts)
        rho = [len(model.coefficients) - 1] * model.form.is_nested
        gathered = [*utility, model.carryover_at, *outside, *consideration, *rho]
        self._order = [gathered.index(k) for k in range(len(model.coefficients))]
        self._by_part: Any = tuple(
            tuple((part.index(k), d) for d, k in enumerate(random) if k in part)
            for part in (utility, outside, consideration, rho)
        )
        intercepts = dict(self._shards[0].brands.intercepts)
        for k, term in zip(consideration, model.consideration, strict=True):
            if not term.factors:
                intercepts[k] = model.utility.brand_count or 0
        self._intercepts = [intercepts[k] for k in random if k in intercepts]
        self._only_intercepts = len(self._intercepts) == len(random)
        self._offers: dict[int, Offers | None] = {}
        is_steady = self._shards[0].brands.loyal.keys().isdisjoint(random)
        if is_multinomial and is_steady and not self._only_intercepts:
            self._offers = {k: self._offers_of(own, draws) for k, own in enumerate(self._shards)}

    def _offers_of(self, own: _Shard, draws: int) -> Offers | None:
        brands = own.brands.shape[-1]
        count = brands + self._model.form.has_outside
        design = np.zeros((count, *own.choice.shape, len(self._random)))
        for k, d in self._by_part[0]:
            design[:brands, ..., d] = np.moveaxis(own.brands.values(k), -1, 0)
        for k, d in self._by_part[1]:
            design[-1, ..., d] = own.outside[:, k]
        if not (found := Distinct.of(design)).are_few(own.blocks):
            return None
        chosen = (design * multinomial.chosen_among(count, own.choice)[..., None]).sum(axis=0)
        return Offers(found, chosen, own.blocks, draws, len(self._random) < len(self._order))

    def evaluate(
        self, shard: int, theta: np.ndarray, deviations: np.ndarray, log_weights: np.ndarray
    ) -> ShardResult:
        model, own = self._model, self._shards[shard]
        beta, outside, consideration = (theta[part] for part in model.parts)
        carryover = 0.0 if model.carryover_at is None else theta[model.carryover_at]
        utility, paths = own.brands.utility(beta, carryover)
        if own.available is not None:
            utility = np.where(own.available, utility, UNAVAILABLE)
        indices: Any = (utility, outside @ own.outside, consideration @ own.consideration)
        rows = Indices(*indices, own.choice, own.blocks.scored)  # type: ignore[call-arg]
        rho = theta[-1] if model.form.is_nested else np.float64(1.0)

        if not self._random:
            if self._in_numpy:
                cells = multinomial.without_draws(model.form, rows)
            else:
                from scanpanel.engines.logit.cells import without_draws  # These import JAX.

                cells = without_draws(model.form, rows, rho)
                by_brand = np.moveaxis(np.asarray(cells.by_utility), 0, -1).copy()
                cells = cells._replace(by_utility=by_brand)
            total = own.blocks.by_household(np.asarray(cells.log_probability).sum(axis=1))
            return ShardResult(total[:, None], self._scores(own, cells, beta, paths), deviations)
        if self._only_intercepts and np.abs(deviations).max() < model.form.safe_deviation:
            return self._factorised(own, rows, rho, deviations, log_weights, beta, paths)
        offers = self._offers.get(shard)
        if offers and (found := offers.evaluate(model.form, rows, deviations, log_weights)):
            values, cell, by_deviation = found
            if cell is None:
                return ShardResult(
                    values, by_deviation.sum(-1)[:, np.argsort(self._random)], by_deviation
                )
            return ShardResult(values, self._scores(own, cell, beta, paths), by_deviation)
        by_utility = own.brands.jacobian(beta, paths).swapaxes(2, 3)
        jacobians = Jacobians(by_utility, own.outside, own.consideration)
        if self._in_numpy:
            totals = multinomial.with_draws(
                model.form, self._by_part, rows, jacobians, own.blocks, deviations
            )
        else:
            from scanpanel.engines.logit.random_slopes import with_draws

            padded = own.blocks.padded(deviations)
            totals = with_draws(
                model.form, self._by_part, rows, rho, jacobians, own.blocks.owner, padded
            )
        totals = np.asarray(totals)[: len(deviations)]
        extras = range(len(beta) + 2, len(beta) + 2 + len(own.brands.loyal))
        scores = np.delete(totals, [0, *extras], axis=1)
        for extra, k in zip(extras, own.brands.loyal, strict=True):
            if k in self._random:
                scores[:, len(beta)] += totals[:, extra] * deviations[:, self._random.index(k)]
        return weighted_result(totals[:, 0] + log_weights, scores[:, self._order], self._random)

    def _factorised(
        self,
        own: _Shard,
        rows: Indices,
        rho: float,
        deviations: np.ndarray,
        log_weights: np.ndarray,
        beta: np.ndarray,
        paths: Paths,
    ) -> ShardResult:
        count = len(deviations)
        every = np.zeros((*own.counts.shape, deviations.shape[-1]))
        every[:count, self._intercepts] = deviations
        form = self._model.form
        if self._in_numpy:
            results = multinomial.factorised(
                form, rows, own.blocks, every[:count], log_weights, own.counts[:count]
            )
        else:
            from scanpanel.engines.logit.random_intercepts import factorised

            padded = own.blocks.padded(log_weights)
            results = factorised(
                form, self._group, rows, rho, own.blocks.owner, every, padded, own.counts
            )
        log_likelihoods, cells, by_deviation = results
        return ShardResult(
            np.asarray(log_likelihoods)[:count],
            self._scores(own, cells, beta, paths),
            np.asarray(by_deviation)[:count, self._intercepts],
        )

    def _scores(self, own: _Shard, cells: Cell, beta: np.ndarray, paths: Paths) -> np.ndarray:
        parts = [own.brands.scores(np.asarray(cells.by_utility), beta, paths)]
        for design, by_index in [
            (own.outside, cells.by_outside),
            (own.consideration, cells.by_consideration),
        ]:
            if design.shape[1]:
                parts.append(np.vecdot(design, np.asarray(by_index)[:, None]))
        if self._model.form.is_nested:
            parts.append(np.asarray(cells.by_rho).sum(axis=1, keepdims=True))
        return own.blocks.by_household(np.hstack(parts))[:, self._order]
