"""The prices and flags that the store files state, which come before any fill."""

import numpy as np
import polars as pl

from scanpanel.ingest.tables import RawTables, Tally
from scanpanel.prepare.fill.store_check import check_store_prices
from scanpanel.prepare.lines import FLAGS, ROUNDING, capped
from scanpanel.prepare.market import Market


class StoreData:
    """What the store files say of a category's items. Its `rows` come from `store_rows`."""

    def __init__(
        self,
        rows: pl.DataFrame | None,
        lines: pl.DataFrame,
        market: Market,
        tables: RawTables,
        max_price: float | None,
        tally: Tally,
    ) -> None:
        self._market = market
        # In a covered store-week, a product without a row had no promotion.
        self._covered = np.zeros(market.store_weeks.height, dtype=bool)
        if tables.flag_coverage is not None:
            covered = market.store_weeks.join(tables.flag_coverage, on=["store", "week"])
            self._covered[covered["store_week"]] = True
        self.variables = [] if rows is None else [n for n in ("price", *FLAGS) if n in rows]
        self._stated: dict[tuple[object, str], tuple[np.ndarray, ...]] = {}
        self._unvisited: dict[tuple[object, ...], pl.DataFrame] = {}
        self._flags = None
        if rows is None:
            return
        visited = rows.drop_nulls("store_week")
        if "price" in rows:
            check_store_prices(lines, visited, tally)
        self._warn_of_flags(visited, tally)
        unvisited = rows.filter(pl.col("store_week").is_null())
        if max_price is not None and "price" in rows:
            visited = capped(visited, max_price, [pl.col("item")], "store prices", tally)
            is_usable = pl.col("price") <= max_price * ROUNDING
            unvisited = unvisited.with_columns(price=pl.when(is_usable).then("price"))
        flags = [flag for flag in FLAGS if flag in rows and flag not in lines]
        self._flags = visited.select("store_week", "product", *flags)
        stated = visited.select("item", "store_week", "units", *self.variables)
        for (item,), item_rows in stated.partition_by("item", as_dict=True).items():
            cells, units = item_rows["store_week"].to_numpy(), item_rows["units"].to_numpy()
            for name in self.variables:
                known = item_rows[name].is_not_null().to_numpy()
                values, weights = item_rows[name].to_numpy()[known], units[known]
                self._stated[item, name] = cells[known], weights * values, weights
        # A file that lists only promotions would make them seem to run in every week.
        if not self._covered.any():
            elsewhere = unvisited.select("item", "store", "chain", "week", *self.variables)
            self._unvisited = elsewhere.partition_by("item", as_dict=True)

    def _warn_of_flags(self, rows: pl.DataFrame, tally: Tally) -> None:
        for flag in (flag for flag in FLAGS if flag in rows and not self._covered.any()):
            tally.note(f"store_rows_without_{flag}", rows[flag].null_count())
            if rows[flag].count() and (rows[flag] > 0).all():
                tally.warnings.append(
                    f"no store row has a `{flag}` of 0, and an empty or absent one counts as "
                    "unknown, not as none. List the weeks without it too, with 0."
                )

    def with_flags(self, lines: pl.DataFrame) -> pl.DataFrame:
        """Return the lines, with each flag that they lack taken from their store's rows."""
        if self._flags is None:
            return lines
        store_week = self._market.places["store_week"].gather(lines["place"])
        absent = pl.when(pl.Series(self._covered[store_week])).then(0.0)
        return (
            lines.with_columns(store_week)
            .join(self._flags, on=["store_week", "product"], how="left", maintain_order="left")
            .with_columns(pl.col(flag).fill_null(absent) for flag in FLAGS if flag in self._flags)
            .drop("store_week")
        )

    def stated(self, lines: pl.DataFrame, name: str) -> np.ndarray:
        """Return a variable of the item of these lines in each visited store-week, or NaN.

        It is the mean over the item's products, weighted by their units over the study.
        """
        size = len(self._covered)
        total, weight = np.zeros(size), np.zeros(size)
        if rows := self._stated.get((lines["item"][0], name)):
            cells, weighted_values, units = rows
            total += np.bincount(cells, weighted_values, size)
            weight += np.bincount(cells, units, size)
        if name in FLAGS:
            weight = np.where(self._covered, float(lines["units"].sum()), weight)
        return np.divide(total, weight, out=np.full(size, np.nan), where=weight > 0)

    def all_stated(self, lines: pl.DataFrame, variables: list[str]) -> np.ndarray:
        """Return `stated` for each of the variables, [variables, store-weeks]."""
        return np.stack([self.stated(lines, name) for name in variables])

    def elsewhere(self, lines: pl.DataFrame) -> pl.DataFrame | None:
        """Return store, chain, week and the item's variables, where and when nobody shopped."""
        return self._unvisited.get((lines["item"][0],))


def store_rows(tables: RawTables, market: Market, lines: pl.DataFrame) -> pl.DataFrame | None:
    """Return the store files' rows of the products of these lines, with prices per reference pack.

    They gain item, brand, chain, the product's `units` over the study, and `store_week`, which is
    null where nobody shopped. Stores that can tell nothing of the market's are left out.
    """
    if tables.store_weeks is None:
        return None
    products = lines.group_by("product").agg(
        pl.col("item", "brand", "packs").first(), pl.col("units").sum()
    )
    rows = market.store_file_rows(tables.store_weeks, products, market.stores)
    rows = rows.sort("store_week", "product", "file", "row")
    return rows.with_columns(pl.col("price") / pl.col("packs")) if "price" in rows else rows
