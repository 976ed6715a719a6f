"""A retailer's own exports: flat files, lines without a card, counted days and flags in words."""

from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from scanpanel import ConfigError, DataError
from tests.grocer import FIRST_DAY, HOUSEHOLDS, PRODUCTS, WEEKS, grocer, sales
from tests.studies import assert_same_panel

FLAT = sales().join(PRODUCTS, on="product", maintain_order="left")
HAS_NO_CARD = pl.col("household") < "h10"


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return grocer(tmp_path_factory.mktemp("plain")).prepare()["jam"]


@pytest.mark.parametrize("products", [None, "purchases.csv"])
def test_a_flat_file_gives_the_panel_of_two_tables(tmp_path, plain, products):
    files = {"purchases.csv": FLAT, "products.csv": None}
    panel = grocer(tmp_path, files, {"products": products}).prepare()["jam"]
    assert_same_panel(panel, plain)
    assert panel.summary["data"]["warnings"] == []


def test_a_flat_file_with_its_own_headers_and_gaps(tmp_path, plain):
    blank = pl.when(pl.int_range(pl.len()) % 3 > 0).then("brand")
    lines = FLAT.with_columns(blank, category=pl.lit("food"), Aisle="category")
    lines = lines.rename({"brand": "marque", "product": "sku"})
    purchases = {"path": "purchases.csv", "columns": {"brand": "marque", "product": "sku"}}
    project = grocer(
        tmp_path,
        {"purchases.csv": lines, "products.csv": None},
        {"purchases": purchases, "products": None},
        categories={"jam": {"where": {"aisle": "jam"}}},
    )
    assert_same_panel(project.prepare()["jam"], plain)
    uses = dict(project.check().accounts.columns["column", "use"].rows())
    assert (uses["marque"], uses["Aisle"], uses["sku"]) == ("brand", "aisle", "product")


def test_a_product_whose_lines_disagree_takes_the_usual_value(tmp_path, plain):
    row = FLAT["brand"].index_of("Birch")
    lines = FLAT.with_columns(FLAT["brand"].clone().scatter(row, "Beech"))
    project = grocer(tmp_path, {"purchases.csv": lines, "products.csv": None}, {"products": None})
    assert_same_panel(project.prepare()["jam"], plain)
    [warning] = project.tables.summary["warnings"]
    assert f"not 'Beech' ({tmp_path / 'purchases.csv'}, row {row + 2})" in warning


@pytest.mark.parametrize("label", [None, "0"])
@pytest.mark.parametrize("dropped", [[], ["trip"]])
def test_lines_without_a_card_reveal_prices_but_are_not_modelled(tmp_path, label, dropped):
    ladder = {"version": 1, "prepare": {"impute": {"ladder": ["store_week", "store"]}}}
    whole = grocer(tmp_path, {"purchases.csv": sales().drop(dropped)}, **ladder).prepare()["jam"]
    card = pl.when(HAS_NO_CARD).then(pl.lit(label)).otherwise("household")
    lines = sales().with_columns(household=card).drop(dropped)
    data = {"purchases": {"path": "purchases.csv", "none": {"household": 0}}}
    panel = grocer(tmp_path, {"purchases.csv": lines}, data, **ladder).prepare()["jam"]
    prices = ["household", "occasion", "brand", "price"]
    assert_frame_equal(panel.brands[prices], whole.brands.filter(~HAS_NO_CARD)[prices])
    counts = panel.summary["data"]
    assert counts["lines_without_household"] == sales().filter(HAS_NO_CARD).height
    assert (counts["households"], counts["warnings"]) == (HOUSEHOLDS - 10, [])


def test_the_predicted_fill_learns_from_lines_without_a_card(tmp_path):
    def from_own_week(lines):
        sources = grocer(tmp_path, {"purchases.csv": lines}).prepare()["jam"].summary
        return sources["prices_by_source"]["store_week"]

    cardless = sales().with_columns(pl.when(~HAS_NO_CARD).then("household"))
    assert from_own_week(cardless) > from_own_week(cardless.drop_nulls())


def test_a_card_on_one_line_of_a_receipt_holds_for_all(tmp_path, plain):
    lines = sales().with_columns(pl.when(pl.col("trip").is_first_distinct()).then("household"))
    assert_same_panel(grocer(tmp_path, {"purchases.csv": lines}).prepare()["jam"], plain)


