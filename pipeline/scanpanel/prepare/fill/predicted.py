"""Prices and flags predicted from other households' lines and from the store files.

A ladder gives a buyer the price paid and a non-buyer an average, so its error depends on the
outcome, which biases the price effect towards 0 (Erdem, Keane and Sun, 1999). Here a purchase's
price too comes from `evidence` that leaves its household out, through a `calibration`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.prepare.fill.audit import Errors
from scanpanel.prepare.fill.calibration import Calibration, Coefficients
from scanpanel.prepare.fill.evidence import (
    GROUPS,
    BrandEvidence,
    ItemEvidence,
    Predictors,
    source_names,
)
from scanpanel.prepare.fill.neighbours import NOBODY, Visits
from scanpanel.prepare.fill.price_weeks import PriceWeeks
from scanpanel.prepare.fill.store_data import StoreData
from scanpanel.prepare.lines import OTHER
from scanpanel.prepare.market import Market

MOST_CALIBRATED_LINES = 30_000
VISITS_AT_ONCE = 16_384
# An item's variance is shrunk as if it had this many more lines that vary as the category's do.
VARIANCE_PRIOR_LINES = 10
DECIMALS = 6
MIDWEEK = pl.duration(days=3)


class Seen(NamedTuple):
    """An item's values, once for each household, store and week, after the store files' rows."""

    visits: Visits
    values: np.ndarray
    """[visits, variables], NaN where unknown."""

    place: np.ndarray
    lines: np.ndarray
    """How many purchase lines each stands for; 0 for a store file's row."""


