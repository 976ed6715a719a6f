"""The probits: effective draws per second against bayesm, and 10,000 sweeps at the papers' sizes.

Needs R with bayesm. Name `bayesm` or `papers` to run one part.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from arviz_stats.base import array_stats

from benchmarks.measure import measure_fit, print_table
from scanpanel import Project, load_study
from scanpanel.estimate.fit import Problem
from scanpanel.synth.files import write_simulated

CONFIGS = Path(__file__).parent.parent / "configs"
BAYESM_SWEEPS, BAYESM_WARMUP = 1_500, 300


def fitted(study: Path, *overrides: str):
    options = [part for text in overrides for part in ("--set", f"models.probit.{text}")]
    run, summary = measure_fit(study, *options)
    return run, summary, pl.DataFrame(summary["estimates"], infer_schema_length=None)


def bayesm_draws(study: Path) -> tuple[float, np.ndarray]:
    """Its seconds for each sweep, and its draws on our scale and in our order."""
    project = Project(study)
    problem = Problem(project.study.models["probit"], project.prepare())
    rows, columns = problem.data.in_sample("estimation"), problem.data.columns
    design = problem.model.design(columns)[rows]
    visits, size, terms = design.shape
    np.einsum("njk,ij->nijk", design, np.eye(size)).tofile(study.with_name("x.bin"))
    bought = np.column_stack([columns[c]["choice"][rows] >= 0 for c in problem.model.categories])
    (1.0 * bought).tofile(study.with_name("y.bin"))
    sizes = map(str, (visits, size, size * terms, BAYESM_SWEEPS))
    script = Path(__file__).with_name("bayesm.R")
    subprocess.run(["Rscript", script, study.parent, *sizes], check=True, capture_output=True)
    seconds, draws = np.split(np.fromfile(study.with_name("draws.bin")), [1])
    beta, sigma = np.split(draws.reshape(BAYESM_SWEEPS, -1)[BAYESM_WARMUP:], [size * terms], axis=1)
    sds, (j, k) = np.sqrt(sigma[:, :: size + 1]), np.triu_indices(size, 1)
    correlations = sigma[:, j * size + k] / sds[:, j] / sds[:, k]
    return seconds[0] / BAYESM_SWEEPS, np.hstack([beta / sds.repeat(terms, axis=1), correlations])


def against_bayesm(scratch: Path) -> None:
    sizes = ["synth.households=100", "synth.weeks=53", "synth.trips_per_week=1"]
    source = load_study(CONFIGS / "synthetic_basket.yaml", sizes)
    spec = source.models["probit"]
    fixed = {name: value for name, value in spec.fixed.items() if "household" not in name}
    source.models["probit"] = spec.model_copy(update={"heterogeneity": "none", "fixed": fixed})
    study = write_simulated(source, "probit", scratch, {})
    run, _, ours = fitted(study, "mcmc={iterations: 4000, chains: 2}")
    per_sweep, draws = bayesm_draws(study)
    ours = ours.with_columns(
        theirs=array_stats.ess(draws.T[:, None]) / (len(draws) * per_sweep),
        gap=(pl.col("estimate") - pl.Series(draws.mean(axis=0))).abs() / pl.col("std_error"),
        width=pl.Series(draws.std(axis=0)) / pl.col("std_error"),
    )
    rows = ours.group_by(kind=pl.col("parameter").str.extract(r"^\w+", 0), maintain_order=True).agg(
        (pl.col("ess").median() / run.seconds).alias("our ESS/s"),
        pl.col("theirs").median().alias("bayesm's"),
        (pl.col("ess").median() / run.seconds / pl.col("theirs").median()).alias("ratio"),
        pl.col("gap").median().alias("median gap, sds"),
        pl.col("gap").max().alias("largest"),
        pl.col("width").median().alias("their sd over ours"),
    )
    title = (
        f"4,000 visits: our command {run.seconds:.0f} s, bayesm {1e3 * per_sweep:.0f} ms a sweep"
    )
    print_table(title, rows.to_dicts())


def at_paper_size(name: str, scratch: Path) -> dict:
    study = write_simulated(load_study(CONFIGS / f"{name}.yaml"), "probit", scratch / name, {})
    run, summary, estimates = fitted(study, "mcmc={iterations: 9500, chains: 2}")
    both = estimates.join(pl.read_csv(study.with_name("truth.csv")), on="parameter")
    inside = both.select(pl.col("value").is_between("lower", "upper")).to_series()
    return {
        "study": name,
        "visits": summary["occasions"],
        "s": run.seconds,
        "GB": run.peak_gb,
        "largest R-hat": f"{summary['largest_r_hat']:.3f}",
        "least ESS": summary["least_ess"],
        "intervals that hold the truth": f"{inside.sum()} of {len(inside)}",
        "largest miss, sds": ((both["estimate"] - both["value"]) / both["std_error"]).abs().max(),
        "log-likelihood's error": summary["simulation_error"],
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        if "papers" not in sys.argv:
            against_bayesm(Path(folder) / "pooled")
        if "bayesm" not in sys.argv:
            rows = [
                at_paper_size(name, Path(folder)) for name in ("synthetic_basket", "synthetic_cola")
            ]
            print_table("Two chains of 10,000 sweeps", rows)
