import polars as pl
import pytest

from scanpanel import DataError, Panel
from scanpanel.prepare.export import flat_table
from tests.studies import assert_same_panel, panels_of, rewrite, worked_panels, worked_with

PURCHASES = """\
household,trip,date,store,product,units,spend
a,1,2024-01-01,s,x,1,2
a,2,2024-01-15,s,x,1,3
a,2,2024-01-15,s,y,2,8
a,3,2024-01-22,s,x2,4,20
b,4,2024-01-01,s,x,1,2
b,5,2024-01-22,t,z,1,1
"""
PRODUCTS = "product,category,brand,size\nx,c,X,8 OZ\nx2,c,X,0.5 LB\ny,c,Y,8 OZ\nz,c,Z,8 OZ\n"


@pytest.fixture
def small(tmp_path):
    def panel(category=None, store_weeks=None, **sections):
        tables = {"purchases": PURCHASES, "products": PRODUCTS, "store_weeks": store_weeks}
        for name, text in tables.items():
            if text:
                (tmp_path / f"{name}.csv").write_text(text)
        document = {"data": {"folder": "."}, "categories": {"c": category}} | sections
        return panels_of(document, tmp_path)["c"]

    return panel


def of_a(panel, *columns):
    return panel.occasions.filter(household="a").select(columns).rows()


def test_several_brands(small):
    columns = ("choice", "quantity", "purchase_gap", "counted")
    assert of_a(small(), *columns)[1] == ("Y", 3, 2, True)
    assert of_a(small(prepare={"several_brands": "drop"}), *columns)[1] == ("Y", 3, 2, False)
    split = small(prepare={"several_brands": "split"})
    assert of_a(split, *columns)[1:3] == [("Y", 2, 2, True), ("X", 1, 2, True)]
    assert of_a(split, "inventory")[1] == of_a(split, "inventory")[2]
    units = small(prepare={"several_brands": "split", "each_unit": True})
    assert units.rules.each_unit and not small().rules.each_unit
    assert of_a(units, "choice", "quantity") == [(brand, 1) for brand in "XYYXXXXX"]


def test_other_brands(small):
    assert small({"brands": {"top": 2}}).brand_names == ("X", "Y", "other")
    ignored = small({"brands": ["X", "Y"], "other_brands": "ignore"})
    assert ignored.occasions.filter(household="b")["choice"].to_list() == ["X", None]
    dropped = small({"brands": ["X", "Y"], "other_brands": "drop_households"})
    assert dropped.tables["funnel"].row(-1) == ("other_brands: drop_households", 1, 2, 1, 3)


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        ({"min_purchases": 3}, ["a"]),
        ({"max_weeks_between_trips": 2}, ["a"]),
        ({"stores": "t"}, ["b"]),
        ({"main_size_share": 1}, ["a", "b"]),
    ],
)
def test_sample_rules(small, rule, kept):
    assert small(sample=rule).households["household"].to_list() == kept


def test_a_rule_that_leaves_nobody_is_named(small):
    with pytest.raises(DataError, match=r"min_purchases: 9 \(c\)` leaves none of 2"):
        small(sample={"min_purchases": 9})


def test_store_data_come_first_weighted_by_units(small):
    rows = "store,week,product,price\ns,2024-01-01,x,1.0\ns,2024-01-01,x2,8.0\n"
    first, later = (
        small(store_weeks=rows).brands.filter(household="a", brand="X").head(2).to_dicts()
    )
    assert (first["price"], first["price_source"]) == ((3 * 1 + 4 * 8) / 7, "store_weeks")
    assert (later["price"], later["price_source"]) == (3, "store_day")


def test_held_out_weeks_enter_no_rate(small):
    panel = small(holdout={"last_weeks": 1})
    assert of_a(panel, "sample", "consumption_rate")[-1] == ("holdout", pytest.approx(4 / 21))


def test_bought_values_replace_the_fill(small):
    panel = small(prepare={"bought_values": "category", "impute": {"ladder": ["market"]}})
    assert of_a(panel, "category_price") == [(2,), (4,), (5,)]


