"""Tables that can be read, and would mislead."""

import polars as pl
import pytest

from scanpanel import DataError
from scanpanel.ingest.checks.plausibility import check_trips
from scanpanel.ingest.tables import Tally
from tests.runner.runs import new_study, project
from tests.studies import (
    assert_same_panel,
    panels_of,
    rewrite,
    worked_document,
    worked_panels,
    worked_with,
)

DATA = worked_document("trips")["data"]
FEBRUARY = pl.col("date").str.starts_with("2024-02")
WEEK = pl.col("date").str.to_date().dt.week()


def warnings_of(folder, **tables):
    return str(worked_with(folder=folder, data=DATA | tables)["bacon"].summary["data"]["warnings"])


@pytest.mark.parametrize(
    ("tables", "change", "warning"),
    [
        (
            ["purchases"],
            lambda t: t.filter(~FEBRUARY),
            "from 2024-02-01 to 2024-02-29, are on days",
        ),
        (["purchases"], lambda t: t.filter(pl.col("store") != t["store"].min()), "are to stores"),
        (["purchases", "trips"], lambda t: t.filter(~FEBRUARY), "no trip between 2024-01-31 and"),
        (["purchases"], lambda t: pl.concat([t, t]), "repeat another of their trip exactly"),
        (["trips"], lambda t: t.with_columns(pl.col("date") + "T23:10:00Z"), "times are in UTC"),
        (
            ["trips", "purchases"],
            lambda t: t.with_columns(week=WEEK, year=WEEK // 9).drop("date"),
            "starts again each",
        ),
        (
            ["products"],
            lambda t: t.with_columns(pl.when(pl.col("product") != "0102").then("category")),
            "of products that have no category",
        ),
    ],
)
def test_a_sign_is_warned_of(worked, tables, change, warning):
    assert warning not in str(worked_panels("trips")["bacon"].summary["data"]["warnings"])
    for name in tables:
        rewrite(worked / f"{name}.csv", change)
    assert warning in warnings_of(worked)


def test_a_label_for_each_line_is_warned_of(worked):
    rewrite(worked / "purchases.csv", lambda t: t.drop("trip").with_row_index("trip"))
    assert "If `trip` labels each line" in warnings_of(worked, trips=None)


def test_refunds_are_no_purchases_and_units_may_stand_apart(worked):
    refund = {"units": pl.lit("1"), "spend": pl.lit("-3"), "product": pl.lit("0101")}
    rewrite(worked / "purchases.csv", lambda t: pl.concat([t, t.head(9).with_columns(**refund)]))
    is_pound = pl.col("product") == "0301"
    sizes = {
        "size": pl.when(is_pound).then(pl.lit("1.0E+00")).otherwise("size"),
        "UOM": pl.when(is_pound).then(pl.lit("LB")).otherwise(pl.lit("oz")),
    }
    rewrite(worked / "products.csv", lambda table: table.with_columns(**sizes))
    panel = worked_with(folder=worked)["bacon"]
    assert_same_panel(panel, worked_panels("trips")["bacon"])
    assert panel.summary["data"]["lines_with_negative_spend"] == 9


def test_a_size_without_its_unit_is_no_size(worked):
    unit = pl.when(pl.col("product") != "0301").then(pl.lit("G"))
    rewrite(worked / "products.csv", lambda table: table.with_columns(uom=unit))
    panel = worked_with(folder=worked, categories={"bacon": {}})["bacon"]
    assert panel.summary["lines_without_size"] > 0
    assert panel.rules.reference_size == round(16 / 28.349523125, 6)


def test_a_gap_is_found_among_millions_of_trips():
    day = pl.int_range(2**20 + 4_096, eager=True) // 2**20
    trips = pl.DataFrame({"date": day.cast(pl.Date), "store": "s", "in_purchases": day == 0})
    check_trips(trips, 0, tally := Tally())
    assert tally.counts["trips_on_days_without_purchases"] == 4_096


def test_trip_labels_that_restart_in_each_drop_are_refused(worked):
    rewrite(worked / "purchases.csv", lambda table: table.drop("household"))
    trips = pl.read_csv(worked / "trips.csv", infer_schema=False)
    trips.with_columns(pl.col("household").reverse()).write_csv(worked / "trips_2.csv")
    with pytest.raises(DataError, match=r"trips_2.csv, row \d+: trip \w+ has the household"):
        warnings_of(worked, trips="trips*.csv")


def test_trips_that_come_before_their_purchases_cross_the_threshold(tmp_path):
    study = new_study(tmp_path / "study", {}, thresholds={"min_trips_ratio": 0.5})
    project(study).run(through="ingest")
    rewrite(study.with_name("purchases.csv"), lambda table: table.filter(~FEBRUARY))
    with pytest.raises(DataError, match="more trips are on days without purchases"):
        project(study).run(through="ingest")


def wide(folder, header, *rows):
    (folder / "wide.csv").write_text("\n".join([f"household,choice,{header}", *rows, ""]))
    return panels_of({"data": {"choices": "wide.csv"}}, folder)["choices"]


def test_wide_rows_go_by_their_occasion(tmp_path):
    rows = ["h,a,10,1,2", "h,b,9,1,2"]
    panel = wide(tmp_path, "Occasion,price.a,price.b", *rows)
    assert panel.occasions["occasion", "choice"].rows() == [(1, "b"), (2, "a")]
    with pytest.raises(DataError, match="row 4: household h has a second row"):
        wide(tmp_path, "occasion,price.a,price.b", *rows, *rows)
    [warning] = wide(tmp_path, "week,price.a,price.b", *rows).summary["data"]["warnings"]
    assert warning.startswith("1 row has an earlier week")


def test_columns_that_only_look_like_a_brand_or_availability_are_warned_of(tmp_path):
    panel = wide(tmp_path, "price.a,price.paid,avail.a", "h,a,1,1,1")
    available, paid = panel.summary["data"]["warnings"]
    assert paid.startswith("nobody chose paid") and available.startswith("'avail.a' is not read")
