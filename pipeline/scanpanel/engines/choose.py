"""The one place where a model meets an engine.

A tuned engine is a second writing of one model's equations, so it serves that exact class alone.
Every other class, a subclass included, gets the reference engine, which runs the class's own
equations. Engines are imported when they are chosen, since most of them import JAX.
"""

from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any, NamedTuple

from scanpanel.engines.kernel import Kernel
from scanpanel.engines.sampler import Sampler
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.interface import Model, SampledModel
from scanpanel.modelling.probit.probit_model import Probit


class Tuned(NamedTuple):
    """Where a model's tuned engine is, within this package."""

    kernel: str
    """A function of (model, data, random, draws). It returns None for a case that it can't do."""

    sampler: str | None = None


TUNED = {
    "logit.Logit": Tuned("logit.kernel:logit_kernel"),
    "nested_logit.NestedLogit": Tuned("logit.kernel:logit_kernel"),
    "price_consideration.PriceConsideration": Tuned("logit.kernel:logit_kernel"),
    "van_oest.VanOest": Tuned("consumption.van_oest:van_oest_kernel"),
    "chintagunta.Chintagunta": Tuned("consumption.chintagunta:chintagunta_kernel"),
    "bivariate_logit.BivariateLogit": Tuned("bivariate_logit:BivariateLogitKernel"),
    "multivariate_probit.MultivariateProbit": Tuned(
        "probit.kernel:ProbitKernel", "probit.basket_sampler:BasketSampler"
    ),
    "incidence_brand_probit.IncidenceBrandProbit": Tuned(
        "probit.kernel:ProbitKernel", "probit.brand_sampler:BrandSampler"
    ),
}
"""By the exact class of the model, within `scanpanel.models`."""


def kernel_for(
    model: Model, data: Observations, random: Sequence[int] = (), draws: int = 1
) -> Kernel:
    """The households' likelihoods, for `draws` values of the coefficients at these positions."""
    if tuned := _tuned(model):
        kernel = _imported(tuned.kernel)(model, data, random, draws)
        if kernel is not None:
            return kernel
    if isinstance(model, Probit) and model.has_probit_likelihood:
        # This kernel runs the class's own equations too, with far fewer GHK points for each draw.
        return _imported("probit.kernel:ProbitKernel")(model, data, random, draws)
    return _imported("reference:ReferenceKernel")(model, data, random, draws)


def sampler_for(model: SampledModel, data: Observations) -> Sampler:
    """The Markov chain that samples the model's posterior on these data."""
    tuned = _tuned(model)
    if tuned and tuned.sampler:
        return _imported(tuned.sampler)(model, data)
    return _imported("probit.reference_sampler:reference_sampler")(model, data)


def _tuned(model: Model) -> Tuned | None:
    if model.spec.engine == "reference":
        return None
    name = f"{type(model).__module__}.{type(model).__qualname__}"
    return next((t for key, t in TUNED.items() if name == f"scanpanel.models.{key}"), None)


def _imported(name: str) -> Any:
    return resolve_name(f"scanpanel.engines.{name}")