def test_held_out_households_are_seeded_and_shared_by_categories():
    def held(seed):
        panels = worked_with(holdout={"households": 0.25}, seed=seed).values()
        return [set(p.occasions.filter(sample="holdout")["household"]) for p in panels]

    bacon, eggs = held(0)
    assert bacon == eggs != held(1)[0]
    assert len(bacon) == 6


def test_auto_takes_the_least_error():
    panel = worked_with(prepare={})["bacon"]
    errors = panel.tables["fill_audit"].filter(level="all")["error"]
    assert panel.summary["fill_error"] == errors.min() < errors.max()


def test_a_stored_panel_opens_whole(tmp_path):
    panel = worked_panels("weekly")["bacon"]
    panel.save(tmp_path)
    opened = Panel.load(tmp_path)
    assert_same_panel(opened, panel)
    assert (opened.rules, opened.summary) == (panel.rules, panel.summary)
    assert opened.tables["shares"].select(
        pl.col("share_of_purchases").sum()
    ).item() == pytest.approx(1)


def test_empty_flags_are_counted_and_never_pass_for_zeros(worked):
    rewrite(
        worked / "purchases.csv", lambda t: t.with_columns(pl.col("feature").replace("0", None))
    )
    summary = worked_with(folder=worked)["bacon"].summary
    assert 0 < summary["lines_without_feature"] < summary["lines"]
    assert any("an empty `feature`, which counts as unknown" in w for w in summary["warnings"])


def test_a_store_file_that_lists_only_promotions_is_warned_of(small):
    rows = "store,week,product,display\ns,2024-01-01,x,1\n"
    for more, count in [("", 1), ("s,2024-01-15,x,0\n", 0)]:
        warnings = small(store_weeks=rows + more).summary["warnings"]
        assert sum("no store row has a `display` of 0" in text for text in warnings) == count


def test_brands_with_reserved_names_are_never_merged_silently(worked):
    names = {"Birch": "other", "Cedar": "none"}
    rewrite(worked / "products.csv", lambda t: t.with_columns(pl.col("brand").replace(names)))
    panel = worked_with(folder=worked, categories={"bacon": {"brands": ["other", "none"]}})["bacon"]
    assert any("merged with the data's own 'other'" in text for text in panel.summary["warnings"])
    with pytest.raises(DataError, match="a brand is named 'none'"):
        flat_table(panel, "wide")


def test_households_columns_give_way_to_the_panels(worked):
    rewrite(worked / "households.csv", lambda t: t.with_columns(chosen=1, store=2))
    table = flat_table(worked_with(folder=worked)["bacon"], "long")
    assert table["household_chosen", "household_store"].unique().rows() == [(1, 2)]
    rewrite(worked / "households.csv", lambda t: t.with_columns(household_store=3))
    with pytest.raises(DataError, match="'household_store' is taken too"):
        worked_with(folder=worked)


def test_under_a_ladder_a_households_price_paid_keeps_its_name(worked):
    rewrite(worked / "households.csv", lambda t: t.with_columns(price_paid=2))
    assert worked_with(folder=worked)["bacon"].table_with("price_paid") == "households"
    predicted = worked_with(folder=worked, version=2, prepare={})["bacon"]
    assert predicted.table_with("household_price_paid") == "households"


def test_a_holdout_of_nobody_is_refused():
    with pytest.raises(DataError, match="its share of 24 comes to none"):
        worked_with(holdout={"households": 0.01})


def test_held_out_weeks_do_not_choose_the_sample():
    keys = {"holdout": {"last_weeks": 6}, "categories": {"bacon": {}}}
    earlier = worked_with(**keys)["bacon"].occasions.filter(pl.col("sample") != "holdout")
    counts = earlier.group_by("household").agg(pl.col("choice").count())
    kept = worked_with(**keys, sample={"min_purchases": 15})["bacon"].households["household"]
    assert set(kept) == set(counts.filter(pl.col("choice") >= 15)["household"])
