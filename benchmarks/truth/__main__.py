"""Fit simulated markets with the whole command, and print the bias and coverage of the estimates.

Each seed's purchases are fitted with the true prices, with version 2's defaults and with version
1's. Progress goes to standard error. The exit code is 1 if any fit failed.
"""

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.measure import print_table
from benchmarks.truth.fits import FILLS, fit_fills
from benchmarks.truth.markets import MARKETS
from benchmarks.truth.simulation import simulate
from benchmarks.truth.table import Replication, market_rows

TITLE = (
    "Means over the seeds. The bias is version 2's against the true prices, and is negative towards"
    " 0; for an intercept or a truth of 0 it is a plain difference. The 95% intervals are version"
    " 2's, and cover if they hold the truth."
)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.truth", description=__doc__)
    add = parser.add_argument
    add("--markets", nargs="+", choices=MARKETS, default=list(MARKETS), help="default: all")
    add("--seeds", type=positive, help="how many for each market; default: the market's own number")
    add("--first-seed", type=int, default=0, help="default: 0")
    add("--fills", nargs="+", choices=FILLS, default=FILLS, help="those to fit; default: all")
    add("--keep", type=Path, help="a folder of results; of those in it, only version2 is refitted")
    add("--true-version", type=int, choices=(1, 2), default=2, help="of the true prices' study")
    add("--jobs", type=positive, default=2, help="commands at once, each on one CPU; default: 2")
    return parser.parse_args()


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def replicate(name: str, seed: int, kept: Path, arguments: argparse.Namespace) -> Replication:
    """Simulate and fit one seed of a market, and report each fit's time or its failure."""
    simulation = simulate(MARKETS[name], seed)
    folder = kept / name / f"seed-{seed}"
    results = fit_fills(simulation, arguments.fills, folder, arguments.true_version)
    for fill, result in results.items():
        outcome = f"failed with {result.failure}" if result.failure else f"{result.seconds:.0f} s"
        sys.stderr.write(f"{name}, seed {seed}, {fill}: {outcome}\n")
    return Replication(simulation.truth, results)


def main() -> int:
    arguments = parse_arguments()
    cases = [
        (name, arguments.first_seed + n)
        for name in dict.fromkeys(arguments.markets)
        for n in range(arguments.seeds or MARKETS[name].seeds)
    ]
    by_market: dict[str, list[Replication]] = {name: [] for name, _ in cases}
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(arguments.jobs) as pool:
        kept = arguments.keep or Path(scratch)
        replications = list(pool.map(lambda case: replicate(*case, kept, arguments), cases))
    for (name, _), replication in zip(cases, replications, strict=True):
        by_market[name].append(replication)

    rows = [row for name, seeds in by_market.items() for row in market_rows(MARKETS[name], seeds)]
    print_table(TITLE, rows)
    return int(any(result.failure for r in replications for result in r.results.values()))


if __name__ == "__main__":
    sys.exit(main())
