"""The files of the `export` and `predict` commands."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from scanpanel.errors import ConfigError, listing, picked
from scanpanel.estimate.result import Fit
from scanpanel.prepare.export import flat_table, for_stata, write_dta
from scanpanel.report.spreadsheet import write_csv
from scanpanel.runner.cache.atomic import replacing
from scanpanel.runner.cache.fingerprint import digest
from scanpanel.runner.cache.output import OutputFolder
from scanpanel.runner.outside_models import outside_models
from scanpanel.runner.project import Project

KINDS = {".csv": "csv", ".parquet": "parquet", ".dta": "stata"}


def export_panels(
    project: Project,
    categories: Sequence[str] | None,
    to: Path | None,
    layout: Literal["long", "wide"],
    kind: str | None,
) -> list[Path]:
    """Write each panel as one table in the format `kind`, and return the files' paths."""
    if to and kind is None and to.suffix not in KINDS:
        raise ConfigError(f"{to}: end the name in .csv, .parquet or .dta, or give --format.")
    implied = KINDS.get(to.suffix) if to else None
    if kind and implied not in (None, kind) and (kind, implied) != ("stata", "csv"):
        raise ConfigError(f"{to}: its ending is not that of --format {kind}. Change one of them.")
    kind = kind or implied or "csv"
    panels, paths = project.prepare(categories), []
    if to and len(panels) > 1:
        raise ConfigError(f"--to names one file: pick a --category from {', '.join(panels)}.")
    for name, panel in panels.items():
        ending = "parquet" if kind == "parquet" else "csv"
        path = to or project.output / "export" / f"{name}_{layout}.{ending}"
        table = flat_table(panel, layout)
        with replacing(path) as partial:
            if kind == "parquet":
                table.write_parquet(partial)
            elif kind == "stata" and path.suffix == ".dta":
                write_dta(table, partial)
            else:
                write_csv(for_stata(table) if kind == "stata" else table, partial)
        paths.append(path)
    return paths


def export_predictions(
    project: Project,
    models: Sequence[str] | None,
    source: Path | None,
    to: Path | None,
    conditional: bool | None,
) -> list[Path]:
    """Write predictions on the study's data, and return the files' paths.

    They come from the fit in `source`, or else from the stored fits of the study's models.
    """
    names = [] if source else picked(models or None, project.study.models, "model")
    folders = [source] if source else [project.output / "models" / name for name in names]
    if not folders or (to and len(folders) > 1):
        raise ConfigError("name one fit, with `--model NAME` or `--from DIR`.")
    if to and to.suffix.lower() not in (".csv", ".parquet"):
        raise ConfigError(f"{to}: predictions are CSV or Parquet. End the name in one of those.")
    fits, paths = [Fit.load(folder) for folder in folders], []
    for name, folder, fit in zip(names, folders, fits, strict=False):
        _refuse_outdated(project, name, fit, folder)
    for fit in fits:
        table = project.predict(fit, conditional)
        paths.append(to or project.output / "predictions" / f"{Path(fit.name).name}.csv")
        with replacing(paths[-1]) as partial:
            if paths[-1].suffix.lower() == ".parquet":
                table.write_parquet(partial)
            else:
                write_csv(table, partial)
    return paths


def _refuse_outdated(project: Project, name: str, fit: Fit, folder: Path) -> None:
    """Raise if the study's model is no longer the one that the stored fit is of."""
    spec = project.study.models[name]
    entry = spec.model_dump(mode="json")
    if fit.spec.get("classes") in getattr(spec, "class_counts", ()):  # The best of several.
        del entry["classes"]
    changed = [key for key, value in entry.items() if fit.spec.get(key, value) != value]
    if not changed and _has_other_code(project, name):
        changed = ["code"]
    if changed:
        raise ConfigError(
            f"models.{fit.name}: its {listing(changed)} changed since it was fitted. Run `fit`, or "
            f"use the old fit with `--from {folder}`."
        )


def _has_other_code(project: Project, name: str) -> bool:
    """Return whether an outside model's code is known to differ from that of its stored fit."""
    model = outside_models(project.study).get(project.study.models[name].type)
    # Every process has its own registration, so a different one proves nothing.
    if model is None or model.registration:
        return False
    record = OutputFolder(project.output).manifest()["stages"].get(f"models/{name}")
    return record is not None and record.key.get(model.key_label) != digest(model.code)
