"""Changed equations in a subclass, and the manual's model from another package."""

import math

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
import yaml
from typer.testing import CliRunner

from scanpanel import (
    Coefficient,
    ConfigError,
    Demand,
    Fit,
    LikelihoodModel,
    Logit,
    NestedLogit,
    Outcome,
    Project,
    binary_logit,
    register_model,
)
from scanpanel.analyse.elasticities import elasticity_tables
from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.predict import predictions
from scanpanel.analyse.simulate import simulation_tables
from scanpanel.config.analyse import Elasticities, Simulate
from scanpanel.engines.choose import kernel_for
from scanpanel.estimate.fit import Problem
from scanpanel.models.registry import model_for
from scanpanel_cli.main import app
from tests.panels import evaluated, random_panel, with_brands, with_gaps
from tests.studies import spec_of, worked_panels

pytestmark = pytest.mark.usefixtures("no_outside_models")
KEYS = {"utility": ["intercept", "price", "loyalty"], "no_purchase": ["purchase_gap"]}
SOUP = {"soup": random_panel(60, 20)}
HELD = {"fixed": {"loyalty.carryover": 0.7}}


def fit_of(kind, panels=SOUP, **keys):
    return Problem(spec_of(type=kind, **KEYS | HELD | keys), panels).fit(kind)


class LogPrice(Logit):
    def utility(self, theta, columns):
        return super().utility(theta, {**columns, "price": jnp.log(columns["price"])})


class LogPriceInTheLikelihood(Logit):
    def log_probability(self, theta, state, occasion):
        columns = occasion[self.category]
        logged = {self.category: {**columns, "price": jnp.log(columns["price"])}}
        return super().log_probability(theta, state, logged)


@pytest.mark.parametrize("changed", [LogPrice, LogPriceInTheLikelihood])
def test_a_changed_equation_gives_the_changed_models_estimates_and_answers(changed):
    register_model("changed", changed)
    logged = {"soup": with_brands(SOUP["soup"], pl.col("price").log())}
    found, expected, parent = fit_of("changed"), fit_of("mnl", logged), fit_of("mnl")
    assert (found.summary["engine"], expected.summary["engine"]) == ("reference", "numpy")
    assert found.values == pytest.approx(expected.values, abs=1e-4)
    assert found.values != pytest.approx(parent.values, abs=1e-2)
    assert found.summary["warnings"] == [] and "willingness_to_pay" not in found.tables
    np.testing.assert_allclose(
        predictions(found, SOUP, 0, False)["probability"],
        predictions(expected, logged, 0, False)["probability"],
        atol=1e-5,
    )


def test_a_subclass_whose_likelihood_raises_is_not_fitted():
    class Broken(NestedLogit):
        def log_probability(self, theta, state, occasion):
            raise ZeroDivisionError

    register_model("broken", Broken)
    with pytest.raises(ZeroDivisionError):
        fit_of("broken")
    assert Broken.nests == ()


def test_a_subclass_adds_to_its_parents_coefficients_or_redeclares_them():
    class Wider(NestedLogit):
        extra_coefficients = (Coefficient("shift"), Coefficient("nest.rho", upper=2.0))

    assert [(c.name, c.upper) for c in Wider.extra_coefficients] == [
        ("nest.rho", 2.0),
        ("shift", math.inf),
    ]


class ReadsOnArrival(Logit):
    """The plain logit, but for taking its price and gap from the state."""

    def initial_state(self, theta, first):
        return {"price": jnp.zeros(3), "purchase_gap": 0.0, "last": jnp.array(-1)}

    def before_occasion(self, theta, state, occasion):
        return state | {name: occasion[self.category][name] for name in ("price", "purchase_gap")}

    def after_occasion(self, theta, state, occasion):
        return state | {"last": occasion[self.category]["choice"]}


def test_a_state_made_on_arrival_sees_changed_prices_and_simulated_histories():
    register_model("arrival", ReadsOnArrival)
    fixed = {"utility.price": -0.5, "no_purchase.purchase_gap": -0.3}
    keys = {"category": "bacon", "utility": ["price"], "fixed": fixed}
    panels = worked_panels("trips")
    answers = []
    for kind in ("arrival", "mnl"):
        fitted = Fitted(fit_of(kind, panels, **keys), panels, 0)
        elasticities = elasticity_tables(fitted, Elasticities())["elasticities"]["elasticity"]
        paths = simulation_tables(fitted, Simulate(histories=4, weeks_after=2))["scenario_paths"]
        answers.append(np.concatenate([elasticities, paths["change"]]))
        assert paths.filter(pl.col("week") > 0)["change"].abs().max() > 0
    np.testing.assert_allclose(*answers, rtol=1e-7)


