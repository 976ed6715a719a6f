"""Labels that are spelled in two ways."""

import polars as pl
import pytest

from scanpanel.ingest.checks.labels import near_misses
from tests.grocer import FIRST_DAY, IS_LATE, LOGIT, PRODUCTS, grocer, sales
from tests.studies import assert_same_panel

HOUSEHOLDS = sales().select(pl.col("household").unique().sort())


def warnings_of(project):
    return "\n".join(project.check().accounts.summary["warnings"])


@pytest.mark.parametrize(
    "pair",
    [("north", "north."), ("North St", "north_st"), ("Café", "Cafe"), ("7", "7.0"), ("A-1", "a1")],
)
def test_a_near_miss(pair):
    assert near_misses(pl.Series([*pair, "south"])) == [sorted(pair)]


@pytest.mark.parametrize(
    "pair", [("t1_11", "t11_1"), ("1.5", "15"), ("-1", "1"), ("A+", "A"), ("1.2.3", "1.23")]
)
def test_no_near_miss(pair):
    assert near_misses(pl.Series(pair)) == []


@pytest.mark.parametrize("column", ["household", "store", "chain"])
def test_near_misses_among_codes_are_named(tmp_path, column):
    lines = sales().with_columns(chain="store")
    mark = pl.when(IS_LATE if column != "chain" else pl.col("store") == "north").then(pl.lit("."))
    if column == "chain":
        lines = lines.with_columns(chain=pl.lit("acme"))
    lines = lines.with_columns(pl.col(column) + mark.otherwise(pl.lit("")))
    found = warnings_of(grocer(tmp_path, {"purchases.csv": lines}))
    assert f"{column} labels differ from another only in letter case, punctuation" in found


@pytest.mark.parametrize(("table", "key"), [("households", "household"), ("trips", "trip")])
def test_a_text_term_is_spelled_as_a_brand_is(tmp_path, table, key):
    rows = sales().select("household", "trip", "date", "store").unique(key, maintain_order=True)
    region = pl.Series(["East", "South", "South", "south", "East."] * (rows.height // 5))
    rows = (rows if table == "trips" else rows.select(key)).with_columns(region=region)
    files, data = {"purchases.csv": sales(), "rows.csv": rows}, {table: "rows.csv"}
    assert warnings_of(grocer(tmp_path, files, data)) == ""
    project = grocer(tmp_path, files, data, models={"m": LOGIT | {"no_purchase": ["region"]}})
    found = warnings_of(project)
    assert "'south' is taken for 'South'" in found
    assert "such as 'East' and 'East.'" in found
    levels = [name for name in project.fit().values if "region" in name]
    assert levels == ["no_purchase.region[East.]", "no_purchase.region[South]"]


def test_a_drop_that_lost_its_zeros_is_matched_by_itself(tmp_path):
    whole = grocer(tmp_path).prepare()["jam"]
    late = sales().filter(IS_LATE).with_columns(pl.col("product").cast(pl.Int64))
    files = {"p_1.csv": sales().filter(~IS_LATE), "p_2.csv": late}
    panel = grocer(tmp_path, files, {"purchases": "p_*.csv"}).prepare()["jam"]
    assert_same_panel(panel, whole)
    assert "101 is taken for 0101" in str(panel.summary["data"]["warnings"])


def test_stores_and_products_of_the_store_file_that_match_nothing_are_named(tmp_path):
    def found(names, products=PRODUCTS["product"], **data):
        shelf = pl.DataFrame({"store": names}).join(products.to_frame(), how="cross")
        shelf = shelf.with_columns(week=FIRST_DAY, feature=0)
        files = {"purchases.csv": sales(), "shelf.csv": shelf, "list.csv": shelf["store",].unique()}
        return warnings_of(grocer(tmp_path, files, {"store_weeks": "shelf.csv"} | data))

    assert "in no trip (South St), and it has no row for 1 visited store (south)" in found(
        ["north", "South St"]
    )
    assert found(["north", "South St"], stores="list.csv") == ""
    assert found(["north", "south", "west"]) == found(["north"]) == ""
    renamed = PRODUCTS["product"].replace("0201", "B-201")
    assert "not in the products table (B-201)" in found(["north"], renamed)


def test_products_that_where_leaves_out_for_an_empty_cell_are_named(tmp_path):
    products = PRODUCTS.with_columns(flavour=pl.Series(["plum", "plum", None, None]))
    files = {"purchases.csv": sales(), "products.csv": products}
    panel = grocer(tmp_path, files, categories={"jam": {"where": {"flavour": "plum"}}}).prepare()
    assert "1 product has no flavour, so `where` leaves out 0301," in str(
        panel["jam"].summary["warnings"]
    )
