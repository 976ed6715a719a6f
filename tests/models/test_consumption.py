import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scanpanel.engines.choose import kernel_for
from scanpanel.engines.reference import ReferenceKernel
from scanpanel.errors import ConfigError, DataError
from scanpanel.estimate.fit import Problem
from scanpanel.modelling.consumption.stock_model import RATE, STOCK
from scanpanel.models.chintagunta import Chintagunta
from scanpanel.models.registry import model_for
from scanpanel.models.van_oest import VanOest
from scanpanel.simulation.conformance import conformance_problems
from tests.panels import (
    by_vector,
    evaluated,
    random_panel,
    recovered,
    with_brands,
    with_gaps,
    with_money,
    with_occasions,
)
from tests.studies import EXPECTED, spec_of, worked_panels, worked_spec, worked_with

TERMS = ["intercept", "loyalty", "feature", "bought_last"]
SHARED = [-1.9, -2.2, -2.5, 1.2, 0.5, 0.3, 0.7]
THETA = {"van_oest": [*SHARED, 0.04, 0.25, 0.2], "chintagunta": [*SHARED, 4.0, 0.02, -0.1, 0.8]}


def model_and_data(kind, panel, **keys):
    model = model_for(spec_of(type=kind, utility=TERMS, **keys), {"soup": panel})
    return model, model.read({"soup": panel}).scoring("estimation")


def likelihoods(kernel, theta, households):
    return evaluated(kernel, np.array(theta), np.zeros((households, 0, 1)))


@pytest.mark.parametrize("name", ["van_oest", "van_oest_exact", "chintagunta"])
def test_the_worked_log_likelihoods(name):
    fit = Problem(worked_spec("trips", name), worked_panels("trips")).fit(name)
    assert fit.log_likelihood == pytest.approx(EXPECTED["log_likelihood"]["trips"][name], abs=1e-6)
    assert fit.summary.get("quantities_capped", 0) == (28 if name == "van_oest_exact" else 0)
    assert fit.summary.get("households_without_consumption", 2) == 2


def test_consumption_and_utility_at_the_papers_estimates():
    model, _ = model_and_data("van_oest", random_panel())
    theta = dict(zip(model.coefficient_names[-3:], [0.023, 0.135, 0.123], strict=True))
    assert model.derived(theta) == {"consumption.dampening": pytest.approx(0.84498, abs=1e-5)}

    @jax.jit
    @jax.vmap
    def at(stock):
        columns = {RATE: 0.136, STOCK: stock}
        consumed = model.consumption(theta, columns, stock).consumed
        return consumed, model.reservation_price(theta, columns)

    consumed, prices = map(np.asarray, at(np.array([0, 0.5, 1, 2, 5, 10, 50])))
    assert consumed[[2, 4]] == pytest.approx([0.195789, 0.775689], abs=1e-6)
    expected = [1.440763, 1.322081, 1.248197, 1.150285, 1.022419, 0.936404, 0.757452]
    assert prices == pytest.approx(expected, abs=1e-6)


def papers_horizon(stock, rate, delta):
    return math.exp(delta) * stock / rate


def eaten_by_hand(theta, rate, stock, horizon=papers_horizon):
    nu = (1 + theta[7]) ** (-1 / theta[8])
    return stock * (1 - nu) / (1 - nu ** (horizon(stock, rate, theta[9]) + 1))


def utility_by_hand(theta, rate, stock, horizon=papers_horizon):
    if stock <= 0:
        return 0.0
    return eaten_by_hand(theta, rate, stock, horizon) ** -theta[8] * stock / (1 - theta[8])


