"""A fitted model, and its stored form. Opening one needs no JAX."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import polars as pl

from scanpanel.errors import DataError

FIT_FORMAT = 1
ESTIMATE_COLUMNS = ("estimate", "std_error", "robust_std_error", "lower", "upper")


@dataclass(frozen=True)
class Fit:
    name: str
    spec: dict[str, Any]
    """The model's entry in the study file, resolved."""

    layout: dict[str, Any]
    """The brands, columns and text levels that the model was fitted with."""

    estimates: pl.DataFrame
    """parameter, estimate, std_error, robust_std_error, lower, upper, fixed, note; for MCMC also
    r_hat and ess."""

    summary: dict[str, Any]
    """type, categories, outcome, log_likelihood, parameters, households, occasions, aic, bic,
    converged, seconds, seed, `sample_hash` (equal for fits of the same observations),
    `problems` (why it did not converge) and `warnings`."""

    parameter_draws: pl.DataFrame
    """A column for each parameter: draws from its sampling or posterior distribution. It has no
    rows when the fit has no usable errors."""

    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    """Outputs that are not tables, by file name."""

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    @property
    def log_likelihood(self) -> float:
        return self.summary["log_likelihood"]

    @property
    def values(self) -> dict[str, float]:
        """The point estimates, by parameter name."""
        return dict(self.estimates.select("parameter", "estimate").iter_rows())

    def save(self, folder: Path) -> None:
        """Write what `load` reads. The CSV copies for people are the report layer's job."""
        store = folder / "store"
        store.mkdir(parents=True, exist_ok=True)
        frames = {"estimates": self.estimates, "parameter_draws": self.parameter_draws}
        for name, frame in (frames | self.tables).items():
            frame.write_parquet(store / f"{name}.parquet")
        for name, content in self.files.items():
            (folder / name).write_bytes(content)
        index = {
            "format": FIT_FORMAT,
            "name": self.name,
            "spec": self.spec,
            "layout": self.layout,
            "tables": list(self.tables),
            "files": list(self.files),
        }
        for path, document in [
            (store / "fit.json", index),
            (folder / "summary.json", self.summary),
        ]:
            text = json.dumps(document, indent=2, allow_nan=False, ensure_ascii=False)
            path.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> Self:
        store = folder / "store"

        def frame(name: str) -> pl.DataFrame:
            return pl.read_parquet(store / f"{name}.parquet", glob=False)

        try:
            index = json.loads((store / "fit.json").read_bytes())
            if index["format"] > FIT_FORMAT:
                raise DataError(
                    f"{folder} holds a fit in format {index['format']}, newer than this "
                    f"release's {FIT_FORMAT}. Upgrade scanpanel."
                )
            return cls(
                name=index["name"],
                spec=index["spec"],
                layout=index["layout"],
                estimates=frame("estimates"),
                summary=json.loads((folder / "summary.json").read_bytes()),
                parameter_draws=frame("parameter_draws"),
                tables={name: frame(name) for name in index["tables"]},
                files={name: (folder / name).read_bytes() for name in index["files"]},
            )
        except (OSError, ValueError, KeyError, pl.exceptions.PolarsError) as error:
            raise DataError(
                f"{folder} does not hold a whole fit ({error}). Fit the model again."
            ) from error
