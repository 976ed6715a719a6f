"""A model's own further starts: when they are tried, and which end is kept."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

from scanpanel.estimate.maximum_likelihood.estimator import fit_by_likelihood
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.estimate.maximum_likelihood.optimiser import Evaluation, OptimiserRun
from scanpanel.estimate.maximum_likelihood.search import _in_contention
from scanpanel.estimate.maximum_likelihood.starts import Starts
from scanpanel.models.logit import Logit
from scanpanel.models.registry import model_for
from tests.panels import random_panel
from tests.studies import spec_of

PANELS = {"soup": random_panel(30, 12)}
GAP = "consideration.purchase_gap"


class TwoPeaks(Logit):
    """The likelihood has a peak near a price coefficient of 0, and a higher one near 4."""

    def log_probability(self, theta, state, occasion):
        value = theta["utility.price"]
        return jnp.logaddexp(-(value**2), 0.1 - (value - 4) ** 2) - 1

    def further_starts(self):
        return [{"utility.price": 3.5}, {"utility.absent": 1.0}]


def test_the_best_known_start_is_the_first_start_and_nothing_is_doubted():
    spec = spec_of(type="mnl", utility=["price"], multistart=3)
    model = TwoPeaks(spec, model_for(spec, PANELS).layout)
    fit = fit_by_likelihood("m", model, model.read(PANELS), 0)
    assert fit.converged and not fit.summary["warnings"]
    assert fit.values["utility.price"] == pytest.approx(4, abs=1e-3)
    assert fit.tables["optima"].height == 3


@cache
def consideration():
    keys = {"type": "price_consideration", "utility": ["intercept", "price"], "no_purchase": []}
    model = model_for(spec_of(**keys, consideration=["intercept", "purchase_gap"]), PANELS)
    return model, model.read(PANELS)


@pytest.mark.parametrize(
    ("keys", "gaps"),
    [
        ({}, [0.4, 0]),
        ({"start": {"utility.price": -1}}, [0.4, 0]),
        ({"start": {GAP: 0.7}}, [0.7]),
        ({"fixed": {GAP: 0.7}}, [0.7]),
        ({"bounds": {GAP: (0.1, 1)}}, [0.4, 0.1]),
        ({"bounds": {GAP: (0.5, 1)}}, [0.5]),
    ],
)
def test_known_starts_give_way_to_the_study(keys, gaps):
    model, data = consideration()
    likelihood = Likelihood.on(model.with_keys(**keys), data.scoring("estimation"), 0)
    starts = [likelihood.coordinates.values(s.x) for s in Starts("m", likelihood).known({})]
    assert [start[GAP] for start in starts] == pytest.approx(gaps)
    assert starts[0]["utility.price"] == starts[-1]["utility.price"]
    assert model.remarks(data) == ({}, [])


def test_only_climbs_in_contention_are_finished():
    def climb(x, value, converged=True):
        run = OptimiserRun(np.array([x]), value, 0.0, 1, converged, None)
        return run, lambda _: Evaluation(value, np.array([[1.0], [-1.0]]))

    first, repeat, close, behind = climb(0, -10), climb(0.1, -9.8), climb(5, -11), climb(9, -20)
    still_rising = climb(20, -30, converged=False)
    assert _in_contention([first, repeat, close, behind, still_rising]) == [0, 2, 4]