def by_loop(kind, panel, theta, cap=20, horizon=papers_horizon, reservation=lambda row: 1.0):
    """Each household's log-likelihood, straight from the paper's formulas."""
    *intercepts, of_loyalty, of_feature, of_last, carryover = theta[:7]
    found = []
    for (household,), rows in panel.occasions.group_by("household", maintain_order=True):
        offers = panel.brands.filter(pl.col("household") == household).partition_by("occasion")
        rate, stock = rows["consumption_rate"][0], rows["mean_quantity"][0]
        loyalty, total, today = np.full(3, 1 / 3), 0.0, None
        eaten = partial(eaten_by_hand, theta, rate, horizon=horizon)
        utility = partial(utility_by_hand, theta, rate, horizon=horizon)
        for row, offer in zip(rows.iter_rows(named=True), offers, strict=True):
            for _ in range((row["date"] - today).days if today else 1):
                stock = max(stock - eaten(stock), 0.0) if kind == "van_oest" else stock
            today, price = row["date"], offer["price"].to_numpy()
            quality = intercepts + of_loyalty * loyalty + of_feature * offer["feature"].to_numpy()
            exp_mu = np.exp(quality + of_last * row["bought_last"]) / price
            exp_mu *= offer["available"].to_numpy()
            gains = [reservation(row)]
            if kind == "van_oest":
                gains = np.diff([utility(stock + q) for q in range(cap + 2)])
            probability = math.exp(-gains[0] * exp_mu.sum())
            if row["choice"]:
                j, q = panel.brand_names.index(row["choice"]), row["quantity"]
                probability = (1 - probability) * exp_mu[j] / exp_mu.sum()
                if kind == "van_oest":
                    stops, packs = np.exp(-gains * exp_mu[j]), min(int(q), cap)
                    probability *= (stops[packs] - stops[packs - 1]) / (stops[-1] - stops[0])
                else:
                    mean = theta[7] + theta[8] * row["trip_spend"] + theta[9] / exp_mu.sum()
                    if "expected_price" in offer.columns:
                        price = offer["price_paid"].fill_null(offer["expected_price"])
                    z = (price[j] * q - mean) / theta[10] + np.euler_gamma
                    probability *= math.exp(-z - math.exp(-z)) / theta[10]
                loyalty, stock = carryover * loyalty + (1 - carryover) * np.eye(3)[j], stock + q
            total += math.log(probability) * (row["sample"] == "estimation")
        found.append(total)
    return found


@pytest.mark.parametrize("kind", THETA)
@pytest.mark.parametrize(
    "edit", [lambda panel: panel, with_gaps, with_money], ids=["plain", "gaps", "money"]
)
def test_the_likelihood_equals_a_loop(kind, edit):
    panel = edit(random_panel(5, [4, 9, 20, 35, 3]))
    # Some trips share a day.
    panel = with_occasions(
        panel, date=pl.col("date").cast(pl.Int32).floordiv(4).mul(4).cast(pl.Date)
    )
    model, data = model_and_data(kind, panel)
    found = likelihoods(kernel_for(model, data), THETA[kind], 5)[0][:, 0]
    assert found == pytest.approx(by_loop(kind, panel, THETA[kind]), rel=1e-10)


class FixedHorizon(VanOest):
    """Households plan for exp(δ) weeks, whatever their stock."""

    def planning_horizon(self, theta, columns, stock):
        return 7 * jax.numpy.exp(theta["consumption.horizon"])


def test_a_replaced_planning_horizon_reaches_the_likelihood_demand_draws_and_tables():
    def horizon(stock, rate, delta):
        return 7 * math.exp(delta)

    panel, theta = random_panel(3, 10), THETA["van_oest"]
    parent, data = model_and_data("van_oest", panel, max_quantity=4)
    model, none = FixedHorizon(parent.spec, parent.layout), np.zeros((1, 0, 1))
    kernel = kernel_for(model, data)
    found = [kernel.log_likelihoods(s, np.array(theta), none) for s in range(len(kernel.shards))]
    expected = by_loop("van_oest", panel, theta, 4, horizon)
    assert kernel.in_order(found)[:, 0] == pytest.approx(expected, rel=1e-10)
    assert expected != pytest.approx(by_loop("van_oest", panel, theta, 4), rel=1e-3)
    assert conformance_problems(model, data, np.array(theta)) == []

    tables = model.tables(dict(zip(model.coefficient_names, theta, strict=True)), data)
    paths, curve = tables["stock_paths"], tables["reservation_price"]
    eaten = [eaten_by_hand(theta, None, stock, horizon) for stock in paths["stock"]]
    assert paths["consumption"].to_list() == pytest.approx(eaten)
    utility = partial(utility_by_hand, theta, None, horizon=horizon)
    prices = [utility(stock + 1) - utility(stock) for stock in curve["stock"]]
    assert curve["reservation_price"].to_list() == pytest.approx(prices)


class BasketSized(Chintagunta):
    """The reservation price rises with the size of the basket."""

    def reservation_price(self, theta, columns):
        return columns["trip_spend"] / 50


