"""How well a fit predicts, in sample and held out."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from scanpanel.analyse.evaluation.dynamics import dynamics_tables
from scanpanel.analyse.evaluation.groups import Grouping, groupings
from scanpanel.analyse.fitted import Fitted
from scanpanel.config.analyse import Evaluate
from scanpanel.estimate.integral.marginal import marginal_likelihood
from scanpanel.modelling.data.observations import NO_PURCHASE

CALIBRATION_BINS = 10
KEYS = ("by", "group", "sample")
COLUMNS = {
    "fit_measures": ("measure", "of", "value"),
    "prediction_realisation": ("category", "cut_off", "observed", "predicted", "share"),
    "calibration": ("of", "bin", "occasions", "predicted", "observed"),
}
Row = tuple[str, tuple[Any, ...]]
Scored = tuple[np.ndarray, float]
"""Each household's log-likelihood, and the simulation error of their sum."""


def evaluation_tables(fitted: Fitted, settings: Evaluate) -> dict[str, pl.DataFrame]:
    data, groups = fitted.data, groupings(fitted, settings.by)
    rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in COLUMNS}
    score = cache(partial(_score, fitted))  # A conditional holdout needs the estimation's again.
    for sample in ("estimation", "holdout"):
        scored = fitted.explained & data.in_sample(sample) & (data.weights > 0)
        if not scored.any():
            continue
        known = settings.conditional and sample == "holdout"
        demand, owner = fitted.probabilities(scored, known), data.household_of_row[scored]
        log_likelihoods, error = _log_likelihoods(fitted, score, sample, known, groups)
        for grouping in groups:
            for code in np.unique(grouping.of_household[owner]):
                inside, keys = (
                    grouping.of_household == code,
                    (grouping.column, grouping.labels[code], sample),
                )
                picked = inside[owner]
                counts = {
                    "households": len(np.unique(owner[picked])),
                    "occasions": picked.sum(),
                    "log_likelihood": log_likelihoods[inside].sum(),
                } | ({"simulation_error": error} if error and grouping.column == "all" else {})
                rows["fit_measures"] += [
                    (*keys, name, None, float(v)) for name, v in counts.items()
                ]
                for name, row in _measures(
                    fitted, settings, np.flatnonzero(scored)[picked], demand[picked]
                ):
                    rows[name].append((*keys, *row))
    tables = {
        name: pl.DataFrame(rows[name], [*KEYS, *columns], orient="row", infer_schema_length=None)
        for name, columns in COLUMNS.items()
        if rows[name]
    }
    return tables | dynamics_tables(fitted, groups, settings.histories)


def _score(fitted: Fitted, *samples: str) -> Scored:
    data, values = fitted.data.scoring(*samples), np.zeros(len(fitted.data.households))
    found = marginal_likelihood(fitted.model, data, fitted.seed, fitted.population)
    values[np.isin(fitted.data.households, data.households)] = found.by_household
    return values, found.error


def _log_likelihoods(
    fitted: Fitted, score: Callable[..., Scored], sample: str, known: bool, groups: list[Grouping]
) -> Scored:
    count, summary = len(fitted.data.households), fitted.fit.summary
    if sample == "estimation" and len(groups) == 1 and _has_own_data(fitted):
        return np.full(count, fitted.fit.log_likelihood / count), summary.get("simulation_error", 0)

    inside, outside = (
        fitted.data.sum_by_household(fitted.explained & fitted.data.in_sample(s)) > 0
        for s in ("estimation", sample)
    )
    varies = bool(fitted.population.random) or len(fitted.population.shares) > 1
    if not (known and varies and (inside & outside).any()):
        return score(sample)
    (both, error), (earlier, other) = score("estimation", sample), score("estimation")
    return (both - earlier) * outside, float(np.hypot(error, other))


def _has_own_data(fitted: Fitted) -> bool:
    data, summary = fitted.data.scoring("estimation"), fitted.fit.summary
    found = data.sample_hash(), data.column_hashes(fitted.model.columns_used)
    return found == (summary["sample_hash"], summary["column_hashes"])


def _measures(
    fitted: Fitted, settings: Evaluate, scored: np.ndarray, demand: np.ndarray
) -> Iterator[Row]:
    """Each category and brand is judged on those of the `scored` rows that have it on the shelf."""
    data, margins = fitted.data, fitted.model.explains
    for category in fitted.model.layout:
        columns, stocked = data.columns[category], fitted.decisions[category]
        if not (kept := stocked[scored]).any():
            continue
        rows, weights = scored[kept], data.weights[scored[kept]]
        probability, packs = np.moveaxis(demand[kept][..., fitted.of_category(category)], 1, 0)
        choice, buys = columns["choice"][rows], probability.sum(axis=1)
        bought = choice != NO_PURCHASE
        if "incidence" in margins:
            estimated = stocked & data.in_sample("estimation")
            if not estimated.any():  # The category reaches the shelf only in the holdout.
                estimated = stocked
            rate = np.average(columns["choice"] != NO_PURCHASE, weights=estimated * data.weights)
            cut_off = float(rate) if settings.cut_off is None else settings.cut_off
            yield (
                "fit_measures",
                ("mad_incidence", category, np.average(abs(bought - buys), weights=weights)),
            )
            cells = np.bincount(2 * bought + (buys > cut_off), weights, 4) / weights.sum()
            for cell, share in enumerate(cells):
                yield (
                    "prediction_realisation",
                    (category, cut_off, *(("no", "yes")[k] for k in divmod(cell, 2)), share),
                )
            yield from _calibration(category, buys, bought, weights)
        if not bought.any():
            continue
        own, good = weights[bought], choice[bought] * fitted.has_brands
        if fitted.has_brands:
            shares = probability[bought] / buys[bought, None]
            yield (
                "fit_measures",
                ("hit_rate", category, np.average(shares.argmax(axis=1) == good, weights=own)),
            )
            for j, brand in enumerate(fitted.model.layout[category].brands):
                if not (offered := columns["available"][rows[bought], j]).any():
                    continue
                share, is_chosen = shares[offered, j], good[offered] == j
                deviation = np.average(abs(is_chosen - share), weights=own[offered])
                yield "fit_measures", ("mad_brand", brand, deviation)
                yield from _calibration(brand, share, is_chosen, own[offered])
        if "quantity" in margins:
            errors = (
                columns["quantity"][rows][bought] - packs[bought, good] / probability[bought, good]
            )
            yield (
                "fit_measures",
                ("quantity_rmse", category, np.sqrt(np.average(errors**2, weights=own))),
            )


def _calibration(
    name: str, predicted: np.ndarray, happened: np.ndarray, weights: np.ndarray
) -> Iterator[Row]:
    cuts = np.unique(
        np.quantile(predicted.round(10), np.arange(1, CALIBRATION_BINS) / CALIBRATION_BINS)
    )
    bins = np.searchsorted(cuts, predicted.round(10))
    for number in np.unique(bins):
        inside = bins == number
        means = (np.average(v[inside], weights=weights[inside]) for v in (predicted, happened))
        yield "calibration", (name, int(number) + 1, int(inside.sum()), *means)
