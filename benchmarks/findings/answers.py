"""A case of the study, and the answers that it reads from a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from benchmarks.truth import Market, Simulation, write_study
from benchmarks.truth.behaviour import CUT, PROMOTED_WEEK
from benchmarks.truth.markets import SMALL
from scanpanel import Fit, Project

BRAND = SMALL.categories[0].brands[0].name
PROMOTION = {"price_cut": CUT, "weeks": [PROMOTED_WEEK]}
SCENARIO = {"scenarios": {"cut": {"brand": BRAND, **PROMOTION}}}


class Interval(NamedTuple):
    value: float
    lower: float
    upper: float

    @classmethod
    def of(cls, row: pl.DataFrame, column: str, unit: float = 1.0) -> "Interval":
        return cls(*(row[name].item() / unit for name in (column, "lower", "upper")))


@dataclass
class Answers:
    """One fit of one panel, with the answers that are asked of it."""

    project: Project
    fit: Fit
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)

    def table(self, analysis: str, name: str) -> pl.DataFrame:
        if name not in self.tables:
            self.tables |= getattr(self.project, analysis)(self.fit)
        return self.tables[name]

    def coefficient(self, name: str) -> Interval:
        return Interval.of(self.fit.estimates.filter(parameter=name), "estimate")

    def elasticity(
        self, changed: str = BRAND, of: str = BRAND, response: str = "total"
    ) -> Interval:
        table = self.table("elasticities", "elasticities")
        row = table.filter(variable="price", changed=changed, of=of, response=response)
        return Interval.of(row, "elasticity")

    def gain(self) -> Interval:
        return Interval.of(self.table("simulate", "scenario_gains").filter(part="gain"), "packs")

    def share_of_gain(self, part: str) -> Interval:
        gains = self.table("simulate", "scenario_gains")
        return Interval.of(gains.filter(part=part), "packs", gains["packs"][0])

    @cached_property
    def warnings(self) -> list[str]:
        """All that would keep the report from calling the model good."""
        self.table("evaluate", "fit_measures")
        lists = (table["warning"] for name, table in self.tables.items() if "warning" in name)
        return [*self.fit.summary["warnings"], *(text for texts in lists for text in texts)]

    def says(self, words: str) -> bool:
        """Whether a warning, or an assumption beside an answer so far, has these words."""
        noted = (t["assumption"].drop_nulls() for t in self.tables.values() if "assumption" in t)
        texts = [*self.fit.summary["warnings"], *(text for texts in noted for text in texts)]
        return any(words in text for text in texts) or any(words in w for w in self.warnings)


@dataclass(frozen=True)
class Case:
    """A market, a model of it, and one answer. `truth` is a number, or a key of the market's truth.

    `caution` is some words of the caution that a wrong answer must carry. `keys` are further
    sections of the study, and with `weight` every household has that sampling weight.
    """

    title: str
    market: Market
    model: Mapping[str, Any]
    answer: Callable[[Answers], Interval]
    truth: float | str
    caution: str | None = None
    keys: Mapping[str, Any] = field(default_factory=dict)
    weight: float | None = None

    def true_value(self, simulation: Simulation) -> float:
        return simulation.truth[self.truth] if isinstance(self.truth, str) else self.truth

    def fitted(self, simulation: Simulation, folder: Path, version: int = 2) -> Answers:
        keys = {"models": {"m": dict(self.model)}, "evaluate": {"histories": 1}}
        keys |= {"simulate": SCENARIO | {"histories": 64}, **self.keys}
        if self.weight:
            keys |= {"sample": {"weights": "projection"}}
        study = write_study(
            simulation, folder, true_prices=True, version=version, keys=keys, weight=self.weight
        )
        project = Project(study)
        return Answers(project, project.fit())
