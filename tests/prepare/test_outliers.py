"""One bad cell is named in both versions, and moves nothing in version 2."""

import polars as pl
import pytest

from scanpanel import DataError
from tests.prepare.shops import shops, warned

LINE = pl.int_range(pl.len())


def slipped(market, table="purchases", line=88, **factors):
    changes = {
        n: pl.col(n) * pl.when(line == LINE).then(f).otherwise(1) for n, f in factors.items()
    }
    market.change(table, **changes)
    return market


def listed(panel):
    return panel.tables["outliers"].select("row", "column", "repaired").rows()


def price_effect(panel):
    return panel.tables["price_effect_by_fill"].filter("used")["estimate"].item()


@pytest.mark.parametrize("factor", [10, 0.1, 100])
def test_a_slipped_decimal(tmp_path, factor):
    clean = shops(households=40).panel(tmp_path)
    assert "outliers" not in clean.tables
    market = slipped(shops(households=40), spend=factor)
    old, new = (market.panel(tmp_path, version) for version in (1, 2))
    assert (listed(old), listed(new)) == ([(90, "price", False)], [(90, "price", True)])
    assert "outliers: repair" in warned(old, "purchases.csv, row 90")[0]
    assert old.brands["price_paid"].count() == new.brands["price_paid"].count() + 1
    assert new.occasions["choice"].equals(clean.occasions["choice"])
    assert (new.summary["wild_prices_repaired"], old.summary["wild_prices_repaired"]) == (1, 0)
    assert price_effect(new) == pytest.approx(price_effect(clean), abs=0.03)


@pytest.mark.parametrize("factors", [{"units": 1e6}, {"units": 10}, {"units": 500, "spend": 500}])
def test_wild_units_are_capped(tmp_path, factors):
    clean = shops(households=40).panel(tmp_path)
    market = slipped(shops(households=40), **factors)
    old, new = (market.panel(tmp_path, version) for version in (1, 2))
    assert (listed(old), listed(new)) == ([(90, "units", False)], [(90, "units", True)])
    assert old.occasions["quantity"].max() == factors["units"]
    assert new.occasions["quantity", "inventory"].equals(clean.occasions["quantity", "inventory"])


def test_a_barcode_as_units_is_refused_at_once_with_each_unit(tmp_path):
    market, prepare = slipped(shops(households=40), units=4470002268), {"each_unit": True}
    with pytest.raises(DataError, match=r"purchases.csv, row 90: .* 4,470,002,268 purchases"):
        market.panel(tmp_path, version=1, prepare=prepare)
    assert market.panel(tmp_path, prepare=prepare).summary["occasions"] == 40 * 30


def test_a_deep_promotion_that_others_confirm_is_left_alone(tmp_path):
    market = shops()
    on_deal = (
        (pl.col("product") == "A") & (pl.col("date").dt.week() == 9) & (pl.col("store") == "s0")
    )
    assert market.tables["purchases"].filter(on_deal).height >= 2
    market.change("purchases", spend=pl.when(on_deal).then(0.25).otherwise("spend"))
    panel = market.panel(tmp_path)
    assert "outliers" not in panel.tables and panel.brands["price_paid"].min() == 0.25


def test_a_slip_that_repeats_does_not_confirm_itself(tmp_path):
    market, is_late = shops(), pl.col("date").dt.week() == 30
    market.change("purchases", spend=pl.col("spend") * pl.when(is_late).then(100).otherwise(1))
    in_cents = market.tables["purchases"].filter(is_late).height
    assert market.panel(tmp_path).summary["wild_prices_repaired"] == in_cents

    for factor in (10, 0.1):
        market = shops(households=12, stores=12, shift=-2.0)
        is_slipped = pl.col("store").is_in([f"s{s}" for s in range(0, 12, 2)])
        is_slipped &= (pl.col("product") == "A") & (pl.col("week").dt.week() == 9)
        price = pl.col("price") * pl.when(is_slipped).then(factor).otherwise(1)
        market.tables["store_weeks"] = market.store_file().with_columns(price=price)
        assert market.panel(tmp_path).summary["wild_prices_repaired"] == 6


def test_a_store_file_in_cents_does_not_make_the_prices_paid_wild(tmp_path):
    market = shops(households=24, stores=24)
    market.tables["store_weeks"] = market.store_file().with_columns(pl.col("price") * 100)
    panel = market.panel(tmp_path)
    assert "outliers" not in panel.tables and warned(panel, "100 times the prices paid")


def test_a_weight_typed_in_grams_becomes_what_its_spend_buys(tmp_path):
    market, kilos = shops(households=40), (LINE % 9 + 1) / 10
    market.change("purchases", units=kilos, spend=3 * kilos)
    clean = market.panel(tmp_path).occasions["quantity"]
    assert slipped(market, units=1000).panel(tmp_path).occasions["quantity"].equals(clean)


def test_a_capped_price_is_not_one_that_was_paid(tmp_path):
    market = shops(households=40)
    paid = market.panel(tmp_path, category={"max_price": 2.6}).brands["price_paid"]
    assert paid.count() == (market.tables["purchases"]["spend"] <= 2.6).sum()


def test_a_household_does_not_confirm_its_own_slips(tmp_path):
    market, is_household = shops(), pl.col("household") == "h0003"
    market.change("purchases", spend=pl.col("spend") * pl.when(is_household).then(10).otherwise(1))
    count = market.tables["purchases"].filter(is_household).height
    assert market.panel(tmp_path).summary["wild_prices_repaired"] == count > 3


def test_a_wild_store_price_is_named_and_predicted_instead(tmp_path):
    market = shops()
    market.tables["store_weeks"] = market.store_file()
    panel = slipped(market, "store_weeks", price=100).panel(tmp_path)
    assert warned(panel, "store_weeks.csv, row 90")
    rows = market.with_truth(panel)
    assert (rows["price"] - rows["true"]).abs().max() < 0.02
