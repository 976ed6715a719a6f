"""Estimation passes its state as values."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from scanpanel.estimate.fit import Problem
from scanpanel.estimate.integral import shards
from scanpanel.estimate.integral.marginal import marginal_likelihood
from scanpanel.estimate.integral.proposals import Proposal
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.runtime.workers import using_workers
from tests.panels import random_panel
from tests.studies import spec_of

X = np.array([-1.0, 0.7])


def mixed_logit(households=40):
    spec = spec_of(type="mnl", utility=["price"], random={"utility.price": "normal"}, draws=32)
    problem = Problem(spec, {"soup": random_panel(households, 30)})
    return Likelihood.on(problem.model, problem.data.scoring("estimation"), 0)


class Forgetful:
    """Workers that get everything pickled, and build what is shared anew for each part."""

    count, parts = 2, 0

    def share(self, build):
        self.build = pickle.dumps(build)
        return self

    def map(self, task, items):
        calls = [pickle.loads(pickle.dumps((task, item))) for item in items]
        self.parts += len(calls)
        return [task(pickle.loads(self.build)(), item) for task, item in calls]


def test_a_proposal_cannot_be_changed_even_through_what_it_was_made_of():
    mean = np.zeros((3, 2, 1))
    proposal = Proposal(mean, np.tile(np.eye(2), (3, 1, 1)))
    mean += 1
    for copy in (proposal, proposal[np.arange(3)], pickle.loads(pickle.dumps(proposal))):
        assert copy == Proposal.prior(3, 2) and hash(copy) == hash(proposal)
        assert not (copy.mean.flags.writeable or copy.root.flags.writeable)
        with pytest.raises(FrozenInstanceError):
            copy.mean = mean


def test_other_draws_make_another_likelihood_and_leave_this_one_as_it_was():
    likelihood = mixed_logit()
    value, prior = likelihood(X).value, likelihood.proposal
    wider = likelihood.with_proposal(Proposal(prior.mean, 2 * prior.root))
    for other in (wider, likelihood.adapted(X, 2)):
        assert other(X).value != value
        assert likelihood(X).value == value


def test_the_marginal_likelihood_is_the_one_that_a_search_maximises():
    likelihood = mixed_logit().adapted(X, 3)
    population = likelihood.coordinates.population(X)
    found = marginal_likelihood(likelihood.model, likelihood.data, 0, population)
    assert found.log_likelihood == pytest.approx(likelihood(X).value, abs=4 * found.error)
    assert 0 < found.error < 0.1


def test_workers_change_neither_a_likelihood_nor_a_marginal_one(monkeypatch):
    def results():
        likelihood = mixed_logit(1_200).adapted(X, 1)
        population = likelihood.coordinates.population(X)
        marginal = marginal_likelihood(likelihood.model, likelihood.data, 0, population)
        return likelihood(X).scores, marginal.by_household

    alone, workers = results(), Forgetful()
    monkeypatch.setattr(shards, "FEWEST_TO_SPLIT", 0)
    with using_workers(workers):
        np.testing.assert_equal(results(), alone)
    assert workers.parts == 8


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_sampled_fit_records_its_engine(is_fixed):
    panels = {name: random_panel(8, 8, category=name, seed=k) for k, name in enumerate("ab")}
    keys = {"type": "multivariate_probit", "categories": ["a", "b"], "terms": ["price"]}
    keys |= {"heterogeneity": "none", "mcmc": {"warmup": 10, "iterations": 20, "chains": 2}}
    if is_fixed:
        names = Problem(spec_of(**keys), panels).model.heterogeneity.names
        keys["fixed"] = dict.fromkeys(names, 0.0)
    engine = Problem(spec_of(**keys), panels).fit("m").summary["engine"]
    assert engine == ("reference" if is_fixed else "jax")  # Only the sampler is tuned.
