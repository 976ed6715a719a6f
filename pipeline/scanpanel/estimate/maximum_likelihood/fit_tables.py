"""The tables that come with a maximum-likelihood fit, beside its estimates."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import polars as pl

from scanpanel.estimate.maximum_likelihood.likelihood import Households, Likelihood
from scanpanel.estimate.maximum_likelihood.search import Optimum
from scanpanel.estimate.maximum_likelihood.uncertainty import Uncertainty
from scanpanel.estimate.result import household_table
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.distributions import HALF_WIDTHS, log_sd
from scanpanel.modelling.interface import LikelihoodModel

Values = Mapping[str, float]


def fit_tables(
    likelihood: Likelihood, uncertainty: Uncertainty, households: Households, everyone: Observations
) -> dict[str, pl.DataFrame]:
    model, values = likelihood.model, likelihood.coordinates.values(uncertainty.optimum.x)

    def derived(values: Values) -> Values:
        return _in_each_class(model, model.derived, values) | _shapes(model, values)

    is_spread = pl.col("parameter").str.contains(r"^(log_sd|half_width)\.")
    lower = pl.when(is_spread).then(pl.col("lower").clip(0)).otherwise("lower")
    tables = {"derived": uncertainty.of(derived).with_columns(lower)}
    if worth := model.willingness_to_pay(likelihood.data):
        tables["willingness_to_pay"] = uncertainty.of(lambda v: _in_each_class(model, worth, v))
    if model.heterogeneity.classes > 1:
        tables["market_estimates"] = uncertainty.of(lambda values: _market(model, values))
    tables |= _household_tables(model, values, likelihood.data.households, households.posterior)
    tables |= _family_tables(model, values, everyone)
    return {name: table for name, table in tables.items() if table.height}


def optima_table(likelihood: Likelihood, optimum: Optimum) -> pl.DataFrame:
    """Where each start ended."""
    rows = [
        {
            "start": number,
            "log_likelihood": climb.value * likelihood.unit_weight,
            "converged": climb.converged,
            "iterations": climb.iterations,
            **likelihood.coordinates.values(climb.x),
        }
        for number, climb in enumerate(optimum.climbs, 1)
    ]
    return pl.DataFrame(rows)


def _by_class(model: LikelihoodModel, values: Values) -> dict[str, dict[str, float]]:
    """Each class's prefix, and its coefficients."""
    return {
        prefix: {name: values[prefix + name] for name in model.coefficient_names}
        for prefix in model.heterogeneity.prefixes
    }


def _in_each_class(
    model: LikelihoodModel, function: Callable[[Values], Values], values: Values
) -> dict[str, float]:
    return {
        prefix + name: value
        for prefix, theta in _by_class(model, values).items()
        for name, value in function(theta).items()
    }


def _shapes(model: LikelihoodModel, values: Values) -> dict[str, float]:
    """The parameters in which other programs report a distribution that is not normal."""
    shapes = {}
    for name, kind in model.heterogeneity.random.items():
        mean, sd = values[name], values[f"sd.{name}"]
        if kind in HALF_WIDTHS:
            shapes[f"half_width.{name}"] = HALF_WIDTHS[kind] * sd
        elif kind != "normal":
            shapes[f"log_mean.{name}"] = np.log(abs(mean)) - log_sd(mean, sd) ** 2 / 2
            shapes[f"log_sd.{name}"] = log_sd(mean, sd)
    return shapes


def _market(model: LikelihoodModel, values: Values) -> dict[str, float]:
    prefixes = model.heterogeneity.prefixes
    return {
        name: sum(values[f"{prefix}share"] * values[prefix + name] for prefix in prefixes)
        for name in model.coefficient_names
    }


def _household_tables(
    model: LikelihoodModel, values: Values, labels: list[str], posterior: np.ndarray
) -> dict[str, pl.DataFrame]:
    table = partial(household_table, labels)
    population, heterogeneity = model.heterogeneity.population(values), model.heterogeneity
    if heterogeneity.random:
        means = population.means[0, list(population.random)] + posterior
        return {"household_means": table(means, list(heterogeneity.random))}
    if heterogeneity.classes == 1:
        return {}
    return {
        "household_means": table(posterior @ population.means, model.coefficient_names),
        "class_probabilities": table(posterior, [p.rstrip(".") for p in heterogeneity.prefixes]),
    }


def _family_tables(
    model: LikelihoodModel, values: Values, data: Observations
) -> dict[str, pl.DataFrame]:
    by_class = [model.tables(theta, data) for theta in _by_class(model, values).values()]
    if len(by_class) == 1:
        return by_class[0]
    return {
        name: pl.concat(
            tables[name].select(pl.lit(number).alias("class"), pl.all())
            for number, tables in enumerate(by_class, 1)
        )
        for name in by_class[0]
    }
