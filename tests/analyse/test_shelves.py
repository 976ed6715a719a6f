"""Answers where brands or categories are not on the shelf."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from scanpanel.analyse.elasticities import elasticity_tables
from scanpanel.analyse.evaluate import evaluation_tables
from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.simulate import simulation_tables
from scanpanel.config.analyse import Elasticities, Evaluate, Simulate
from scanpanel.estimate.fit import Problem
from tests.panels import random_panel, shelf_of, with_gaps, with_occasions, with_shelf
from tests.studies import spec_of


@cache
def delisted():
    """A logit where B00, the most bought, goes after week 5, and some stores have no brand."""
    panel = random_panel()
    panel = with_occasions(
        panel, choice=pl.when(pl.col("occasion") <= 5).then(pl.lit("B00")).otherwise("choice")
    )
    shelf = shelf_of(with_gaps(panel)).copy()
    shelf[:, 0] = shelf.any(axis=1) & (panel.occasions["occasion"] <= 5).to_numpy()
    panels = {
        "soup": with_shelf(
            with_occasions(panel, quantity=1.0 * pl.col("choice").is_not_null()), shelf
        )
    }
    spec = spec_of(type="mnl", utility=["price"], no_purchase=[], fixed={"utility.price": -1})
    return Fitted(Problem(spec, panels).fit("m"), panels, 0)


def test_a_brand_is_judged_where_it_could_be_bought():
    fitted = delisted()
    columns, tables = fitted.data.columns["soup"], evaluation_tables(fitted, Evaluate(histories=2))
    exp_utility = np.exp(-columns["price"]) * columns["available"]
    rows = fitted.explained & (columns["choice"] >= 0) & columns["available"][:, 1]
    errors = exp_utility[rows, 1] / exp_utility[rows].sum(axis=1) - (columns["choice"][rows] == 1)
    found = tables["fit_measures"].filter(measure="mad_brand", of="B01")["value"].item()
    assert found == pytest.approx(np.abs(errors).mean())
    occasions = dict(tables["calibration"].group_by("of").agg(pl.sum("occasions")).iter_rows())
    stocked = columns["available"].any(axis=1) & fitted.data.in_sample("estimation")
    assert (occasions["B01"], occasions["soup"]) == (rows.sum(), stocked.sum())
    shares = tables["choice_shares"].filter(choice="(none)")
    assert shares["observed"].item() == pytest.approx((columns["choice"][stocked] < 0).mean())


def test_a_delisted_brand_has_no_elasticities_and_the_others_keep_theirs():
    fitted = delisted()
    tables = elasticity_tables(fitted, Elasticities(next_period=True))
    gone = (pl.col("changed") == "B00") | (pl.col("of") == "B00")
    for name, is_gone, column in [
        ("elasticities", gone, "elasticity"),
        ("elasticity_parts", pl.col("changed") == "B00", "share"),
        ("clout", pl.col("brand") == "B00", "value"),
    ]:
        table = tables[name].select(is_gone=is_gone, is_empty=pl.col(column).is_null())
        assert table["is_gone"].any() and table["is_gone"].equals(table["is_empty"])


def test_a_brand_is_promoted_only_where_it_is_on_the_shelf():
    fitted, cut = delisted(), {"brand": "B00", "price_cut": 0.2}
    settings = {"histories": 2, "weeks_after": 0, "margins": {"soup": 0.3}}
    scenarios = {"late": cut | {"weeks": [8]}, "across": cut | {"weeks": [5, 6]}}
    grid = {"price_cuts": [0.2], "support": ["none"], "weeks": [8]}
    tables = simulation_tables(fitted, Simulate(**settings, scenarios=scenarios, grid=grid))
    assert tables["scenario_warnings"]["warning"].to_list()[:3] == [
        "skipped 'late': B00 is on no shelf in week 8.",
        "'across' runs in only some of its weeks: B00 is on no shelf in week 6.",
        "the grid leaves out what is on no shelf in week 8: B00.",
    ]
    assert sorted(tables["promotions"]["brand"]) == ["B01", "B02"]
    paths = tables["scenario_paths"]
    assert paths.filter(week=5, brand="B00")["change"].item() > 0
    assert paths.filter(week=6)["change"].to_list() == [0, 0, 0]

    default = simulation_tables(fitted, Simulate(**settings))["scenario_gains"]
    assert "B00" not in default["scenario"][0] and default["packs"][0] > 0


def test_an_absent_categorys_price_moves_no_other_category():
    panels = {c: with_gaps(random_panel(category=c, seed=ord(c))) for c in "ab"}
    spec = spec_of(
        type="bivariate_logit", categories=["a", "b"], terms=["price"], quantity_levels=1
    )
    fixed = dict.fromkeys(Problem(spec, panels).model.coefficient_names, 0.0)
    fixed["incidence[a].price[b]"] = -0.8
    fitted = Fitted(Problem(spec.model_copy(update={"fixed": fixed}), panels).fit("m"), panels, 0)
    has_a, has_b = (
        shelf_of(panels[c]).any(axis=1) & fitted.data.in_sample("estimation") for c in "ab"
    )
    price = panels["b"].occasions["category_price"].to_numpy()
    buys = 1 / (1 + np.exp(0.8 * np.where(has_b, price, price[has_b].mean())))
    each = (-0.8 * price * (1 - buys))[has_a & has_b]
    expected = {
        Elasticities().average: each @ buys[has_a & has_b] / buys[has_a].sum(),
        "occasions": each.mean(),
    }
    for average, value in expected.items():
        table = elasticity_tables(fitted, Elasticities(average=average))["elasticities"]
        found = table.filter(changed="b", of="a", response="incidence")["elasticity"].item()
        assert found == pytest.approx(value, rel=1e-5)
