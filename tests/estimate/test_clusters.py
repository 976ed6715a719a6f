"""Errors that are clustered by household and by week, and the intervals that follow them."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats

from scanpanel.analyse.elasticities import elasticity_tables
from scanpanel.analyse.fitted import Fitted
from scanpanel.config.analyse import Elasticities
from scanpanel.estimate.fit import Problem
from scanpanel.estimate.integral.integrand import FRESH_DRAWS
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.estimate.maximum_likelihood.week_scores import _centred, week_scores
from tests.panels import random_panel, with_occasions
from tests.studies import spec_of, worked_panels, worked_spec

LOGIT = spec_of(type="mnl", utility=["intercept", "price"], no_purchase=[])
SOUP = random_panel(households=40, occasions=32)
"""It has a trip every three days, so 14 weeks after the initial occasions."""


def fit_of(panel, spec=LOGIT, errors="clustered"):
    return Problem(spec, {"soup": panel}).fit("m", errors=errors)


def test_a_logits_errors_are_the_jackknifed_two_way_sandwich():
    fit, data = fit_of(SOUP), Problem(LOGIT, {"soup": SOUP}).data
    beta, columns = fit.estimates["estimate"].to_numpy(), data.columns["soup"]
    information, by_cell = 0, {}
    for row in np.flatnonzero(data.explained):
        x = np.vstack([np.column_stack([np.eye(3), columns["price"][row]]), np.zeros(4)])
        p = np.exp(x @ beta) / np.exp(x @ beta).sum()
        information += (x - p @ x).T * p @ (x - p @ x)
        cell = data.keys["household"][int(row)], data.keys["date"][int(row)].isocalendar().week
        by_cell[cell] = by_cell.get(cell, 0) + x[columns["choice"][row]] - p @ x
    households, weeks = ({cell[k] for cell in by_cell} for k in (0, 1))
    of_cells = sum(np.outer(s, s) for s in by_cell.values())
    middle = -of_cells
    for household in households:
        score = sum(s for cell, s in by_cell.items() if cell[0] == household)
        middle += np.outer(score, score)
    for week in weeks:
        scores = np.array([s for cell, s in by_cell.items() if cell[1] == week])
        score = of_cells @ np.linalg.solve(of_cells - scores.T @ scores, scores.sum(axis=0))
        middle += np.outer(score, score) * (1 - 1 / len(weeks))
    bread = np.linalg.inv(information)
    expected = np.sqrt(np.diag(bread @ middle @ bread))
    np.testing.assert_allclose(fit.estimates["clustered_std_error"], expected, rtol=1e-3)
    assert fit.summary["clusters"] == {"households": 40, "weeks": len(weeks)}

    reach = (fit.estimates["upper"] - beta).to_numpy()
    np.testing.assert_allclose(reach / expected, stats.t.ppf(0.975, len(weeks) - 1), rtol=0.03)
    of_answers = fit.parameter_draws.gather_every(2).head(48).to_numpy()
    np.testing.assert_allclose(1.96 * of_answers.std(axis=0, ddof=1), reach, rtol=1e-3)
    kept = ["estimate", "std_error", "robust_std_error"]
    assert_frame_equal(fit.estimates[kept], fit_of(SOUP, errors="hessian").estimates[kept])


@pytest.mark.parametrize(
    ("keys", "tolerance"),
    [({"classes": 2}, 1e-5), ({"random": {"utility.intercept": "normal"}, "draws": 500}, 0.15)],
)
def test_a_weeks_part_is_the_score_less_the_score_without_that_week(keys, tolerance):
    spec = spec_of(type="mnl", utility=["intercept", "price", "loyalty"], no_purchase=[], **keys)
    problem = Problem(spec, {"soup": SOUP})
    data = problem.data.scoring("estimation")
    likelihood = Likelihood.on(problem.model, data, 0)
    x = np.linspace(0.1, 0.7, len(likelihood.coordinates))
    likelihood = likelihood.adapted(x, 3)
    posterior = likelihood.contributions(x, FRESH_DRAWS).posterior_draws
    found = week_scores(likelihood, x, posterior if spec.random else np.zeros((40, 0, 1))).totals

    def without(week):
        rest = Likelihood.on(problem.model, data.counting(data.week_of_row != week), 0)
        return rest.with_proposal(likelihood.proposal)(x).gradient

    expected = np.array([likelihood(x).gradient - without(week) for week in range(len(found))])
    expected = _centred(likelihood, data.week_of_row, expected)
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


def test_a_tuned_logit_has_the_rows_of_its_equations():
    keys = {"utility": ["intercept", "price:loyalty"], "no_purchase": ["purchase_gap"]}
    keys |= {"type": "price_consideration", "consideration": ["intercept"]}
    found = []
    for engine in ("auto", "reference"):
        problem = Problem(spec_of(**keys, engine=engine), {"soup": SOUP})
        likelihood = Likelihood.on(problem.model, problem.data.scoring("estimation"), 0)
        x = np.linspace(0.1, 0.7, len(likelihood.coordinates))
        found.append(week_scores(likelihood, x, np.zeros((40, 0, 1))).totals)
    np.testing.assert_allclose(*found, atol=1e-4)


def test_the_coefficients_of_a_stock_have_their_effect_on_later_weeks():
    panels, spec = worked_panels("trips"), worked_spec("trips", "van_oest")
    problem = Problem(spec.model_copy(update={"fixed": {}}), panels)
    data = problem.data.scoring("estimation")
    likelihood = Likelihood.on(problem.model, data, 0)
    x = likelihood.coordinates.locate(Problem(spec, panels).fit("m").values)
    products = week_scores(likelihood, x, np.zeros((len(data.households), 0, 1))).products
    one_week = Likelihood.on(problem.model, data.counting(data.week_of_row == 5), 0)(x).scores
    np.testing.assert_allclose(products[5], one_week.T @ one_week, rtol=1e-3, atol=1e-6)


def intervals(scale):
    weights = np.repeat(np.linspace(0.5, 2, 40), 32) * scale
    panel = with_occasions(SOUP, weight=pl.Series(weights))
    fit = fit_of(panel)
    table = elasticity_tables(Fitted(fit, {"soup": panel}, 0), Elasticities())["elasticities"]
    assert fit.summary["warnings"] == []
    return pl.concat([fit.estimates["lower", "upper"], table["lower", "upper"]])


@given(st.floats(-3, 5))
def test_the_scale_of_the_weights_changes_no_clustered_interval(exponent):
    assert_frame_equal(intervals(10**exponent), intervals(1), rel_tol=1e-4, abs_tol=1e-6)


def holiday_estimate(weeks):
    year = random_panel(households=40, occasions=120)
    panel = with_occasions(year, holiday=1.0 * pl.col("date").dt.week().is_in(weeks))
    fit = fit_of(panel, LOGIT.model_copy(update={"no_purchase": ["holiday"]}))
    return fit.estimates.row(-1, named=True)


def test_a_term_of_few_weeks_has_few_degrees_of_freedom_and_that_of_one_keeps_an_error():
    row = holiday_estimate([5, 12, 19, 26, 33])
    critical_value = (row["upper"] - row["estimate"]) / row["clustered_std_error"]
    assert stats.t.ppf(0.975, 7) < critical_value < stats.t.ppf(0.975, 3)
    row = holiday_estimate([5])
    assert row["clustered_std_error"] == pytest.approx(row["robust_std_error"], rel=0.2)


def test_data_without_weeks_or_with_too_few_are_clustered_by_household():
    undated = fit_of(with_occasions(SOUP, date=None))
    short = fit_of(random_panel(households=40, occasions=9))
    for fit in (undated, short):
        errors = fit.estimates["clustered_std_error", "robust_std_error"].to_numpy()
        np.testing.assert_allclose(*errors.T)
    assert undated.summary["warnings"] == []
    assert "clustered by weeks, of which the sample has 3" in short.summary["warnings"][0]
    by_household = fit_of(SOUP, errors="household").estimates
    assert_frame_equal(by_household, undated.estimates.drop("clustered_std_error"))


def test_one_household_is_clustered_by_week_and_told_so():
    fit = fit_of(random_panel(households=1, occasions=300))
    assert list(fit.summary["clusters"]) == ["weeks"]
    assert "by households, of which the sample has 1" in fit.summary["warnings"][0]
    ratios = fit.estimates["clustered_std_error"] / fit.estimates["std_error"]
    assert ratios.is_between(0.75, 1.3).all()
