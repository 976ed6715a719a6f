"""Each file of store_weeks or of prepared choices, against the earlier files of its table."""

from collections.abc import Collection, Iterator

import polars as pl

from scanpanel.runner.drops.breaks import Difference
from scanpanel.runner.drops.files import FEWEST_ROWS


def store_file_differences(shares: pl.DataFrame, new: Collection[str]) -> Iterator[Difference]:
    """Yield the `RawTables.known_in_store_files`. Only those of the `new` files can refuse."""
    for file, column, share, example in shares.iter_rows():
        text = (
            f"only {share:.0%} of the {column}s in a file of store_weeks are known from the other "
            f"tables or its earlier files: '{example}' is new. If the labels have changed, those "
            "rows are not used; write them as before."
        )
        yield Difference("min_known_share", share, [file], text, file in new)


def choice_file_differences(files: pl.DataFrame, new: Collection[str]) -> Iterator[Difference]:
    """Yield how each of the `ChoiceTables.by_file` differs from those before it."""
    earlier_prices, total = pl.col("prices").cum_sum().shift(), pl.col("level") * pl.col("prices")
    usual = total.fill_null(0).cum_sum().shift() / earlier_prices
    ratio = pl.when(pl.min_horizontal("prices", earlier_prices.fill_null(0)) >= FEWEST_ROWS).then(
        (pl.col("level") - usual).exp()
    )
    for row in files.with_columns(ratio=ratio).iter_rows(named=True):
        paths, is_new = [row["file"]], row["file"] in new
        if times := row["ratio"]:
            text = f"a file's prices are {times:.3g} times the earlier files'. Check their unit."
            yield Difference("max_price_ratio", max(times, 1 / times), paths, text, is_new)
        if row["repeats"] >= FEWEST_ROWS:
            text = (
                f"{row['repeats']:,} rows repeat runs of rows in an earlier file, and count twice. "
                "Remove them, or give the files a column `occasion`."
            )
            yield Difference(
                "max_repeated_share", row["repeats"] / row["rows"], paths, text, is_new
            )
