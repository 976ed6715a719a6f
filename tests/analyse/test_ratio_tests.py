"""Which pairs of fits get a likelihood-ratio test, and from which distribution."""

import subprocess
import sys
from dataclasses import replace

import polars as pl
import pytest
from scipy.stats import chi2

from scanpanel.analyse.compare import comparison_tables
from scanpanel.errors import EstimationError
from scanpanel.estimate.constraints import Constraints
from scanpanel.estimate.fit import Problem
from scanpanel.estimate.result import Fit
from scanpanel.estimate.summary import stored_description
from scanpanel.models.registry import model_for
from tests.analyse.fits import PROBITS
from tests.panels import random_panel
from tests.studies import spec_of, worked_panels

STATISTIC = 3.0
MNL = {"type": "mnl", "utility": ["intercept", "price", "feature"], "no_purchase": []}
NMNL = {"type": "nmnl"}
PRICE = {"utility": ["price"]}
LOYAL = {"utility": ["price", "loyalty"]}
CLASSES = {"classes": 2}
NORMAL = {"random": {"utility.intercept": "normal"}}
TWO = {"random": {"utility.price": "normal", "utility.feature": "normal"}}
CORRELATED = {"correlated": True}
AT_LEAST_0 = {"bounds": {"utility.feature": [0, None]}}
VAN_OEST = {"type": "van_oest", "utility": ["intercept"]}
CHINTAGUNTA = {"type": "chintagunta", "utility": ["intercept"]}
BASKET = {"type": "bivariate_logit", "categories": ["bacon", "eggs"], "terms": ["price"]}


def held(**values):
    """The key `fixed`, for some parameters by the last part of their names."""
    stems = {"carryover": "loyalty", "rho": "nest", "horizon": "consumption", "scale": "spend"}
    stems["curvature"] = "consumption"
    return {"fixed": {f"{stems.get(name, 'utility')}.{name}": v for name, v in values.items()}}


def unsearched_fit(name, keys, panels, log_likelihood):
    """What a fit of this entry would store, with made-up estimates."""
    model = model_for(spec_of(**keys), panels)
    fixed, names = Constraints.of(model).fixed, model.heterogeneity.names
    estimates = pl.DataFrame(
        {
            "parameter": names,
            "estimate": [float(fixed.get(parameter, 0.25)) for parameter in names],
            "fixed": [parameter in fixed for parameter in names],
        }
    ).with_columns(std_error=1.0, note=pl.lit(None, pl.String))
    has_free_share = bool(set(model.heterogeneity.share_names) - fixed.keys())
    summary = dict.fromkeys(["households", "occasions", "aic", "bic"], 1) | {
        "type": keys["type"],
        "categories": model.categories,
        "outcome": model.outcome,
        "converged": True,
        "log_likelihood": log_likelihood,
        "parameters": len(names) - len(fixed) - has_free_share,
        "sample_hash": "one sample",
        "column_hashes": {},
    }
    return Fit(name, *stored_description(model), estimates, summary, pl.DataFrame())


def pair(small, large, panels=None, statistic=STATISTIC):
    shared, panels = ({}, panels) if panels else (MNL, {"soup": random_panel()})
    return [
        unsearched_fit("small", shared | small, panels, -100.0),
        unsearched_fit("large", shared | large, panels, -100.0 + statistic / 2),
    ]


def only_test(fits):
    tests = comparison_tables(fits, {}).get("tests")
    assert tests is None or tests.height == 1
    return None if tests is None else tests.row(0, named=True)


def assert_tested(fits, df, on_bound=None):
    test, tail = only_test(fits), chi2.sf(STATISTIC, df)
    expected = {"restricted": "small", "full": "large", "statistic": STATISTIC, "df": df}
    if on_bound:
        tail = (tail + (chi2.sf(STATISTIC, df - 1) if df > 1 else 0)) / 2
    note = on_bound and f"{on_bound} is on a bound: a mixture of χ²"
    assert test == expected | {"p_value": pytest.approx(tail), "note": note}