def test_a_label_that_stands_for_no_card_is_warned_of(tmp_path):
    card = pl.when(pl.col("household") < "h03").then(pl.lit("0")).otherwise("household")
    tables = grocer(tmp_path, {"purchases.csv": sales().with_columns(household=card)}).tables
    assert "add `none: {household: ['0']}`" in str(tables.summary["warnings"])
    with pytest.raises(DataError, match="no row has a household"):
        grocer(tmp_path, {"purchases.csv": sales().with_columns(household=None)}).prepare()


def test_a_receipt_of_returns_alone_is_no_trip(tmp_path, plain):
    returns = sales().head(4).with_columns(-pl.col("units", "spend"), trip="r" + pl.col("trip"))
    panel = grocer(tmp_path, {"purchases.csv": pl.concat([sales(), returns])}).prepare()["jam"]
    assert_same_panel(panel, plain)
    counts = panel.summary["data"]
    assert (counts["receipts_of_returns"], counts["warnings"]) == (returns["trip"].n_unique(), [])


def counted(first_day):
    days = (pl.col("date") - FIRST_DAY).dt.total_days()
    return sales().with_columns(day=days + first_day, week=days // 7 + 1).drop("date")


COUNTED = {"path": "purchases.csv", "columns": {"date": "day"}, "date_format": "count"}


@pytest.mark.parametrize("first_day", [1, 6])
def test_counted_days_fall_in_the_weeks_that_the_file_gives(tmp_path, first_day):
    project = grocer(tmp_path, {"purchases.csv": counted(first_day)}, {"purchases": COUNTED})
    found = project.tables.trips.join(sales(), on="trip")
    assert (found["date_right"] - found["date"]).unique().to_list() == [
        FIRST_DAY - date(2001, 1, 1)
    ]


def test_counted_days_need_their_key_and_must_agree_with_the_weeks(tmp_path):
    files = {"purchases.csv": counted(1)}
    assert "add `date: day`" in str(grocer(tmp_path, files).tables.summary["warnings"])
    with pytest.raises(DataError, match="give `date_format: count`"):
        grocer(tmp_path, files, {"purchases": COUNTED | {"date_format": None}}).prepare()
    files = {"purchases.csv": counted(1).with_columns(pl.col("week") % 9 + 1)}
    with pytest.raises(DataError, match=r"row \d+: day \d+ is in week \d+, but day"):
        grocer(tmp_path, files, {"purchases": COUNTED}).prepare()


def test_flags_in_words_need_the_texts_that_mean_none(tmp_path):
    words = ["Not on Feature", "Front Page", "NOT ON FEATURE ", None]
    shelf = PRODUCTS.select(
        "product", store=pl.lit("north"), week=FIRST_DAY, feature=pl.Series(words)
    )
    files = {"purchases.csv": sales(), "shelf.csv": shelf}

    def tables(**none):
        data = {"store_weeks": {"path": "shelf.csv", "none": none}}
        return grocer(tmp_path, files, data, categories={"jam": {}, "milk": {}}, models={}).tables

    with pytest.raises(DataError, match=r"row 2, column feature: .* under the table's `none`"):
        tables()
    flags = tables(feature="Not on Feature").store_weeks.sort("product")["feature"]
    assert flags.to_list() == [0, 1, 0, None]
    assert "so all count as 1" in str(tables(feature="Not Featured").summary["warnings"])
    found = tables(feature="Not-on-Feature").summary["warnings"]
    assert "'Not on Feature' counts as 1" in str(found)
    with pytest.raises(ConfigError, match="Did you mean 'feature'"):
        tables(featur="Not on Feature")


def test_products_with_only_a_header_are_named(tmp_path):
    files = {"purchases.csv": sales().head(WEEKS), "products.csv": PRODUCTS.clear()}
    with pytest.raises(DataError, match=r"^\S+products.csv: there are no rows below the header"):
        grocer(tmp_path, files).prepare()


def test_no_card_and_the_first_day_are_taken_from_either_table(tmp_path):
    lines = counted(6).with_columns(pl.col("household").replace("h00", "0"))
    trips = lines.select("household", "trip", "store", "day", "week").unique(maintain_order=True)
    data = {"purchases": COUNTED, "trips": COUNTED | {"path": "t.csv", "none": {"household": 0}}}
    tables = grocer(tmp_path, {"purchases.csv": lines.drop("week"), "t.csv": trips}, data).tables
    assert tables.trips["date"].min() == date(2001, 1, 1)
    assert tables.summary["trips_without_household"] == WEEKS
