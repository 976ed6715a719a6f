from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from scanpanel.analyse.compare import comparison_tables
from scanpanel.analyse.demand.expected import occasion_demand
from scanpanel.analyse.evaluate import evaluation_tables
from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.predict import predictions
from scanpanel.config.analyse import Evaluate
from scanpanel.errors import DataError
from scanpanel.estimate.fit import Problem
from tests.analyse.fits import fitted as worked_fitted
from tests.panels import random_panel, with_brands, with_occasions
from tests.studies import spec_of

CLASSES = {"class[1].utility.price": -2.0, "class[2].utility.price": 0.5, "share": 0.5}
LATE = pl.when(pl.col("occasion") > 9).then(pl.lit("holdout")).otherwise("sample").alias("sample")


def measure(tables, name, sample="estimation", **keys):
    return tables["fit_measures"].filter(measure=name, sample=sample, **keys)["value"]


def class_probabilities(panel):
    """[classes, rows, none and brands]"""
    worth = np.exp(np.multiply.outer([-2.0, 0.5], panel.brands["price"].to_numpy().reshape(-1, 3)))
    return np.insert(worth, 0, 1, axis=-1) / (1 + worth.sum(axis=-1, keepdims=True))


def test_held_out_weeks_are_scored_given_the_earlier_ones():
    panel = with_occasions(random_panel(12, 12, initial=0), LATE)
    spec = spec_of(type="mnl", utility=["price"], no_purchase=[], classes=2, fixed=CLASSES)
    fitted = Fitted(Problem(spec, {"soup": panel}).fit("m"), {"soup": panel}, 0)
    each, choice = class_probabilities(panel), fitted.data.columns["soup"]["choice"] + 1
    chosen = each[:, np.arange(144), choice].reshape(2, 12, 12)
    early, late = chosen[..., :9].prod(axis=-1), chosen[..., 9:].prod(axis=-1)
    for conditional, shares in [(True, early / early.sum(axis=0)), (False, np.full((2, 12), 0.5))]:
        tables = evaluation_tables(
            fitted, Evaluate(conditional=conditional, by=["members"], histories=2)
        )
        expected = np.log((shares * late).sum(axis=0)).sum()
        assert measure(tables, "log_likelihood", "holdout", by="all").item() == pytest.approx(
            expected
        )
        assert measure(tables, "log_likelihood", "holdout", by="members").sum() == pytest.approx(
            expected
        )
        buys = (shares[..., None] * (1 - each[..., 0].reshape(2, 12, 12))).sum(axis=0)[:, 9:]
        deviation = np.abs((choice > 0).reshape(12, 12)[:, 9:] - buys).mean()
        assert measure(tables, "mad_incidence", "holdout", by="all").item() == pytest.approx(
            deviation
        )
    assert measure(tables, "log_likelihood", by="members").sum() == pytest.approx(
        fitted.fit.log_likelihood
    )


def test_the_measures_of_van_oests_table():
    fitted = worked_fitted("trips", "van_oest")
    tables, columns = evaluation_tables(fitted, Evaluate(histories=4)), fitted.data.columns["bacon"]
    probability, packs = occasion_demand(fitted, fitted.explained, False)
    choice, quantity = columns["choice"][fitted.explained], columns["quantity"][fitted.explained]
    bought, rows = choice >= 0, np.flatnonzero(choice >= 0)
    assert measure(tables, "hit_rate").item() == pytest.approx(
        (probability.argmax(axis=1) == choice)[rows].mean()
    )
    errors = quantity[rows] - (packs / probability)[rows, choice[rows]]
    assert measure(tables, "quantity_rmse").item() == pytest.approx(np.sqrt((errors**2).mean()))
    both = tables["prediction_realisation"].filter(observed="yes", predicted="yes")["share"].item()
    assert both == pytest.approx((bought & (probability.sum(axis=1) > bought.mean())).mean())
    assert tables["calibration"].filter(of="bacon")["occasions"].sum() == len(choice)
    assert tables["choice_shares"]["observed"][0] == pytest.approx(1 - bought.mean())


def test_known_households_are_predicted_from_their_posteriors():
    panel = random_panel(6, 40)
    fixed = {"utility.price": -1.0, "sd.utility.price": 1.0}
    spec = spec_of(
        type="mnl",
        utility=["price"],
        no_purchase=[],
        random={"utility.price": "normal"},
        fixed=fixed,
    )
    fit = Problem(spec, {"soup": panel}).fit("m")
    later = random_panel(8, 3, seed=5, initial=0)
    table = predictions(fit, {"soup": later}, 0, True)
    assert table.filter("conditional")["household"].n_unique() == 6
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def by_node(source):
        worth = np.exp(
            np.multiply.outer(nodes - 1, source.brands["price"].to_numpy().reshape(-1, 3))
        )
        return np.insert(worth, 3, 1, axis=-1) / (1 + worth.sum(axis=-1, keepdims=True))

    choice = Problem(spec, {"soup": panel}).data.columns["soup"]["choice"]
    posterior = weights * by_node(panel)[:, np.arange(2, 40), choice[2:40]].prod(axis=1)
    for household, row, shares in [("h0000", 0, posterior), ("h0007", 21, weights)]:
        found = table.filter(household=household, occasion=1)["probability"]
        np.testing.assert_allclose(
            found, shares @ by_node(later)[:, row, :3] / shares.sum(), atol=0.003
        )