INTERIOR = {
    "terms added": (PRICE, {}, 4),
    "a term held": (held(price=-1), {}, 1),
    "held alike in both": (held(price=-1, feature=0), held(price=-1), 1),
    "held on a bound in both": (NMNL | held(rho=1, price=0), NMNL | held(rho=1), 1),
    "lacking, and held at its null": (held(price=0), NMNL | held(rho=1), 1),
    "rho inside its bounds": (NMNL | held(rho=0.5), NMNL, 1),
    "rho with wider bounds": ({}, NMNL | {"bounds": {"nest.rho": [0.1, 2]}}, 1),
    "bounds on the tested one alone": (held(feature=1), AT_LEAST_0, 1),
    "bounds that change no range": (
        NMNL | held(price=0),
        NMNL | {"bounds": {"nest.rho": [0.001, 1]}},
        1,
    ),
    "loyalty held": (LOYAL | held(loyalty=1, carryover=0.7), LOYAL, 2),
    "loyalty at a given carry-over": (PRICE, LOYAL | held(carryover=0.7), 1),
    "loyalty as the last choice": (PRICE, LOYAL | held(carryover=0), 1),
    "a carry-over without effect": (
        LOYAL | held(loyalty=0, carryover=0.2),
        LOYAL | held(carryover=0.7),
        1,
    ),
    "a mean of random loyalty": (
        LOYAL | {"random": {"utility.loyalty": "normal"}} | held(loyalty=0),
        LOYAL | {"random": {"utility.loyalty": "normal"}},
        1,
    ),
    "a term in each class": (CLASSES | held(feature=0), CLASSES, 2),
    "equal shares": (CLASSES | {"fixed": {"share": 0.5}}, CLASSES, 1),
    "a term beside random ones": (NORMAL | held(feature=0), NORMAL, 1),
    "a positive deviation": (TWO | {"fixed": {"sd.utility.price": 0.5}}, TWO, 1),
    "correlations": (NORMAL, NORMAL | CORRELATED, 3),
}
ONE_ON_A_BOUND = {
    "the nested logit": ({}, NMNL, 1, "nest.rho = 1"),
    "and further terms": (PRICE, NMNL, 5, "nest.rho = 1"),
    "rho with narrower bounds": ({}, NMNL | {"bounds": {"nest.rho": [0.5, 1]}}, 1, "nest.rho = 1"),
    "the study's bound": (AT_LEAST_0 | held(feature=0), AT_LEAST_0, 1, "utility.feature = 0"),
    "a lacking term": ({"utility": ["intercept", "price"]}, AT_LEAST_0, 1, "utility.feature = 0"),
    "no carry-over": (LOYAL | held(carryover=0), LOYAL, 1, "loyalty.carryover = 0"),
    "one class's rho": (
        NMNL | CLASSES | {"fixed": {"class[1].nest.rho": 1}},
        NMNL | CLASSES,
        1,
        "class[1].nest.rho = 1",
    ),
    "a perfect correlation": (
        TWO | CORRELATED | {"fixed": {"corr": 1}},
        TWO | CORRELATED,
        1,
        "corr.utility.price~utility.feature = 1",
    ),
}
UNTESTED = {
    "two on bounds": (held(feature=0), NMNL | AT_LEAST_0),
    "rho in each class": (CLASSES, NMNL | CLASSES),
    "outside the model's range": (NMNL | held(rho=1.2), NMNL),
    "outside the study's range": (held(feature=-1), AT_LEAST_0),
    "a null outside the range": ({}, NMNL | {"bounds": {"nest.rho": [0.1, 0.9]}}),
    "held at different numbers": (held(price=-1, feature=0), held(price=-2)),
    "held in the large one alone": (PRICE, held(price=-1)),
    "lacking, and held elsewhere": (held(price=0), NMNL | held(rho=0.5)),
    "bounds in the large one": (held(price=0), AT_LEAST_0),
    "bounds in the small one": (held(price=0) | AT_LEAST_0, {}),
    "a lacking carry-over": (PRICE, LOYAL),
    "a free carry-over": (LOYAL | held(loyalty=0, carryover=0.7), LOYAL),
    "a carry-over free in both": (LOYAL | held(loyalty=0), LOYAL),
    "a carry-over free in the small one": (
        LOYAL | held(loyalty=0, price=0),
        LOYAL | held(carryover=0.7),
    ),
    "one class's carry-over": (
        LOYAL | CLASSES | {"fixed": {"class[2].utility.loyalty": 0}},
        LOYAL | CLASSES,
    ),
    "another loyalty": (LOYAL | held(price=0), LOYAL | {"loyalty": {"updates": "purchase"}}),
    "other equations": ({}, {"type": "price_consideration"}),
    "a lacking deviation": ({}, {"random": {"utility.price": "normal"}}),
    "a deviation held at 0": (TWO | {"fixed": {"sd.utility.price": 0}}, TWO),
    "a correlation with a constant": (
        TWO | {"fixed": {"sd.utility.price": 0}},
        TWO | CORRELATED | {"fixed": {"sd.utility.price": 0}},
    ),
    "a perfect correlation among three": (
        NORMAL | CORRELATED | {"fixed": {"corr.utility.intercept[B00]~utility.intercept[B01]": 1}},
        NORMAL | CORRELATED,
    ),
    "another distribution": (
        NORMAL | held(feature=0),
        {"random": NORMAL["random"] | {"utility.intercept[B01]": "uniform"}},
    ),
    "one class against two": ({}, CLASSES),
    "two classes against three": (CLASSES, {"classes": 3}),
    "two classes held alike, at given shares": (
        PRICE | CLASSES | {"fixed": {"utility.price": -1, "share": 0.5}},
        PRICE | CLASSES | {"fixed": {"share": 0.5}},
    ),
    "two classes held alike": (PRICE | CLASSES | held(price=-1), PRICE | CLASSES),
}


