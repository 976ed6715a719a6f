"""Prices and flags predicted from other households' lines and from the store files.

A ladder gives a buyer the price paid and a non-buyer an average, so its error depends on the
outcome, which biases the price effect towards 0 (Erdem, Keane and Sun, 1999). Here a purchase's
price too comes from `evidence` that leaves its household out, through a `calibration`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.prepare.fill.audit import FillErrors
from scanpanel.prepare.fill.predicted.calibration import FillCoefficients, FillRegression
from scanpanel.prepare.fill.predicted.evidence import (
    GROUPS,
    BrandEvidence,
    ItemEvidence,
    Predictors,
    source_names,
)
from scanpanel.prepare.fill.predicted.neighbours import NOBODY, Visits
from scanpanel.prepare.fill.predicted.price_weeks import PriceWeeks
from scanpanel.prepare.fill.store_data import StoreData
from scanpanel.prepare.lines import OTHER
from scanpanel.prepare.market import Market

PREDICTED = "predicted"
MONEY = ("expected_price", "price_sd")
MOST_CALIBRATED_LINES = 20_000
VISITS_AT_ONCE = 8_192
# An item's variance is shrunk as if it had this many more lines that vary as the category's do.
VARIANCE_PRIOR_LINES = 10
DECIMALS = 6
MIDWEEK = pl.col("week") + pl.duration(days=3)


class ItemValues(NamedTuple):
    """An item's values: the store files' rows, then one for each household, store and week."""

    visits: Visits
    values: np.ndarray
    """The price and flags, [variables, visits], with NaN where one is unknown."""

    lines: np.ndarray
    """How many purchase lines each visit stands for, which is 0 for a store file's row."""

    is_stated: np.ndarray
    """Whether a store file gives the value there, so that none need be predicted,
    [variables, visits].
    """


