"""Answers where a trip is several rows, a purchase is dropped, or columns are the user's own."""

import jax
import numpy as np
import polars as pl
import pytest

from scanpanel.analyse.demand.expected import occasion_demand
from scanpanel.analyse.elasticities import elasticity_tables
from scanpanel.analyse.evaluation.dynamics import dynamics_tables
from scanpanel.analyse.evaluation.groups import groupings
from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.marketing_variables import changed
from scanpanel.analyse.simulate import simulation_tables
from scanpanel.config.analyse import Elasticities, Simulate
from scanpanel.estimate.fit import Problem
from scanpanel.simulation.walk import simulate_observations
from tests.panels import random_panel, with_brands, with_occasions
from tests.studies import panels_of, rewrite, spec_of, worked_with

BACON = {"bacon": {"reference_size": 16}}


def held(panels, utility, no_purchase):
    """An `mnl` with these coefficients."""
    parts = {"utility": utility, "no_purchase": no_purchase}
    fixed = {f"{part}.{term}": v for part, fitted in parts.items() for term, v in fitted.items()}
    spec = spec_of(
        type="mnl", fixed=fixed, **{part: list(fitted) for part, fitted in parts.items()}
    )
    return Fitted(Problem(spec, panels).fit("m"), panels, 0)


def weekly(**prepare):
    panels = worked_with(categories=BACON, prepare={"period": "week"} | prepare)
    return held(panels, {"price": -0.3}, {"inventory": 0.1})


def simulated(fitted, **scenario):
    settings = {"scenarios": {"s": scenario}, "histories": 2, "weeks_after": 0}
    return simulation_tables(fitted, Simulate.model_validate(settings))


@pytest.mark.parametrize("prepare", [{"several_brands": "split"}, {"each_unit": True}])
def test_a_trips_rows_share_its_history_and_its_packs(prepare):
    fitted = weekly(**prepare)
    data, seen = fitted.data, fitted.data.columns["bacon"]
    theta = np.tile(fitted.population.means[0], (len(data.households), 1))
    replayed = simulate_observations(fitted.model, data, theta, 0, np.zeros(len(data), bool))
    for name in ("purchase_gap", "inventory", "bought_last"):
        assert replayed.columns["bacon"][name] == pytest.approx(seen[name], abs=1e-9)
    each_purchase = seen["row_quantity"] * (seen["choice"] >= 0)
    assert data.sum_by_household(each_purchase) == pytest.approx(
        data.sum_by_household(seen["quantity"])
    )
    drawn = simulate_observations(fitted.model, data, theta, 0, fitted.explained).columns["bacon"]
    usual = np.where(seen["row_quantity"] > 0, seen["row_quantity"], 1.0)  # One never bought.
    assert drawn["quantity"] == pytest.approx(usual * (drawn["choice"] >= 0))


def test_dropped_purchases_end_spells_and_are_reported_missing_from_sales():
    whole, dropping = weekly(), weekly(several_brands="drop")
    expected, found = (dynamics_tables(f, groupings(f, []), 1) for f in (whole, dropping))
    assert found["spells"]["observed_hazard"].equals(expected["spells"]["observed_hazard"])
    occasions = dropping.panels["bacon"].occasions
    none = occasions.filter("counted")["choice"].is_null().mean()
    assert found["choice_shares"]["observed"][0] == pytest.approx(none)
    lost = occasions.filter(counted=False)["quantity"].sum() / occasions["quantity"].sum()
    warning = simulated(dropping, price_cut=0.1)["scenario_warnings"]["warning"][0]
    assert warning.startswith(f"{lost:.0%} of the packs of bacon")


def test_a_flag_that_the_data_lack_is_off(worked):
    rewrite(worked / "purchases.csv", lambda table: table.drop("display"))
    panels = worked_with(folder=worked, categories=BACON)
    fitted = held(panels, {"promotion": 0.5}, {"any_feature": -0.2})
    table = elasticity_tables(fitted, Elasticities())["elasticities"]
    feature, promotion = (table.filter(variable=v)["elasticity"] for v in ("feature", "promotion"))
    assert feature.to_list() == pytest.approx(promotion.to_list())


def test_an_unavailable_brand_is_neither_featured_nor_averaged_over():
    is_there = (pl.col("brand") != "B02") | (pl.col("occasion") % 2 == 0)
    panel = with_brands(random_panel(), pl.when(is_there).then("feature"), available=is_there)
    flags = panel.brands["feature"].fill_null(0).to_numpy().reshape(-1, 3)
    choice = pl.when(pl.col("occasion") % 2 == 0).then("choice")
    panel = with_occasions(panel, choice, any_feature=flags.max(axis=1))
    fitted = held({"soup": panel}, {"price": -1}, {"any_feature": -1})
    rows = fitted.explained
    worth = (
        np.exp(-fitted.data.columns["soup"]["price"]) * fitted.data.columns["soup"]["available"]
    )[rows]
    off, on = (
        (worth[:, 0] / (worth.sum(axis=1) + np.exp(-flag))).sum()
        for flag in (flags[rows, 1:].max(axis=1), 1.0)
    )
    table = elasticity_tables(fitted, Elasticities())["elasticities"]
    found = table.filter(variable="feature", changed="B00", response="total", of="B00")
    assert found["elasticity"].item() == pytest.approx(on / off - 1)

    table = elasticity_tables(fitted, Elasticities(average="occasions"))["elasticities"]
    rare = table.filter(variable="price", changed="B02")
    parts = dict(rare.filter(of="B02")["response", "elasticity"].iter_rows())
    incidence = rare.filter(response="incidence")["elasticity"].item()
    assert incidence + parts["brand_choice"] == pytest.approx(parts["total"])


