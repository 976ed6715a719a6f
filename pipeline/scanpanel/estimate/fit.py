"""A model with its data, ready to be checked or fitted."""

import time
from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from scanpanel.config.models.base import Errors, ModelSpec
from scanpanel.engines.choose import edited_files, is_built_in
from scanpanel.errors import listing
from scanpanel.estimate.constraints import Constraints
from scanpanel.estimate.integral.shards import is_large
from scanpanel.estimate.maximum_likelihood.estimator import check_estimable, fit_by_likelihood
from scanpanel.estimate.mcmc.posterior import check_samplable, fit_by_sampling
from scanpanel.estimate.result import Fit, with_warnings
from scanpanel.estimate.summary import empty_shelves
from scanpanel.modelling.interface import Model, SampledModel
from scanpanel.models.registry import model_for
from scanpanel.prepare.panel import Panel


class Problem:
    """A model and its data. Making one raises whatever is wrong with its keys or those data."""

    def __init__(self, spec: ModelSpec, panels: Mapping[str, Panel]) -> None:
        self.model = model_for(spec, panels)
        Constraints.of(self.model)
        self.data = self.model.read(panels)

    def check(self) -> None:
        """Raise `EstimationError` for what can be seen, before a search, to be unidentified."""
        if isinstance(self.model, SampledModel):
            check_samplable(self.model, self.data)
        else:
            check_estimable(self.model, self.data)

    @property
    def is_divisible(self) -> bool:
        """Whether it has chains, starts or enough households for several workers."""
        if isinstance(self.model, SampledModel):
            return True
        spec = self.model.spec
        has_starts = (spec.multistart or max(spec.class_counts)) > 1
        return has_starts or is_large(self.data, spec.draws if spec.random else 1)

    def fit(
        self,
        name: str,
        seed: int = 0,
        previous: Mapping[str, float] | None = None,
        errors: Errors = "hessian",
    ) -> Fit:
        """The model's fit. If estimation fails, it has not `converged` and lists its `problems`.

        A search starts from `previous`, if given. Chains always start from dispersed points, and
        their intervals don't follow `errors`.
        """
        started = time.perf_counter()
        if isinstance(self.model, SampledModel):
            fit = fit_by_sampling(name, self.model, self.data, seed)
        else:
            fit = fit_by_likelihood(name, self.model, self.data, seed, previous, errors)
        if fit.converged and not is_built_in(self.model):
            fit = self._with_conformance_warnings(fit)
        if fit.converged:
            fit = with_warnings(fit, _misleading_assumptions(self.model, fit))
        seconds = round(time.perf_counter() - started, 3)
        return replace(fit, summary=fit.summary | empty_shelves(self.data) | {"seconds": seconds})

    def _with_conformance_warnings(self, fit: Fit) -> Fit:
        """No test of ours has seen this model's equations, so they are checked at its estimates."""
        from scanpanel.simulation.conformance import conformance_problems  # It imports JAX.

        theta = self.model.heterogeneity.population(fit.values).means[0]
        warnings = [
            f"{problem}. Its answers are then not of the model that was fitted: mend its equations."
            for problem in conformance_problems(self.model, self.data, theta)
        ]
        if edited := edited_files(self.model):
            warnings.append(
                f"the reference engine was used, because of edits to {listing(edited)}."
            )
        return with_warnings(fit, warnings)


def _misleading_assumptions(model: Model, fit: Fit) -> list[str]:
    """The texts of the assumptions that may have misled what this fit estimated."""
    clear_of_0 = fit.estimates.filter(pl.col("lower") * pl.col("upper") > 0)["parameter"]
    return [
        assumption.text
        for assumption in (model.assumptions() if fit.summary["parameters"] else [])
        if assumption.misleads
        and (not assumption.through or clear_of_0.is_in(assumption.through).any())
    ]
