"""What the answers claim in markets where an effect is absent, or is missing from the model.

A case passes if version 2's mean answer is within its error of the truth, or if every panel that
misses the truth has the case's caution. The exit code is 1 if any case does neither.
"""

import argparse
import gc
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.findings.answers import Case
from benchmarks.findings.cases import CASES, CLEAN, IN_BOTH_VERSIONS
from benchmarks.measure import print_table
from benchmarks.truth import simulate


def case_row(name: str, seeds: int, folder: Path) -> dict[str, str]:
    """Return the case's row of the table, from so many panels."""
    case = CASES[name]
    simulations = [simulate(case.market, seed, trips_seed=0) for seed in range(seeds)]
    truth = np.array([case.true_value(simulation) for simulation in simulations])
    row = {"Market and answer": case.title, "Truth": _text(truth.mean()), "Version 1": ""}
    for version in (1, 2) if name in IN_BOTH_VERSIONS else (2,):
        fits = [case.fitted(simulation, folder, version) for simulation in simulations]
        value, lower, upper = np.array([case.answer(answers) for answers in fits]).T
        reach = (upper - lower).mean() / 2
        row[f"Version {version}"] = f"{_text(value.mean())} ± {reach:.2f}"
    covers = (lower <= truth) & (truth <= upper)
    cautioned = np.array([bool(case.caution) and answers.says(case.caution) for answers in fits])
    is_right = abs((value - truth).mean()) <= reach
    print(name, file=sys.stderr)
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
    gc.set_threshold(200_000)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rows = [case_row(name, arguments.seeds, folder) for name in arguments.cases]
        if rows:
            print_table("Means over the panels, ± half of the 95% interval.", rows)
        if arguments.clean:
            clean = [clean_row(*pair, arguments.clean, folder) for pair in CLEAN.items()]
            print_table("Correctly specified models, on clean data.", clean)
            rows += clean
    return int(any(row["Passes"] != "yes" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
