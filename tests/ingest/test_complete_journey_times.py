from datetime import datetime

import polars as pl
import pytest

from tests.ingest.test_presets import project

# A Sunday night, the small hours of the Monday after it, and a morning in summer time.
LOCAL = [datetime(2017, 1, 8, 22), datetime(2017, 1, 9, 1), datetime(2017, 7, 5, 3)]
WEEKS = [2, 3, 28]
STAMP = pl.col("transaction_timestamp")
ZONED = STAMP.dt.replace_time_zone("America/New_York")
UTC = ZONED.dt.convert_time_zone("UTC").dt.replace_time_zone(None)


def read(folder, *files, **data):
    """Each file is some rows of `LOCAL`, and how it writes them."""
    (folder / "products.csv").write_text(
        "product_id,manufacturer_id,product_category,package_size\n1,69,soup,1 LB\n"
    )
    lines = pl.DataFrame({"transaction_timestamp": LOCAL, "week": WEEKS, "basket_id": [1, 2, 3]})
    ones = ("household_id", "store_id", "product_id", "quantity", "sales_value")
    lines = lines.with_columns(**dict.fromkeys(ones, 1), coupon_disc=0, coupon_match_disc=0)
    for number, (rows, stamp) in enumerate(files):
        lines[rows].with_columns(stamp).write_parquet(folder / f"t{number}.parquet")
    tables = project(folder, "complete_journey", purchases="t?.parquet", **data).tables
    times = tables.trips.sort("trip").select(pl.col("date").dt.combine(pl.col("time")))
    return times.to_series().to_list(), "data.timestamps" in str(tables.summary["warnings"])


@pytest.mark.parametrize("stamp", [STAMP, UTC, ZONED, ZONED.dt.convert_time_zone("UTC")])
def test_the_week_tells_local_time_from_utc(tmp_path, stamp):
    assert read(tmp_path, ([0, 1], stamp), ([2], stamp)) == (LOCAL, False)


def test_each_file_has_its_own_zone(tmp_path):
    assert read(tmp_path, ([0, 2], UTC), ([1], STAMP)) == (LOCAL, False)


def test_the_study_settles_what_the_weeks_do_not(tmp_path):
    assert read(tmp_path, ([2], UTC)) == (LOCAL[2:], True)
    assert read(tmp_path, ([2], UTC), timestamps="utc") == (LOCAL[2:], False)
    assert read(tmp_path, ([2], STAMP), timestamps="local") == (LOCAL[2:], False)
