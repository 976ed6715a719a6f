"""A first study for a user's own files, with what was found in them."""

import os
import re
from pathlib import Path
from typing import Any

import polars as pl
import yaml

from scanpanel.config.data import Data
from scanpanel.config.prepare import Category
from scanpanel.config.versions import LATEST_VERSION
from scanpanel.errors import ConfigError, DataError
from scanpanel.ingest.read import read_data
from scanpanel.ingest.recognise import recognise
from scanpanel.ingest.table_files import input_files
from scanpanel.ingest.tables import ChoiceTables, RawTables

CATEGORIES_LISTED, BRANDS_KEPT = 10, 4
COVARIATES = ("price", "feature", "feat", "display", "disp")


def write_proposal(files: Path, folder: Path) -> tuple[Path, str]:
    """Write a study for the `files` into `folder`, and return its path and the findings.

    If the files can't be read as they stand, the study is written all the same, since the fix is a
    key in it.
    """
    study = folder / "study.yaml"
    if study.exists():
        raise ConfigError(f"{study} exists already. Name a new folder.")
    found = recognise(files)
    data = _relative(found.data, files, folder)
    findings = [*_mapping(found.data), *found.notes]
    try:
        rest, listed = _contents(Data.model_validate(_relative(found.data, files, Path())))
    except DataError as error:
        _write(study, {"data": data, "categories": {"name_a_category": {}}}, findings)
        again = f"Wrote {study} with its `data` only. Mend it, and name a category and a model."
        raise DataError(*error.problems, again) from None
    _write(study, {"data": data, **rest}, [*findings, *listed])
    return study, "\n".join(_inert(line) for line in [*findings, *listed])


def _relative(data: dict[str, Any], files: Path, folder: Path) -> dict[str, Any]:
    """Return the `data` section with its paths as they are seen from `folder`."""

    def seen(path: str) -> str:
        return Path(os.path.relpath(files.resolve() / path, folder.resolve())).as_posix()

    if "folder" in data:
        return data | {"folder": seen(data["folder"])}
    return {table: keys | {"path": [*map(seen, keys["path"])]} for table, keys in data.items()}


def _mapping(data: dict[str, Any]) -> list[str]:
    """Return the lines that tell the user which files and columns were taken for what."""
    if "preset" in data:
        return [f"The files have the {data['preset']} layout."]
    lines = ["Check these tables and columns, which are proposed from the headers:"]
    for table, source in data.items():
        columns = source.get("columns", {})
        names = ", ".join(f"{ours} = {theirs}" for ours, theirs in columns.items())
        lines.append(f"  {table}: {', '.join(source['path'])}" + (f" ({names})" if names else ""))
    if price := data.get("purchases", {}).get("columns", {}).get("unit_price"):
        lines.append(
            f"'{price}' is taken as the price of one unit. If it is the line's, make it spend."
        )
    return lines


def _contents(data: Data) -> tuple[dict[str, Any], list[str]]:
    """Return the study's categories and model, and the lines that list what else there is."""
    files = input_files(data, Path())
    tables = read_data(data, {table: files[table] for table in files if table != "store_weeks"}, {})
    if isinstance(tables, ChoiceTables):
        counts = tables.occasions["choice"].drop_nulls().alias("brand").value_counts(name="len")
        return _model(_varying(tables.brands)), [f"Brands, by choices: {_largest(counts)}"]
    lines = tables.purchases.join(tables.products["product", "category", "brand"], on="product")
    counts = lines.drop_nulls(["category", "brand"]).group_by("category", "brand").len()
    sizes = counts.group_by("category").agg(pl.col("len").sum(), brands=pl.len())
    sizes = sizes.filter(pl.col("brands") > 1).sort("len", "category", descending=[True, False])
    if sizes.is_empty():
        raise DataError(f"{files['products']}: no category has two brands that were bought.")
    listed = ["The largest categories and their brands, by purchase lines:"] + [
        f"  {name} ({size:,}): {_largest(counts.filter(category=name))}"
        for name, size, _ in sizes.head(CATEGORIES_LISTED).iter_rows()
    ]
    largest = sizes["category"][0]
    name = re.sub(r"[^a-z0-9]+", "_", largest.lower()).strip("_")[:40] or "largest"
    category = {"where": {"category": largest}, "brands": {"top": BRANDS_KEPT}}
    shelves = lines.filter(category=largest)
    if "store_weeks" in files:
        tables = read_data(data, files, {name: Category.model_validate(category)})
        assert isinstance(tables, RawTables) and tables.store_weeks is not None
        shelves = pl.concat([shelves, tables.store_weeks.drop("file")], how="diagonal_relaxed")
    flags = [flag for flag in _varying(shelves) if flag != "price"]
    return {"categories": {name: category}, **_model(["price", *flags])}, listed


def _varying(table: pl.DataFrame) -> list[str]:
    """Return the names of the table's marketing variables that have more than one value."""
    named = (cells for cells in table.iter_columns() if cells.name.lower() in COVARIATES)
    return [cells.name for cells in named if cells.drop_nulls().n_unique() > 1]


def _model(terms: list[str]) -> dict[str, Any]:
    return {"models": {"brand_choice": {"type": "mnl", "utility": ["intercept", *terms]}}}


def _largest(counts: pl.DataFrame) -> str:
    """Return the most bought brands with their counts, as text."""
    ranked = counts.sort("len", "brand", descending=[True, False])["brand", "len"]
    rest = ranked.height - BRANDS_KEPT
    shown = ", ".join(f"{brand} ({count:,})" for brand, count in ranked.head(BRANDS_KEPT).rows())
    return shown + (f" and {rest:,} more" if rest > 0 else "")


def _inert(line: str) -> str:
    """Return a line in which users' text can't end a comment or steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in line)


def _write(study: Path, sections: dict[str, Any], findings: list[str]) -> None:
    comments = "".join(f"# {_inert(line)}\n" for line in findings)
    parts = (
        yaml.safe_dump({key: value}, sort_keys=False, allow_unicode=True, default_flow_style=None)
        for key, value in sections.items()
    )
    study.parent.mkdir(parents=True, exist_ok=True)
    head = f"version: {LATEST_VERSION}\noutput: out  # paths are relative to this file\n"
    study.write_text("\n".join([comments, head, *parts]), encoding="utf-8")