def test_new_brands_levels_and_periods_are_named_and_fewer_levels_are_fine():
    def with_regions(panel, *regions):
        return replace(
            panel, households=panel.households.with_columns(region=np.resize(regions, 20))
        )

    panel = with_regions(random_panel(), "east", "north", "west")
    fit = Problem(spec_of(type="mnl", utility=["price", "price:region"]), {"soup": panel}).fit("m")
    west, mixed = (
        predictions(fit, {"soup": p}, 0, True).filter(household="h0002")
        for p in (with_regions(panel, "west"), panel)
    )
    assert west["probability"].to_list() == mixed["probability"].to_list()
    for new, message in [
        (with_regions(panel, "south"), "'region' has the values south"),
        (with_regions(random_panel(brands=4), "west"), "fitted without the brands B03"),
        (with_regions(random_panel(brands=2), "west"), "lack the brands B02"),
        (replace(panel, rules=replace(panel.rules, period="week")), "fitted with `period: trip`"),
    ]:
        with pytest.raises(DataError, match=message):
            predictions(fit, {"soup": new}, 0, True)


def test_only_like_models_are_ranked_and_only_nested_ones_tested():
    panel = with_brands(random_panel(40), noise=pl.col("price").sin())
    keys = {
        "small": {"utility": ["price"], "no_purchase": []},
        "large": {"utility": ["price", "feature", "intercept"], "no_purchase": []},
        "loyal": {
            "utility": ["price", "loyalty"],
            "no_purchase": [],
            "fixed": {"utility.price": -1},
        },
        "brands": {"utility": ["price"]},
    }
    fits = [
        Problem(spec_of(type="mnl", **entry), {"soup": panel}).fit(name)
        for name, entry in keys.items()
    ]
    fits.append(
        Problem(spec_of(type="mnl", **keys["small"]), {"soup": random_panel(30)}).fit("fewer")
    )
    tables = comparison_tables(fits, {})
    rows = {row["model"]: row for row in tables["fit"].to_dicts()}
    assert {rows[name]["rank"] for name in ("small", "large", "loyal")} == {1, 2, 3}
    assert rows["brands"]["rank"] is rows["fewer"]["rank"] is None
    assert "another outcome" in rows["brands"]["note"]
    assert "another sample" in rows["fewer"]["note"]
    [test] = tables["tests"].to_dicts()
    assert (test["restricted"], test["full"], test["df"]) == ("small", "large", 4)
    assert test["statistic"] == pytest.approx(2 * (fits[1].log_likelihood - fits[0].log_likelihood))
    logged = {"soup": with_brands(panel, pl.col("price").log())}
    other = Problem(spec_of(type="mnl", **keys["large"]), logged).fit("other")
    assert "tests" not in comparison_tables([fits[0], other], {})


def test_the_log_likelihood_is_of_the_data_at_hand():
    fitted = worked_fitted("weekly", "mnl")
    dearer = {"bacon": with_brands(fitted.panels["bacon"], pl.col("price") * 1.5)}
    same, other = (
        measure(
            evaluation_tables(Fitted(fitted.fit, panels, 0), Evaluate(histories=1)),
            "log_likelihood",
        )
        for panels in (fitted.panels, dearer)
    )
    assert same.item() == pytest.approx(fitted.fit.log_likelihood)
    refitted = Problem(fitted.model.spec, dearer).fit("m")  # All its parameters are fixed.
    assert other.item() == pytest.approx(refitted.log_likelihood)
    assert other.item() != pytest.approx(same.item())


def test_a_fit_refuses_other_units_and_warns_of_other_meanings(caplog):
    fitted = worked_fitted("weekly", "mnl")
    panel = fitted.panels["bacon"]
    with pytest.raises(DataError, match="`period: week`, but these data have trip"):
        Fitted(fitted.fit, {"bacon": replace(panel, rules=replace(panel.rules, period="trip"))}, 0)
    rules = replace(panel.rules, settings=panel.rules.settings | {"inventory.centre": "true"})
    Fitted(fitted.fit, {"bacon": replace(panel, rules=rules)}, 0)
    assert "`inventory.centre: false`, but these data have true" in caplog.text
