"""The tables that come with a maximum-likelihood fit, beside its estimates."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import polars as pl

from scanpanel.estimate.integral.contributions import Contributions
from scanpanel.estimate.maximum_likelihood.search import Optimum
from scanpanel.estimate.maximum_likelihood.uncertainty import Uncertainty
from scanpanel.estimate.result import household_table
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.distributions import HALF_WIDTHS, log_sd
from scanpanel.modelling.interface import LikelihoodModel

Values = Mapping[str, float]


def fit_tables(
    uncertainty: Uncertainty, contributions: Contributions, everyone: Observations
) -> dict[str, pl.DataFrame]:
    """The tables that have any rows, by name. `everyone` holds the rows of all the samples."""
    likelihood = uncertainty.optimum.likelihood
    model, values = likelihood.model, likelihood.coordinates.values(uncertainty.optimum.x)

    def derived(values: Values) -> Values:
        shapes, _ = _shapes(model, values)
        return _in_each_class(model, model.derived, values) | shapes

    _, spreads = _shapes(model, values)
    is_spread = pl.col("parameter").is_in(spreads)
    lower = pl.when(is_spread).then(pl.col("lower").clip(0)).otherwise("lower")
    tables = {"derived": uncertainty.of(derived).with_columns(lower)}
    if in_money := model.willingness_to_pay(likelihood.data):
        tables["willingness_to_pay"] = uncertainty.of(lambda v: _in_each_class(model, in_money, v))
    if model.heterogeneity.classes > 1:
        tables["market_estimates"] = uncertainty.of(lambda values: _market(model, values))
    tables |= _household_tables(model, values, likelihood.data.households, contributions)
    tables |= _model_tables(model, values, everyone)
    return {name: table for name, table in tables.items() if table.height}


def optima_table(optimum: Optimum) -> pl.DataFrame:
    """A row for each start, with the log-likelihood and the parameters at which it ended."""
    likelihood = optimum.likelihood
    rows = [
        {
            "start": number,
            "log_likelihood": run.value * likelihood.unit_weight,
            "converged": run.converged,
            "iterations": run.iterations,
            **likelihood.coordinates.values(run.x),
        }
        for number, run in enumerate(optimum.runs, 1)
    ]
    return pl.DataFrame(rows)


def _class_coefficients(model: LikelihoodModel, values: Values) -> dict[str, dict[str, float]]:
    """Each class's coefficients under their plain names, by the class's prefix."""
    return {
        prefix: {name: values[prefix + name] for name in model.coefficient_names}
        for prefix in model.heterogeneity.prefixes
    }


def _in_each_class(
    model: LikelihoodModel, function: Callable[[Values], Values], values: Values
) -> dict[str, float]:
    """A function's values at each class's coefficients, under that class's prefix."""
    return {
        prefix + name: value
        for prefix, theta in _class_coefficients(model, values).items()
        for name, value in function(theta).items()
    }


def _shapes(model: LikelihoodModel, values: Values) -> tuple[dict[str, float], list[str]]:
    """The parameters in which other programs report a distribution that is not normal.

    It also returns the names of those that are spreads, and so can't be negative.
    """
    heterogeneity = model.heterogeneity
    shapes, spreads = {}, []
    for (name, kind), sd_name in zip(
        heterogeneity.random.items(), heterogeneity.sd_names, strict=True
    ):
        mean, sd = values[name], values[sd_name]
        if kind in HALF_WIDTHS:
            shapes[f"half_width.{name}"] = HALF_WIDTHS[kind] * sd
            spreads.append(f"half_width.{name}")
        elif kind != "normal":
            shapes[f"log_mean.{name}"] = np.log(abs(mean)) - log_sd(mean, sd) ** 2 / 2
            shapes[f"log_sd.{name}"] = log_sd(mean, sd)
            spreads.append(f"log_sd.{name}")
    return shapes, spreads


def _market(model: LikelihoodModel, values: Values) -> dict[str, float]:
    """Each coefficient's mean over the classes, Σ_s π_s θ_s."""
    classes = list(zip(model.heterogeneity.share_names, model.heterogeneity.prefixes, strict=True))
    return {
        name: sum(values[share] * values[prefix + name] for share, prefix in classes)
        for name in model.coefficient_names
    }


def _household_tables(
    model: LikelihoodModel, values: Values, labels: list[str], contributions: Contributions
) -> dict[str, pl.DataFrame]:
    """Each household's posterior mean coefficients, and its probability of being in each class."""
    table, posterior = partial(household_table, labels), contributions.posterior_means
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


def _model_tables(
    model: LikelihoodModel, values: Values, data: Observations
) -> dict[str, pl.DataFrame]:
    """The tables that the model adds. With classes, each has a block of rows for each class."""
    by_class = [model.tables(theta, data) for theta in _class_coefficients(model, values).values()]
    if len(by_class) == 1:
        return by_class[0]
    return {
        name: pl.concat(
            tables[name].select(pl.lit(number).alias("class"), pl.all())
            for number, tables in enumerate(by_class, 1)
        )
        for name in by_class[0]
    }
