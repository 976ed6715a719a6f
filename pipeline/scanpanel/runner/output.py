"""The output folder: locked while a run holds it, and changed one whole result at a time."""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl
from filelock import FileLock, Timeout

from scanpanel.errors import LockedError
from scanpanel.estimate.result import DRAWS, Fit
from scanpanel.prepare.panel import Panel
from scanpanel.report.netcdf import write_draws
from scanpanel.report.spreadsheet import write_csv
from scanpanel.stored import write_json

MANIFEST_FORMAT = 1
PACKAGES = ("scanpanel", "jax", "numpy", "polars", "scipy")
LAST_GOOD = "last_good"


class OutputFolder:
    def __init__(self, root: Path) -> None:
        self.root, self._staging = root, root / ".staging"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system frees the lock when its process dies."""
        self.root.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.root / ".lock").acquire(timeout=0)
        except Timeout:
            raise LockedError(
                f"another run holds {self.root}. Wait for it to end, or use another `--output`."
            ) from None
        with held:
            shutil.rmtree(self._staging, ignore_errors=True)
            self._staging.mkdir()
            try:
                yield
            finally:
                shutil.rmtree(self._staging, ignore_errors=True)

    @contextmanager
    def _replacing(self, target: Path) -> Iterator[Path]:
        """A folder to fill, which takes the target's place only once it is whole."""
        new, old = self._staging / "new", self._staging / "old"
        new.mkdir()
        yield new
        target.parent.mkdir(exist_ok=True)
        with suppress(FileNotFoundError):
            target.rename(old)
        new.rename(target)
        shutil.rmtree(old, ignore_errors=True)

    def write_panel(self, panel: Panel) -> None:
        with self._replacing(self.root / "panels" / panel.category) as folder:
            panel.save(folder)
            _write_tables(panel.tables, folder)

    def write_fit(self, fit: Fit) -> None:
        with self._replacing(self.root / "models" / fit.name) as folder:
            fit.save(folder)
            _write_tables({"estimates": fit.estimates} | fit.tables, folder)

    def write_failure(self, name: str, summary: dict[str, Any], fit: Fit | None) -> None:
        """A failed model has no `estimates.csv`; its last good results move to a subfolder."""
        target = self.root / "models" / name
        with self._replacing(target) as folder:
            write_json(folder / "summary.json", summary)
            if fit is not None:
                _write_tables({"stopped_at": fit.estimates} | fit.tables, folder)
            for earlier in (target, target / LAST_GOOD):
                if (earlier / "estimates.csv").exists():
                    shutil.copytree(earlier, folder / LAST_GOOD)

    def write_table(self, name: str, table: pl.DataFrame) -> None:
        write_csv(table, self._staging / name)
        (self._staging / name).replace(self.root / name)

    def write_manifest(self, run: dict[str, Any], written: list[str], source: str) -> None:
        """`results` says which config and inputs made each result, since a run may skip some."""
        path, results = self.root / "manifest.json", {}
        with suppress(OSError, ValueError, KeyError):
            results = json.loads(path.read_bytes())["results"]
        manifest = {
            "format_version": MANIFEST_FORMAT,
            "versions": {package: version(package) for package in PACKAGES},
            **run,
            "source": source,
            "results": results | dict.fromkeys(written, source),
        }
        write_json(self._staging / path.name, manifest)
        (self._staging / path.name).replace(path)


def _write_tables(tables: Mapping[str, pl.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        if name == DRAWS:
            write_draws(table, folder / f"{name}.nc")
        else:
            write_csv(table, folder / f"{name}.csv")
