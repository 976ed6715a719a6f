"""A study's computations, in memory and each done once. Heavy modules are imported on use."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from scanpanel.config.study import Study
from scanpanel.errors import EstimationError, ScanpanelError
from scanpanel.estimate.result import Fit
from scanpanel.ingest.tables import ChoiceTables, RawTables
from scanpanel.prepare.panel import Panel
from scanpanel.runner.inputs import Inputs
from scanpanel.runner.results import Failure

if TYPE_CHECKING:
    from scanpanel.estimate.fit import Problem

log = logging.getLogger("scanpanel")


class Work:
    def __init__(self, study: Study) -> None:
        self.study = study
        self._panels: dict[str, Panel] = {}
        self._problems: dict[str, Problem] = {}
        self._warned: set[tuple[str, str]] = set()

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(self.study)

    @property
    def tables(self) -> RawTables | ChoiceTables:
        self.warn("data", self.inputs.tables.summary)
        return self.inputs.tables

    def prepare(self, names: Sequence[str]) -> dict[str, Panel]:
        if missing := [name for name in names if name not in self._panels]:
            from scanpanel.prepare.build import prepare_panels

            for name, panel in prepare_panels(self.tables, self.study, missing).items():
                self.warn(name, panel.summary)
                self._panels[name] = panel
        return {name: self._panels[name] for name in names}

    def pose(self, models: Sequence[str], panels: Mapping[str, Panel]) -> dict[str, "Problem"]:
        """Raise all that is wrong with these models' keys, before any is fitted."""
        errors: list[ScanpanelError] = []
        for name in models:
            from scanpanel.estimate.fit import Problem  # It imports JAX.

            if name not in self._problems:
                own = {category: panels[category] for category in self.study.categories_of(name)}
                with self._collecting(name, errors):
                    self._problems[name] = Problem(self.study.models[name], own)
        _raise_together(errors)
        return {name: self._problems[name] for name in models}

    def check(self, models: Sequence[str], panels: Mapping[str, Panel]) -> None:
        errors: list[ScanpanelError] = []
        for name, problem in self.pose(models, panels).items():
            with self._collecting(name, errors):
                problem.check()
        _raise_together(errors)

    def outcome(self, name: str, panels: Mapping[str, Panel]) -> Fit | Failure:
        self.pose([name], panels)
        try:
            fit = self._problems.pop(name).fit(name, self.study.seed)
        except EstimationError as error:
            kind, problems = self.study.models[name].type, list(error.problems)
            return Failure({"type": kind, "converged": False, "problems": problems})
        self.warn(name, fit.summary)
        if fit.converged:
            return fit
        return Failure(fit.summary, {"stopped_at": fit.estimates} | fit.tables)

    def warn(self, subject: str, summary: Mapping[str, Any]) -> None:
        """Each warning once, whether its result is new or stored."""
        for warning in summary.get("warnings", ()):
            if (subject, warning) not in self._warned:
                self._warned.add((subject, warning))
                log.warning("%s: %s", subject, warning)

    @contextmanager
    def _collecting(self, model: str, errors: list[ScanpanelError]) -> Iterator[None]:
        """Keep a model's error for later, with its place in the study file."""
        try:
            yield
        except ScanpanelError as error:
            placed = []
            for text in error.problems:
                key, _, rest = text.partition(": ")
                has_key = key in type(self.study.models[model]).model_fields
                place = self.study.locate("models", model, *[key] * has_key)
                placed.append(f"{place}: {rest if has_key else text}")
            errors.append(type(error)(*placed))


def _raise_together(errors: list[ScanpanelError]) -> None:
    if errors:
        raise type(errors[0])(*(text for error in errors for text in error.problems))
