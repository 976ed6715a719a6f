"""A stored fit with data: its model, copies of its households, and their expected demand."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from scanpanel.analyse.marketing import Changes, changed, lever_columns, no_changes
from scanpanel.analyse.questions import first_week
from scanpanel.estimate.integral.draws import household_normals
from scanpanel.estimate.result import Z_95, Fit
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.interface import Occasion
from scanpanel.modelling.population import Population
from scanpanel.models.registry import stored_model
from scanpanel.prepare.panel import Panel
from scanpanel.seeds import label_keys
from scanpanel.simulation import history
from scanpanel.simulation.history import Carry
from scanpanel.simulation.walk import Lanes, Place, Stretch, Walker

INTERVAL_DRAWS = 48
# What is left of sums that cancel.
ROUNDING = 1e-10
_ANALYSIS_DRAW_SET = 9


class Fitted:
    def __init__(self, fit: Fit, panels: Mapping[str, Panel], seed: int) -> None:
        self.fit, self.panels, self.seed = fit, panels, seed
        self.model = model = stored_model(fit.spec, fit.layout)
        for category, shape in model.layout.items():
            shape.check_meaning(panels[category])
        self.data = data = model.read(panels, lever_columns(model, panels))
        self.explained = data.explained
        self.population = model.heterogeneity.population(fit.values)
        self.has_brands = "brand" in model.explains
        self.goods = [
            (category, brand)
            for category, shape in model.layout.items()
            for brand in (shape.brands if self.has_brands else [None])
        ]
        """What demand is counted of: brands, or whole categories."""

    @cached_property
    def walker(self) -> Walker:
        return Walker(self.model, self.data)

    @cached_property
    def unchanged(self) -> Changes:
        return no_changes(self.model, self.data)

    @cached_property
    def weeks(self) -> np.ndarray:
        """Each row's week, from 1. Prepared choice data have only their occasions."""
        if (first := first_week(self.panels)) is None:
            return np.arange(len(self.data)) - self.data.offsets[self.data.household_of_row] + 1
        return (self.data.keys["week"] - first).dt.total_days().to_numpy() // 7 + 1

    @cached_property
    def decisions(self) -> dict[str, np.ndarray]:
        """For each category, a mask of the explained rows on which it has a brand on the shelf."""
        return {name: self.explained & is_stocked(own) for name, own in self.data.columns.items()}

    @cached_property
    def unexplained_purchases(self) -> np.ndarray:
        """Rows after the initial weeks that are history only, as under `several_brands: drop`."""
        data = self.data
        is_bought = np.any([own["choice"] != NO_PURCHASE for own in data.columns.values()], axis=0)
        return is_bought & ~data.counted & ~data.in_sample("initial")

    @property
    def goods_table(self) -> pl.DataFrame:
        return pl.DataFrame(self.goods, {"category": pl.String, "brand": pl.String}, orient="row")

    def of_category(self, category: str) -> np.ndarray:
        return np.array([own == category for own, _ in self.goods])

    def turns(self, categories: Iterable[str]) -> list[list[int]]:
        """Of changes in these categories, the positions of those that can share a walk."""
        queues: dict[str, list[int]] = {}
        for k, category in enumerate(categories):
            queues.setdefault(category if self.model.is_separable else "", []).append(k)
        return [[k for k in turn if k is not None] for turn in zip_longest(*queues.values())]

    def only_in(self, category: str, after: np.ndarray, before: np.ndarray) -> np.ndarray:
        """One category's change, from a walk that it shared. Goods are the last axis."""
        is_moved = self.of_category(category) | (not self.model.is_separable)
        return np.where(is_moved, after, before)

    def households_with(self, rows: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self.data.sum_by_household(rows))

    def draws_within(self, cells: float, rows: np.ndarray, least: int, most: int) -> int:
        """A power of two, as Sobol points like, that makes about so many plain evaluations."""
        fitting = cells / self.model.demand_cost / max(rows.sum(), 1)
        return int(np.clip(2 ** np.floor(np.log2(max(fitting, 1))), least, most))

    def lanes(
        self, households: np.ndarray, draws: int, known: bool = False, repeat: bool = False
    ) -> Lanes:
        """Copies at the estimates, whose weights sum to 1 in each household.

        With `known`, households of the fit are drawn from their posteriors. Without `repeat`,
        there are no more copies than different coefficients.
        """
        return self._lanes([self.population], households, draws, known, repeat)

    def uncertain_lanes(
        self, households: np.ndarray, draws: int, known: bool = False, repeat: bool = False
    ) -> Lanes | None:
        """The same copies under each of some draws of the parameters, if the fit has any."""
        table = self.fit.parameter_draws.gather_every(2).head(INTERVAL_DRAWS)  # They come in pairs.
        populations = [self.model.heterogeneity.population(row) for row in table.to_dicts()]
        return self._lanes(populations, households, draws, known, repeat) if populations else None

    def _lanes(
        self,
        populations: list[Population],
        households: np.ndarray,
        draws: int,
        known: bool,
        repeat: bool,
    ) -> Lanes:
        labels, size = [self.data.households[h] for h in households], len(self.population.random)
        classes = len(self.population.shares)
        draws = draws if size else max(1, draws // classes) if repeat else 1
        normals = household_normals(labels, self.seed, _ANALYSIS_DRAW_SET, (size, draws), "sobol")
        odds = np.ones((len(labels), classes))
        if known and size:
            found, posterior = self._stored(self.fit.posterior, labels)
            kept = posterior.shape[1] // size
            normals[found] = posterior.reshape(-1, size, kept)[..., np.arange(draws) % kept]
        elif known and classes > 1:
            found, posterior = self._stored(self.fit.tables["class_probabilities"], labels)
            odds[found] = posterior / self.population.shares
        shape = (len(populations), len(labels), classes, draws)
        group, place, _, _ = (axis.ravel() for axis in np.indices(shape))
        weights = odds * np.array([population.shares for population in populations])[:, None]
        theta = [
            np.stack([p.coefficients(normals, s) for s in range(classes)], 1) for p in populations
        ]
        copies = label_keys(map(str, range(classes * draws)), self.seed, "copies")
        keys = label_keys(labels, self.seed, "histories")[:, None] ^ copies
        return Lanes(
            households[place],
            np.reshape(theta, (len(place), -1)),
            np.tile(keys.ravel(), len(populations)),
            np.repeat(weights / weights.sum(axis=-1, keepdims=True) / draws, draws),
            group,
        )

    @staticmethod
    def _stored(table: pl.DataFrame, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the labels that the table has, and their rows of it."""
        wanted = pl.DataFrame({"household": labels}).with_row_index("place")
        rows = wanted.join(table, on="household", maintain_order="left")
        return rows["place"].to_numpy(), rows.drop("place", "household").to_numpy().astype(float)

    def demand_of(self, theta: jax.Array, carry: Carry, occasion: Occasion) -> jax.Array:
        """[probability or quantity, goods]"""
        demand = self.model.demand(self.model.named(theta), carry[0].seen, occasion)
        return jnp.concatenate([jnp.stack(demand[c]) for c in self.model.layout], axis=1)

    def _observed_step(self, place: Place, carry: Carry, occasion: Occasion, changes: Any) -> Any:
        carry, _ = history.arrived(self.model, place.theta, carry, occasion)
        demand = self.demand_of(place.theta, carry, changed(self.model, occasion, changes))
        return history.left(self.model, place.theta, carry, occasion), demand

    def demand(
        self, lanes: Lanes, cases: list[Changes], slots: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Expected demand with history as observed: [cases, groups, slots, 2, goods].

        Each row is added to its slot with its weight; a slot of −1 leaves the row out.
        """
        cases = jax.device_put(cases)

        def walks(batch: Lanes) -> Iterator[Stretch]:
            return (self.walker.walk(self._observed_step, batch, changes) for changes in cases)

        return self.summed(walks, lanes, slots, weights, (len(cases), slots.max() + 1, 2))

    def summed(
        self,
        walks: Callable[[Lanes], Iterator[Stretch]],
        lanes: Lanes,
        slots: np.ndarray,
        weights: np.ndarray,
        sizes: tuple[int, int, int],
    ) -> np.ndarray:
        """[cases, groups, slots, outputs, goods], with `sizes` for cases, slots and outputs.

        `walks` gives a batch's stretch in each case, all over the same rows.
        """
        (cases, slot_count, outputs), groups = sizes, lanes.group.max() + 1
        totals = np.zeros((cases, groups * slot_count, outputs * len(self.goods)))

        def of_batch(batch: Lanes) -> tuple[np.ndarray, np.ndarray]:
            sums: list[np.ndarray] = []
            for stretch in walks(batch):
                if not sums:
                    add = Adder(batch, stretch.rows, stretch.real, slots, slot_count, weights)
                sums.append(add(stretch.outputs))
            return add.places, np.array(sums)

        for places, sums in self.walker.in_batches(of_batch, lanes):
            totals[:, places] += sums
        return totals.reshape(cases, groups, slot_count, outputs, len(self.goods))

    def probabilities(self, rows: np.ndarray, known: bool) -> np.ndarray:
        """[rows, 2, goods], on the rows of a mask."""
        households = self.households_with(rows)
        walked = self.data.rows_of(households)
        lanes = self.lanes(households, self.draws_within(4e6, walked, 32, 256), known)
        slots = np.where(rows, np.cumsum(rows) - 1, -1)
        return self.demand(lanes, [self.unchanged], slots, np.ones(len(rows)))[0, 0]


class Adder:
    """Sums a batch's outputs into `places`: a slot within a group, weighted by lane and row."""

    def __init__(
        self,
        lanes: Lanes,
        rows: np.ndarray,
        real: np.ndarray,
        slots: np.ndarray,
        count: int,
        weights: np.ndarray,
    ) -> None:
        from scipy.sparse import csr_array

        step, lane = np.nonzero(real & (slots[rows] >= 0))
        own = rows[step, lane]
        self.places, place = np.unique(lanes.group[lane] * count + slots[own], return_inverse=True)
        cells = (place, step * rows.shape[1] + lane)
        self._sums = csr_array(
            (lanes.weight[lane] * weights[own], cells), (len(self.places), rows.size)
        )

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        return self._sums @ outputs.reshape(self._sums.shape[1], -1)


def with_interval(name: str, point: np.ndarray, errors: np.ndarray | None) -> dict[str, pl.Series]:
    """Columns for values and their 95% intervals."""
    with np.errstate(invalid="ignore"):
        reach = np.nan if errors is None else Z_95 * errors
        columns = {name: point, "lower": point - reach, "upper": point + reach}
    finite = {
        key: np.where(np.isfinite(v), v * (abs(v) > ROUNDING) + 0.0, np.nan).ravel()
        for key, v in columns.items()
    }
    return {key: pl.Series(key, values, nan_to_null=True) for key, values in finite.items()}
