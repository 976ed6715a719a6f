"""Each kernel's time for a unit of work, against the arithmetic that it can't avoid."""

import tempfile
import timeit
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from benchmarks.logit import PAPER_STUDY, yogurt_study
from benchmarks.measure import print_table
from scanpanel import Project, load_study
from scanpanel.engines.choose import kernel_for, sampler_for
from scanpanel.estimate.fit import Problem
from scanpanel.estimate.mcmc.chains import Driver
from scanpanel.synth.files import write_simulated

DRAWS = 200
NUMBERS = np.random.default_rng(0).uniform(0.1, 0.9, 20_000)


def nanoseconds(task, units: float) -> float:
    return min(timeit.repeat(task, number=1, repeat=6)) / units * 1e9


def floor(**counts: int) -> float:
    """So many calls of each NumPy or SciPy function, on numbers in the cache."""
    functions = {
        "exp": np.exp,
        "log": np.log,
        "divide": np.reciprocal,
        "ndtr": ndtr,
        "ndtri": ndtri,
    }
    return sum(
        n * nanoseconds(lambda f=functions[name]: f(NUMBERS), len(NUMBERS))
        for name, n in counts.items()
    )


def posed(config: str, folder: Path):
    source = load_study(PAPER_STUDY.with_name(f"{config}.yaml"), ["synth.households=300"])
    [name] = source.models
    project = Project(write_simulated(source, name, folder / config, {}))
    problem = Problem(project.study.models[name], project.prepare())
    truth = dict(pl.read_csv(folder / config / "truth.csv").iter_rows())
    theta = problem.model.heterogeneity.population(truth).means[0]
    return problem.model, problem.data.scoring("estimation"), theta


def yogurt(folder: Path):
    project = Project(yogurt_study(folder))
    problem = Problem(project.study.models["m"], project.prepare())
    model, data = problem.model, problem.data.scoring("estimation")
    return model, data, model.starting_point(data).values, model.heterogeneity.positions


def evaluation(model, data, theta, random=()) -> float:
    """Values and gradients on one core, for each occasion and draw."""
    draws = DRAWS if random else 1
    kernel, rng = kernel_for(model, data, random, draws), np.random.default_rng(0)
    shifts = [rng.normal(0, 0.5, (len(own), len(random), draws)) for own in kernel.shards]

    def everyone():
        moved = theta * (1 + 1e-9 * rng.random())  # No kernel may answer from memory.
        return [kernel.evaluate(s, moved, d, 0 * d.sum(axis=1)) for s, d in enumerate(shifts)]

    return nanoseconds(everyone, data.scored.sum() * draws)


def sweep(model, data, _) -> float:
    driver = Driver(sampler_for(model, data), 0, 10)
    chain = driver.start(0, 0)
    return nanoseconds(lambda: driver.advance(chain, chain.sweeps + 10), 10 * data.scored.sum())


def main(folder: Path) -> None:
    ketchup = posed("synthetic_ketchup", folder)
    intercepts = ketchup[0].heterogeneity.positions
    cases = {
        "MNL, random slopes, Yogurt": (evaluation(*yogurt(folder)), {"exp": 3, "log": 1}),
        "PC-II, random intercepts": (evaluation(*ketchup, intercepts), {"divide": 2}),
        "PC-II, a random slope too": (evaluation(*ketchup, (*intercepts, 4)), {"exp": 6, "log": 1}),
        "van Oest": (evaluation(*posed("synthetic_yogurt", folder)), {"exp": 24, "log": 4}),
        "bivariate logit": (
            evaluation(*posed("synthetic_bacon_eggs", folder)),
            {"exp": 4, "log": 2},
        ),
        "12-category probit": (
            sweep(*posed("synthetic_basket", folder)),
            {"ndtr": 12, "ndtri": 12},
        ),
        "4-brand probit": (sweep(*posed("synthetic_cola", folder)), {"ndtr": 2, "ndtri": 2}),
    }
    rows = [
        {
            "kernel": name,
            "ns": ours,
            "floor": ", ".join(f"{n} {f}" for f, n in counts.items()),
            "its ns": floor(**counts),
        }
        for name, (ours, counts) in cases.items()
    ]
    print_table("For each occasion, and each draw or sweep", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
