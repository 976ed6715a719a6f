"""Studies on the worked panel, and ways to run them and look at what they left."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import yaml

from scanpanel import Project, load_study
from tests.studies import ROOT, WORKED, worked_document

COMMAND = [sys.executable, "-c", "from scanpanel_cli.main import main; main()"]
PLAIN = {"type": "mnl", "category": "bacon", "utility": ["intercept", "price"]}
TWO_PLAIN = {"a": PLAIN, "b": PLAIN | {"category": "eggs"}}
FEW_HISTORIES = {"evaluate": {"histories": 2}, "simulate": {"histories": 2, "weeks_after": 1}}
MIXED = PLAIN | {"random": {"utility.intercept": "normal"}, "draws": 32}
PROBIT = {
    "type": "multivariate_probit",
    "categories": ["bacon", "eggs"],
    "terms": ["price"],
    "heterogeneity": "none",
    "draws": 16,
    "mcmc": {"warmup": 200, "iterations": 600, "chains": 2},
}


def new_study(folder: Path, models: dict, **sections) -> Path:
    shutil.copytree(WORKED, folder, ignore=shutil.ignore_patterns("expected", "*.yaml"))
    document = (
        worked_document("trips") | FEW_HISTORIES | {"output": "out", "models": models} | sections
    )
    (folder / "study.yaml").write_text(yaml.safe_dump(document))
    return folder / "study.yaml"


def copied(study: Path, folder: Path) -> Path:
    return shutil.copytree(study.parent, folder) / study.name


def project(study: Path, *overrides: str) -> Project:
    return Project(load_study(study, overrides))


def command(*arguments, mishap=(), **options) -> subprocess.CompletedProcess:
    start = [sys.executable, "-m", "tests.runner.mishaps", *mishap] if mishap else COMMAND
    words = list(map(str, [*start, *arguments]))
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True, timeout=300, **options)


def results(study: Path) -> dict[str, bytes]:
    """Every result that a user reads, but for the summaries, which hold times and paths."""
    out = study.parent / "out"
    paths = [*out.glob("panels/*/*.parquet"), *out.glob("models/*/*.csv")]
    return {str(path.relative_to(out)): path.read_bytes() for path in paths}


def events(study: Path, name: str) -> list[dict]:
    """Of the last run."""
    lines = max((study.parent / "out" / "logs").iterdir()).read_text().splitlines()
    return [entry for entry in map(json.loads, lines) if entry["event"] == name]


def scale_prices(study: Path, factor: float) -> None:
    path = study.with_name("purchases.csv")
    lines = pl.read_csv(path, infer_schema=False)
    lines.with_columns(pl.col("spend").cast(pl.Float64) * factor).write_csv(path)
