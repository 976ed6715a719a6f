"""A study's computations, in memory and each done once. Heavy modules are imported on use."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scanpanel.analyse.questions import check_questions, grid_of
from scanpanel.config.models.term_names import named_columns
from scanpanel.config.study import Study
from scanpanel.errors import EstimationError, ScanpanelError
from scanpanel.estimate.result import DRAWS, Fit, with_warnings
from scanpanel.ingest.tables import ChoiceTables, RawTables
from scanpanel.prepare.panel import Panel
from scanpanel.runner.inputs import Inputs
from scanpanel.runner.outside_models import OutsideModel, outside_models
from scanpanel.runner.results import Failure, Tables
from scanpanel.runner.stages.answers import Analyst
from scanpanel.runtime.workers import Workers, using_workers

if TYPE_CHECKING:
    from scanpanel.estimate.fit import Problem

log = logging.getLogger("scanpanel")


class Work:
    """The reading, preparing and fitting of one study, done here or on `workers`."""

    def __init__(
        self,
        study: Study,
        workers: Workers | None = None,
        parsed: Path | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        """`parsed` is a folder in which to keep the parsed input files. `columns` are the names of
        those to read for terms, by default the ones that the study's models name.
        """
        self.columns = named_columns(study.models.values()) if columns is None else columns
        self.study, self.workers, self._parsed = study, workers, parsed
        self.fits_at_once = 1
        self.analyst = Analyst(study)
        self._panels: dict[str, Panel] = {}
        self._problems: dict[str, Problem] = {}
        self._warned: set[tuple[str, str]] = set()

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(self.study, self._parsed, self.columns)

    @cached_property
    def outside_models(self) -> dict[str, OutsideModel]:
        """The study's models that are not scanpanel's, by `type`."""
        return outside_models(self.study)

    @property
    def tables(self) -> RawTables | ChoiceTables:
        self.warn("data", self.inputs.tables.summary)
        return self.inputs.tables

    def prepare(self, names: Sequence[str]) -> dict[str, Panel]:
        """Return the named categories' panels, making those that it doesn't have yet."""
        if missing := [name for name in names if name not in self._panels]:
            if self.workers and len(missing) > 1:
                shared = self.workers.share(partial(tuple, [self.tables, self.study]))
                groups = [missing[k :: self.workers.count] for k in range(self.workers.count)]
                parts = shared.map(_prepared, filter(None, groups))
            else:
                parts = [_prepared((self.tables, self.study), missing)]
            for name, panel in (item for part in parts for item in part.items()):
                self.warn(name, panel.summary)
                self._panels[name] = panel
        return {name: self._panels[name] for name in names}

    def check_keys(self, models: Sequence[str], panels: Mapping[str, Panel]) -> None:
        """Raise all that is wrong with these models' keys, before any is fitted."""
        check_questions(self.study, panels)
        errors: list[ScanpanelError] = []
        for name in models:
            # A model that is not identified fails in its turn, and the others still finish.
            with self._collecting(name, errors), suppress(EstimationError):
                self._problem(name, panels)
        _raise_together(errors)

    def _problem(self, name: str, panels: Mapping[str, Panel]) -> "Problem":
        """Return the model with its data, which is kept until it is fitted."""
        from scanpanel.estimate.fit import Problem  # It imports JAX.
        from scanpanel.models.registry import model_class

        kind = model_class(self.study.models[name].type)  # It may have been registered anew.
        if name not in self._problems or type(self._problems[name].model) is not kind:
            its_panels = {category: panels[category] for category in self.study.categories_of(name)}
            problem = Problem(self.study.models[name], its_panels)
            if self.study.simulate.grid:
                grid_of(problem.model, self.study.simulate.grid)  # It may be too large.
            self._problems[name] = problem
        return self._problems[name]

    def check(self, models: Sequence[str], panels: Mapping[str, Panel]) -> None:
        """Raise all that is wrong with these models' keys, or else with their identification."""
        self.check_keys(models, panels)
        errors: list[ScanpanelError] = []
        for name in models:
            with self._collecting(name, errors):
                self._problem(name, panels).check()
        _raise_together(errors)

    def outcome(
        self, name: str, panels: Mapping[str, Panel], previous: Mapping[str, float] | None = None
    ) -> Fit | Failure:
        """Fit a model, from the `previous` estimates if given, and return the fit or failure."""
        self.check_keys([name], panels)
        fitting = partial(
            _fitted, seed=self.study.seed, previous=previous, errors=self.study.errors
        )
        try:
            problem, workers = self._problem(name, panels), self.workers
            del self._problems[name]
            # A model is led from here, and divided, only if workers would otherwise be idle.
            if workers and not (self.fits_at_once < workers.count and problem.is_divisible):
                build = partial(type(problem), self.study.models[name], dict(panels))
                fit = workers.share(build).map(fitting, [name])[0]
            else:
                with using_workers(workers):
                    fit = fitting(problem, name)
        except EstimationError as error:
            kind, problems = self.study.models[name].type, list(error.problems)
            return Failure({"type": kind, "converged": False, "problems": problems})
        if fit.converged and DRAWS in fit.tables:
            fit = _with_posterior_warnings(fit, panels, self.study.seed)
        self.warn(name, fit.summary)
        if fit.converged:
            return fit
        return Failure(fit.summary, {"stopped_at": fit.estimates} | fit.tables)

    def warn(self, subject: str, summary: Mapping[str, Any]) -> None:
        """Log each of a summary's warnings once, whether its result is new or stored."""
        for warning in summary.get("warnings", ()):
            if (subject, warning) not in self._warned:
                self._warned.add((subject, warning))
                log.warning("%s: %s", subject, warning)

    def warn_of_answers(self, model: str, tables: Tables) -> None:
        for name in sorted(name for name in tables if name.endswith("_warnings")):
            self.warn(model, {"warnings": tables[name]["warning"]})

    @contextmanager
    def _collecting(self, model: str, errors: list[ScanpanelError]) -> Iterator[None]:
        """Keep a model's error for later, with its place in the study file."""
        try:
            yield
        except ScanpanelError as error:
            placed = []
            for text in error.problems:
                key, _, rest = text.partition(": ")
                if key in type(self.study.models[model]).model_fields:
                    placed.append(f"{self.study.locate('models', model, key)}: {rest}")
                else:
                    placed.append(f"{self.study.locate('models', model)}: {text}")
            errors.append(type(error)(*placed))


def _prepared(
    source: tuple[RawTables | ChoiceTables, Study], names: Sequence[str]
) -> dict[str, Panel]:
    from scanpanel.prepare.preparation import prepare_panels

    return prepare_panels(*source, names)


def _fitted(problem: "Problem", name: str, **settings: Any) -> Fit:
    return problem.fit(name, **settings)


def _with_posterior_warnings(fit: Fit, panels: Mapping[str, Panel], seed: int) -> Fit:
    from scanpanel.analyse.evaluation.residual_checks import posterior_warnings
    from scanpanel.analyse.fitted import Fitted

    return with_warnings(fit, posterior_warnings(Fitted(fit, panels, seed)))


def _raise_together(errors: list[ScanpanelError]) -> None:
    """Raise the problems of all the errors, if there are any, as one error of the first's kind."""
    if errors:
        raise type(errors[0])(*(text for error in errors for text in error.problems))
