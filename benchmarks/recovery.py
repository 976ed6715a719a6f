"""Recover PC-II from panels simulated at Ching, Erdem and Keane's estimates and size.

The argument is the number of panels. The first is also fitted with the MNL and the nested logit.
"""

import sys
import tempfile
from pathlib import Path

import polars as pl

from benchmarks.logit import PAPER_STUDY
from benchmarks.measure import print_table
from scanpanel import Project, load_study
from scanpanel.synth.files import write_simulated


def rival(study: Path, kind: str) -> list[str]:
    spec = load_study(study).models["pc2"]
    terms = f"utility: {spec.utility}, no_purchase: {spec.no_purchase}"
    return [
        f"models.pc2={{type: {kind}, {terms}, random: {{utility.intercept: normal}}}}",
        "models.pc2.correlated=true",
    ]


def main(panels: int) -> None:
    scores, ranking = [], []
    for seed in range(panels):
        with tempfile.TemporaryDirectory() as scratch:
            study = write_simulated(
                load_study(PAPER_STUDY, [f"seed={seed}"]), "pc2", Path(scratch), {}
            )
            fits = [Project(study).fit()]
            both = fits[0].estimates.join(pl.read_csv(study.with_name("truth.csv")), on="parameter")
            scores.append(
                both.select(
                    inside=pl.col("value").is_between("lower", "upper"),
                    z=(pl.col("estimate") - pl.col("value")) / pl.col("std_error"),
                )
            )
            if seed == 0:
                fits += [
                    Project(load_study(study, rival(study, kind))).fit() for kind in ("nmnl", "mnl")
                ]
                shown = ("type", "parameters", "log_likelihood", "bic", "seconds")
                ranking = [{key: fit.summary[key] for key in shown} for fit in fits]
                print_table("The first panel", ranking)
        every = pl.concat(scores)
        print(
            f"{seed + 1} panels: {every['inside'].sum()} of {every.height} 95% intervals hold the "
            f"truth; the errors spread by {every['z'].std():.2f} standard errors",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