@pytest.mark.parametrize("case", INTERIOR)
def test_interior_values_get_a_plain_chi_squared(case):
    small, large, df = INTERIOR[case]
    assert_tested(pair(small, large), df)


@pytest.mark.parametrize("case", ONE_ON_A_BOUND)
def test_one_value_on_a_bound_gets_the_mixture(case):
    small, large, df, on_bound = ONE_ON_A_BOUND[case]
    assert_tested(pair(small, large), df, on_bound)


@pytest.mark.parametrize("case", UNTESTED)
def test_no_test_is_given_where_chi_squared_fails(case):
    fits = pair(*UNTESTED[case])
    assert fits[0].summary["parameters"] < fits[1].summary["parameters"]
    assert only_test(fits) is None


def test_the_consumption_models_and_the_basket():
    trips, free_scale = worked_panels("trips"), {"start": {"spend.scale": 1}}
    assert_tested(pair(VAN_OEST | held(horizon=0), VAN_OEST, trips), 1)
    on_bound = pair(VAN_OEST | held(curvature=0.001), VAN_OEST, trips)
    assert_tested(on_bound, 1, "consumption.curvature = 0.001")
    assert_tested(pair(CHINTAGUNTA, CHINTAGUNTA | free_scale, trips), 1)
    assert_tested(pair(CHINTAGUNTA, CHINTAGUNTA | {"bounds": {"spend.scale": [0.1, 9]}}, trips), 1)
    with_feature = CHINTAGUNTA | {"utility": ["intercept", "feature"]}
    assert_tested(pair(CHINTAGUNTA, with_feature, trips), 1)
    assert only_test(pair(CHINTAGUNTA | held(scale=2), with_feature, trips)) is None
    basket = BASKET | {"quantity_levels": 1}
    assert_tested(pair(basket | {"cross_effects": False}, basket, worked_panels("basket")), 3)


def test_another_quantity_rule_is_another_model():
    exact = VAN_OEST | {"quantity_rule": "exact"}
    assert only_test(pair(VAN_OEST | held(horizon=1), exact, worked_panels("trips"))) is None


def test_sampled_and_unregistered_fits_are_ranked_without_tests():
    probit = PROBITS["basket_probit"] | {"fixed": {}}
    sampled = pair(probit | {"terms": ["price"]}, probit, worked_panels("basket"))
    unknown = [replace(fit, spec=fit.spec | {"type": "elsewhere"}) for fit in pair(PRICE, {})]
    for fits in (sampled, unknown):
        tables = comparison_tables(fits, {})
        assert tables["fit"]["rank"].to_list() == [1, 2]
        assert "tests" not in tables


def test_a_larger_model_that_fits_no_better():
    assert only_test(pair({}, NMNL, statistic=-0.001))["p_value"] == 1
    worse = only_test(pair({}, NMNL, statistic=-1))
    assert worse["p_value"] is None
    assert "fits worse" in worse["note"]


def searched(*entries):
    panels = {"soup": random_panel()}
    problems = (Problem(spec_of(**MNL | keys), panels) for keys in entries)
    return [problem.fit(str(number)) for number, problem in enumerate(problems)]


def test_a_shared_estimate_on_its_bound_keeps_the_test_with_a_note():
    binding = {"bounds": {"utility.feature": [3, None]}}
    small, large = searched(binding | held(price=1), binding)
    test = only_test([small, large])
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    assert test["p_value"] == pytest.approx(chi2.sf(statistic, 1))
    assert test["note"] == "approximate, with utility.feature estimated on a bound"
    with pytest.raises(EstimationError, match="did not converge"):
        comparison_tables([replace(small, summary={"converged": False})], {})


def test_a_list_of_class_counts_is_tested_at_the_count_that_was_kept():
    keys = PRICE | {"multistart": 1}
    small, large = searched(keys | held(price=0), keys | {"classes": [1, 2]})
    assert large.summary["classes"] == 1
    assert only_test([small, large])["df"] == 1


def test_comparing_logits_imports_no_jax(tmp_path):
    for fit in pair({}, NMNL):
        fit.save(tmp_path / fit.name)
    script = """
import sys
from scanpanel import Fit, comparison_tables
assert "scipy.special" not in sys.modules
assert "tests" in comparison_tables([Fit.load("small"), Fit.load("large")], {})
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
