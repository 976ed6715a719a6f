"""How often version 2's 95% intervals hold the truth, with and without weekly demand shocks.

The panels of a market share their trips, so that JAX compiles once. Their shelves, tastes, shocks
and purchases are drawn anew.
"""

import argparse
import gc
import logging
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product, repeat
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.findings import LOGIT, SCENARIO, TASTES, Case, Interval, price
from benchmarks.measure import print_table
from benchmarks.truth import Market, simulate
from benchmarks.truth.behaviour import Behaviour
from benchmarks.truth.markets import SMALL
from scanpanel.runtime.cpus import thread_settings

SHOCKS = {
    "none": SMALL,
    "by store and week": replace(SMALL, shoppers=Behaviour(shock_sd=0.3)),
    "market-wide, one chain": replace(
        SMALL, chains=1, shoppers=Behaviour(shock_sd=0.3, shock_scope="market")
    ),
}
TASTE_SD = 0.8
PANELS = {0: 500, TASTE_SD: 250}
"""The panels of a market, by the sd of its tastes. A fit with tastes takes twice as long."""

QUICK = {"elasticities": {"draws": 4}, "simulate": SCENARIO | {"weeks_after": 0, "histories": 32}}


def start_worker() -> None:
    logging.getLogger("scanpanel").setLevel(logging.ERROR)
    gc.set_threshold(200_000)


def covered(market: Market, seed: int) -> dict[str, bool]:
    """Fit one panel, and return whether each of its intervals holds the truth, by heading."""
    simulation = simulate(market, seed, trips_seed=0)
    model = LOGIT | TASTES | {"draws": 32} if market.shoppers.taste_sd else LOGIT
    case = Case("", market, model, price, "utility.price", keys=QUICK)
    with tempfile.TemporaryDirectory() as folder:
        answers = case.fitted(simulation, Path(folder))
        gain = answers.table("simulate", "scenario_gains").filter(part="gain")
        estimate = price(answers).value
        reach = 1.96 * answers.fit.estimates.filter(parameter="utility.price")["std_error"].item()
        intervals = {
            "Price coefficient": ("utility.price", price(answers)),
            "Own elasticity": ("elasticity", answers.elasticity()),
            "Gain of a cut": ("gain", Interval.of(gain, "packs")),
            "Price, by the Hessian": (
                "utility.price",
                Interval(estimate, estimate - reach, estimate + reach),
            ),
        }
    return {
        heading: interval.lower <= simulation.truth[name] <= interval.upper
        for heading, (name, interval) in intervals.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--panels", type=int, help="for each market; default: 500 or 250")
    parser.add_argument("--jobs", type=int, default=2, help="processes; default: 2")
    arguments = parser.parse_args()
    os.environ.update(thread_settings(1), SCANPANEL_CPUS="1")
    rows = []
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn"), start_worker) as pool:
        for number, (taste_sd, (shocks, market)) in enumerate(
            product((0, TASTE_SD), SHOCKS.items())
        ):
            market = replace(market, shoppers=replace(market.shoppers, taste_sd=taste_sd))
            count = arguments.panels or PANELS[taste_sd]
            first = number * max(count, *PANELS.values())
            seeds = range(first, first + count)
            found = list(pool.map(covered, repeat(market), seeds))
            shares = {heading: np.mean([f[heading] for f in found]) for heading in found[0]}
            row = {"Shocks": shocks, "Random intercepts": "yes" if taste_sd else "no"}
            row["Panels"] = str(count)
            rows.append(row | {text: f"{share:.1%}" for text, share in shares.items()})
            print(*rows[-1].values(), sep=", ", file=sys.stderr)
    print_table("The share of the panels whose interval holds the truth.", rows)


if __name__ == "__main__":
    main()
