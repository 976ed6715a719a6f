"""What the store files say of a brand's shelves: by the column `available`, and by their rows."""

import numpy as np
import polars as pl

from scanpanel.prepare.market import Market
from scanpanel.prepare.shelves.scopes import Runs
from scanpanel.prepare.shelves.unsold import LEAST_SURPRISE, BrandSales

FEWEST_WEEKS_UNLISTED = 8
# A store file's silence tells nothing if the brand goes on selling at this share of its rate.
MOST_SALES_WHILE_UNLISTED = 0.25
KEYS = ["store", "week"]


def shelf_rows(
    store_file: pl.DataFrame | None, products: pl.DataFrame, market: Market
) -> pl.DataFrame | None:
    """Return the visited stores' rows of these products, if the files can tell what was on sale.

    The columns are brand, store, week, store_week (null where nobody shopped), `has_price`, and
    `available`, which is 1 for a row with a price unless the file says otherwise.
    """
    if store_file is None or not {"price", "available"} & {*store_file.columns}:
        return None
    has_price = pl.col("price").is_not_null() if "price" in store_file else pl.lit(False)
    available = pl.coalesce("^available$", pl.when(has_price).then(1.0))
    listings = store_file.select(*KEYS, "product", has_price=has_price, available=available)
    visited_stores = market.store_weeks.select(pl.col("store").unique())
    return market.store_file_rows(listings, products, visited_stores)


def marked(rows: pl.DataFrame, store_weeks: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the store-weeks where any of a brand's rows is available, and where none is."""
    visited = rows.drop_nulls("store_week")
    cell, flag = visited["store_week"].to_numpy(), visited["available"].to_numpy()
    count, on, off = (
        np.bincount(cell, weights, store_weeks) for weights in (None, flag > 0, flag == 0)
    )
    return on > 0, (off == count) & (count > 0)


def covered_weeks(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the store-weeks, in order, for which the files have any of the category's prices."""
    return rows.filter("has_price").select(*KEYS, "store_week").unique().sort(KEYS)


def unlisted(
    rows: pl.DataFrame, covered: pl.DataFrame, brand: BrandSales, is_seen: np.ndarray
) -> np.ndarray:
    """Return the store-weeks in which files that list other brands have long left this one out.

    A file of sales has no row for a week without any. So a run of n weeks has the surprise
    −n ln(1 − q), where q is the share of the store's other weeks that have one of the `rows`.
    """
    absent = np.zeros(len(brand.sales) + 1, bool)  # The last stands for the unvisited store-weeks.
    listed = covered.join(
        rows.select(KEYS).unique().with_columns(has_row=True), KEYS, "left", maintain_order="left"
    )
    has_row = listed["has_row"].is_not_null().to_numpy()
    if has_row.all() or not has_row.any():
        return absent[:-1]
    store = covered["store"].rle_id().to_numpy()
    weeks, with_row = np.bincount(store), np.bincount(store, has_row)
    runs = Runs.of(~has_row, store)
    length, run_store = runs.last - runs.first + 1, store[runs.first]
    # As if each store had three more weeks: two like the stores that list the brand, one without.
    usual = with_row.sum() / weeks[with_row > 0].sum()
    share = (with_row[run_store] + 2 * usual) / (weeks[run_store] - length + 3)
    runs = runs.only(
        (length >= FEWEST_WEEKS_UNLISTED) & (-length * np.log1p(-share) > LEAST_SURPRISE)
    )
    cell = covered["store_week"].fill_null(len(brand.sales)).to_numpy()
    sold, trips, seen = (
        runs.sums(np.append(values, 0)[cell]) for values in (brand.sales, brand.trips, is_seen)
    )
    usual_sales = trips.sum() * brand.sales.sum() / brand.trips.sum()
    if sold.sum() <= MOST_SALES_WHILE_UNLISTED * usual_sales:
        absent[cell[runs.only(seen == 0).mask(len(cell))]] = True
    return absent[:-1]
