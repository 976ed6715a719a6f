"""The predicted fill, its parts, and the audit that compares it with the ladders."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from scanpanel.ingest import row_blocks
from scanpanel.prepare.fill.pooled_logit import pooled_logit
from scanpanel.prepare.fill.predicted.calibration import FillRegression
from scanpanel.prepare.fill.predicted.evidence import Predictors
from scanpanel.prepare.fill.predicted.neighbours import NOBODY, Neighbours, Visits
from tests.prepare.shops import shops, warned
from tests.studies import assert_same_panel, worked_with

SPARSE = {"households": 600, "stores": 200, "chains": 20, "weeks": 40, "shift": -1.5}


@given(st.integers(0, 999), st.sampled_from(["store", "chain", "market"]))
def test_neighbours_against_a_loop(seed, scope):
    rng = np.random.default_rng(seed)

    def visits(count):
        shopper = np.sort(rng.integers(NOBODY, 5, count))
        return Visits(shopper, *(rng.integers(10, top, count) for top in (13, 12, 45)))

    lines, asked, values = visits(40), visits(30), rng.normal(size=(2, 40))
    values[rng.random(values.shape) < 0.2] = np.nan
    found = Neighbours(scope, (0, 1, 4), lines, values).others(asked)
    for k, visit in enumerate(map(Visits._make, zip(*asked, strict=True))):
        is_other = (lines.shopper != visit.shopper) | (visit.shopper == NOBODY)
        if scope != "market":
            is_other &= getattr(lines, scope) == getattr(visit, scope)
        for window, distances in enumerate([[0], [1], [2, 3, 4]]):
            near = values[:, is_other & np.isin(abs(lines.week - visit.week), distances)]
            assert (found.lines[window, :, k] == (~np.isnan(near)).sum(axis=1)).all()
            assert found.total[window, :, k] == pytest.approx(np.nansum(near, axis=1), abs=1e-5)


def test_a_certainty_equivalent_gives_the_demand_of_the_shelves():
    shelf, share, effect = np.array([0.5, -1.5]), np.array([0.8, 0.2]), -1.2
    demand = share * np.exp(effect * shelf)
    paid = np.repeat(shelf, (20_000 * demand / demand.sum()).round().astype(int))[None]
    nothing = Predictors(np.zeros(paid.shape), np.zeros(paid.shape, int))
    calibration = FillRegression(nothing, paid, np.zeros(paid.size, int), np.ones((1, 1)))
    assert calibration.among_purchases.predict(0, nothing) == pytest.approx(paid.mean(), abs=1e-3)
    for _ in range(2):
        sure = calibration.certainty_equivalents(np.array([effect])).predict(0, nothing)[0, 0]
    assert np.exp(effect * sure) == pytest.approx(demand.sum(), rel=2e-3)


def test_the_pooled_logit_of_one_good_is_a_binary_logit():
    rng = np.random.default_rng(0)
    x = rng.normal(3, [[0.5], [2]], (2, 3000))
    bought = rng.logistic(size=3000) < 2 - x[0] + 0.2 * x[1]
    expected = sm.Logit(bought, sm.add_constant(x.T)).fit(disp=False)
    found = pooled_logit(x[:, None], np.ones((1, 3000), bool), bought[None])
    assert found.effects == pytest.approx(expected.params[1:], rel=1e-3)
    assert np.diag(np.linalg.inv(found.precision)) == pytest.approx(expected.bse[1:] ** 2, rel=1e-3)


def test_where_a_neighbour_bought_the_price_is_exact(tmp_path):
    market = shops()
    rows = market.with_truth(market.panel(tmp_path))
    seen = rows.filter(pl.col("price_source").is_in(["store_week", "chain_week"]))
    assert seen.height > 0.95 * rows.height
    assert (seen["price"] - seen["true"]).abs().max() < 0.02
    assert rows.drop_nulls("price_paid").height == market.tables["purchases"].height
    assert (rows["price_paid"] == rows["true"]).all()


def test_a_households_own_purchases_do_not_reach_its_prices(tmp_path):
    market, is_household = shops(**SPARSE), pl.col("household") == "h0007"
    before = market.panel(tmp_path).brands.filter(is_household)
    assert before["price_paid"].count() > 2
    market.change("purchases", spend=pl.col("spend") * pl.when(is_household).then(0.7).otherwise(1))
    cheaper = market.panel(tmp_path).brands.filter(is_household)
    market.tables["purchases"] = market.tables["purchases"].filter(~is_household)
    for after in (cheaper, market.panel(tmp_path).brands.filter(is_household)):
        assert (after["price"] - before["price"]).abs().max() < 0.04
        assert after["price_source"].equals(before["price_source"])
    ladder = shops(**SPARSE).panel(tmp_path, version=1).brands
    ladder = ladder.filter(is_household).drop_nulls("price_paid")
    assert (ladder["price"] == ladder["price_paid"]).all()


def test_uncertain_prices_are_calibrated_and_money_is_kept_apart(tmp_path):
    market = shops(**SPARSE)
    rows = market.with_truth(market.panel(tmp_path))
    guessed = rows.filter(price_source="nearby_weeks")
    sure, true = (np.exp(-1.5 * guessed[name].to_numpy()).mean() for name in ("price", "true"))
    assert sure == pytest.approx(true, rel=0.05)
    paid = guessed.drop_nulls("price_paid")
    assert paid["expected_price"].mean() == pytest.approx(paid["price_paid"].mean(), abs=0.01)
    equivalent = np.log((1.5 * paid["price_paid"]).exp().mean()) / 1.5
    assert paid["price"].mean() == pytest.approx(equivalent, abs=0.015)
    assert equivalent > paid["expected_price"].mean() + 0.05
    assert paid["price_sd"].mean() == pytest.approx(paid["price_paid"].std(), rel=0.1)


def test_the_audit_sees_a_ladders_bias_and_warns_only_its_user(tmp_path):
    market = shops(**SPARSE)
    old, new = (market.panel(tmp_path, version) for version in (1, 2))
    effects = {fill: row["estimate"] for fill, row in new.summary["price_effect_by_fill"].items()}
    assert effects["predicted"] == pytest.approx(-1.5, abs=0.15)
    assert effects["predicted"] < effects["best_ladder"] - 0.2 < effects["keane"]
    assert new.tables["price_effect_by_fill"].filter("used")["fill"].to_list() == ["predicted"]
    assert "method: predicted" in warned(old, "biases the price effect")[0]
    assert not new.summary["warnings"]
    assert not shops().panel(tmp_path, version=1).summary["warnings"]


def test_chain_levels_are_chosen_only_where_the_study_allows(tmp_path):
    market, auto = shops(**SPARSE), {"prepare": {"impute": {"ladder": "auto"}}}
    assert "chain_week" in market.panel(tmp_path, **auto).summary["prices_by_source"]
    with_chains = market.panel(tmp_path, version=1)
    named = {"prepare": {"impute": {"ladder": ["chain_week", "chain"]}}}
    rows = market.with_truth(market.panel(tmp_path, 1, **named)).filter(price_source="chain_week")
    assert rows.height and (rows["price"] == rows["true"]).all()
    market.tables["trips"] = market.tables["trips"].drop("chain")
    assert_same_panel(market.panel(tmp_path, version=1), with_chains)
    assert warned(market.panel(tmp_path, 1, **named), "the data have no chains")


def test_a_store_file_serves_its_own_stores_and_the_rest_of_their_chains(tmp_path):
    market = shops(**SPARSE)
    firsts = pl.col("store").is_in([f"s{s}" for s in range(20)])
    market.tables["store_weeks"] = market.store_file().filter(firsts)
    rows = market.with_truth(market.panel(tmp_path))
    stated = rows.filter(firsts).select("price_source", "price_sd").unique()
    assert stated.rows() == [("store_weeks", 0.0)]
    assert (rows["price"] - rows["true"]).abs().max() < 0.02

    # The same from stores in which no household of the panel shops.
    market.change("store_weeks", store=pl.col("store") + "x")
    stores = {"store": [f"s{s}x" for s in range(20)], "chain": [f"c{s}" for s in range(20)]}
    market.tables["stores"] = pl.DataFrame(stores)
    rows = market.with_truth(market.panel(tmp_path))
    assert (rows["price"] - rows["true"]).abs().max() < 0.02


def test_a_poor_fill_is_warned_of_only_if_it_is_used(tmp_path):
    market = shops(households=100, stores=100, chains=100)
    market.tables["trips"] = market.tables["trips"].drop("chain")
    assert warned(market.panel(tmp_path, version=1), "too poor to trust")
    assert warned(market.panel(tmp_path), "has little to go on")
    market.tables["store_weeks"] = market.store_file()
    assert [market.panel(tmp_path, version).summary["warnings"] for version in (1, 2)] == [[], []]


def test_prices_that_change_in_midweek_are_followed(tmp_path):
    assert shops(first_weekday=2).panel(tmp_path).summary["fill_error"] < 0.01
    independent = shops(households=300, stores=30, chains=30, first_weekday=4)
    independent.tables["trips"] = independent.tables["trips"].drop("chain")
    assert independent.panel(tmp_path).summary["fill_error_by_level"]["store_week"] < 0.001


def test_a_size_is_predicted_from_its_brands_other_sizes(tmp_path):
    market = shops(**SPARSE)
    is_large = pl.col("trip") % 7 > 0
    large = market.tables["products"].with_columns(product=pl.col("product") + "L", size=32)
    market.tables["products"] = pl.concat(
        [market.tables["products"], large], how="vertical_relaxed"
    )
    market.change(
        "purchases",
        product=pl.col("product") + pl.when(is_large).then(pl.lit("L")).otherwise(pl.lit("")),
        spend=pl.col("spend") * pl.when(is_large).then(1.8).otherwise(1),
    )
    rows = market.with_truth(market.panel(tmp_path, category={"reference_size": 16}))
    unseen = rows.filter(pl.col("price_source").is_in(["nearby_weeks", "usual"]))
    assert np.corrcoef(unseen["price"], unseen["true"])[0, 1] > 0.6


def test_labels_row_order_and_blocks_change_no_price(tmp_path, monkeypatch):
    market = shops(households=60, stores=12, chains=3)
    whole = market.panel(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(row_blocks, "BLOCK_ROWS", 3_000)
        assert_same_panel(market.panel(tmp_path), whole)
    backwards = pl.col("household", "store").str.reverse()
    for name in ("trips", "purchases"):
        market.tables[name] = market.tables[name].with_columns(backwards).reverse()
    found = market.panel(tmp_path).brands.with_columns(pl.col("household").str.reverse())
    assert_frame_equal(found.sort("household", "occasion", "brand"), whole.brands, abs_tol=1e-4)


@pytest.mark.parametrize("study", ["trips", "weekly", "basket"])
def test_two_dozen_households_get_sensible_prices_and_flags(study):
    ladder = worked_with(study)["bacon"].brands
    found = worked_with(study, version=2, prepare={})["bacon"].brands
    assert found["price"].mean() == pytest.approx(ladder["price"].mean(), rel=0.05)
    assert found["price"].null_count() == 0 and found["feature"].is_between(0, 1).all()


@pytest.mark.parametrize(("households", "weeks"), [(1, 1), (1, 12), (3, 2)])
def test_a_handful_of_lines_give_prices_among_those_paid(tmp_path, households, weeks):
    market = shops(households, weeks, shift=3.0)
    prices, paid = market.panel(tmp_path).brands["price"], market.tables["purchases"]["spend"]
    assert prices.null_count() == 0 and prices.is_between(paid.min(), paid.max()).all()
