"""Fit or check any model."""

import time
from collections.abc import Mapping
from dataclasses import replace

from scanpanel.config.models.base import ModelSpec
from scanpanel.estimate.control import FitControl
from scanpanel.estimate.maximum_likelihood import check_estimable, fit_by_likelihood
from scanpanel.estimate.result import Fit
from scanpanel.models.interface import LikelihoodModel
from scanpanel.models.registry import model_for
from scanpanel.prepare.panel import Panel


def fit_model(
    name: str, spec: ModelSpec, panels: Mapping[str, Panel], control: FitControl | None = None
) -> Fit:
    """Fit a model to its categories' panels.

    What can be seen to be unidentified beforehand raises `EstimationError`. A search that fails
    returns a fit that has not `converged`, with the reasons in its summary's `problems`.
    """
    started = time.perf_counter()
    control = control or FitControl()
    model = model_for(spec, panels)
    if isinstance(model, LikelihoodModel):
        fit = fit_by_likelihood(name, model, model.read(panels), control)
    else:
        from scanpanel.estimate.mcmc.fit import fit_by_mcmc

        fit = fit_by_mcmc(name, model, model.read(panels), control)
    return replace(fit, summary=fit.summary | {"seconds": round(time.perf_counter() - started, 3)})


def check_model(spec: ModelSpec, panels: Mapping[str, Panel]) -> None:
    """Raise what `fit_model` would raise before it begins to search."""
    model = model_for(spec, panels)
    if isinstance(model, LikelihoodModel):
        check_estimable(model, model.read(panels))
    else:
        from scanpanel.estimate.mcmc.fit import check_sampled

        check_sampled(model, model.read(panels))
