"""Data with no days, no store or no trip label."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from scanpanel import DataError
from tests.ingest.test_raw import DATA, assert_as_worked
from tests.studies import assert_same_panel, rewrite, worked_with

MONDAY = pl.col("date").str.to_date().dt.truncate("1w")


def changed(folder, change, tables=("purchases", "trips")):
    for table in tables:
        rewrite(folder / f"{table}.csv", change)


def bacon(folder, ladder="keane", **data):
    prepare = {"impute": {"ladder": ladder}}
    return worked_with(folder=folder, prepare=prepare, data=DATA | data)["bacon"]


@pytest.mark.parametrize("week", [pl.col("date"), MONDAY.dt.strftime("%G%V"), MONDAY.dt.week()])
def test_weeks_without_days(worked, week):
    changed(worked, lambda table: table.with_columns(MONDAY))
    expected = bacon(worked)
    changed(worked, lambda table: table.with_columns(week=week).drop("date"))
    found = bacon(worked)
    assert_frame_equal(found.brands.drop("price_source"), expected.brands.drop("price_source"))
    assert_frame_equal(
        found.occasions.drop("date", "week"), expected.occasions.drop("date", "week")
    )
    assert found.summary["ladder"] == ["store_week", "store"]
    assert "no days, so the price fill skips store_day" in str(found.summary["warnings"])


def test_no_store(worked):
    changed(worked, lambda table: table.with_columns(store=pl.lit("all")))
    expected = bacon(worked, ["market_day", "market_week"])
    changed(worked, lambda table: table.drop("store"))
    found = bacon(worked)
    assert_same_panel(found, expected)
    assert found.summary["ladder_levels_skipped"] == ["store_day", "store_week", "store"]
    assert "there is no store in purchases and trips" in str(found.summary["data"]["notes"])
    assert not any("store" in level for level in bacon(worked, "auto").summary["ladder"])
    (worked / "s.csv").write_text("store,week,product\na,2024-01-01,0101\nb,2024-01-01,0101\n")
    with pytest.raises(DataError, match="several stores, but the trips name none"):
        bacon(worked, store_weeks="s.csv")


def test_no_trip_label(worked):
    trips = pl.read_csv(worked / "trips.csv")
    changed(worked, lambda table: table.drop("trip"))
    panel = bacon(worked)
    assert panel.occasions.height == trips.n_unique(["household", "date", "store"])
    assert panel.occasions["trip_spend"].sum() == pytest.approx(trips["spend"].sum())
    assert "there is no trip in purchases and trips" in str(panel.summary["data"]["notes"])


def test_purchases_take_household_date_and_store_from_trips(worked):
    changed(worked, lambda table: table.drop("household", "date", "store"), ["purchases"])
    assert_as_worked(worked)
    with pytest.raises(DataError, match=r"(?s)no column 'household'.*no column 'date' or 'week'"):
        bacon(worked, trips=None)


def test_files_of_one_table_must_have_the_same_keys(worked):
    pl.read_csv(worked / "trips.csv").drop("store").write_csv(worked / "trips_2.csv")
    with pytest.raises(DataError, match=r"trips_2.csv: there is no column 'store', though"):
        bacon(worked, trips="trips*.csv")


def test_store_data_that_match_nothing_are_reported(worked):
    (worked / "s.csv").write_text("store,week,product,price\nwest,3,0101,2.5\n")
    assert "gives no prices" in str(bacon(worked, store_weeks="s.csv").summary["data"]["warnings"])
