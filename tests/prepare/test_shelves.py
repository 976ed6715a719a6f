"""Brands that come and go, and brands that only seem to."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from tests.prepare.shops import MONDAY, shops, warned

WEEK = (pl.col("week") - MONDAY).dt.total_days() // 7


def without(stores, weeks, brand=2, shift=-np.inf):
    shifts = np.zeros((4, 30, 3))
    shifts[stores, weeks, brand] = shift
    return shifts


def spells(panel):
    if "unavailable" not in panel.tables:
        return []
    first, last = ((pl.col(n) - MONDAY).dt.total_days() // 7 for n in ("first_week", "last_week"))
    return panel.tables["unavailable"].select("brand", "name", first, last, "evidence").rows()


@pytest.mark.parametrize(
    ("stores", "weeks", "name"),
    [
        (np.s_[:], np.s_[0:10], None),
        (np.s_[:], np.s_[20:30], None),
        (np.s_[1::2], np.s_[15:30], "c1"),
        (np.s_[1::2], np.s_[0:30], "c1"),
        (np.s_[2:3], np.s_[0:30], "s2"),
    ],
    ids=["launched", "delisted", "delisted in a chain", "not in a chain", "not in a store"],
)
def test_a_brand_is_unavailable_just_where_it_was_absent(tmp_path, stores, weeks, name):
    market = shops(households=240, shift=without(stores, weeks))
    panel = market.panel(tmp_path)
    assert spells(panel) == [("C", name, weeks.start, weeks.stop - 1, "no sales")]
    is_in_spell = WEEK.is_between(weeks.start, weeks.stop - 1) & (pl.col("brand") == "C")
    is_in_spell &= pl.col("store").is_in(["s0", "s1", "s2", "s3"][stores])
    rows = market.with_truth(panel)
    assert rows.select((pl.col("available") != is_in_spell).all()).item()
    assert panel.summary["brand_occasions_unavailable"] == (~rows["available"]).sum()
    assert "count as unavailable" in str(panel.summary["notes" if name else "warnings"])


def test_version_1_keeps_every_brand_on_sale_and_warns(tmp_path):
    panel = shops(shift=without(np.s_[:], np.s_[:10])).panel(tmp_path, version=1)
    assert panel.brands["available"].all() and not panel.tables["unavailable"]["applied"].any()
    [warning] = warned(panel, "availability: inferred")
    assert f"C everywhere, from the week of {MONDAY} to that of {MONDAY + timedelta(63)}" in warning


@pytest.mark.parametrize(
    "shift",
    [
        without(np.s_[:], np.s_[:], shift=-4.0),
        without(np.s_[:], np.s_[12:15]),
        without(np.s_[:], np.s_[8:20], brand=np.s_[:], shift=-4.0),
        without(np.s_[:], np.arange(30) % 8 > 0, shift=-5.0),
    ],
    ids=["a slow seller", "a short silence", "the category's slow season", "sold only on deals"],
)
def test_a_brand_on_the_shelf_is_not_marked_absent(tmp_path, shift):
    for seed in range(3):
        assert spells(shops(seed=seed, shift=shift).panel(tmp_path)) == []


def test_the_taste_of_a_stores_few_households_is_not_an_absence(tmp_path):
    market = shops(households=40, stores=20, chains=1, weeks=150, shift=1.0)
    dislikes = pl.col("household").str.tail(1).is_in(list("0123"))
    market.change("purchases", product=pl.when(dislikes).then(pl.lit("A")).otherwise("product"))
    assert spells(market.panel(tmp_path)) == []


def test_an_absent_brand_has_no_part_in_the_categorys_covariates(tmp_path):
    market = shops(shift=without(np.s_[:], np.s_[:10]))
    is_new = pl.col("product") == "C"
    market.change("purchases", feature=is_new.cast(pl.Int8), spend=pl.col("spend") + 2 * is_new)
    panel = market.panel(tmp_path, prepare={"shares": "market"})
    before, after = panel.occasions.filter(WEEK < 10), panel.occasions.filter(WEEK >= 10)
    assert (before["any_feature"].max(), after["any_feature"].min()) == (0, 1)
    assert before["category_feature"].max() == 0
    assert before["category_price"].max() == pytest.approx(3.0, abs=0.02)
    assert panel.brands.filter(~pl.col("available"))["category_weight"].max() == 0


def test_a_store_without_the_category_has_no_brand_and_finite_covariates(tmp_path):
    panel = shops(households=240, shift=without(2, np.s_[:], np.s_[:])).panel(tmp_path)
    assert spells(panel) == [(brand, "s2", 0, 29, "no sales") for brand in "ABC"]
    assert panel.occasions["category_price"].is_between(2, 3).all()


def test_a_whole_category_may_be_launched(tmp_path):
    panel = shops(shift=without(np.s_[:], np.s_[:12], np.s_[:])).panel(tmp_path)
    assert spells(panel) == [(brand, None, 0, 11, "no sales") for brand in "ABC"]


def test_weeks_after_the_last_purchase_are_no_evidence(tmp_path):
    assert spells(shops(shift=without(np.s_[:], np.s_[24:], np.s_[:])).panel(tmp_path)) == []


def test_a_brand_that_a_store_file_prices_is_on_sale_however_dear(tmp_path):
    market = shops(shift=without(np.s_[:], np.s_[10:20], shift=-9.0))
    assert spells(market.panel(tmp_path))
    market.tables["store_weeks"] = market.store_file()
    assert spells(market.panel(tmp_path)) == []


def test_a_product_that_nobody_bought_keeps_its_brand_on_the_shelf(tmp_path):
    market = shops(households=12, shift=without(1, np.s_[10:]))
    unbought = market.tables["products"].filter(product="C").with_columns(product=pl.lit("C2"))
    market.tables["products"] = pl.concat([market.tables["products"], unbought])
    is_new = (pl.col("product") == "C") & (pl.col("store") == "s1") & (WEEK >= 10)
    product = pl.when(is_new).then(pl.lit("C2")).otherwise("product")
    market.tables["store_weeks"] = market.store_file().with_columns(product=product)
    assert spells(market.panel(tmp_path)) == []


def test_a_store_file_that_long_omits_a_brand_shows_it_absent(tmp_path):
    market = shops(households=12, shift=without(1, np.s_[10:]))
    of_c = pl.col("product") == "C"
    long, short = of_c & (pl.col("store") == "s1") & (WEEK >= 10), of_c & WEEK.is_between(2, 4)
    market.tables["store_weeks"] = market.store_file().filter(~long, ~short)
    assert spells(market.panel(tmp_path)) == [("C", "s1", 10, 29, "no store rows")]


def test_a_store_file_that_omits_a_brand_that_sells_shows_nothing(tmp_path):
    market = shops(households=40, stores=20, shift=-1.0)
    omitted = (pl.col("product") == "C") & (WEEK >= 18)
    market.tables["store_weeks"] = market.store_file().filter(~omitted)
    assert spells(market.panel(tmp_path)) == []


def test_the_column_available_is_believed_except_against_a_purchase(tmp_path):
    market = shops(households=240, shift=without(np.s_[:], np.s_[:10]))
    is_off = (pl.col("product") == "C") & (pl.col("store") == "s0") & (WEEK.is_in([3, 4, 20]))
    market.tables["store_weeks"] = market.store_file().with_columns(available=~is_off)
    for setting in ("given", "inferred"):
        panel = market.panel(tmp_path, prepare={"availability": setting})
        assert spells(panel) == [("C", "s0", 3, 4, "marked unavailable")]
        assert panel.summary["brand_occasions_unavailable"] == 2 * 60
        assert panel.summary["store_weeks_unavailable_but_bought"] == 1
    old = market.panel(tmp_path, version=1)
    assert old.brands["available"].all() and warned(old, "marked unavailable")
