"""Terms from the further columns of trips, stores, store_weeks and calendar."""

from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import scanpanel
from scanpanel.errors import ConfigError, DataError
from scanpanel.ingest import row_blocks
from scanpanel.ingest.further_columns import PANEL_COLUMN
from tests.ingest import layouts
from tests.prepare import seasons
from tests.prepare.seasons import logit, project_of, seasonal_tables, write_market
from tests.studies import assert_same_panel, worked_panels

EVERY_TABLE = logit("peak", "distance", "area", "payment", "chain", utility=["log(facings)"])


def adding(**columns):
    return lambda table: table.with_columns(**columns)


def test_deals_in_a_peak_bias_the_price_effect_until_a_term_explains_the_peak(tmp_path):
    models = [
        logit("distance", *terms, utility=["facings"]) for terms in ([], ["peak"], ["season"])
    ]
    project = project_of(write_market(tmp_path, (80, 52)), *models)
    naive, calendar, season = (project.fit(name).values for name in project.study.models)
    assert naive["utility.price"] < -2.7
    for values in (calendar, season):
        assert values["utility.price"] == pytest.approx(seasons.PRICE_EFFECT, abs=0.15)
        assert values["utility.facings"] == pytest.approx(seasons.SHELF_EFFECT, abs=0.04)
        assert values["no_purchase.distance"] == pytest.approx(seasons.DISTANCE_EFFECT, abs=0.04)
    assert calendar["no_purchase.peak"] == pytest.approx(-seasons.PEAK_EFFECT, abs=0.08)
    assert season["no_purchase.season[cos1]"] == pytest.approx(-seasons.PEAK_EFFECT, abs=0.08)


def test_a_week_takes_the_mean_of_its_trips_and_days_whatever_was_bought(tmp_path, monkeypatch):
    weekly = {"prepare": {"period": "week"}}
    panel = project_of(write_market(tmp_path), EVERY_TABLE, **weekly).prepare()["c"]
    tables, week = seasonal_tables(), pl.col("date").dt.truncate("1w").alias("week")
    expected = (
        tables["trips"]
        .join(tables["stores"], on="store")
        .group_by(pl.col("household").cast(pl.String), week)
        .agg(pl.col("distance", "area").mean(), payment=pl.lit("card"))
        .join(tables["calendar"].group_by(week).agg(pl.col("peak").mean()), on="week")
    )
    assert_frame_equal(panel.occasions[expected.columns], expected, check_row_order=False)
    assert any("no occasion has cash" in warning for warning in panel.summary["warnings"])
    monkeypatch.setattr(row_blocks, "BLOCK_ROWS", 1500)  # That makes two blocks of households.
    assert_same_panel(project_of(tmp_path, EVERY_TABLE, **weekly).prepare()["c"], panel)


@pytest.mark.parametrize("brand_price", ["reference_size", "share_weighted"])
def test_a_store_column_is_averaged_as_the_price_is(tmp_path, brand_price):
    one_brand = adding(brand=pl.lit("A"), size=pl.Series([16, 32]))
    per_pack = pl.col("price") / pl.when(product="B").then(2).otherwise(1)
    write_market(tmp_path, products=one_brand, store_weeks=adding(copy=per_pack))
    sections = {
        "categories": {"c": {"reference_size": 16}},
        "prepare": {"brand_price": brand_price},
    }
    brands = project_of(tmp_path, logit(utility=["copy"]), **sections).prepare()["c"].brands
    assert brands["copy"].to_numpy() == pytest.approx(brands["price"].to_numpy())


def test_columns_that_no_model_names_are_not_read(tmp_path):
    plain = write_market(tmp_path / "plain", calendar=None, trips=lambda t: t.drop("distance"))
    odd = adding(odd=pl.when(pl.int_range(pl.len()) == 3).then(pl.lit("?")).otherwise(pl.lit("1")))
    write_market(tmp_path, trips=odd, store_weeks=odd)
    (tmp_path / "calendar.csv").write_text('month,note\nMay,"never closed\n')
    (tmp_path / "calendar.tsv").write_text("")
    found, expected = (project_of(folder, logit("month")) for folder in (tmp_path, plain))
    assert_same_panel(found.prepare()["c"], expected.prepare()["c"])
    assert not found.tables.further
    with pytest.raises(ConfigError, match=r"unknown term 'distanse'. Did you mean 'distance'\?"):
        project_of(tmp_path, logit("distanse")).check()


def test_only_naming_a_new_column_remakes_the_panel(tmp_path):
    project_of(write_market(tmp_path), logit("distance")).run(through="prepare")

    def stale(*models):
        statuses = project_of(tmp_path, *models).status(through="prepare")
        return {status.stage for status in statuses if status.state != "up to date"}

    assert not stale(logit("month", "factor", "purchase_gap"), logit("log(distance):trend"))
    assert {"ingest", "panels/c"} <= stale(logit("distance", "area"))