def test_a_replaced_reservation_price_reaches_chintaguntas_likelihood():
    panel, theta = random_panel(1, 14), THETA["chintagunta"]
    parent, data = model_and_data("chintagunta", panel)
    kernel = kernel_for(BasketSized(parent.spec, parent.layout), data)
    expected = by_loop("chintagunta", panel, theta, reservation=lambda row: row["trip_spend"] / 50)
    found = kernel.log_likelihoods(0, np.array(theta), np.zeros((1, 0, 1)))
    assert found[:, 0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("kind", THETA)
def test_the_tuned_kernel_equals_the_reference_engine(kind):
    several = {"period": "week", "several_brands": "split", "initial_weeks": 4}
    panels = worked_with(prepare=several)
    panels = {"bacon": with_money(with_gaps(panels["bacon"]))}
    model = model_for(spec_of(type=kind, category="bacon", utility=TERMS), panels)
    data = model.read(panels).scoring("estimation")
    assert data.columns["bacon"]["continues"].any()
    deviations = np.random.default_rng(0).normal(0, 0.5, (len(data.households), 2, 3))
    tuned, reference = (
        evaluated(kernel, np.array(THETA[kind]), deviations)
        for kernel in (
            kernel_for(model, data, [0, 2], 3),
            ReferenceKernel(model, data, [0, 2], 3),
        )
    )
    for ours, theirs in zip(tuned, reference, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9, equal_nan=False)


def test_gradients_after_a_year_without_a_purchase():
    idle = pl.col("occasion").is_between(5, 130)
    panel = with_occasions(
        random_panel(3, 140),
        choice=pl.when(~idle).then("choice"),
        quantity=~idle * pl.col("quantity"),
    )
    model, data = model_and_data("van_oest", panel)
    theta, kernel = np.array(THETA["van_oest"]), kernel_for(model, data)
    assert (
        model.tables(dict(zip(model.coefficient_names, theta, strict=True)), data)["stock_paths"][
            "stock"
        ].min()
        == 0
    )
    differences = [
        (likelihoods(kernel, theta + step, 3)[0] - likelihoods(kernel, theta - step, 3)[0]) / 2e-6
        for step in 1e-6 * np.eye(len(theta))
    ]
    for either in (kernel, ReferenceKernel(model, data, [], 1)):
        np.testing.assert_allclose(
            likelihoods(either, theta, 3)[1], np.hstack(differences), 1e-5, 1e-5
        )


def outcome_probabilities(model, data, theta, stock):
    """Of no purchase, and [brands, packs], with the occasion and the expected demand."""
    first = jax.tree.map(lambda column: jax.numpy.asarray(column[0]), data.columns)
    state = model.initial_state(model.named(theta), first) | {STOCK: stock}

    def probability(choice, quantity):
        occasion = {"soup": first["soup"] | {"choice": choice, "quantity": quantity}}
        return jax.numpy.exp(model.log_probability(model.named(theta), state, occasion))

    packs = np.arange(1.0, model.spec.max_quantity + 1)
    table = jax.jit(jax.vmap(jax.vmap(probability, (None, 0)), (0, None)))(np.arange(3), packs)
    return (
        float(jax.jit(probability)(-1, 0.0)),
        np.asarray(table),
        first["soup"],
        by_vector(model, model.demand)(theta, state, first),
    )


@given(st.sampled_from(["paper", "exact"]), st.sampled_from([0.0, 0.3, 40.0]), st.floats(-4, 3))
def test_the_outcomes_sum_to_one(rule, stock, shift):
    model, data = model_and_data("van_oest", random_panel(), quantity_rule=rule, max_quantity=6)
    theta = jax.numpy.array(THETA["van_oest"]).at[:3].add(shift)
    none, table, _, demand = outcome_probabilities(model, data, theta, stock)
    assert none + table.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(demand["soup"].probability, table.sum(axis=1))
    np.testing.assert_allclose(demand["soup"].quantity, table @ np.arange(1, 7))


def test_maximising_utility_agrees_with_the_exact_rule():
    model, data = model_and_data("van_oest", random_panel(), quantity_rule="exact", max_quantity=60)
    theta = jax.numpy.array([0.0, -0.5, -0.8, 0, 0, 0, 0.7, 0.3, 0.7, 0.2])
    none, table, columns, _ = outcome_probabilities(model, data, theta, 0.8)
    packs, count = np.arange(62), 60_000
    utility = np.array(
        [utility_by_hand(theta.tolist(), float(columns[RATE]), 0.8 + q) for q in packs]
    )
    quality = np.exp(np.asarray(theta[:3]) + np.random.default_rng(0).gumbel(size=(count, 3)))
    net = quality[..., None] * (utility - utility[0]) - np.outer(columns["price"], packs)  # 10
    # The paper takes the brand with the most utility for a dollar, then its best quantity.
    brand = (quality / np.asarray(columns["price"])).argmax(axis=1)
    best = net[np.arange(count), brand].argmax(axis=1)
    assert (best == 0).mean() == pytest.approx(none, abs=4 * math.sqrt(0.25 / count))
    within = (best > 0) & (best <= 60)
    seen = np.bincount(brand[within] * 60 + best[within] - 1, minlength=180).reshape(3, 60)
    expected = table / table.sum() * within.sum()
    assert (np.abs(seen - expected) < 4 * np.sqrt(expected) + 1).all()


@pytest.mark.parametrize(
    ("kind", "keys", "more"),
    [
        ("van_oest", {}, []),
        ("van_oest", {"random": {"utility.intercept[B01]": "normal"}, "draws": 32}, [0.7]),
        ("chintagunta", {"start": {"spend.scale": 1}}, []),
    ],
)
def test_known_parameters_are_recovered(kind, keys, more):
    spec, panels = spec_of(type=kind, utility=TERMS, **keys), {"soup": random_panel(300, 60)}
    names = model_for(spec, panels).heterogeneity.names
    fit, distances = recovered(spec, panels, dict(zip(names, THETA[kind] + more, strict=True)))
    assert fit.converged
    assert max(map(abs, distances.values())) < 3.5


def test_the_stock_path_balances_and_the_reservation_price_falls():
    problem = Problem(worked_spec("trips", "van_oest"), worked_panels("trips"))
    fit = problem.fit("m")
    assert (fit.tables["reservation_price"]["reservation_price"].diff().drop_nulls() < 0).all()
    carried = (
        (pl.col("stock") - pl.col("consumption") + pl.col("purchased")).shift().over("household")
    )
    assert fit.tables["stock_paths"].select((pl.col("stock") - carried).abs().max()).item() < 1e-12
    [curve] = problem.model.figures()
    assert {curve.x, curve.y} <= {*fit.tables[curve.table].columns}
    assert fit.tables["derived"]["estimate"][0] == pytest.approx(1.023 ** (-1 / 0.13))


def test_a_curvature_on_its_bound_leaves_the_discount_rate_without_an_error():
    spec = spec_of(
        type="van_oest",
        utility=TERMS,
        bounds={"consumption.curvature": [0.4, None]},
        fixed={"consumption.horizon": 0.2},
    )
    panels = {"soup": random_panel(100, 40)}
    names = model_for(spec, panels).coefficient_names
    fit, distances = recovered(spec, panels, dict(zip(names, THETA["van_oest"], strict=True)))
    assert {n for n, z in distances.items() if z == np.inf} == {
        "consumption.curvature",
        "consumption.discount_rate",
    }
    assert "sits on its bound" in fit.summary["warnings"][0]


def test_missing_spend_and_zero_prices_are_named():
    panel = random_panel()
    without = replace(
        panel, occasions=panel.occasions.with_columns(trip_spend=pl.lit(None, pl.Float64))
    )
    with pytest.raises(DataError, match="a `spend` column in trips"):
        model_and_data("chintagunta", without)
    free = with_brands(panel, price=pl.col("price") * (pl.col("occasion") != 5))
    with pytest.raises(DataError, match=r"'price' is zero or negative.*h0000, occasion 5"):
        model_and_data("van_oest", free)


def test_households_without_consumption_are_counted_under_a_logged_rate():
    panels = worked_with(prepare={"initial_weeks": 2, "inventory": {"window": "initial"}})
    rates = panels["bacon"].occasions.unique("household")["consumption_rate"]
    spec = spec_of(type="van_oest", category="bacon", utility=["log(consumption_rate)"])
    problem = Problem(spec, panels)
    figures, _ = problem.model.remarks(problem.data)
    assert figures["households_without_consumption"] == (rates == 0).sum() > 0


def test_a_model_of_quantity_refuses_each_unit():
    with pytest.raises(ConfigError, match="`each_unit` makes each a purchase"):
        Problem(worked_spec("trips", "van_oest"), worked_with(prepare={"each_unit": True}))
