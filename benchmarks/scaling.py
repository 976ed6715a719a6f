"""How each family's fit grows with the households, and the cost of awkward panels."""

import tempfile
from pathlib import Path

import polars as pl

from benchmarks.logit import PAPER_STUDY, no_purchase_study
from benchmarks.measure import SCANPANEL, measure, measure_fit, print_table
from scanpanel import load_study
from scanpanel.synth.files import write_simulated

CONFIGS = PAPER_STUDY.parent
# Too short to mix, so these fits fail; it is the sweeps that are timed.
SHORT_CHAINS = ["--set", "models.probit.mcmc={iterations: 100, warmup: 100, chains: 2}"]


def fitted(title: str, study: Path, *options: str) -> dict:
    run, summary = measure_fit(study, *options, exit_codes=(0, 4))
    counts = {key: summary[key] for key in ("households", "occasions", "converged")}
    return {
        "panel": title,
        **counts,
        "fit s": summary["seconds"],
        "command s": run.seconds,
        "GB": run.peak_gb,
    }


def skewed(study: Path) -> Path:
    """The same trips, with 150 of the households made into three."""
    for table in ("trips", "purchases"):
        rows = pl.read_csv(study.with_name(f"{table}.csv"), try_parse_dates=True)
        number = pl.col("household").str.slice(1).cast(pl.Int64)
        joined = pl.when(number <= 150).then(pl.format("big{}", number % 3)).otherwise("household")
        rows.with_columns(household=joined).write_csv(study.with_name(f"{table}.csv"))
    return study


def logits(folder: Path) -> list[dict]:
    rows = []
    for size in (1_000, 10_000):
        rows.append(fitted("mixed logit", no_purchase_study(folder, households=size)))
    rows.append(
        fitted(
            "three with fifty times the trips", skewed(no_purchase_study(folder, households=1_000))
        )
    )
    return [*rows, fitted("twenty brands", no_purchase_study(folder, brands=20))]


def probits(folder: Path) -> list[dict]:
    rows = []
    for name in ("synthetic_basket", "synthetic_cola"):
        for size in (100, 1_000):
            source = load_study(CONFIGS / f"{name}.yaml", [f"synth.households={size}"])
            rows.append(
                fitted(name, write_simulated(source, "probit", folder / name, {}), *SHORT_CHAINS)
            )
    return rows


def histories(folder: Path) -> dict:
    """Simulating 200 histories of every household, against fitting the model."""
    study = write_simulated(load_study(PAPER_STUDY), "pc2", folder / "paper", {})
    fit = fitted("PC-II", study)
    run = measure([SCANPANEL, "evaluate", study, "--quiet", "--set", "evaluate.histories=200"])
    return fit | {"evaluate s": run.seconds, "evaluate GB": run.peak_gb}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table("Growth", logits(Path(scratch)) + probits(Path(scratch)))
        print_table("200 histories", [histories(Path(scratch))])
