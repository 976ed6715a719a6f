"""Each item's price and flags on every occasion: from the store files first, then by a fill."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from operator import call

import numpy as np
import polars as pl

from scanpanel.config.prepare import Impute
from scanpanel.ingest.tables import Tally
from scanpanel.prepare.fill.audit import Ladder, LadderAudit, poor_fill_warning
from scanpanel.prepare.fill.ladder import LadderFill, Levels
from scanpanel.prepare.fill.pooled_logit import PooledLogit
from scanpanel.prepare.fill.predicted import PredictedFill
from scanpanel.prepare.fill.price_effect import PREDICTED, TripSample, price_effects
from scanpanel.prepare.fill.store_data import StoreData
from scanpanel.prepare.lines import FLAGS
from scanpanel.prepare.market import Market
from scanpanel.threads import in_threads

__all__ = ["FLAGS", "Fill", "FilledItem"]

STORE_DATA = "store_weeks"
ITEM_COLUMNS = ("item", "brand", "size", "packs", "place", "shopper", "units", "held_week")
# Certainty equivalents depend on the price effect, which depends on them. The rounds end when the
# effects move by less than this, in squared standard errors.
MOST_ROUNDS, SETTLED = 6, 1.0


@dataclass(frozen=True)
class FilledItem:
    lines: pl.DataFrame
    values: dict[str, np.ndarray]
    """For each of `Fill.columns`, a value for each occasion."""

    price_sources: np.ndarray
    """Positions in `Fill.sources`."""


class Fill:
    """The fill that `impute` asks for. The other is made too, to audit one against the other."""

    def __init__(
        self,
        lines: pl.DataFrame,
        stores: StoreData,
        sample: TripSample,
        market: Market,
        levels: Levels,
        impute: Impute,
        tally: Tally,
    ) -> None:
        for flag in (flag for flag in FLAGS if flag in lines.columns):
            tally.note(
                f"lines_without_{flag}",
                lines[flag].null_count(),
                f"lines have an empty `{flag}`, which counts as unknown, not as none. If it means "
                "none, write 0.",
            )
        self._stores, self._levels = stores, levels
        self._store_weeks = market.places["store_week"].to_numpy()
        self.lines = lines = stores.with_flags(lines)
        self.flags = [flag for flag in FLAGS if flag in lines.columns]
        self.variables = ["price", *self.flags]
        evidence = lines.select(*ITEM_COLUMNS, *self.variables)
        self.items = evidence.sort("item", maintain_order=True).partition_by("item")
        unknown_flags = (
            not item[flag].count() and bool(np.isnan(stores.stated(item, flag)).any())
            for item in self.items
            for flag in self.flags
        )
        tally.note("item_flags_taken_as_zero", sum(unknown_flags))

        audit, is_predicted = LadderAudit(self.items, levels, impute), impute.method == PREDICTED
        predicted = PredictedFill(self.items, self.variables, market, stores)
        ladders = {"keane": audit.keane, "best_ladder": audit.best}
        if not is_predicted and audit.chosen not in ladders.values():
            ladders["study_ladder"] = audit.chosen
        logits = self._logits(set(ladders.values()), predicted, sample)
        by_fill = {name: logits[own] for name, own in ladders.items()} | {
            PREDICTED: logits[PREDICTED]
        }
        used = PREDICTED if is_predicted else next(n for n in ladders if ladders[n] == audit.chosen)
        self.tables = {
            "fill_audit": audit.report(predicted.errors if is_predicted else None, tally),
            "price_effect_by_fill": price_effects(by_fill, used, tally),
        }
        self._errors = predicted.errors if is_predicted else audit.errors(audit.chosen)
        self._auto_errors = None if is_predicted else audit.errors(audit.auto)
        self._method = (
            predicted
            if is_predicted
            else LadderFill(self.items, self.variables, levels, audit.chosen)
        )
        self.columns = self._method.columns
        self.sources = [*self._method.sources, STORE_DATA]

    def _logits(
        self, ladders: set[Ladder], predicted: PredictedFill, sample: TripSample
    ) -> dict[Ladder | str, PooledLogit | None]:
        """Return the brands' logit under each fill, and calibrate `predicted` on the way."""
        items, store_weeks = (
            [self.items[k] for k in sample.items],
            self._store_weeks[sample.trips["place"]],
        )
        stated = [self._stores.all_stated(item, self.variables)[:, store_weeks] for item in items]

        def logit(filled: Iterator[np.ndarray], bought: np.ndarray) -> PooledLogit | None:
            pairs = zip(stated, filled, strict=True)
            return sample.logit([np.where(np.isnan(own), fill, own) for own, fill in pairs], bought)

        def of_ladder(ladder: Ladder) -> PooledLogit | None:
            filled = LadderFill(items, self.variables, self._levels, ladder).at(sample.trips)
            return logit((np.stack([*own.values()]) for own, _ in filled), sample.bought_brand)

        def of_predictions() -> PooledLogit | None:
            predictors = [predicted.predictors(item, sample.trips) for item in sample.items]
            effects = np.zeros(len(self.variables))
            for _ in range(MOST_ROUNDS):
                # A price paid is weighted by its effect on that very item, not on its brand.
                found = logit(map(predicted.values, sample.items, predictors), sample.bought_item)
                if found is None:
                    break
                step, effects = found.shrunk() - effects, found.shrunk()
                predicted.allow_for(effects)
                if step @ found.precision @ step < SETTLED:
                    break
            return logit(map(predicted.values, sample.items, predictors), sample.bought_brand)

        fits: dict[Ladder | str, Callable[[], PooledLogit | None]]
        fits = {PREDICTED: of_predictions, **{own: partial(of_ladder, own) for own in ladders}}
        return dict(zip(fits, in_threads(call, fits.values()), strict=True))

    def at(self, occasions: pl.DataFrame) -> Iterator[FilledItem]:
        """Yield each item's values on occasions that have shopper and place, sorted by shopper."""
        store_weeks = self._store_weeks[occasions["place"]]
        for lines, (values, sources) in zip(self.items, self._method.at(occasions), strict=True):
            for name in self._stores.variables:
                stated = self._stores.stated(lines, name)[store_weeks]
                is_stated = ~np.isnan(stated)
                known = {name: stated}
                if name == "price":
                    sources = np.where(is_stated, len(self.sources) - 1, sources)
                    known |= {"expected_price": stated, "price_sd": np.zeros(len(stated))}
                for column in known.keys() & values.keys():
                    values[column] = np.where(is_stated, known[column], values[column])
            values |= {flag: np.nan_to_num(values[flag]) for flag in self.flags}
            yield FilledItem(lines, values, sources)

    def warn_if_poor(
        self, reference: Mapping[str, float], by_source: Mapping[str, int], tally: Tally
    ) -> None:
        """Judge the fill by what it gave the brands' prices, which are counted in `by_source`.

        `reference` is each brand's size that makes its price, or empty if all its sizes do.
        """
        items = [
            item
            for item, lines in enumerate(self.items)
            if not reference or lines["size"][0] == reference[lines["brand"][0]]
        ]
        filled_share = 1 - by_source.get(STORE_DATA, 0) / max(sum(by_source.values()), 1)
        price = self.lines.filter(pl.col("item").is_in(items))["price"].to_frame().mean().item()
        if warning := poor_fill_warning(
            self._errors, self._auto_errors, items, filled_share, price
        ):
            tally.warnings.append(warning)


def main_items(lines: pl.DataFrame, reference: Mapping[str, float]) -> dict[str, int]:
    """Return each brand's most-bought item of its `reference` size, the largest brand first."""
    items = (
        lines.group_by("brand", "size", "item")
        .agg(pl.len(), priced=pl.col("price").count())
        .with_columns(of_brand=pl.col("len").sum().over("brand"))
        .filter(pl.col("priced") > 0, pl.col("size") == pl.col("brand").replace_strict(reference))
        .sort("of_brand", "len", "item", descending=[True, True, False])
        .unique("brand", keep="first", maintain_order=True)
    )
    return dict(items.select("brand", "item").iter_rows())
