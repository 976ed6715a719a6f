"""What every family does about brands, pack sizes and categories that are not on the shelf."""

import jax
import numpy as np
import polars as pl
import pytest

from scanpanel.engines.choose import sampler_for
from scanpanel.errors import EstimationError
from scanpanel.estimate.fit import Problem
from scanpanel.modelling.basket.packs import QuantityLevels
from scanpanel.models.registry import model_for
from tests.models.families import FAMILIES, patchy, spec_for
from tests.panels import (
    random_panel,
    recovered,
    shelf_of,
    with_brands,
    with_occasions,
    with_other_fillers,
    with_shelf,
)
from tests.studies import spec_of, worked_with


@pytest.mark.parametrize("kind", FAMILIES)
def test_what_is_absent_is_never_bought_and_its_price_changes_nothing(kind):
    panels = patchy()
    model = model_for(spec_for(kind), panels)
    theta = np.random.default_rng(0).uniform(0.1, 0.4, len(model.coefficients))

    @jax.jit
    @jax.vmap
    def answers(occasion, noise):
        named = model.named(theta)
        state = model.initial_state(named, occasion)
        return model.demand(named, state, occasion), model.draw(named, state, occasion, noise)

    others = {c: with_other_fillers(panel) for c, panel in panels.items()}
    data, refilled = model.read(panels), model_for(spec_for(kind), others).read(others)
    noise = np.random.default_rng(1).random((len(data), model.noise_size))
    (demand, drawn), (same_demand, _) = (answers(own.columns, noise) for own in (data, refilled))
    for category in model.layout:
        shelf, choice = shelf_of(panels[category]), np.asarray(drawn[category].choice)
        goods = shelf if "brand" in model.explains else shelf.any(axis=1, keepdims=True)
        for values in demand[category]:
            np.testing.assert_array_equal(values > 0, goods)
            assert (values[~goods] == 0).all()
        np.testing.assert_array_equal(demand[category], same_demand[category])
        assert (choice >= 0).any() and goods[choice >= 0, choice[choice >= 0]].all()
    stocked = np.any([shelf_of(panels[c]).any(axis=1) for c in model.layout], axis=0)
    assert not stocked.all() and not data.counted[~stocked].any()
    if "incidence" in model.explains:
        assert data.counted[stocked].all()


@pytest.mark.parametrize("kind", ["chintagunta", "incidence_brand_probit", "multivariate_probit"])
def test_a_search_or_a_chain_sees_nothing_of_an_absent_price(kind):
    def seen(panels):
        problem = Problem(spec_for(kind), panels)
        problem.check()
        sample = problem.data.scoring("estimation")
        model = problem.model
        return (
            model.starting_point(sample)
            if kind == "chintagunta"
            else sampler_for(model, sample).data
        )

    panels = patchy(8)
    others = {c: with_other_fillers(panel) for c, panel in panels.items()}
    np.testing.assert_equal(jax.tree.leaves(seen(panels)), jax.tree.leaves(seen(others)))


def test_a_logit_equals_a_loop_and_counts_the_empty_shelves():
    panel = patchy()["a"]
    fixed = {"utility.intercept": 0.3, "utility.price": -1.0, "utility.feature": 0.5}
    fit = Problem(spec_for("mnl", no_purchase=[], fixed=fixed), {"a": panel}).fit("m")
    expected, empty = 0.0, 0
    for row in panel.occasions.filter(sample="estimation").iter_rows(named=True):
        offers = panel.brands.filter(
            "available", household=row["household"], occasion=row["occasion"]
        )
        exp_utility = {None: 1.0} | {
            offer["brand"]: np.exp(0.3 - offer["price"] + 0.5 * offer["feature"])
            for offer in offers.iter_rows(named=True)
        }
        expected += np.log(exp_utility[row["choice"]] / sum(exp_utility.values()))
        empty += offers.is_empty()
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-12)
    assert fit.summary["occasions_without_brands"] == {"a": empty}
    assert fit.summary["occasions"] == 40 - empty < 40


