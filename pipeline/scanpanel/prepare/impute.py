"""Each item's price and flags at every place: from store data first, then by the ladder."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from scanpanel.config.prepare import Impute
from scanpanel.ingest.tables import RawTables, Tally
from scanpanel.prepare.fill.audit import audit_fill
from scanpanel.prepare.fill.ladder import Evidence, Levels, Step, climb
from scanpanel.prepare.fill.store_check import check_store_prices
from scanpanel.prepare.lines import capped

FLAGS = ("feature", "display")
STORE_DATA = "store_weeks"
ITEM_COLUMNS = ("item", "brand", "size", "packs", "place", "shopper", "units", "held_week")


@dataclass(frozen=True)
class FilledItem:
    lines: pl.DataFrame
    values: dict[str, np.ndarray]
    """By variable: a value for each place asked for."""

    price_sources: np.ndarray
    """Positions in `Fill.sources`."""


class Fill:
    def __init__(
        self,
        lines: pl.DataFrame,
        places: pl.DataFrame,
        levels: Levels,
        tables: RawTables,
        impute: Impute,
        max_price: float | None,
        tally: Tally,
    ) -> None:
        self._levels = levels
        cells = (
            places.select("store", "week").with_columns(cell=levels.cells["store_week"]).unique()
        )
        self._covered = np.zeros(cells.height, dtype=bool)
        if tables.flag_coverage is not None:
            self._covered[cells.join(tables.flag_coverage, on=["store", "week"])["cell"]] = True
        for flag in (flag for flag in FLAGS if flag in lines.columns):
            tally.note(
                f"lines_without_{flag}",
                lines[flag].null_count(),
                f"lines have an empty `{flag}`, which counts as unknown, not as none. If it means "
                "none, write 0.",
            )
        self._store_data: dict[tuple[object, ...], pl.DataFrame] = {}
        store_columns: list[str] = []
        if tables.store_weeks is not None:
            store_columns = tables.store_weeks.columns
            if "price" in store_columns:
                check_store_prices(lines, tables.store_weeks, tally)
            rows = _store_rows(tables.store_weeks.join(cells, on=["store", "week"]), lines)
            for flag in (flag for flag in FLAGS if flag in rows and not self._covered.any()):
                tally.note(f"store_rows_without_{flag}", rows[flag].null_count())
                if rows[flag].count() and (rows[flag] > 0).all():
                    tally.warnings.append(
                        f"no store row has a `{flag}` of 0, and an empty or absent one counts as "
                        "unknown, not as none. List the weeks without it too, with 0."
                    )
            if max_price is not None and "price" in rows:
                rows = capped(rows, max_price, [pl.col("item")], "store prices", tally)
            stated = rows.drop("store", "week", "product", "packs")
            self._store_data = stated.partition_by("item", as_dict=True)
            lines = self._with_store_flags(lines, rows)
        self.lines = lines
        self.variables = ["price"] + [f for f in FLAGS if f in [*lines.columns, *store_columns]]
        evidence = lines.select(*ITEM_COLUMNS, *(n for n in self.variables if n in lines))
        self.items = evidence.sort("item", maintain_order=True).partition_by("item")
        self.audit = audit_fill(self.items, levels, tables, impute, tally)
        self.sources = [*self.audit.ladder, STORE_DATA]
        self._steps = [{n: self._steps_of(item, n) for n in self.variables} for item in self.items]
        unknown_flags = (
            not item[flag].count() and bool(np.isnan(self._stated(item, flag)).any())
            for item in self.items
            for flag in self.variables[1:]
        )
        tally.note("item_flags_taken_as_zero", sum(unknown_flags))

    def _with_store_flags(self, lines: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
        """Where lines carry no flags of their own, store data tell what their buyers saw."""
        flags = [flag for flag in FLAGS if flag in rows.columns and flag not in lines.columns]
        cell = self._levels.cells["store_week"][lines["place"].to_numpy()]
        seen = rows.select("cell", "product", *flags)
        absent = pl.when(pl.Series(self._covered[cell])).then(0.0)
        return (
            lines.with_columns(cell=cell)
            .join(seen, on=["cell", "product"], how="left", maintain_order="left")
            .with_columns(pl.col(flag).fill_null(absent) for flag in flags)
            .drop("cell")
        )

    def _steps_of(self, lines: pl.DataFrame, name: str) -> list[Step]:
        ladder, evidence = self.audit.ladder, Evidence.of(lines, name)
        if name != "price":  # A store's usual offset is a matter of prices.
            ladder = ["market_week" if level == "market_week_offset" else level for level in ladder]
        return [self._levels.step(level, evidence) for level in ladder]

    def at(self, places: np.ndarray) -> Iterator[FilledItem]:
        ladder, cells = self.audit.ladder, self._levels.cells["store_week"][places]
        for lines, steps in zip(self.items, self._steps, strict=True):
            values = {}
            for name in self.variables:
                filled, sources = climb(steps[name], places)
                stated = self._stated(lines, name)[cells]
                values[name] = np.where(np.isnan(stated), filled, stated)
                if name == "price":
                    price_sources = np.where(np.isnan(stated), sources, len(ladder))
                else:
                    values[name] = np.nan_to_num(values[name])
            yield FilledItem(lines, values, price_sources)

    def _stated(self, lines: pl.DataFrame, name: str) -> np.ndarray:
        """The store data's value in each store-week, averaged over the item's products by units."""
        size = len(self._covered)
        total, weight = np.zeros(size), np.zeros(size)
        rows = self._store_data.get((lines["item"][0],))
        if rows is not None and name in rows.columns:
            cell, units, value = (s.to_numpy() for s in rows["cell", "units", name].drop_nulls())
            total += np.bincount(cell, units * value, size)
            weight += np.bincount(cell, units, size)
        if name in FLAGS:
            weight = np.where(self._covered, float(lines["units"].sum()), weight)
        return np.divide(total, weight, out=np.full(size, np.nan), where=weight > 0)


def _store_rows(store_weeks: pl.DataFrame, lines: pl.DataFrame) -> pl.DataFrame:
    products = lines.group_by("product").agg(pl.col("item", "packs").first(), pl.col("units").sum())
    rows = store_weeks.join(products, on="product").sort("cell", "product")
    return rows.with_columns(pl.col("price") / pl.col("packs")) if "price" in rows else rows
