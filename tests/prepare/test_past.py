"""Version 2's covariates come from the past alone."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from scanpanel import ConfigError
from scanpanel.estimate.fit import Problem
from scanpanel.simulation.walk import simulate_observations
from tests.prepare.shops import shops
from tests.studies import spec_of, worked_with

OUTCOMES = ["choice", "quantity"]


def past(**keys):
    inventory = {"window": "past"} | keys.pop("inventory", {})
    return worked_with(prepare={"inventory": inventory, **keys})["bacon"]


@cache
def all_buy_on_their_last_trips(folder, household, since):
    """The panel in which the household buys three packs of C on every trip from `since` on."""
    market = shops(households=40, weeks=12)
    trips, purchases = market.tables["trips"], market.tables["purchases"]
    changed = trips.filter(pl.col("household") == household)[since:].drop("chain")
    market.tables["store_weeks"] = market.store_file()
    market.tables["purchases"] = pl.concat(
        [
            purchases.join(changed, on="trip", how="anti"),
            changed.with_columns(product=pl.lit("C"), units=3.0, spend=7.5),
        ]
    )
    return market.panel(folder, prepare={"initial_weeks": 3, "inventory": {"centre": True}})


@given(household=st.sampled_from(["h0000", "h0017", "h0039"]), since=st.integers(0, 11))
def test_later_purchases_leave_earlier_covariates_as_they_were(tmp_path_factory, household, since):
    folder = tmp_path_factory.getbasetemp()
    panels = [all_buy_on_their_last_trips(folder, *key) for key in (("", 0), (household, since))]
    is_earlier = (pl.col("household") == household) & (pl.col("occasion") <= since + 1)
    before, after = (panel.occasions.filter(is_earlier).drop(OUTCOMES) for panel in panels)
    assert_frame_equal(before.drop("category_price"), after.drop("category_price"))
    # The household's packs are a small part of the market's shares.
    np.testing.assert_allclose(before["category_price"], after["category_price"], rtol=0.05)
    before, after = (panel.brands.filter(is_earlier)["price", "available"] for panel in panels)
    assert_frame_equal(before, after)


def test_rates_and_stock_are_those_of_a_plain_loop():
    occasions = past(inventory={"centre": True}).occasions
    totals = occasions.group_by("household").agg(
        packs=pl.col("quantity").sum(),
        purchases=pl.col("choice").count(),
        days=(pl.col("week").max() - pl.col("week").min()).dt.total_days() + 7,
    )
    for (household,), rows in occasions.group_by("household"):
        others = totals.filter(pl.col("household") != household).drop("household").sum()
        packs, purchases, days = (2 * total / others["purchases"][0] for total in others.row(0))
        stocks, stock = [], 7 * packs / days
        for row in rows.iter_rows(named=True):
            days += row["elapsed_days"]
            stock = max(0, stock - packs / days * row["elapsed_days"])
            stocks.append(stock)
            found = [row[name] for name in ("consumption_rate", "mean_quantity", "inventory")]
            expected = [packs / days, packs / purchases, stock - np.mean(stocks)]
            assert found == pytest.approx(expected, abs=1e-7)
            packs, stock = packs + row["quantity"], stock + row["quantity"]
            purchases += row["choice"] is not None


def test_a_simulation_that_follows_the_purchases_has_the_panels_history():
    panel = past(several_brands="split", initial_weeks=4, inventory={"centre": True})
    spec = spec_of(type="mnl", utility=["price"], no_purchase=["inventory", "consumption_rate"])
    problem = Problem(spec, {"bacon": panel})
    data, theta = problem.data, np.zeros((panel.households.height, 3))
    later = np.arange(len(data)) > data.offsets[data.household_of_row]
    blanked = {n: np.where(later, 9.0, data.columns["bacon"][n]) for n in spec.no_purchase}
    start = data.with_columns("bacon", **blanked)
    found = simulate_observations(problem.model, start, theta, 0, np.zeros(len(data), bool))
    for name in ("inventory", "consumption_rate", "initial_gap"):
        np.testing.assert_allclose(found.columns["bacon"][name], panel.occasions[name], atol=1e-9)


def test_a_constant_rate_comes_from_the_initial_weeks():
    spec = spec_of(type="van_oest", utility=["intercept", "consumption_rate", "inventory"])
    found, expected = (
        Problem(spec, {"bacon": past(initial_weeks=8, inventory={"window": window})}).data
        for window in ("past", "initial")
    )
    assert found.columns["bacon"].keys() == expected.columns["bacon"].keys()
    for name in ("consumption_rate", "mean_quantity", "inventory"):
        np.testing.assert_allclose(found.columns["bacon"][name], expected.columns["bacon"][name])
    with pytest.raises(ConfigError, match=r"there are none\. Set `prepare\.initial_weeks`"):
        Problem(spec, {"bacon": past()})