def test_a_random_coefficient_is_censored_at_its_bounds():
    class Bounded(Logit):
        extra_coefficients = (Coefficient("utility.price", upper=0.0),)

    register_model("bounded", Bounded)
    model = model_for(spec_of(type="bounded", utility=["price", "feature"]), SOUP)
    theta = model.named(jnp.array([-1.0, 2.0]), {0: jnp.array(3.0)})
    assert dict(theta) == {"utility.price": 0.0, "utility.feature": 2.0}
    assert theta.vector(list(theta)).tolist() == [0.0, 2.0]


def test_nesting_follows_a_chain_of_classes_but_no_change_of_an_added_key():
    class PowerSpec(NestedLogit.spec_class):
        power: float = 1.0

    class Power(NestedLogit):
        spec_class, nests = PowerSpec, (NestedLogit,)

    register_model("power", Power)
    plain, linear, cubic = (
        model_for(spec_of(**KEYS, **keys), SOUP)
        for keys in ({"type": "mnl"}, {"type": "power"}, {"type": "power", "power": 3})
    )
    assert linear.contains(plain) and cubic.contains(cubic)
    assert not cubic.contains(plain) and not cubic.contains(linear)


def test_a_model_from_scratch_is_fitted_and_has_elasticities():
    class Buys(LikelihoodModel):
        explains, outcome, noise_size = frozenset(["incidence"]), "incidence", 1
        extra_columns, extra_coefficients = ("category_price",), (Coefficient("slope"),)

        def chances(self, theta, occasion):
            return binary_logit(theta["slope"] * occasion["soup"]["category_price"])

        def log_probability(self, theta, state, occasion):
            buys, passes = self.chances(theta, occasion)
            return jnp.where(occasion["soup"]["choice"] < 0, passes.log, buys.log)

        def demand(self, theta, state, occasion):
            buys = self.chances(theta, occasion)[0].value[None]
            return {"soup": Demand(buys, buys)}

        def draw(self, theta, state, occasion, noise):
            buys = noise[0] < self.chances(theta, occasion)[0].value
            return {"soup": Outcome(jnp.where(buys, 0, -1), jnp.ones(()))}

    register_model("buys", Buys)
    fit = Problem(spec_of(type="buys"), SOUP).fit("m")
    assert fit.converged and fit.summary["warnings"] == []
    price = SOUP["soup"].occasions.filter(sample="estimation")["category_price"].to_numpy()
    index = fit.values["slope"] * price
    chance = 1 / (1 + np.exp(-index))
    table = elasticity_tables(Fitted(fit, SOUP, 0), Elasticities())["elasticities"]
    expected = (index * chance * (1 - chance)).sum() / chance.sum()
    assert table.filter(response="total")["elasticity"].item() == pytest.approx(expected, rel=1e-4)


def test_a_fit_warns_when_its_demand_is_not_that_of_its_likelihood():
    class Stubborn(Logit):
        def demand(self, theta, state, occasion):
            return super().demand(theta, state, {"soup": occasion["soup"] | {"price": jnp.ones(3)}})

    register_model("stubborn", Stubborn)
    assert any("`log_probability` disagree" in w for w in fit_of("stubborn").summary["warnings"])


@pytest.mark.parametrize("kind", ["mnl", "nmnl"])
def test_every_engine_gives_the_same_fit_and_the_summary_names_it(kind):
    keys = {"random": {"utility.intercept[B00]": "normal"}, "draws": 16}
    keys["fixed"] = HELD["fixed"] | {"sd.utility.intercept": 0.5}
    fits = [fit_of(kind, engine=engine, **keys) for engine in ("auto", "jax", "reference")]
    quickest = "numpy" if kind == "mnl" else "jax"
    assert [fit.summary["engine"] for fit in fits] == [quickest, "jax", "reference"]
    for fit in fits[1:]:
        assert fit.log_likelihood == pytest.approx(fits[0].log_likelihood, abs=1e-4)


def test_a_draw_with_no_likelihood_leaves_the_reference_scores_finite():
    class Truncated(Logit):
        extra_coefficients = (Coefficient("weight"),)

        def log_probability(self, theta, state, occasion):
            weight = jnp.log(jnp.maximum(theta["weight"], 0.0))
            return super().log_probability(theta, state, occasion) + weight

    register_model("truncated", Truncated)
    model = model_for(spec_of(type="truncated", utility=["price"]), SOUP)
    data = model.read(SOUP).scoring("estimation")
    deviations = np.tile([0.0, -2.0], (len(data.households), 1, 1))
    values, scores, _ = evaluated(kernel_for(model, data, [1], 2), np.ones(2), deviations)
    assert np.isneginf(values[:, 1]).all()
    np.testing.assert_allclose(scores[:, 1], data.sum_by_household(data.scored))


