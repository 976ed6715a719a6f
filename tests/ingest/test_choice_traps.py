"""Cases that trip other choice packages, from the file to the fit."""

import numpy as np
import polars as pl
import pytest
from scipy.special import logsumexp

from scanpanel import DataError, Project
from scanpanel.config.load import study_from

col = pl.col
KEY = ["household", "occasion"]
TERMS = {"type": "mnl", "utility": ["price", "feature"]}
MIXED = {"random": {"utility.price": "normal"}}


@pytest.fixture(scope="module")
def choices():
    """Labels with gaps, a brand 0, occasions that restart, a household with only one, choice sets
    that vary, and rows in no order."""
    rng = np.random.default_rng(1)
    labels = rng.choice(10_000, 40, replace=False)
    keys = [(h, t, b) for k, h in enumerate(labels) for t in range(1 + k % 9) for b in range(4)]
    table = pl.DataFrame(keys, [*KEY, "brand"], orient="row")
    n = table.height
    table = table.with_columns(price=rng.uniform(1, 3, n), feature=rng.integers(0, 2, n))
    table = table.with_columns(utility=col("feature") - col("price") + rng.gumbel(size=n))
    table = table.filter((col("brand") < 2) | pl.Series(rng.random(n) < 0.6))
    chosen = (col("utility") == col("utility").max().over(KEY)).cast(pl.Int8)
    return (
        table.with_columns(chosen=chosen).drop("utility").sample(fraction=1, shuffle=True, seed=1)
    )


def fit(tmp_path, table, **keys):
    table.write_csv(tmp_path / "c.csv")
    data = {"choices": {"path": "c.csv", "layout": "long"}}
    return Project(study_from({"data": data, "models": {"m": TERMS | keys}}, tmp_path / "s")).fit()


def log_likelihoods(table, price, feature):
    """Of each occasion, with its household and weight."""
    utility = price * col("price") + feature * col("feature")
    log_likelihood = (utility * col("chosen")).sum() - utility.exp().sum().log()
    weight = col("weight").first() if "weight" in table else pl.lit(1.0)
    return table.group_by(KEY).agg(log_likelihood=log_likelihood, weight=weight)


@pytest.mark.parametrize("weight", [pl.lit(1), 1 + col("occasion") % 3])
def test_an_awkward_file_gives_the_textbook_maximum(tmp_path, choices, weight):
    table = choices.with_columns(weight=weight)
    found = fit(tmp_path, table)

    def total(values):
        return log_likelihoods(table, *values).select(col("log_likelihood").dot("weight")).item()

    best = np.array([found.values["utility.price"], found.values["utility.feature"]])
    assert (found.summary["households"], found.summary["occasions"]) == (40, table.n_unique(KEY))
    assert found.log_likelihood == pytest.approx(total(best), abs=1e-8)
    assert all(total(best + step) < total(best) for step in [*np.eye(2) / 1e3, *-np.eye(2) / 1e3])


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "visit %Y-%j"])
def test_occasions_that_are_dates_go_in_time_order(tmp_path, choices, form):
    day = pl.date(2024, 12, 27) + pl.duration(days=2 * col("occasion"))
    terms = {"utility": ["price", "loyalty"], "fixed": {"loyalty.carryover": 0.5}}
    dated = fit(tmp_path, choices.with_columns(occasion=day.dt.strftime(form)), **terms)
    assert dated.values == fit(tmp_path, choices, **terms).values


def test_dates_whose_order_is_in_doubt_are_refused(tmp_path, choices):
    with pytest.raises(DataError, match=r"row \d+.*the day or the month first"):
        fit(tmp_path, choices.with_columns(occasion=pl.format("0{}/02/2024", col("occasion") + 1)))


def test_weights_count_as_copies_in_the_bic(tmp_path, choices):
    twice = pl.concat([choices, choices.with_columns(col("household") + 10_000)])
    weighted = fit(tmp_path, choices.with_columns(weight=2))
    assert weighted.summary["bic"] == pytest.approx(fit(tmp_path, twice).summary["bic"])


def test_a_weight_may_not_vary_where_a_household_shares_its_tastes(tmp_path, choices):
    with pytest.raises(DataError, match=r"weight"):
        fit(tmp_path, choices.with_columns(weight=1 + col("occasion")), **MIXED)


def test_covariates_a_million_times_apart(tmp_path, choices):
    plain = fit(tmp_path, choices).estimates
    scaled = fit(tmp_path, choices.with_columns(col("price") * 1e3, col("feature") / 1e3)).estimates
    for column in ("estimate", "std_error"):
        assert scaled[column].to_numpy() * [1e3, 1e-3] == pytest.approx(plain[column], rel=1e-4)


def test_ten_thousand_draws_agree_with_quadrature(tmp_path, choices):
    fixed = {"utility.price": -1.0, "utility.feature": 1.0, "sd.utility.price": 0.7}
    found = fit(tmp_path, choices, **MIXED, draws=10_000, fixed=fixed)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    at_nodes = [
        log_likelihoods(choices, -1 + 0.7 * node, 1.0)
        .group_by("household")
        .agg(col("log_likelihood").sum())
        .sort("household")["log_likelihood"]
        for node in nodes
    ]
    exact = logsumexp(np.array(at_nodes).T, b=weights / weights.sum(), axis=1).sum()
    assert found.log_likelihood == pytest.approx(exact, abs=0.005)
