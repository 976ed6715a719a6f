"""Small in-memory panels for the model tests, and outcomes drawn from a model."""

from dataclasses import replace

import jax
import numpy as np
import polars as pl

from scanpanel.estimate.maximum_likelihood.estimator import fit_by_likelihood
from scanpanel.models.registry import model_for
from scanpanel.prepare.panel import Panel
from scanpanel.simulation.walk import simulate_observations


def random_panel(households=20, occasions=12, brands=3, seed=0, category="soup", initial=2):
    """Random covariates and outcomes; `occasions` may give each household's own number."""
    rng = np.random.default_rng(seed)
    lengths = np.broadcast_to(occasions, households)
    names = tuple(f"B{j:02}" for j in range(brands))
    labels = [f"h{h:04}" for h in range(households)]
    n, number = lengths.sum(), np.concatenate([np.arange(1, k + 1) for k in lengths])
    bought = rng.random(n) < 0.4
    price = rng.uniform(0.6, 1.6, (n, brands))
    feature = 1.0 * (rng.random((n, brands)) < 0.15)
    rows = pl.DataFrame(
        {
            "household": np.repeat(labels, lengths),
            "occasion": number,
            "visit": number.astype(str),
            "date": pl.Series(19_723 + 3 * number, dtype=pl.Int32).cast(pl.Date),
            "sample": np.where(number <= initial, "initial", "estimation"),
            "choice": pl.Series(rng.choice(names, n)).set(pl.Series(~bought), None),
            "quantity": bought * rng.integers(1, 4, n).astype(float),
            "elapsed_days": 3 * (number > 1),
            "purchase_gap": rng.integers(1, 6, n).astype(float),
            "initial_gap": np.repeat(rng.integers(1, 6, households), lengths).astype(float),
            "inventory": rng.uniform(0, 2, n),
            "consumption_rate": np.repeat(rng.uniform(0.08, 0.3, households), lengths),
            "bought_last": np.append(False, bought[:-1]) & (number > 1),
            "trip_spend": rng.uniform(10, 90, n),
            "any_feature": feature.max(axis=1),
            "category_price": price[:, 0],
            "category_feature": feature[:, 0],
        }
    ).with_columns(weight=1.0, counted=True, continues=False, inventory_mean=0.0, mean_quantity=1.5)
    by_brand = rows.select("household", "occasion")[np.repeat(np.arange(n), brands)].with_columns(
        brand=pl.Series(np.tile(names, n)),
        price=price.ravel(),
        feature=feature.ravel(),
        available=True,
    )
    people = pl.DataFrame({"household": labels, "members": rng.integers(1, 6, households)})
    return Panel(category, names, rows, by_brand, people)


def with_occasions(panel, *expressions, **named):
    return replace(panel, occasions=panel.occasions.with_columns(*expressions, **named))


def with_brands(panel, *expressions, **named):
    return replace(panel, brands=panel.brands.with_columns(*expressions, **named))


def with_shelf(panel, available):
    """The panel with this [occasions, brands] availability, and no purchase of what is absent."""
    available = np.array(available, bool)
    flags = panel.brands["feature"].to_numpy().reshape(available.shape) * available
    choice = panel.occasions["choice"].cast(pl.Enum(panel.brand_names)).to_physical().fill_null(0)
    is_kept = pl.Series(available[np.arange(len(available)), choice])
    panel = with_brands(panel, available=available.ravel(), feature=flags.ravel())
    return with_occasions(
        panel,
        choice=pl.when(is_kept).then("choice"),
        quantity=pl.col("quantity") * is_kept,
        any_feature=flags.max(axis=1),
        category_feature=pl.col("category_feature") * available.any(axis=1),
    )


def with_gaps(panel):
    """Any brand is missing on 3 occasions in 10, and all of them on a further 15%."""
    rng = np.random.default_rng(list(panel.category.encode()))
    shape = (panel.occasions.height, len(panel.brand_names))
    return with_shelf(panel, (rng.random(shape) > 0.3) & (rng.random((shape[0], 1)) > 0.15))


def shelf_of(panel):
    return panel.brands["available"].to_numpy().reshape(panel.occasions.height, -1)


def with_other_fillers(panel):
    """The same panel, but for the prices of the brands and the category where they are absent."""
    stocked = pl.Series(shelf_of(panel).any(axis=1))
    panel = with_brands(panel, pl.when("available").then("price").otherwise(40.0))
    return with_occasions(panel, pl.when(stocked).then("category_price").otherwise(70.0))


def with_money(panel):
    """An expected price of 1.25 times `price`. Purchases on even occasions paid 1.1 times it."""
    choice = panel.occasions["choice"].gather(
        np.arange(panel.brands.height) // len(panel.brand_names)
    )
    is_known = (pl.col("brand") == choice) & (pl.col("occasion") % 2 == 0)
    return with_brands(
        panel,
        expected_price=1.25 * pl.col("price"),
        price_paid=pl.when(is_known).then(1.1 * pl.col("price")),
        price_sd=pl.lit(None, pl.Float64),
    )


def drawn_from(model, data, truth, seed=1):
    """The data with outcomes drawn, after the initial weeks, at the true parameters."""
    population = model.heterogeneity.population(truth)
    theta = population.sample(len(data.households), np.random.default_rng(seed))
    live = data.explained
    return simulate_observations(model, data, theta, seed, live)


def recovered(spec, panels, truth, seed=1):
    """A fit to outcomes drawn at `truth`, and each estimate's distance in standard errors."""
    model = model_for(spec, panels)
    data = drawn_from(model, model.read(panels), truth, seed)
    fit = fit_by_likelihood("m", model, data, 0)
    rows = fit.estimates.filter(~pl.col("fixed")).select("parameter", "estimate", "std_error")
    return fit, {n: (v - truth[n]) / error if error else np.inf for n, v, error in rows.iter_rows()}


def evaluated(kernel, theta, deviations):
    """A kernel's results for every household, in order."""
    log_weights = deviations.sum(axis=1) / 7
    parts = [
        kernel.evaluate(s, theta, deviations[own], log_weights[own])
        for s, own in enumerate(kernel.shards)
    ]
    order = np.argsort(np.concatenate(kernel.shards))
    return [np.concatenate(field)[order] for field in zip(*parts, strict=True)]


def by_vector(model, method):
    """One of a model's methods, compiled, that takes `theta` as a vector."""
    return jax.jit(lambda vector, *others: method(model.named(vector), *others))