@pytest.mark.parametrize(
    ("kind", "keys"), [("mnl", {"no_purchase": []}), ("bivariate_logit", {"quantity_levels": 1})]
)
def test_known_parameters_are_recovered(kind, keys):
    panels, spec = patchy(100, 60), spec_for(kind, **keys)
    truth = {
        name: -0.8 if "price" in name else 0.5 for name in model_for(spec, panels).coefficient_names
    }
    fit, distances = recovered(spec, panels, truth)
    assert fit.converged and max(map(abs, distances.values())) < 3.5


def test_an_absent_brands_term_of_incidence_is_its_usual_price():
    panel = random_panel(category="a")
    shelf = np.ones((panel.occasions.height, 3), bool)
    shelf[::3, 1] = False
    spec = spec_for("incidence_brand_probit", incidence=["intercept", "price", "available"])
    model = model_for(spec, {"a": with_shelf(panel, shelf)})
    assert model.incidence_terms.names[-2:] == ["incidence.price[B02]", "incidence.available[B01]"]
    price = panel.brands.filter(brand="B01")["price"].to_numpy()
    usual = price[shelf[:, 1] & (panel.occasions["sample"] == "estimation").to_numpy()].mean()

    dearer = {"a": with_brands(with_shelf(panel, shelf), pl.col("price") * 2)}
    design = model.incidence_terms.matrix(model.read(dearer).columns["a"])
    assert design[:, 2] == pytest.approx(np.where(shelf[:, 1], 2 * price, usual))
    assert (design[:, -1] == shelf[:, 1]).all()

    without_usual = {"a": model.layout["a"].model_copy(update={"usual": {}})}
    held = type(model)(spec, without_usual).read(dearer).columns["a"]["price"][::3, 1]
    assert held == pytest.approx(2 * usual)


@pytest.mark.parametrize("kind", ["mnl", "van_oest", "incidence_brand_probit"])
def test_a_brand_that_is_never_on_the_shelf_is_named(kind):
    panel = random_panel(category="a")
    panel = with_shelf(panel, np.tile([True, True, False], (panel.occasions.height, 1)))
    with pytest.raises(EstimationError, match="has B02 on the shelf"):
        Problem(spec_for(kind), {"a": panel}).check()


def test_a_level_is_made_of_the_sizes_on_the_shelf():
    levels = QuantityLevels.of(2, {"12": 1.0, "24": 2.0})
    columns = {
        "quantity": np.zeros(3),
        "category_price_12": np.array([3.0, 3.0, 3.0]),
        "category_price_24": np.array([2.0, 2.0, 2.0]),
        "available_12": np.array([True, True, False]),
        "available_24": np.array([True, False, False]),
    }
    assert levels.columns_at(2, columns)["category_price"].tolist() == [2.0, 3.0, 2.0]


def test_a_size_that_no_available_brand_sells_has_its_usual_price():
    eggs = {"reference_size": 12, "pack_sizes": [12, 18]}
    panels = worked_with(categories={"bacon": {"reference_size": 16}, "eggs": eggs})
    occasions = panels["eggs"].occasions
    has_dale = (occasions["occasion"] % 2 == 0).to_numpy()  # Elm has no 18.
    panel = with_shelf(panels["eggs"], np.column_stack([has_dale, np.ones_like(has_dale)]))
    panels["eggs"] = with_occasions(panel, pl.when(pl.Series(has_dale)).then("category_price_18"))
    spec = spec_of(type="bivariate_logit", categories=["bacon", "eggs"], terms=["price"])
    columns = Problem(spec, panels).data.columns["eggs"]
    usual = occasions.filter(has_dale, sample="estimation")["category_price_18"].mean()
    assert (columns["available_18"] == has_dale).all() and columns["available_12"].all()
    assert columns["category_price_18"][~has_dale] == pytest.approx(usual)
