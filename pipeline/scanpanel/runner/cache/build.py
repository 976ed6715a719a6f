"""Which stages are up to date and why the others are not; making those, and only those."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from scanpanel.errors import listing
from scanpanel.runner.cache.fingerprint import code_digest, digest
from scanpanel.runner.cache.output import OutputFolder
from scanpanel.runner.cache.stage import Record, Stage
from scanpanel.runtime.checkpoints import kept_in
from scanpanel.runtime.progress import note
from scanpanel.runtime.stopping import stop_if_asked, uninterrupted


@dataclass(frozen=True)
class Status:
    """The state of one stage, with the reasons why it is not up to date."""

    stage: str
    state: Literal["up to date", "stale", "missing", "failed", "removed"]
    reasons: tuple[str, ...] = ()


class Build:
    """One pass over stages, each of which is examined after those that it needs.

    A stage is *current* once its result is known to be up to date, and *pending* while that result
    waits in the cache to be published.
    """

    def __init__(
        self,
        folder: OutputFolder,
        stages: Iterable[Stage],
        left_out: Iterable[Stage] = (),
        force: bool = False,
    ) -> None:
        """The stages that are `left_out` are never made, but may have to be withdrawn."""
        self.folder, self.force = folder, force
        self.stages = {stage.name: stage for stage in stages}
        self._left_out = list(left_out)
        self.published: dict[str, Record] = folder.manifest()["stages"]
        self.current: dict[str, Record] = {}
        self.pending: set[str] = set()
        self.made: list[str] = []
        self._values: dict[str, Any] = {}

    def key(self, stage: Stage) -> dict[str, str]:
        """Return the stage's key now. A need that is not current yet has no part in it."""
        return _key(stage, self.current)

    def examine(self, stage: Stage) -> Status:
        """Return a stage's status, writing nothing. One that need not be made becomes current."""
        name, key, record = stage.name, self.key(stage), self.published.get(stage.name)
        awaited = [need for need in stage.needs if need not in self.current]
        reasons = ["it has not been made"] if record is None else []
        if record:
            parts = [part for part in key | record.key if part not in awaited]
            if changed := [part for part in parts if key.get(part) != record.key.get(part)]:
                reasons.append(f"changed: {listing(changed)}")
            elif damaged := record.damage(self.folder.root / stage.folder):
                reasons.append(f"missing or altered: {listing(damaged)}")
            if awaited:
                reasons.append(f"it depends on {listing(awaited)}")
        if self.force:
            reasons.append("--force")
        elif record and not reasons:
            self.current[name] = record
            return Status(name, "up to date")
        elif not awaited and (waiting := self.folder.pending(name, key)):
            self.current[name] = waiting
            self.pending.add(name)
            reasons.append("an unfinished run has made it, but not published it")
        return Status(name, "stale" if record else "missing", tuple(reasons))

    def stale(self, stages: Iterable[Stage]) -> list[Stage]:
        """Return those of the stages that must be made. Their needs must be current."""
        stale = []
        for stage in stages:
            status = self.examine(stage)
            note("examined", **vars(status))
            if stage.name not in self.current:
                stale.append(stage)
        return stale

    def make(self, stage: Stage) -> Any:
        """Return the stage's new value. Stages whose needs are loaded may be made on threads."""
        stop_if_asked()
        started = time.perf_counter()
        with kept_in(self.folder.checkpoints(stage.name, self.key(stage), afresh=self.force)):
            value = stage.make(*map(self.value, stage.needs))
        note("made", stage=stage.name, seconds=round(time.perf_counter() - started, 3))
        return value

    def keep(self, stage: Stage, value: Any) -> None:
        """Store a new value in the cache, which makes its stage current and pending."""
        with uninterrupted():
            self.current[stage.name] = self.folder.store(stage, self.key(stage), value)
            self._values[stage.name] = value
            self.pending.add(stage.name)
            self.made.append(stage.name)

    def replaced(self, name: str) -> Any:
        """Return the published value that a pending one will replace, or None if it is damaged."""
        stage, record = self.stages[name], self.published.get(name)
        home = self.folder.root / stage.folder
        return stage.load(home) if record and not record.damage(home) else None

    def value(self, name: str) -> Any:
        """Return the value of a current stage, which is loaded on first use."""
        if name not in self._values:
            stage = self.stages[name]
            home = self.folder.root / stage.folder
            place = self.folder.pending_files(name) if name in self.pending else home
            self._values[name] = stage.load(place)
        return self._values[name]

    @property
    def would_mix(self) -> bool:
        """Whether publishing now would put new results beside old ones that are yet to be made."""
        return any(name in self.published and name not in self.current for name in self.stages)

    def publish(self, known: Mapping[str, str], run: dict[str, Any]) -> None:
        """Put the pending results in place, and withdraw those that they make outdated."""
        outdated = self._outdated()
        self.folder.publish(self.current, self.pending, outdated, known, run)
        if self.pending:
            note("published", stages=sorted(self.pending))
        if outdated:
            note("withdrawn", stages=outdated)
        self.pending.clear()
        self._left_out = [stage for stage in self._left_out if stage.name not in outdated]

    def _outdated(self) -> list[str]:
        """Return the stages left out whose files describe a result that is about to be replaced."""
        records, outdated = self.published | self.current, []
        for stage in self._left_out:
            if record := self.published.get(stage.name):
                replaced = self.pending & {*stage.withdrawn_with} & record.key.keys()
                if replaced and record.key != _key(stage, records):
                    outdated.append(stage.name)
        return outdated


def _key(stage: Stage, records: Mapping[str, Record]) -> dict[str, str]:
    """Return hashes of the code, of what the stage uses, and of its needs among `records`."""
    key = {"the code": code_digest()} | {part: digest(v) for part, v in stage.uses.items()}
    ready = (need for need in stage.needs if need in records)
    return key | {need: records[need].digest_of(stage.reads) for need in ready}
