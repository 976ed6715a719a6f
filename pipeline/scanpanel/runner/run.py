"""One run: a plan's steps in order, brought up to date and published, or only examined."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from scanpanel.estimate.result import Fit
from scanpanel.runner.build import Build, Status
from scanpanel.runner.output import OutputFolder
from scanpanel.runner.plan import Plan
from scanpanel.runner.results import Results, load_outcome
from scanpanel.runner.stage import Stage
from scanpanel.runner.work import Work


class Run:
    def __init__(
        self,
        work: Work,
        folder: OutputFolder,
        selection: tuple[Sequence[str], Sequence[str]],
        through: str | None,
        force: bool,
    ) -> None:
        study = work.study
        self.work, self.folder, (self.models, self.categories) = work, folder, selection
        self.steps: dict[str, list[Stage]] = {}
        for step, stages in Plan(work, folder.root, *selection).steps().items():
            self.steps[step] = stages
            if step == through:
                break
        self.build = Build(folder, (s for own in self.steps.values() for s in own), force)
        whole = Plan(work, folder.root, list(study.models), study.category_names).steps()
        self._known = {stage.name: stage.folder for own in whole.values() for stage in own}

    def status(self) -> list[Status]:
        found = []
        for stage in self.build.stages.values():
            status = self.build.examine(stage)
            if status.state == "up to date" and stage in self.steps.get("fit", ()):
                problems = load_outcome(self.folder.root / stage.folder).summary["problems"]
                status = replace(status, state="failed", reasons=problems) if problems else status
            found.append(status)
        removed = (name for name in self.build.published if name not in self._known)
        return found + [Status(name, "removed", ("it is not in the study",)) for name in removed]

    def execute(self) -> Results:
        build, results = self.build, Results({})
        is_checked = False
        for step, stages in self.steps.items():
            stale = build.stale(stages)
            names = {stage.name for stage in stale}
            if step == "prepare":
                self.work.prepare([name for name in self.categories if f"panels/{name}" in names])
            if step == "fit":
                models = [name for name in self.models if f"models/{name}" in names]
                self.work.pose(models, results.panels)
                is_checked = True
            for stage in stale:
                # What is ready need not wait for a long fit, unless old results would remain.
                if is_checked and not build.would_mix:
                    self._publish()
                build.make(stage)
            self._collect(step, results)
        self._publish()
        results.stages = {name: build.value(name) for name in build.stages}
        results.made = build.made
        return results

    def _collect(self, step: str, results: Results) -> None:
        for name in self.categories if step == "prepare" else ():
            results.panels[name] = panel = self.build.value(f"panels/{name}")
            self.work.warn("data", panel.summary["data"])
            self.work.warn(name, panel.summary)
        for name in self.models if step == "fit" else ():
            outcome = self.build.value(f"models/{name}")
            self.work.warn(name, outcome.summary)
            if isinstance(outcome, Fit):
                results.fits[name] = outcome
            else:
                results.failures[name] = outcome.summary

    def _publish(self) -> None:
        self.build.publish(self._known, self._described())

    def _described(self) -> dict[str, Any]:
        study, hashes = self.work.study, self.work.inputs.hashes
        return {
            "seed": study.seed,
            "config": study.model_dump(mode="json"),
            "inputs": {str(path): content for path, content in hashes.items()},
        }
