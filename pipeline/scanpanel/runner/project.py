"""A study with its data: the stages in order, for the command and for notebooks alike."""

import hashlib
import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scanpanel.config.load import load_study
from scanpanel.config.study import Study
from scanpanel.errors import ConfigError, EstimationError, ScanpanelError, suggest
from scanpanel.estimate.result import Fit
from scanpanel.ingest.files import TableFiles, content_hash, input_files
from scanpanel.ingest.read import read_data
from scanpanel.ingest.tables import ChoiceTables, RawTables
from scanpanel.prepare.build import prepare_panels
from scanpanel.prepare.describe import joint_purchases
from scanpanel.prepare.panel import Panel
from scanpanel.runner.output import OutputFolder

if TYPE_CHECKING:
    from scanpanel.estimate.fit import Problem

log = logging.getLogger("scanpanel")


@dataclass
class Results:
    panels: dict[str, Panel]
    fits: dict[str, Fit] = field(default_factory=dict)
    """The models that converged."""

    failures: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The summaries of those that did not, with their `problems`."""


class Project:
    def __init__(self, study: Study | str | Path, output: str | Path | None = None) -> None:
        self.study = study if isinstance(study, Study) else load_study(study)
        self.output = Path(output or self.study.folder / Path(self.study.output).expanduser())
        self._panels: dict[str, Panel] = {}

    @cached_property
    def files(self) -> dict[str, TableFiles]:
        if self.study.data is None:
            raise ConfigError(f"{self.study.locate('data')}: this is required. Name the files.")
        return input_files(self.study.data, self.study.folder)

    @cached_property
    def tables(self) -> RawTables | ChoiceTables:
        """The input, read and checked."""
        files = self.files
        assert self.study.data is not None
        tables = read_data(self.study.data, files, self.study.categories)
        _warn("data", tables.summary)
        return tables

    def prepare(self, categories: Sequence[str] | None = None) -> dict[str, Panel]:
        """The panels, in memory."""
        names = _picked(categories, self.study.category_names, "category")
        if missing := [name for name in names if name not in self._panels]:
            for name, panel in prepare_panels(self.tables, self.study, missing).items():
                _warn(name, panel.summary)
                self._panels[name] = panel
        return {name: self._panels[name] for name in names}

    def fit(self, model: str | None = None) -> Fit:
        """One model, in memory; it need not be named if it is the only one. Failure raises."""
        names = _picked(None if model is None else [model], self.study.models, "model")
        if len(names) != 1:
            raise ConfigError(f"name one model. {suggest('', names)}")
        fit = self._fit(names[0], self._problems(names)[names[0]])
        if not fit.converged:
            raise EstimationError(*(f"{fit.name}: {text}" for text in fit.summary["problems"]))
        return fit

    def check(
        self, models: Sequence[str] | None = None, categories: Sequence[str] | None = None
    ) -> Results:
        """Raise all that is wrong with the data, else with the models. Nothing is written."""
        models, categories = self._selection(models, categories)
        panels = self.prepare(categories)
        errors: list[ScanpanelError] = []
        for name, problem in self._problems(models).items():
            with self._collecting(name, errors):
                problem.check()
        _raise_together(errors)
        return Results(panels)

    def run(
        self, models: Sequence[str] | None = None, categories: Sequence[str] | None = None
    ) -> Results:
        """Prepare, fit and write the output folder; `models=[]` stops at the panels.

        Bad data or keys raise before anything is written. A failed fit doesn't stop the others.
        """
        models, categories = self._selection(models, categories)
        described, folder = self._described(), OutputFolder(self.output)
        source = hashlib.sha256(json.dumps(described).encode()).hexdigest()[:16]
        with folder.locked():
            results, problems = Results(self.prepare(categories)), self._problems(models)
            for panel in results.panels.values():
                folder.write_panel(panel)
            if len(results.panels) > 1:
                folder.write_table("joint_purchases.csv", joint_purchases(results.panels))
            folder.write_manifest(described, [f"panels/{name}" for name in categories], source)
            for name in models:
                self._fit_into(folder, results, name, problems.pop(name))
                folder.write_manifest(described, [f"models/{name}"], source)
        return results

    def _fit_into(
        self, folder: OutputFolder, results: Results, name: str, problem: "Problem"
    ) -> None:
        try:
            fit = self._fit(name, problem)
        except EstimationError as error:
            kind = self.study.models[name].type
            results.failures[name] = {"type": kind, "converged": False, "problems": error.problems}
            return folder.write_failure(name, results.failures[name], None)
        if fit.converged:
            results.fits[name] = fit
            return folder.write_fit(fit)
        results.failures[name] = fit.summary
        return folder.write_failure(name, fit.summary, fit)

    def _fit(self, name: str, problem: "Problem") -> Fit:
        fit = problem.fit(name, self.study.seed)
        _warn(name, fit.summary)
        return fit

    def _selection(
        self, models: Sequence[str] | None, categories: Sequence[str] | None
    ) -> tuple[list[str], list[str]]:
        """Named models bring their categories, and named categories their models."""
        study = self.study
        wanted = _picked(categories, study.category_names, "category")
        names = _picked(models, study.models, "model")
        if not models:
            names = [name for name in names if set(study.categories_of(name)) <= set(wanted)]
        needed = [category for name in names for category in study.categories_of(name)]
        return names, list(dict.fromkeys(needed if models and not categories else wanted + needed))

    def _problems(self, models: Sequence[str]) -> dict[str, "Problem"]:
        if not models:
            return {}
        from scanpanel.estimate.fit import Problem  # It imports JAX.

        problems = {}
        errors: list[ScanpanelError] = []
        for name in models:
            panels = self.prepare(self.study.categories_of(name))
            with self._collecting(name, errors):
                problems[name] = Problem(self.study.models[name], panels)
        _raise_together(errors)
        return problems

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

    def _described(self) -> dict[str, Any]:
        paths = (path for files in self.files.values() for path in files.paths)
        return {
            "seed": self.study.seed,
            "config": self.study.model_dump(mode="json"),
            "inputs": {str(path): content_hash(path) for path in paths},
        }


def _picked(wanted: Sequence[str] | None, known: Iterable[str], kind: str) -> list[str]:
    known = list(known)
    for name in wanted or ():
        if name not in known:
            raise ConfigError(f"the study has no {kind} '{name}'. {suggest(name, known)}")
    return known if wanted is None else list(dict.fromkeys(wanted))


def _raise_together(errors: list[ScanpanelError]) -> None:
    if errors:
        raise type(errors[0])(*(text for error in errors for text in error.problems))


def _warn(subject: str, summary: dict[str, Any]) -> None:
    for warning in summary["warnings"]:
        log.warning("%s: %s", subject, warning)