@pytest.mark.parametrize(
    ("name", "offered", "message"),
    [("mnl", LogPrice, "one of scanpanel's"), ("x", dict, "not a model"), ("x", 3, "not a model")],
)
def test_what_cannot_be_registered_is_refused(name, offered, message):
    with pytest.raises(ConfigError, match=message):
        register_model(name, offered)


def test_a_stored_fit_of_an_absent_model_opens_and_says_what_to_install(tmp_path, monkeypatch):
    register_model("changed", LogPrice)
    fit_of(
        "changed",
        fixed={"utility.intercept": 0, "utility.price": 0},
        utility=["intercept", "price"],
        no_purchase=[],
    ).save(tmp_path / "fit")
    monkeypatch.setattr("scanpanel.config.models.plugins._registered", {})
    with pytest.raises(ConfigError, match="Install the package"):
        predictions(Fit.load(tmp_path / "fit"), SOUP, 0, False)


REFERENCE = {"reference.gain": 0.5, "reference.loss": -6.0, "reference.carryover": 0.6}


def test_the_reference_price_logit_against_a_plain_loop(example_installed):
    panel, expected = with_gaps(random_panel()), 0.0
    prices, shelves = (panel.brands[c].to_numpy().reshape(-1, 3) for c in ("price", "available"))
    for row, price, shelf in zip(panel.occasions.to_dicts(), prices, shelves, strict=True):
        if row["occasion"] == 1:
            remembered = {}
        exps = {}
        for j in np.flatnonzero(shelf):
            saving = remembered.get(j, price[j]) - price[j]
            shock = 0.5 * max(saving, 0) - 6.0 * max(-saving, 0)
            exps[panel.brand_names[j]] = math.exp(-0.7 * price[j] + shock)
            remembered[j] = 0.6 * remembered.get(j, price[j]) + 0.4 * price[j]
        if row["sample"] == "estimation":
            expected += math.log(exps.get(row["choice"], 1.0) / (1 + sum(exps.values())))
    keys = {"utility": ["price"], "no_purchase": [], "fixed": REFERENCE | {"utility.price": -0.7}}
    fit = fit_of("reference_price", {"soup": panel}, **keys)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-9)


def test_the_commands_simulate_fit_and_report_the_reference_price_logit(
    example_installed, tmp_path, monkeypatch
):
    def scanpanel(*arguments):
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output

    monkeypatch.chdir(tmp_path)
    truth = REFERENCE | {"utility.intercept[A]": 0, "utility.intercept[B]": -0.5}
    truth["utility.price"] = -1.0
    entry = {"type": "reference_price", "utility": ["intercept", "price"], "no_purchase": []}
    market = {"categories": {"c": {}}, "synth": {"households": 200, "weeks": 40, "deal_rate": 0.5}}
    source = market | {"models": {"memory": entry | {"fixed": truth}}}
    (tmp_path / "truth.yaml").write_text(yaml.safe_dump(source))
    scanpanel("synth", "truth.yaml", "--output", "market")

    path = tmp_path / "market" / "study.yaml"
    study = yaml.safe_load(path.read_text())
    study["models"]["plain"] = entry | {"type": "mnl"}
    study |= {"evaluate": {"histories": 2}, "simulate": {"histories": 4, "weeks_after": 1}}
    path.write_text(yaml.safe_dump(study))
    scanpanel("run", "market/study.yaml")

    results = Project(path).run()
    assert results.made == [] and results.fits["memory"].summary["warnings"] == []
    estimates = results.fits["memory"].estimates["parameter", "estimate", "std_error"]
    assert max(abs(value - truth[name]) / error for name, value, error in estimates.rows()) < 3
    assert results.stages["compare"]["fit"]["model"].to_list() == ["memory", "plain"]
    # Without gains and losses the carry-over is not identified, so χ² doesn't apply.
    assert "tests" not in results.stages["compare"]
    # A cut lowers the reference price, so that the next week's price is felt as a loss.
    borrowed = {
        name: results.stages[f"models/{name}/simulate"]["scenario_gains"].filter(part="borrowed")
        for name in results.fits
    }
    assert borrowed["memory"]["packs"].item() > 0 == borrowed["plain"]["packs"].item()
    assert "reference.loss" in (path.parent / "out/report.html").read_text(encoding="utf-8")
