"""A first study for a user's own files, with what was found in them."""

import glob
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl
import yaml

from scanpanel.config.load import load_study
from scanpanel.config.thresholds import Thresholds
from scanpanel.config.versions import LATEST_VERSION
from scanpanel.errors import ConfigError, DataError, ScanpanelError
from scanpanel.ingest.read import read_data
from scanpanel.ingest.recognise import Recognised, recognise
from scanpanel.ingest.table_files import input_files, path_from
from scanpanel.ingest.tables import ChoiceTables, RawTables
from scanpanel.runner.commands.first_terms import first_terms
from scanpanel.runner.drops.breaks import refusals
from scanpanel.runner.work import Work

CATEGORIES_LISTED, BRANDS_KEPT = 10, 4
MODEL = "brand_choice"
THRESHOLDS = {"min_trips_ratio": 0.7, "max_price_ratio": 3, "same_brands": True}
ON_THRESHOLDS = """\
# New data are refused, and the old results kept, if they have under 70% of the usual trips, prices
# 3 times higher or lower, other brands, or many unknown households, lost lines or repeated trips.
"""


@dataclass
class Draft:
    """A study file as far as it is known, with what its user must be told."""

    path: Path
    data: dict[str, Any]
    findings: list[str]
    doubts: list[str]
    """What only the user can settle."""

    categories: dict[str, Any] = field(default_factory=dict)
    utility: list[str] = field(default_factory=list)
    is_guarded: bool = True
    """Whether the thresholds apply. If not, they are written as a comment."""

    def write(self) -> None:
        lines = [*(f"TO SETTLE: {doubt}" for doubt in self.doubts), *self.findings]
        models = {MODEL: {"type": "mnl", "utility": self.utility}} if self.utility else {}
        sections = {"data": self.data, "categories": self.categories, "models": models}
        parts = [
            "".join(f"# {_inert(line)}\n" for line in lines),
            f"version: {LATEST_VERSION}\noutput: out  # paths are relative to this file\n",
            *(_yaml(key, value) for key, value in sections.items() if value),
            ON_THRESHOLDS + ("" if self.is_guarded else "# ") + _yaml("thresholds", THRESHOLDS),
        ]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text("\n".join(parts), encoding="utf-8")

    def work(self) -> Work:
        """Write the study as it stands, and return its computations, which write nothing."""
        self.write()
        return Work(load_study(self.path), self.path.parent / "out")


def write_proposal(files: Path, folder: Path) -> tuple[Path, str, list[str]]:
    """Write a study for the `files` into `folder`; return its path, the findings and the doubts.

    If there are doubts, the study is written all the same, since each is settled by a key in it.
    """
    study = folder / "study.yaml"
    if study.exists():
        raise ConfigError(f"{study} exists already. Name a new folder.")
    found = recognise(files)
    data = _relative(found.data, files, folder)
    draft = Draft(study, data, [*_mapping(found.data), *found.notes], [*found.doubts])
    try:
        if "choices" in data:
            _model_choices(draft, found)
        else:
            _model_largest_category(draft)
    except ScanpanelError as error:
        # The lines of the study that a message names have moved by the time that it is read.
        place = rf"^{re.escape(str(study))}(, line \d+)?: "
        draft.doubts += (re.sub(place, "", problem) for problem in error.problems)
    draft.write()
    return study, "\n".join(map(_inert, draft.findings)), [*map(_inert, draft.doubts)]


def _relative(data: dict[str, Any], files: Path, folder: Path) -> dict[str, Any]:
    """Return the `data` section with its paths as they are seen from `folder`."""
    home = path_from(folder.resolve(), files.resolve())

    def seen(path: str) -> str:
        start = home if (files / path).exists() else Path(glob.escape(str(home)))
        return (start / path).as_posix()

    if "folder" in data:
        return data | {"folder": seen(data["folder"])}
    tables = {name: entry for name, entry in data.items() if isinstance(entry, dict)}
    return data | {n: entry | {"path": [*map(seen, entry["path"])]} for n, entry in tables.items()}


def _mapping(data: dict[str, Any]) -> list[str]:
    """Return the lines that tell the user which files and columns were taken for what."""
    if "preset" in data:
        return [f"The files have the {data['preset']} layout."]
    lines = ["Check these tables and columns, which are proposed from the headers and cells:"]
    for table, source in data.items():
        if isinstance(source, dict):
            names = ", ".join(f"{ours} = {its}" for ours, its in source.get("columns", {}).items())
            layout = f", {source['layout']}" if "layout" in source else ""
            paths = ", ".join(source["path"])
            lines.append(f"  {table}: {paths}{layout}" + (f" ({names})" if names else ""))
    return lines


