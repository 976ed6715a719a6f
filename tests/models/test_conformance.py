"""One test that every registered model passes, and models that it must catch."""

import jax.numpy as jnp
import numpy as np
import pytest

from scanpanel import Demand, LikelihoodModel, Logit
from scanpanel.config.models.plugins import model_types, spec_class
from scanpanel.engines.choose import kernel_for
from scanpanel.modelling.data.layout import layout_of
from scanpanel.models.registry import model_for, stored_model
from scanpanel.simulation.conformance import conformance_problems
from tests.models.families import FAMILIES, patchy, spec_for
from tests.panels import evaluated
from tests.studies import spec_of

pytestmark = pytest.mark.usefixtures("example_installed")


def ordinary_coefficients(model):
    values = np.random.default_rng(0).uniform(0.1, 0.4, len(model.coefficients))
    return np.clip(values, *np.transpose([(c.lower, c.upper) for c in model.coefficients]))


@pytest.mark.parametrize("kind", [*model_types(), "reference_price"])
def test_a_registered_model_conforms(kind):
    panels = patchy()
    spec = spec_of(type=kind, **FAMILIES.get(kind, FAMILIES["nmnl"]))
    model = model_for(spec, panels)
    data, theta = model.read(panels), ordinary_coefficients(model)

    assert type(model).spec_class is spec_class(kind)
    names = [coefficient.name for coefficient in model.coefficients]
    assert len(set(names)) == len(names) and model.contains(model)
    for c in model.coefficients:
        assert c.lower < c.upper and c.scale > 0
        assert c.null is None or c.lower <= c.null <= c.upper
        assert {*c.acts_through, c.follows, c.smoothed_by} <= {*names, None}
    layout = {name: shape.model_dump(mode="json") for name, shape in model.layout.items()}
    assert stored_model(spec.model_dump(mode="json"), layout).coefficients == model.coefficients

    assert conformance_problems(model, data, theta) == []

    if isinstance(model, LikelihoodModel):
        sample, none = data.scoring("estimation"), np.zeros((len(data.households), 0, 1))
        start = model.starting_point(sample).values
        assert all(c.lower <= v <= c.upper for c, v in zip(model.coefficients, start, strict=True))
        chosen, reference = (
            evaluated(kernel_for(model.with_keys(engine=engine), sample), theta, none)
            for engine in ("auto", "reference")
        )
        for found, expected in zip(chosen, reference, strict=True):
            assert np.isfinite(expected).all()
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


class Unnormalised(Logit):
    def log_probability(self, theta, state, occasion):
        return super().log_probability(theta, state, occasion) - 0.05


class OtherDemand(Logit):
    def demand(self, theta, state, occasion):
        [(probability, _)] = super().demand(theta, state, occasion).values()
        return {self.category: Demand(0.99 * probability, 0.99 * probability)}


class OtherDraws(Logit):
    def draw(self, theta, state, occasion, noise):
        return super().draw(theta, state, occasion, noise**2)


class Undefined(Logit):
    def utility(self, theta, columns):
        return jnp.sqrt(-columns["price"])


@pytest.mark.parametrize(
    ("faulty", "problem"),
    [
        (Unnormalised, "don't sum to 1"),
        (OtherDemand, "`demand` and `log_probability` disagree"),
        (OtherDraws, "`draw` and `demand` disagree"),
        (Undefined, "not finite"),
    ],
)
def test_a_model_that_contradicts_itself_is_caught(faulty, problem):
    panels = patchy()
    model = faulty(spec_for("nmnl"), layout_of([panels["a"]]))
    found = conformance_problems(model, model.read(panels), ordinary_coefficients(model))
    assert any(problem in text and "household h" in text for text in found), found
