"""The probits: against bayesm, at the papers' sizes, and the tuned samplers against the reference.

Name `bayesm`, `papers` or `samplers` to run only that part. The first needs R with bayesm.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import yaml
from arviz_stats.base import array_stats

from benchmarks.measure import measure_fit, print_table
from scanpanel import Project, load_study
from scanpanel.estimate.fit import Problem
from scanpanel.synth.files import write_simulated

CONFIGS = Path(__file__).parent.parent / "configs"
PAPER_STUDIES = ("synthetic_basket", "synthetic_cola")
BAYESM_SWEEPS, BAYESM_WARMUP = 1_500, 300
SMALL_MODELS = [
    {
        "type": "multivariate_probit",
        "categories": ["bacon", "butter", "cola", "eggs"],
        "terms": ["price", "feature"],
        "fixed": {"incidence.intercept": 0.4, "incidence.price": -1.0, "incidence.feature": 0.5}
        | {"corr": 0.3, "sd.household": 0.4},
    },
    {
        "type": "incidence_brand_probit",
        "category": "cola",
        "base": "Private",
        "incidence": ["intercept", "any_feature"],
        "utility": ["intercept", "price"],
        "fixed": {"incidence.intercept": -0.2, "incidence.any_feature": 0.4}
        | {"utility.intercept[Pepsi]": 0.3, "utility.intercept[Coke]": 0.2}
        | {"utility.price": -2.0, "error.covariance": 0.2}
        | {"error.variance": 0.8, "corr": 0, "sd.utility.intercept": 0.5, "sd.utility.price": 0.5}
        | {"sd.incidence.intercept": 0.4, "sd.incidence.any_feature": 0.3},
    },
]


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


def small_study(model: dict, folder: Path) -> Path:
    """The study of a panel of 50 households, simulated from one of the `SMALL_MODELS`."""
    document = {
        "version": 1,
        "categories": {name: {} for name in model.get("categories") or [model["category"]]},
        "prepare": {"initial_weeks": 13},
        "synth": {"households": 50, "weeks": 53, "trips_per_week": 1},
        "models": {"probit": model},
    }
    source = folder / "source.yaml"
    source.write_text(yaml.safe_dump(document))
    return write_simulated(load_study(source), "probit", folder / model["type"], {})


def samplers(iterations: int = 6_000) -> None:
    """Print each probit's effective draws per second of a whole command, under each engine."""
    rows, mcmc = [], f"models.probit.mcmc={{iterations: {iterations}, chains: 2}}"
    with tempfile.TemporaryDirectory() as scratch:
        for model in SMALL_MODELS:
            study = small_study(model, Path(scratch))
            for engine in ("auto", "reference"):
                # Chains that have not mixed exit with 4, and report only their least ESS.
                options = ("--set", mcmc, "--set", f"models.probit.engine={engine}")
                run, summary = measure_fit(study, *options, exit_codes=(0, 4))
                ess = [row["ess"] for row in summary.get("estimates", [])]
                rows.append(
                    {
                        "model": model["type"],
                        "engine": engine,
                        "visits": summary["occasions"],
                        "s": run.seconds,
                        "CPU s": run.cpu_seconds,
                        "median ESS/s": np.median(ess) / run.seconds if ess else "not mixed",
                        "least ESS/s": summary["least_ess"] / run.seconds,
                        "largest R-hat": f"{summary['largest_r_hat']:.3f}",
                    }
                )
    print_table(f"Two chains of {iterations:,} sweeps after the warm-up", rows)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["bayesm", "papers", "samplers"]
    with tempfile.TemporaryDirectory() as folder:
        if "bayesm" in parts:
            against_bayesm(Path(folder) / "pooled")
        if "papers" in parts:
            rows = [at_paper_size(name, Path(folder)) for name in PAPER_STUDIES]
            print_table("Two chains of 10,000 sweeps", rows)
    if "samplers" in parts:
        samplers()
