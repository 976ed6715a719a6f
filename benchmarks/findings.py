"""What the answers claim in markets where an effect is absent, or is missing from the model.

A case passes if version 2's mean answer is within its error of the truth, or if every panel that
misses the truth has the case's caution. The exit code is 1 if any case does neither.
"""

import argparse
import logging
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from benchmarks.measure import print_table
from benchmarks.truth import Market, Simulation, simulate, write_study
from benchmarks.truth.behaviour import CUT, PROMOTED_WEEK, Behaviour
from benchmarks.truth.markets import SMALL
from scanpanel import Fit, Project

BRAND = SMALL.categories[0].brands[0].name
SCENARIO = {"scenarios": {"cut": {"brand": BRAND, "price_cut": CUT, "weeks": [PROMOTED_WEEK]}}}
LOGIT = {"type": "mnl", "utility": ["intercept", "price"], "no_purchase": []}
TASTES = {"random": {"utility.intercept": "normal"}, "draws": 64}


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

    def elasticity(self) -> Interval:
        table = self.table("elasticities", "elasticities")
        own = table.filter(variable="price", changed=BRAND, of=BRAND, response="total")
        return Interval.of(own, "elasticity")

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
    versions: tuple[int, ...] = (1, 2)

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


def small(households: int = 500, **behaviour: Any) -> Market:
    return replace(SMALL, households=households, shoppers=Behaviour(**behaviour))


def price(answers: Answers) -> Interval:
    return answers.coefficient("utility.price")


def inventory(answers: Answers) -> Interval:
    return answers.coefficient("no_purchase.inventory")


def borrowed(answers: Answers) -> Interval:
    return answers.share_of_gain("borrowed")


WITH_INVENTORY = LOGIT | {"no_purchase": ["inventory"]}
WITH_LOYALTY = LOGIT | {"utility": ["intercept", "price", "loyalty"]}
TUTORIAL = WITH_LOYALTY | {"no_purchase": ["purchase_gap"]}
VAN_OEST = {"type": "van_oest", "utility": ["intercept"], "max_quantity": 3}
INITIAL = {"prepare": {"initial_weeks": 16, "inventory": {"window": "initial"}}}
PEAK = replace(small(peak=1.0), peak_cut=0.15, weeks=104, households=250)

CASES = {
    "no_stockpiling": Case(
        "No stockpiling: inventory's coefficient", small(), WITH_INVENTORY, inventory, 0.0
    ),
    "nothing_borrowed": Case(
        "No stockpiling: the share borrowed", small(), WITH_INVENTORY, borrowed, 0.0
    ),
    "no_habit": Case(
        "Tastes differ, no habit, the tutorial's model: the share borrowed",
        small(taste_sd=1.0),
        TUTORIAL,
        borrowed,
        0.0,
        caution="`random`",
    ),
    "no_habit_cured": Case(
        "The same, with random intercepts",
        small(taste_sd=1.0),
        TUTORIAL | TASTES | {"fixed": {"loyalty.carryover": 0.7}},
        borrowed,
        0.0,
    ),
    "elasticity": Case(
        "Tastes and habit: the own elasticity",
        small(taste_sd=1.5, habit=2.0),
        WITH_LOYALTY | TASTES,
        Answers.elasticity,
        "elasticity",
    ),
    "van_oest": Case(
        "`van_oest`: the own elasticity",
        small(200, price=-1.5),
        VAN_OEST,
        Answers.elasticity,
        "elasticity",
        caution="`log(price)`",
        keys=INITIAL,
    ),
    "van_oest_cured": Case(
        "The same, with `log(price)`",
        small(200, price=-1.5),
        VAN_OEST | {"utility": ["intercept", "log(price)"]},
        Answers.elasticity,
        "elasticity",
        keys=INITIAL,
    ),
    "shocks": Case(
        "Weekly demand shocks: the price coefficient",
        small(shock_sd=0.3),
        LOGIT,
        price,
        "utility.price",
    ),
    "unweighted": Case(
        "No weights: the own elasticity", small(), LOGIT, Answers.elasticity, "elasticity"
    ),
    "weights": Case(
        "The same, with weights of 3,000",
        small(),
        LOGIT,
        Answers.elasticity,
        "elasticity",
        weight=3000,
    ),
    "peak": Case(
        "Deals in a demand peak: the price coefficient",
        PEAK,
        LOGIT,
        price,
        "utility.price",
        caution="`season`",
    ),
    "peak_cured": Case(
        "The same, with `season`", PEAK, LOGIT | {"no_purchase": ["season"]}, price, "utility.price"
    ),
}
CLEAN = {
    "A logit": Case("", small(200), LOGIT, price, "utility.price"),
    "Tastes, habit and a nest": Case(
        "",
        small(300, taste_sd=0.8, habit=2.0, rho=0.6),
        WITH_LOYALTY | TASTES | {"type": "nmnl", "no_purchase": ["inventory"]},
        price,
        "utility.price",
    ),
}
"""Models that are correctly specified, and so should get no warning."""


def case_row(case: Case, seeds: int, folder: Path) -> dict[str, str]:
    """Return the case's row of the table, from so many panels."""
    simulations = [simulate(case.market, seed, trips_seed=0) for seed in range(seeds)]
    truth = np.array([case.true_value(simulation) for simulation in simulations])
    row = {"Market and answer": case.title, "Truth": _text(truth.mean()), "Version 1": ""}
    for version in case.versions:
        fits = [case.fitted(simulation, folder, version) for simulation in simulations]
        value, lower, upper = np.array([case.answer(answers) for answers in fits]).T
        reach = (upper - lower).mean() / 2
        row[f"Version {version}"] = f"{_text(value.mean())} ± {reach:.2f}"
    covers = (lower <= truth) & (truth <= upper)
    cautioned = np.array([bool(case.caution) and answers.says(case.caution) for answers in fits])
    is_right = abs((value - truth).mean()) <= reach
    return row | {
        "Cover": f"{covers.sum()} of {seeds}",
        "Cautioned": f"{cautioned.sum()} of {seeds}" if case.caution else "",
        "Passes": "yes" if is_right or (covers | cautioned).all() else "NO",
    }


def clean_row(title: str, case: Case, seeds: int, folder: Path) -> dict[str, str]:
    """Return how many of so many panels get no warning. Nine in ten must."""
    quiet = 0
    for seed in range(seeds):
        answers = case.fitted(simulate(case.market, seed, trips_seed=0), folder)
        answers.share_of_gain("gain")
        quiet += not answers.warnings
    passes = "yes" if quiet >= 0.9 * seeds else "NO"
    return {"Model": title, "Panels without a warning": f"{quiet} of {seeds}", "Passes": passes}


def _text(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}".replace("-", "−")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.findings", description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=4, help="for each case; default: 4")
    parser.add_argument("--clean", type=int, default=20, help="seeds of each clean model")
    arguments = parser.parse_args()
    logging.getLogger("scanpanel").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rows = [case_row(CASES[name], arguments.seeds, folder) for name in arguments.cases]
        if rows:
            print_table("Means over the panels, ± half of the 95% interval.", rows)
        if arguments.clean:
            clean = [clean_row(*pair, arguments.clean, folder) for pair in CLEAN.items()]
            print_table("Correctly specified models, on clean data.", clean)
            rows += clean
    return int(any(row["Passes"] != "yes" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
