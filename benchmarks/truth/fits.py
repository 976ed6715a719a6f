"""Fitting a simulated study with the installed command, and keeping the results."""

import hashlib
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path

import polars as pl

from benchmarks.measure import SCANPANEL
from benchmarks.truth.files import MODEL, write_study
from benchmarks.truth.simulation import Simulation

FILLS = ("true", "version2", "version1")


@dataclass(frozen=True)
class Result:
    """One fit. Each parameter has its `estimate`, `std_error`, `lower` and `upper`.

    A fit that failed has no `estimates`, and `failure` says why.
    """

    estimates: dict[str, dict[str, float | None]]
    seconds: float
    failure: str | None = None


def fit_study(study: Path) -> Result:
    """Run `scanpanel fit` on one CPU, and read the estimates that it writes beside the study."""
    started = time.perf_counter()
    run = subprocess.run(
        [SCANPANEL, "fit", study, "--json", "--quiet"],
        capture_output=True,
        text=True,
        env=os.environ | {"SCANPANEL_CPUS": "1"},
    )
    seconds = time.perf_counter() - started
    if run.returncode != 0:
        message = " ".join((run.stderr or run.stdout).split())
        return Result({}, seconds, f"exit code {run.returncode}: {message[-400:]}")
    table = pl.read_csv(study.parent / "out" / "models" / MODEL / "estimates.csv")
    rows = table.select("parameter", "estimate", "std_error", "lower", "upper").to_dicts()
    return Result({row.pop("parameter"): row for row in rows}, seconds)


def fit_fills(
    simulation: Simulation, fills: Collection[str], kept: Path, true_version: int
) -> dict[str, Result]:
    """Fit the same purchases under each of the `fills`, and keep the results in the folder `kept`.

    A kept result counts only if its tables and study file were the same. It then stands in for a
    fill that is not asked for, and for one that is, unless it failed or is of `version2`, the fill
    under test. Only the multinomial logit is fitted under `version1`.
    """
    market = simulation.market
    versions = {"true": true_version, "version2": 2}
    if market.shoppers.model(market.categories)["type"] == "mnl":
        versions["version1"] = 1

    results = {}
    for fill, version in versions.items():
        path = kept / f"{fill}.json"
        if fill not in fills and not path.exists():
            continue
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            study = write_study(simulation, folder, true_prices=fill == "true", version=version)
            inputs = _hash_files(folder)
            result = _load(path, inputs)
            if fill in fills and (result is None or result.failure or fill == "version2"):
                result = fit_study(study)
                _save(path, inputs, result)
        if result is not None:
            results[fill] = result
    return results


def _hash_files(folder: Path) -> str:
    contents = b"".join(path.read_bytes() for path in sorted(folder.iterdir()))
    return hashlib.sha256(contents).hexdigest()


def _load(path: Path, inputs: str) -> Result | None:
    """Return the result kept at `path`, if it was made from files with the hash `inputs`."""
    if not path.exists():
        return None
    stored = json.loads(path.read_text())
    return Result(**stored["result"]) if stored["inputs"] == inputs else None


def _save(path: Path, inputs: str, result: Result) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps({"inputs": inputs, "result": asdict(result)}, indent=1))
    partial.replace(path)
