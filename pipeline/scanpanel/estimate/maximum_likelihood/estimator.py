"""A whole fit by maximum likelihood: checks, search, errors, verdict and tables."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from scanpanel.config.models.base import Errors
from scanpanel.estimate.constraints import Constraints
from scanpanel.estimate.integral.integrand import FRESH_DRAWS, Integrand
from scanpanel.estimate.integral.shards import ShardRunner
from scanpanel.estimate.maximum_likelihood import verdict
from scanpanel.estimate.maximum_likelihood.clusters import LEAST_CLUSTERS
from scanpanel.estimate.maximum_likelihood.fit_tables import fit_tables, optima_table
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.estimate.maximum_likelihood.search import Optimum, search
from scanpanel.estimate.maximum_likelihood.uncertainty import Uncertainty
from scanpanel.estimate.maximum_likelihood.week_scores import week_scores
from scanpanel.estimate.result import ON_BOUND, Fit, household_table
from scanpanel.estimate.summary import estimation_sample, stored_description, summarise
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.seeds import generator


def check_estimable(model: LikelihoodModel, data: Observations) -> Observations:
    """The estimation sample, once it is known that the model can be fitted to it."""
    heterogeneity, fixed = model.heterogeneity, Constraints.of(model).fixed
    sample = estimation_sample(model, data)
    free = {
        name
        for name in model.coefficient_names
        if any(prefix + name not in fixed for prefix in heterogeneity.prefixes)
    }
    if free:
        model.check(sample, free)
    return sample


def fit_by_likelihood(
    name: str,
    model: LikelihoodModel,
    data: Observations,
    seed: int,
    previous: Mapping[str, float] | None = None,
    errors: Errors = "hessian",
) -> Fit:
    """The fit, with the best number of classes. `previous` holds values to start from."""
    sample = check_estimable(model, data)
    runner = ShardRunner(Integrand(model, sample, seed))
    counts = model.spec.class_counts
    fits = []
    for count in counts:
        variant = model.with_keys(classes=count)
        task = name if len(counts) == 1 else f"{name}, {count} classes"
        likelihood = Likelihood.of(variant, runner, Constraints.of(variant))
        names = variant.heterogeneity.names
        known = {key: value for key, value in (previous or {}).items() if key in names}
        optimum = search(task, likelihood, known)
        fits.append(_fit(name, optimum, data, errors, is_warm_start=bool(known)))
    return fits[0] if len(fits) == 1 else _best_count(counts, fits)


def _fit(
    name: str, optimum: Optimum, everyone: Observations, errors: Errors, is_warm_start: bool
) -> Fit:
    """The fit with one number of classes, from the optimum that its search found."""
    likelihood = optimum.likelihood
    model, seed = likelihood.model, likelihood.integrand.seed
    contributions, uncertainty = likelihood.contributions(optimum.x), Uncertainty(optimum, errors)
    problems = verdict.problems(optimum, contributions)
    figures, warnings = model.remarks(everyone)
    tables = {"optima": optima_table(optimum)} if len(optimum.runs) > 1 else {}
    warnings = warnings + verdict.cautions(optimum)
    posterior, normals = pl.DataFrame(), np.zeros((len(likelihood.data.households), 0, 1))
    if not problems and model.heterogeneity.random:
        fresh = likelihood.contributions(optimum.x, FRESH_DRAWS)
        is_known = np.isfinite(fresh.log_likelihoods)  # The others count as new households.
        posterior = household_table(likelihood.data.households, fresh.posterior_draws)
        posterior = posterior.filter(is_known)
        normals = np.where(is_known[:, None, None], fresh.posterior_draws, 0.0)
        simulation, doubts = verdict.simulation_check(uncertainty, contributions, fresh)
        figures, warnings = figures | simulation, warnings + doubts
    if not problems:
        has_weeks = errors == "clustered" and likelihood.data.week_count >= LEAST_CLUSTERS
        if has_weeks and len(likelihood.coordinates):
            uncertainty = replace(uncertainty, weeks=week_scores(likelihood, optimum.x, normals))
        tables |= fit_tables(uncertainty, contributions, everyone)
        warnings += verdict.error_cautions(uncertainty)
        if errors != "hessian":
            figures["clusters"] = uncertainty.clustered.clusters
    summary = summarise(
        model,
        likelihood.data,
        log_likelihood=optimum.evaluation.value * likelihood.unit_weight,
        parameters=len(likelihood.coordinates),
        seed=seed,
        problems=problems,
        warnings=warnings,
    )
    summary |= {
        "engine": likelihood.integrand.kernel.engine,
        "errors": errors,
        "classes": model.heterogeneity.classes,
        "iterations": optimum.iterations,
        "warm_start": is_warm_start,
        **figures,
    }
    draws = uncertainty.parameter_draws(generator(seed, "parameter draws"))
    estimates = _without_followers_errors(model, uncertainty.estimates())
    return Fit(name, *stored_description(model), estimates, summary, draws, tables, posterior)


def _without_followers_errors(model: LikelihoodModel, estimates: pl.DataFrame) -> pl.DataFrame:
    """The estimates, without errors for the parameters that another's bound decides."""
    on_bound = estimates.filter(pl.col("note") == ON_BOUND)["parameter"]
    followers = [name for leader in on_bound for name in verdict.followers(model, leader)]
    follows = pl.col("parameter").is_in(followers) & pl.col("std_error").is_not_null()
    return estimates.with_columns(
        pl.when(~follows).then(pl.col("^.*std_error$", "lower", "upper")),
        note=pl.when(follows).then(pl.lit("set by another's bound")).otherwise("note"),
    )


def _best_count(counts: list[int], fits: list[Fit]) -> Fit:
    """The converged fit with the least BIC, with tables that compare it with the others."""
    best = min(fits, key=lambda fit: (not fit.converged, fit.summary["bic"] or 0.0))
    shown = ("classes", "log_likelihood", "parameters", "aic", "bic", "converged")
    comparison = pl.DataFrame(
        {key: fit.summary[key] for key in shown} | {"chosen": fit is best} for fit in fits
    )
    estimates = pl.concat(
        fit.estimates.select(pl.lit(count).alias("classes"), pl.all())
        for count, fit in zip(counts, fits, strict=True)
    )
    failures = [
        f"the fit with {count} classes failed, and was not considered: {problem}"
        for count, fit in zip(counts, fits, strict=True)
        for problem in fit.summary["problems"]
        if fit is not best
    ]
    return replace(
        best,
        summary=best.summary | {"warnings": best.summary["warnings"] + failures},
        tables=best.tables | {"class_counts": comparison, "estimates_by_class_count": estimates},
    )