def test_a_brands_cut_moves_only_the_sizes_that_it_sells():
    eggs = {"eggs": {"reference_size": 12, "pack_sizes": [12, 18]}}
    panels = worked_with(categories=BACON | eggs)
    spec = spec_of(type="bivariate_logit", categories=["bacon", "eggs"], terms=["price"])
    problem = Problem(spec, panels)
    fixed = dict.fromkeys(problem.model.coefficient_names, 0.1)
    fitted = Fitted(Problem(spec.model_copy(update={"fixed": fixed}), panels).fit("m"), panels, 0)
    old = jax.tree.map(lambda column: column[5], fitted.data.columns)

    def ratios(*factor):
        cut = {"price": fitted.unchanged["eggs"]["price"]._replace(factor=np.array(factor))}
        new = changed(fitted.model, old, fitted.unchanged | {"eggs": cut})["eggs"]
        return [float(new[n] / old["eggs"][n]) for n in ("category_price_12", "category_price_18")]

    (by_dale, all_of_it), (by_elm, none_of_it) = ratios(0.5, 1), ratios(1, 0.5)  # Elm has no 18.
    assert (all_of_it, none_of_it, by_dale + by_elm) == pytest.approx((0.5, 1, 1.5))


@pytest.mark.parametrize(("lag", "follows"), [(1, True), (2, False)])
def test_the_users_own_columns_keep_their_meaning(tmp_path, lag, follows):
    panel = random_panel()
    table = panel.occasions.select(
        "household",
        pl.col("choice").fill_null("none"),
        bought_last=pl.col("choice").is_not_null().shift(lag, fill_value=True).over("household"),
        **{
            f"{name}.{brand}": panel.brands.filter(brand=brand)[source]
            for name, source in [("price", "price"), ("promotion", "feature")]
            for brand in panel.brand_names
        },
    )
    table.cast({"bought_last": pl.Int8}).write_csv(tmp_path / "wide.csv")
    panels = panels_of({"data": {"choices": "wide.csv"}}, tmp_path)
    fitted = held(panels, {"price": -1, "promotion": 1}, {"bought_last": 2})
    for week in (1, 6):
        tables = simulated(fitted, price_cut=0.1, weeks=[week])
        expected = occasion_demand(fitted, fitted.weeks == week, False).purchases.sum(axis=0)
        assert tables["scenario_paths"]["baseline"].to_list() == pytest.approx(expected)
    warnings = tables.get("scenario_warnings", {"warning": []})["warning"]
    assert any("`bought_last` stays as observed" in text for text in warnings) != follows
    skipped = simulated(fitted, feature=1)["scenario_warnings"]["warning"][0]
    assert skipped == "skipped 's': the model has no term for feature."


def test_a_baseline_far_from_the_observed_sales_is_a_caution():
    panels = worked_with(categories=BACON)
    free = spec_of(type="mnl", utility=["intercept", "price"], no_purchase=[])
    fitted = Fitted(Problem(free, panels).fit("m"), panels, 0)
    assert "scenario_warnings" not in simulated(fitted, price_cut=0.1, weeks=[*range(8, 18)])
    tables = simulated(held(panels, {"price": -1}, {}), price_cut=0.1, weeks=[*range(8, 18)])
    [warning] = tables["scenario_warnings"]["warning"]
    packs = tables["scenario_paths"]["baseline"].sum()
    assert warning.startswith(f"without a promotion the model sells {packs:.0f} packs of bacon")


def test_a_cut_of_the_bought_brand_is_all_of_a_bought_price():
    panel = worked_with(categories=BACON, prepare={"bought_values": "category"})["bacon"]
    rows = panel.brands.join(panel.occasions.drop_nulls("choice"), on=["household", "occasion"])
    assert (rows["category_price_share"] == (rows["brand"] == rows["choice"]).cast(float)).all()


def test_a_simulated_gap_is_never_logged_at_zero():
    panel = with_occasions(random_panel(), elapsed_days=0)
    fitted = held({"soup": panel}, {"price": -1}, {"log(purchase_gap)": 1})
    theta = np.tile(fitted.population.means[0], (20, 1))
    drawn = simulate_observations(fitted.model, fitted.data, theta, 0, fitted.explained).columns[
        "soup"
    ]
    assert drawn["purchase_gap"].min() == panel.occasions["purchase_gap"].min() == 1


def test_a_cross_price_that_never_moves_explains_none_of_the_profit():
    panels = {c: random_panel(category=c, seed=ord(c)) for c in "ab"}
    panels["b"] = with_occasions(panels["b"], category_price=2.0)
    spec = spec_of(type="bivariate_logit", categories=["a", "b"], terms=["price"])
    fixed = dict.fromkeys(Problem(spec, panels).model.coefficient_names, 0.0)
    fixed |= {"incidence[a].price[a]": -1.0, "incidence[a].price[b]": -0.8}
    fitted = Fitted(Problem(spec.model_copy(update={"fixed": fixed}), panels).fit("m"), panels, 0)
    settings = Simulate(scenarios={"s": {"price_cut": 0.2}}, margins={"a": 1, "b": 1}, histories=2)
    profits = simulation_tables(fitted, settings)["scenario_profits"].filter(category="(all)")
    part = dict(profits["part", "change"].iter_rows())
    assert part["total"] > 0 and part["marketing_mix"] == 0