class PredictedFill:
    """Predicts the `variables` of some `items`, each of which is given by its lines.

    The predictions are the means among purchases until `allow_for` is given the logit's effects.
    """

    def __init__(
        self, items: Sequence[pl.DataFrame], variables: list[str], market: Market, stores: StoreData
    ) -> None:
        self._variables, self._stores = variables, stores
        lines = pl.concat(items)
        self._weeks = PriceWeeks(market, lines)
        self._places = self._weeks.visits(market.places)
        self._store_weeks = self._weeks.visits(market.store_weeks.with_columns(date=MIDWEEK))
        self.sources = source_names(self._weeks.has_chains)
        self.columns = [*variables, *MONEY]
        purchases = self._purchases(lines, market).partition_by("item")
        seen = [self._seen(item, bought) for item, bought in zip(items, purchases, strict=True)]
        self._means, self._scales, self._ranges = _moments([item.values for item in seen])
        seen = [
            item._replace(values=((item.values.T - mean) / scale).T.astype(np.float32))
            for item, mean, scale in zip(seen, self._means, self._scales, strict=True)
        ]
        self._evidence = self._evidence_of(seen, [item["brand"][0] for item in items])
        self._calibrate(seen)

    def _purchases(self, lines: pl.DataFrame, market: Market) -> pl.DataFrame:
        """Return the mean of each item's lines for each household, store and week."""
        at = self._places.take(lines["place"].to_numpy())
        keys = ["item", "shopper", "store", "week"]
        purchases = (
            lines.with_columns(store=at.store, week=at.week)
            .group_by(keys)
            .agg(pl.col(self._variables).mean().round(12), pl.col("place").min(), lines=pl.len())
            .sort(keys)
        )
        return purchases.with_columns(market.places["store_week"].gather(purchases["place"]))

    def _seen(self, lines: pl.DataFrame, purchases: pl.DataFrame) -> ItemValues:
        """Return all that the store files and its `purchases` show of an item's values."""
        stated = self._stores.all_stated(lines, self._variables)
        rows = np.flatnonzero(~np.isnan(stated).all(axis=0))
        parts = [(self._store_weeks.take(rows), stated[:, rows])]
        if (elsewhere := self._stores.elsewhere(lines)) is not None:
            unknown = {name: pl.lit(np.nan) for name in self._variables if name not in elsewhere}
            values = elsewhere.with_columns(**unknown).select(self._variables).to_numpy().T
            parts.append((self._weeks.visits(elsewhere.with_columns(date=MIDWEEK)), values))
        before = (sum(len(visits.week) for visits, _ in parts), 0)
        parts.append((self._visits(purchases), purchases.select(self._variables).to_numpy().T))
        return ItemValues(
            Visits.concatenate([visits for visits, _ in parts]),
            np.hstack([values for _, values in parts]),
            np.pad(purchases["lines"].to_numpy(), before),
            np.pad(~np.isnan(stated[:, purchases["store_week"]]), [(0, 0), before]),
        )

    def _evidence_of(self, seen: list[ItemValues], brands: list[str]) -> list[ItemEvidence]:
        """Return each item's evidence, which includes that of its brand's other sizes."""
        has_chains, of_brand = self._weeks.has_chains, {}
        for brand in set(brands) - {OTHER}:
            sizes = [item for item, name in zip(seen, brands, strict=True) if name == brand]
            if len(sizes) > 1:
                visits = Visits.concatenate([item.visits for item in sizes])
                order = np.argsort(visits.shopper, kind="stable")
                values = np.hstack([item.values for item in sizes])[:, order]
                of_brand[brand] = BrandEvidence(visits.take(order), values, has_chains)
        return [
            ItemEvidence(item.visits, item.values, has_chains, of_brand.get(brand))
            for item, brand in zip(seen, brands, strict=True)
        ]

    def _calibrate(self, seen: list[ItemValues]) -> None:
        """Regress the purchases' values on their evidence, wherever no store file states them."""
        step = (
            1 + sum(np.count_nonzero(observed.lines) for observed in seen) // MOST_CALIBRATED_LINES
        )
        parts = []
        for item, observed in enumerate(seen):
            rows = np.flatnonzero(observed.lines)[::step]
            values = np.where(observed.is_stated[:, rows], np.nan, observed.values[:, rows])
            predictors = self._predictors(item, observed.visits.take(rows))
            parts.append((*predictors, values, np.full(len(rows), item), observed.lines[rows]))
        design, groups, values, items, lines = map(np.hstack, zip(*parts, strict=True))
        self._calibration = FillRegression(Predictors(design, groups), values, items, self._scales)
        self._coefficients = self._calibration.among_purchases
        known = ~np.isnan(values[0])
        item, group, error = items[known], groups[0, known], self._calibration.errors[0, known]
        sds = _residual_sds(item, group, error, len(seen)) * self._scales[:, :1]
        self._price_sds = sds.round(DECIMALS)
        misses = (np.abs(error) * self._scales[item, 0]).round(DECIMALS)
        self.errors = FillErrors(self.sources, item, group, misses, lines[known] * step)

    def allow_for(self, effects: np.ndarray) -> None:
        """Make the predictions certainty equivalents, given these effects of price and flags."""
        self._coefficients = self._calibration.certainty_equivalents(effects)

    def _visits(self, trips: pl.DataFrame) -> Visits:
        return self._places.take(trips["place"].to_numpy()).by(trips["shopper"])

    def _predictors(self, item: int, visits: Visits) -> Predictors:
        parts = [self._evidence[item].predictors(chunk) for chunk in _chunks(visits)]
        return Predictors(*map(np.hstack, zip(*parts, strict=True)))

    def predictors(self, item: int, trips: pl.DataFrame) -> Predictors:
        """Return an item's evidence on trips that have shopper and place, sorted by shopper."""
        return self._predictors(item, self._visits(trips))

    def values(self, item: int, predictors: Predictors) -> np.ndarray:
        """Return the item's certainty equivalents, [variables, visits]."""
        return self._in_units(item, self._coefficients.predict(item, predictors))

    def _in_units(self, item: int, standard: np.ndarray) -> np.ndarray:
        """Return standardised values in their real units, kept within the range that was seen.

        `standard` is [variables, visits]. A row beyond the variables is another price.
        """
        variables = np.arange(len(standard)) % len(self._variables)
        mean, scale, lowest, highest = (
            figures[variables, None]
            for figures in (self._means[item], self._scales[item], *self._ranges[item])
        )
        return (mean + scale * standard).clip(lowest, highest).round(DECIMALS)

    def at(self, occasions: pl.DataFrame) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
        """Yield each item's `columns` on the occasions, and which of `sources` gave its prices."""
        visits = self._visits(occasions)
        _, first, visit = np.unique(
            visits.household_keys("store"), return_index=True, return_inverse=True
        )
        visits = visits.take(first)
        _, first, cell = np.unique(visits.keys("store"), return_index=True, return_inverse=True)
        cells = visits.take(first)._replace(shopper=np.full(len(first), NOBODY, np.int32))
        coefficients = self._coefficients.with_price_of(self._calibration.among_purchases)
        for item in range(len(self._evidence)):
            standard, groups, row = self._standardised(item, coefficients, visits, cells, cell)
            columns = [*self._in_units(item, standard), self._price_sds[item].take(groups)]
            row = row.take(visit)
            values = {
                name: column.take(row) for name, column in zip(self.columns, columns, strict=True)
            }
            yield values, groups.take(row)

    def _standardised(
        self,
        item: int,
        coefficients: FillCoefficients,
        visits: Visits,
        cells: Visits,
        cell: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the distinct predictions, their prices' groups, and which one each visit has.

        Households with no line to leave out share the prediction of their store-week, their `cell`.
        Those whose lines are weeks away differ from it only by the usual levels, which is quick.
        """
        evidence = self._evidence[item]

        def predicted(rows: Visits) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for design, groups in map(evidence.predictors, _chunks(rows)):
                groups = np.vstack([groups, groups[0]])
                yield coefficients.predict(item, Predictors(design, groups)), groups

        near, far = evidence.visits_of_buyers(visits)
        parts = [*predicted(cells), *predicted(visits.take(near))]
        standard, groups = map(np.hstack, zip(*parts, strict=True))
        shared = cell.take(far)
        change = evidence.usual(visits.take(far)) - evidence.usual(cells.take(shared))
        far_groups = groups.take(shared, axis=1)
        response = coefficients.response(item, Predictors(change, far_groups))
        row = cell.copy()
        row[np.concatenate([near, far])] = len(cells.week) + np.arange(len(near) + len(far))
        standard = np.hstack([standard, standard.take(shared, axis=1) + response])
        return standard, np.append(groups[0], far_groups[0]), row


class NothingToPredict:
    """Stands in for `PredictedFill` where the store files state every value."""

    def __init__(self, items: Sequence[pl.DataFrame], variables: list[str]) -> None:
        self._items, self.columns = items, [*variables, *MONEY]
        self.sources: list[str] = []
        self.errors = FillErrors(self.sources, *np.zeros((4, 0), int))

    def at(self, occasions: pl.DataFrame) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
        unknown = np.full(occasions.height, np.nan)
        for _ in self._items:
            yield dict.fromkeys(self.columns, unknown), np.zeros(occasions.height, int)


def _chunks(visits: Visits) -> list[Visits]:
    starts = range(0, max(len(visits.week), 1), VISITS_AT_ONCE)
    return [visits.take(slice(start, start + VISITS_AT_ONCE)) for start in starts]


def _moments(values: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each item's means and scales, [items, variables], and ranges, [items, 2, variables].

    The first variable is the price, whose spread is pooled in proportion to its level.
    """

    def summary(known: np.ndarray) -> list[float]:
        if not len(known):
            return [0.0, *[np.nan] * 4]
        return [len(known), known.mean(), known.var(), known.min(), known.max()]

    summaries = np.array([[summary(row[~np.isnan(row)]) for row in item] for item in values])
    counts, means, variances, lowest, highest = np.moveaxis(summaries, -1, 0)
    units = np.ones_like(means)
    units[:, 0] = np.where(means[:, 0] > 0, means[:, 0], 1.0)
    squares = counts * np.nan_to_num(variances) / units**2
    pooled = squares.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    shrunk = (squares + VARIANCE_PRIOR_LINES * pooled) / (counts + VARIANCE_PRIOR_LINES)
    return means, units * np.sqrt(shrunk).clip(min=1e-6), np.stack([lowest, highest], axis=1)


def _residual_sds(item: np.ndarray, group: np.ndarray, error: np.ndarray, items: int) -> np.ndarray:
    """Return the errors' root mean square, [items, groups], shrunk towards that of all items."""
    cell, shape = item * len(GROUPS) + group, (items, len(GROUPS))
    counts, squares = (
        np.bincount(cell, w, np.prod(shape)).reshape(shape) for w in (None, error**2)
    )
    # Without a line to judge by, the error is taken to be the whole spread of the price.
    pooled = np.where(counts.any(axis=0), squares.sum(axis=0) / counts.sum(axis=0).clip(min=1), 1.0)
    return np.sqrt((squares + VARIANCE_PRIOR_LINES * pooled) / (counts + VARIANCE_PRIOR_LINES))