class PredictedFill:
    """`items` are the lines of each item. Call `allow_for` with the logit's effects before `at`."""

    def __init__(
        self, items: Sequence[pl.DataFrame], variables: list[str], market: Market, stores: StoreData
    ) -> None:
        self._variables, self._stores, self._items, self._market = variables, stores, items, market
        paid = pl.concat(item.select("item", "price", "place") for item in items)
        self._weeks = PriceWeeks(market.places, None if "price" in stores.variables else paid)
        self._places = self._weeks.visits(market.places, NOBODY)
        self.sources = source_names(self._weeks.has_chains)
        self.columns = [*variables, "expected_price", "price_sd"]
        seen = [self._seen(item) for item in items]
        self._means, self._scales, self._ranges = _moments([own.values for own in seen])
        seen = [
            own._replace(values=((own.values - mean) / scale).astype(np.float32))
            for own, mean, scale in zip(seen, self._means, self._scales, strict=True)
        ]
        self._evidence = self._evidence_of(seen)
        self._calibrate(seen)

    def _seen(self, lines: pl.DataFrame) -> Seen:
        def values_of(table: pl.DataFrame) -> np.ndarray:
            unknown = pl.lit(None, pl.Float64)
            columns = {name: pl.col(name) if name in table else unknown for name in self._variables}
            return table.with_columns(**columns).select(self._variables).to_numpy()

        at = self._places.take(lines["place"].to_numpy())
        purchases = (
            lines.with_columns(store=at.store, week=at.week)
            .group_by("shopper", "store", "week")
            .agg(
                pl.col(n for n in self._variables if n in lines).mean().round(12),
                pl.col("place").min(),
                lines=pl.len(),
            )
            .sort("shopper", "store", "week")
        )
        stated = self._stores.evidence(lines).with_columns(date=pl.col("week") + MIDWEEK)
        return Seen(
            Visits.concatenate([self._weeks.visits(stated, NOBODY), self._visits(purchases)]),
            np.concatenate([values_of(stated), values_of(purchases)]),
            np.pad(purchases["place"].to_numpy(), (stated.height, 0)),
            np.pad(purchases["lines"].to_numpy(), (stated.height, 0)),
        )

    def _evidence_of(self, seen: list[Seen]) -> list[ItemEvidence]:
        has_chains, brands = self._weeks.has_chains, [item["brand"][0] for item in self._items]
        of_brand = {}
        for brand in set(brands) - {OTHER}:
            sizes = [own for own, name in zip(seen, brands, strict=True) if name == brand]
            if len(sizes) > 1:
                visits = Visits.concatenate([own.visits for own in sizes])
                order = np.argsort(visits.shopper, kind="stable")
                values = np.concatenate([own.values for own in sizes])[order]
                of_brand[brand] = BrandEvidence(visits.take(order), values, has_chains)
        return [
            ItemEvidence(own.visits, own.values, has_chains, of_brand.get(brand))
            for own, brand in zip(seen, brands, strict=True)
        ]

    def _calibrate(self, seen: list[Seen]) -> None:
        """Regress the purchases' values on their evidence, wherever no store file states them."""
        store_weeks = self._market.places["store_week"].to_numpy()
        step = 1 + sum(np.count_nonzero(own.lines) for own in seen) // MOST_CALIBRATED_LINES
        parts = []
        for item, (own, bought) in enumerate(zip(seen, self._items, strict=True)):
            rows = np.flatnonzero(own.lines)[::step]
            stated = np.column_stack(
                [self._stores.stated(bought, name) for name in self._variables]
            )
            values = np.where(
                np.isnan(stated[store_weeks[own.place[rows]]]), own.values[rows], np.nan
            )
            predictors = self._predictors(item, own.visits.take(rows))
            parts.append((*predictors, values, np.full(len(rows), item), own.lines[rows]))
        design, groups, values, items, lines = map(np.concatenate, zip(*parts, strict=True))
        scales = self._scales[items]
        self._calibration = Calibration(Predictors(design, groups), values, scales, items)
        self._paid, errors = self._calibration.among_purchases(len(seen))
        self._certain = self._paid
        known = ~np.isnan(errors[:, 0])
        item, group, error = items[known], groups[known, 0], errors[known, 0]
        self._price_sds = _residual_sds(item, group, error, len(seen)) * self._scales[:, :1]
        misses = np.abs(error) * scales[known, 0]
        self.errors = Errors(self.sources, item, group, misses, lines[known] * step)

    def allow_for(self, effects: np.ndarray) -> None:
        """Make the predictions certainty equivalents, given these effects of price and flags."""
        self._certain = self._calibration.certainty_equivalents(effects, len(self._items))

    def _visits(self, occasions: pl.DataFrame) -> Visits:
        return self._places.take(occasions["place"].to_numpy()).by(occasions["shopper"])

    def _predictors(self, item: int, visits: Visits) -> Predictors:
        parts = [self._evidence[item].predictors(chunk) for chunk in _chunks(visits)]
        return Predictors(*map(np.concatenate, zip(*parts, strict=True)))

    def predictors(self, item: int, trips: pl.DataFrame) -> Predictors:
        """Return an item's evidence on trips that have shopper and place, sorted by shopper."""
        return self._predictors(item, self._visits(trips))

    def values(
        self, item: int, predictors: Predictors, coefficients: Coefficients | None = None
    ) -> np.ndarray:
        """Return the item's values in their own units, [visits, variables], within those seen."""
        standard = (coefficients or self._certain).predict(item, predictors)
        values = self._means[item] + self._scales[item] * standard
        return values.clip(*self._ranges[item]).round(DECIMALS)

    def at(self, occasions: pl.DataFrame) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
        """Yield each item's `columns` on these occasions, and its prices' places in `sources`."""
        visits = self._visits(occasions)
        weeks = visits.week.max() + 1
        _, first, store_week = np.unique(
            visits.store.astype(np.int64) * weeks + visits.week, True, True
        )
        anonymous = visits.take(first)._replace(shopper=np.full(len(first), NOBODY, np.int32))
        for item, evidence in enumerate(self._evidence):
            # Households with no line to leave out share one prediction for each store and week.
            has_lines = np.isin(visits.shopper, evidence.lines.shopper, kind="table")
            if evidence.brand:
                has_lines |= _in_same_week(visits, evidence.brand.lines)
            rows, position = np.flatnonzero(has_lines), store_week.copy()
            position[rows] = len(first) + np.arange(len(rows))
            chunks = [*_chunks(anonymous), *_chunks(visits.take(rows))]
            parts = [self._columns(item, evidence.predictors(chunk)) for chunk in chunks]
            *columns, groups = (np.concatenate(own)[position] for own in zip(*parts, strict=True))
            yield dict(zip(self.columns, columns, strict=True)), groups

    def _columns(self, item: int, predictors: Predictors) -> list[np.ndarray]:
        predictors = predictors._replace(design=predictors.design.astype(np.float64))
        groups = predictors.groups[:, 0]
        expected = self.values(item, predictors, self._paid)[:, 0]
        return [*self.values(item, predictors).T, expected, self._price_sds[item, groups], groups]


def _chunks(visits: Visits) -> list[Visits]:
    starts = range(0, max(len(visits.week), 1), VISITS_AT_ONCE)
    return [visits.take(slice(start, start + VISITS_AT_ONCE)) for start in starts]


def _in_same_week(visits: Visits, lines: Visits) -> np.ndarray:
    """Return whether each visit's household has one of the lines in the visit's week."""
    span = slice(*np.searchsorted(lines.shopper, [visits.shopper[0], visits.shopper[-1] + 1]))
    first, weeks = visits.week.min(), np.ptp(visits.week) + 1
    own = lines.take(span)
    own = own.take((own.week >= first) & (own.week < first + weeks))
    keys, known = (v.shopper.astype(np.int64) * weeks + v.week - first for v in (visits, own))
    return np.isin(keys, known)


def _moments(values: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each item's means and scales, [items, variables], and ranges, [items, 2, variables].

    The first variable is the price, whose spread is pooled in proportion to its level.
    """
    masked = [np.ma.masked_invalid(own) for own in values]
    counts = np.array([own.count(axis=0) for own in masked])
    means, variances, lowest, highest = (
        np.array([summary(own, axis=0).filled(np.nan) for own in masked])
        for summary in (np.ma.mean, np.ma.var, np.ma.min, np.ma.max)
    )
    units = np.ones_like(means)
    units[:, 0] = np.nan_to_num(means[:, 0], nan=1.0)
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
