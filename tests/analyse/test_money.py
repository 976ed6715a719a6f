"""Spend and profit are in money, where a panel's `price` is a certainty equivalent."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from scanpanel.analyse.elasticities import elasticity_tables
from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.predict import predictions
from scanpanel.analyse.simulate import simulation_tables
from scanpanel.config.analyse import Elasticities, Simulate
from scanpanel.errors import ConfigError
from scanpanel.estimate.fit import Problem
from scanpanel.modelling.data.money import EXPECTED_PRICE, PRICE_PAID
from scanpanel.prepare.panel import PanelRules
from scanpanel.simulation.walk import simulate_observations
from tests.panels import random_panel, with_brands, with_money
from tests.studies import spec_of

SPEND = {"spend.intercept": 3.0, "spend.trip_spend": 0.01, "spend.inverse_value": 0.1}
CHINTAGUNTA = spec_of(
    type="chintagunta", utility=["intercept"], fixed={"utility.intercept": -2.0} | SPEND
)


@pytest.mark.parametrize("name", ["price_paid", "price_sd", "expected_price"])
def test_money_is_no_term_unless_the_column_is_the_users_own(name):
    panel = with_money(random_panel())
    spec = spec_of(type="mnl", utility=[f"price:{name}"])
    reason = "gives the outcome away" if name == "price_paid" else "Use 'price'"
    with pytest.raises(ConfigError, match=f"'{name}' .*{reason}"):
        Problem(spec, {"soup": panel})

    renamed = replace(panel, households=panel.households.rename({"members": name}))
    found = Problem(spec, {"soup": renamed}).data.columns["soup"][name]
    assert (found == np.repeat(panel.households["members"], 12)).all()

    prepared = replace(with_brands(panel, **{name: 7.0}), rules=PanelRules(from_raw=False))
    assert (Problem(spec, {"soup": prepared}).data.columns["soup"][name] == 7).all()


def test_a_paid_price_counts_only_beside_an_expected_one():
    plain = random_panel()
    paid = with_money(plain)
    paid = replace(paid, brands=paid.brands.drop("expected_price"))
    assert (
        Problem(CHINTAGUNTA, {"soup": paid}).data.columns["soup"].keys()
        == Problem(CHINTAGUNTA, {"soup": plain}).data.columns["soup"].keys()
    )


def test_packs_are_spend_over_the_expected_price():
    old, new = {"soup": random_panel()}, {"soup": with_money(random_panel())}
    fits = [Problem(CHINTAGUNTA, panels).fit("m") for panels in (old, new)]
    # Each fit predicts the other kind of panel.
    in_money, in_price = predictions(fits[0], new, 0, False), predictions(fits[1], old, 0, False)
    assert in_money["probability"].equals(in_price["probability"])
    np.testing.assert_allclose(in_money["expected_quantity"], in_price["expected_quantity"] / 1.25)

    fitted = Fitted(fits[1], new, 0)
    table = elasticity_tables(fitted, Elasticities(average="occasions"))["elasticities"]
    found = table.filter(changed="soup", of="B00", response="quantity")["elasticity"].item()
    columns = fitted.data.columns["soup"]
    by_value = 0.1 / (np.exp(-2) / columns["price"]).sum(axis=1)
    of_spend = by_value / (3 + 0.01 * columns["trip_spend"] + by_value)
    assert found == pytest.approx(of_spend[fitted.explained].mean() - 1, rel=1e-5)

    theta = np.tile(fitted.population.means[0], (20, 1))
    drawn = simulate_observations(fitted.model, fitted.data, theta, 0, fitted.explained).columns[
        "soup"
    ]
    assert (drawn[PRICE_PAID] == drawn[EXPECTED_PRICE])[fitted.explained].all()


def given_away(spec, panels, **scenario):
    """The money that a cut of 20% in week 6 costs, and the packs then sold, of the first good."""
    fitted = Fitted(Problem(spec, panels).fit("m"), panels, 0)
    settings = Simulate(
        scenarios={"s": {"price_cut": 0.2, "weeks": [6], **scenario}},
        margins=dict.fromkeys(panels, 0),
        pass_through=0,
        weeks_after=0,
        histories=2,
    )
    tables = simulation_tables(fitted, settings)
    packs = tables["scenario_paths"]["baseline"][0] + tables["scenario_paths"]["change"][0]
    return -tables["scenario_profits"].filter(part="total")["change"][0], packs


def test_a_brands_cut_gives_away_its_share_of_the_expected_price():
    spec = spec_of(type="mnl", utility=["price"], no_purchase=[], fixed={"utility.price": -1})
    panel = with_brands(with_money(random_panel()), expected_price=3.0)
    money, packs = given_away(spec, {"soup": panel}, brand="B00")
    assert money == pytest.approx(0.2 * 3.0 * packs)


def test_a_categorys_cut_gives_away_its_share_of_the_weighted_expected_price():
    def of_brands(*values):
        return pl.col("brand").replace_strict(["B00", "B01", "B02"], values)

    columns = {
        "expected_price": of_brands(2.0, 4.0, 8.0),
        "category_weight": of_brands(0.5, 0.3, 0.2),
    }
    panels = {c: with_brands(with_money(random_panel(category=c)), **columns) for c in "ab"}
    spec = spec_of(
        type="bivariate_logit", categories=["a", "b"], terms=["price"], quantity_levels=1
    )
    fixed = dict.fromkeys(Problem(spec, panels).model.coefficient_names, -0.2)
    money, packs = given_away(spec.model_copy(update={"fixed": fixed}), panels, category="a")
    assert money == pytest.approx(0.2 * (1.0 + 1.2 + 1.6) * packs)