def _model_choices(draft: Draft, found: Recognised) -> None:
    """Give the draft a logit of the brands' attributes, and check it unless it is in doubt."""
    if found.attributes:  # These stand if the file can't be read yet.
        draft.utility = ["intercept", *found.attributes]
    if draft.doubts:
        return
    work = draft.work()
    tables = work.tables
    assert isinstance(tables, ChoiceTables)
    terms = first_terms(tables, found.attributes)
    counts = tables.occasions["choice"].drop_nulls().alias("brand").value_counts(name="len")
    draft.utility = terms.utility
    draft.findings += [*terms.notes, f"Brands, by choices: {_largest(counts)}"]
    draft.doubts += (f"{work.inputs.files['choices']}: {text}" for text in terms.doubts)
    if not draft.doubts:
        _try_out(draft, work)


def _model_largest_category(draft: Draft) -> None:
    """Give the draft the most bought category with a logit of its marketing, and check it."""
    draft.categories = {"name_a_category": {}}
    data = draft.work().study.data
    assert data is not None
    files = input_files(data, draft.path.parent)
    tables = read_data(data, {table: files[table] for table in files if table != "store_weeks"}, {})
    assert isinstance(tables, RawTables)
    lines = tables.purchases.join(tables.products["product", "category", "brand"], on="product")
    counts = lines.drop_nulls(["category", "brand"]).group_by("category", "brand").len()
    sizes = counts.group_by("category").agg(pl.col("len").sum(), brands=pl.len())
    sizes = sizes.filter(pl.col("brands") > 1).sort("len", "category", descending=[True, False])
    if sizes.is_empty():
        raise DataError(f"{files['products']}: no category has two brands that were bought.")
    draft.findings += ["The largest categories and their brands, by purchase lines:"] + [
        f"  {name} ({size:,}): {_largest(counts.filter(category=name))}"
        for name, size, _ in sizes.head(CATEGORIES_LISTED).iter_rows()
    ]
    largest = sizes["category"][0]
    name = re.sub(r"[^a-z0-9]+", "_", largest.lower()).strip("_")[:40] or "largest"
    category = {"where": {"category": largest}, "brands": {"top": BRANDS_KEPT}}
    draft.categories, draft.utility = {name: category}, ["intercept", "price"]
    del tables, lines  # The next reading keeps only this category's lines.
    work = draft.work()
    assert isinstance(work.tables, RawTables)
    shelves = [
        rows for rows in (work.tables.purchases, work.tables.store_weeks) if rows is not None
    ]
    for flag in ("feature", "display"):
        values = {v for rows in shelves if flag in rows.columns for v in rows[flag].unique()}
        if len(values - {None}) > 1:
            draft.utility.append(flag)
    _try_out(draft, work)


def _try_out(draft: Draft, work: Work) -> None:
    """Check the draft as a run would, on the data that `work` has read."""
    draft.findings.append(f"The model is a logit of {', '.join(draft.utility)}.")
    if crossed := refusals(work.intake().differences, Thresholds.model_validate(THRESHOLDS)):
        draft.is_guarded = False
        draft.findings += [
            "The files differ so much that `thresholds` would refuse them, so that key is written "
            "as a comment. Turn it on once you have mended the files, or run them once:",
            *(f"  {key}: {text}" for key, text in crossed),
        ]
    panels = work.prepare(work.study.category_names)
    draft.work().check([MODEL], panels)


def _largest(counts: pl.DataFrame) -> str:
    """Return the most bought brands with their counts, as text."""
    ranked = counts.sort("len", "brand", descending=[True, False])["brand", "len"]
    rest = ranked.height - BRANDS_KEPT
    shown = ", ".join(f"{brand} ({count:,})" for brand, count in ranked.head(BRANDS_KEPT).rows())
    return shown + (f" and {rest:,} more" if rest > 0 else "")


def _inert(line: str) -> str:
    """Return a line in which users' text can't end a comment or steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in line)


def _yaml(key: str, value: Any) -> str:
    return yaml.safe_dump(
        {key: value}, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