def test_a_fit_brings_its_columns_to_a_study_without_models(tmp_path):
    model = logit("peak", "distance", "trend", "month", utility=["facings"])
    project = project_of(write_market(tmp_path), model)
    fit = project.fit()
    since_march = lambda table: table.filter(pl.col("date") >= date(2024, 3, 4))  # noqa: E731
    later = write_market(tmp_path / "later", trips=since_march, purchases=since_march)
    columns = ["household", "date", "brand", "probability"]
    expected = since_march(project.predict(fit))
    assert_frame_equal(project_of(later).predict(fit)[columns], expected[columns])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"calendar": lambda t: t[2:]},
            r"calendar.csv has no value of it for date 2024-01-01; date",
        ),
        (
            {"stores": adding(area=pl.when(store=1).then("area"))},
            r"'area' is missing .*stores.csv has no value of it for store 0",
        ),
        (
            {"store_weeks": lambda t: t[1:]},
            "for store 0, week 2024-01-01, brand A. Give each a row",
        ),
        ({"trips": adding(distance=pl.when(pl.col("trip") != 7).then("distance"))}, "for trip 7. "),
        (
            {"calendar": lambda t: pl.concat([t, t[:1].with_columns(peak=5.0)])},
            r"row 142: date 2024-01-01 has the peak 5.0 here, but 1.0 at .*calendar.csv, row 2",
        ),
        (
            {"store_weeks": lambda t: pl.concat([t, t[:1].with_columns(pl.col("facings") + 9)])},
            "row 82: store 0, week 2024-01-01, product A has the facings",
        ),
        (
            {"trips": lambda t: pl.concat([t, t[:1].with_columns(distance=9.0)])},
            "row 482: trip 0 has the distance 9.0 here",
        ),
        (
            {"calendar": lambda t: t[6::7].rename({"date": "week"})},
            "row 2: the week 2024-01-07 begins on a Sunday, but the data's weeks begin on Monday",
        ),
        ({"store_weeks": adding(facings=pl.lit("top"))}, "column facings: 'top' is text"),
        ({"stores": adding(distance=1)}, "'distance' could be a column of trips or of stores"),
    ],
)
def test_a_faulty_column_is_refused_with_its_place(tmp_path, changes, message):
    with pytest.raises(DataError, match=message):
        project_of(write_market(tmp_path, **changes), EVERY_TABLE).check()


def test_names_that_clash(tmp_path):
    write_market(
        tmp_path,
        trips=adding(inventory="distance", Month="distance"),
        stores=adding(factor="area"),
        calendar=lambda table: table[::7].rename({"date": "Week", "peak": "Peak Level"}),
    )
    data = {"folder": ".", "trips": {"path": "trips.csv", "columns": {"my_stock": "inventory"}}}
    model = logit("factor", "month", "my_stock", "peak_level")
    project = project_of(tmp_path, model, data=data)
    panel = project.prepare()["c"]
    assert panel.table_with("factor") == "households"
    assert panel.occasions["my_stock"].equals(panel.occasions["month"])
    assert panel.occasions.n_unique(["week", "peak_level"]) == 20
    warnings = project_of(tmp_path, logit("factor", "inventory")).tables.summary["warnings"]
    assert [w for w in warnings if "'inventory' is not used" in w and "trip_inventory" in w]
    assert [w for w in warnings if "'factor' is not used" in w and "of households" in w]


def test_every_column_of_a_panel_is_known_as_its_own():
    panel = worked_panels("basket")["bacon"]
    assert all(map(PANEL_COLUMN.fullmatch, [*panel.occasions.columns, *panel.brands.columns]))


def test_an_outside_models_extra_columns_are_read(tmp_path, no_outside_models):
    class Far(scanpanel.Logit):
        extra_columns = ("distance",)

    scanpanel.register_model("far", Far)
    project = project_of(write_market(tmp_path), logit() | {"type": "far"})
    assert list(project.tables.further) == ["trips"]


def test_nielsen_passes_its_further_columns(tmp_path):
    layouts.nielsen(tmp_path)
    for path in tmp_path.rglob("*_200?.tsv"):
        if name := {"trips": "paid_by", "stores": "lanes"}.get(path.name.split("_")[0]):
            table = pl.read_csv(path, separator="\t").with_columns(pl.lit(2).alias(name))
            table.write_csv(path, separator="\t")
    sections = {"data": {"preset": "nielsen", "folder": "."}, "categories": {"soup": {}}}
    model = logit("paid_by", "chain", utility=["units"])
    panel = project_of(tmp_path, model, **sections).prepare()["soup"]
    assert set(panel.occasions["paid_by"]) == {2}
    assert not panel.occasions["chain"].has_nulls() and panel.table_with("units") == "brands"
