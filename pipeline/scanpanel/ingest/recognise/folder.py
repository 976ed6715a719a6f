"""Which of a folder's files make which table of a study, and which are left out."""

import glob
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from scanpanel.config.data import TABLES, Data, Preset
from scanpanel.errors import DataError, listing
from scanpanel.ingest.file_names import ENDING, stem_of
from scanpanel.ingest.formats.workbooks import sheet_names
from scanpanel.ingest.parsing.columns import scan_columns
from scanpanel.ingest.presets import PRESETS
from scanpanel.ingest.recognise.choice_names import OUTCOME, named
from scanpanel.ingest.recognise.long_choices import long_choices
from scanpanel.ingest.recognise.proposal import TableProposal, UserFile
from scanpanel.ingest.recognise.raw_tables import (
    near_miss,
    product_columns,
    raw_table,
    settle_by_cells,
    take_store_from_trips,
)
from scanpanel.ingest.recognise.series import GROWING, as_glob, series_of
from scanpanel.ingest.recognise.wide_choices import coded_choices, wide_choices
from scanpanel.ingest.table_files import input_files, likely_table
from scanpanel.ingest.unread_files import walk

MOST_FILES = 2_000


@dataclass
class Recognised:
    data: dict[str, Any]
    """The study's `data` section, with paths relative to the folder."""

    notes: list[str] = field(default_factory=list)
    """What was assumed, and which files are left out."""

    doubts: list[str] = field(default_factory=list)
    """What the files do not tell, each with the key that settles it."""

    attributes: list[str] = field(default_factory=list)
    """Of choice data, the terms that may describe the brands."""


class Candidate(NamedTuple):
    """Files that are read alike, and whose paths differ only in digits."""

    files: list[UserFile]
    proposal: TableProposal


def recognise(folder: Path) -> Recognised:
    """Return a `data` section that reads the folder's files, with what the user must check."""
    if not folder.is_dir():
        raise DataError(f"{folder}: there is no such folder. Name the one that holds your files.")
    for preset in PRESETS:
        if preset != "canonical" and _has_layout(folder, preset):
            return Recognised({"preset": preset, "folder": "."})
    found = Recognised({})
    proposals = _proposals(folder, found.notes)
    candidates = _candidates(proposals)
    is_raw = _is_raw(proposals)
    tables = TABLES if is_raw else ("choices", "households") if "choices" in candidates else ()
    taken = {table: candidates[table].pop(0) for table in tables if table in candidates}
    if "purchases" in taken and "products" not in taken:
        files, purchases = taken["purchases"]
        purchases.columns |= product_columns(files[0], purchases)
        purchases.remarks.append("The products' brands and categories are those on their lines.")
    if "trips" in taken:
        take_store_from_trips(taken["purchases"].proposal, taken["trips"].proposal)
    if "choices" in taken and "household" not in taken["choices"].proposal.columns:
        candidates.setdefault("households", []).extend(
            filter(None, [taken.pop("households", None)])
        )
    left_out = [*found.notes, *_left_out(proposals, candidates, taken)]
    if not taken:
        raise DataError(
            f"{folder}: it has no vendor's layout, no choice data, and no purchases (household, "
            "date, product, units, spend) with their products (category, brand). Run `scanpanel "
            "init` and name your columns under `data.<table>.columns`.",
            "Choice data need one column with the chosen brand's label (wide), or with 1 in the "
            "chosen row of each occasion (long).",
            *left_out,
        )
    found.notes = []
    for table, (files, proposal) in taken.items():
        if table != "choices":
            settle_by_cells(files, proposal)
        found.data[table] = _entry(files, proposal)
        found.notes += proposal.remarks
        found.doubts += (f"{folder / files[0].path}: {text}" for text in proposal.doubts)
        found.attributes += proposal.attributes
    found.notes += left_out
    found.doubts += _rivals(candidates, taken)
    if harmless := _harmless(proposals, taken):
        found.data["ignore_files"] = harmless
    return found


def _has_layout(folder: Path, preset: Preset) -> bool:
    """Return whether the folder has a purchases file with the preset's name and columns."""
    with suppress(DataError):
        files = input_files(Data(preset=preset, folder="."), folder)["purchases"]
        largest = max(files.paths, key=lambda path: path.stat().st_size)
        next(scan_columns(largest, files, PRESETS[preset].schemas["purchases"]))
        return True
    return False


def _table_paths(folder: Path) -> list[Path]:
    """Return the relative paths of the folder's tables, without those that a study wrote."""
    paths = [*walk(folder, folder)]
    outputs = {_output_of(path) for path in paths if path.suffix in (".yaml", ".yml")}
    below = {output for output in outputs if output and folder.resolve() in output.parents}
    tables = [
        path.relative_to(folder)
        for path in paths
        if re.fullmatch(f".+?(?=\\.){ENDING}", path.name, re.I)
        and not below & {*path.resolve().parents}
    ]
    if len(tables) > MOST_FILES:
        raise DataError(f"{folder}: it has {len(tables):,} tables. Name a folder further down.")
    return sorted(tables)


def _output_of(study: Path) -> Path | None:
    """Return a study file's output folder, in which even `check` and `export` leave tables."""
    with suppress(OSError, ValueError, yaml.YAMLError):
        document = yaml.safe_load(study.read_bytes())
        if isinstance(document, dict) and "data" in document:
            output = document.get("output", "out")
            return (study.parent / output).resolve() if isinstance(output, str) else None
    return None


def _proposals(folder: Path, faults: list[str]) -> dict[UserFile, TableProposal | None]:
    """Return what each readable file is taken for, and add to the `faults` of the others."""
    proposals: dict[UserFile, TableProposal | None] = {}
    for path in _table_paths(folder):
        try:
            sheets = sheet_names(folder / path) if "xls" in path.suffix.lower() else []
        except DataError as error:
            faults += (f"Not used: {problem}" for problem in error.problems)
            continue
        for sheet in sheets if len(sheets) > 1 else [None]:
            file = UserFile(folder, path, sheet)
            try:
                proposals[file] = raw_table(file)
            except DataError as error:
                faults += (f"Not used: {problem}" for problem in error.problems)
    for file in [] if _is_raw(proposals) else [*proposals]:
        try:
            proposals[file] = _choices(file) or proposals[file]
        except DataError as error:
            del proposals[file]
            faults += (f"Not used: {problem}" for problem in error.problems)
    return proposals


def _choices(file: UserFile) -> TableProposal | None:
    """Return the proposal for a file of choices, trying the surest signs first, or None."""
    cells = file.cells()
    outcomes = named(OUTCOME, cells)
    proposal = (
        long_choices(cells, outcomes)
        or wide_choices(cells)
        or (None if outcomes else long_choices(cells, [*cells]))
        or coded_choices(cells)
    )
    if proposal and "household" not in proposal.columns:
        proposal.remarks.append(
            "No column is named like a household, so each occasion is taken for one of its own. "
            "If people chose more than once, name theirs under `data.choices.columns.household`."
        )
    return proposal


def _is_raw(proposals: dict[UserFile, TableProposal | None]) -> bool:
    """Return whether there are purchases, with products beside them or on their lines."""
    has_products = any(p and p.table == "products" for p in proposals.values())
    return any(
        has_products or {"category", "brand"} <= {*product_columns(file, proposal)}
        for file, proposal in proposals.items()
        if proposal and proposal.table == "purchases"
    )


def _candidates(proposals: dict[UserFile, TableProposal | None]) -> dict[str, list[Candidate]]:
    """Return the candidates for each table: the largest first, and those in doubt last."""
    series: dict[str, Candidate] = {}
    for file, proposal in proposals.items():
        if proposal:
            key = (series_of(file.path), file.sheet, proposal.table, proposal.renamed)
            series.setdefault(repr((key, proposal.keys)), Candidate([], proposal)).files.append(
                file
            )

    def rank(candidate: Candidate) -> tuple[bool, int]:
        size = sum((file.folder / file.path).stat().st_size for file in candidate.files)
        return bool(candidate.proposal.doubts), -size

    found: dict[str, list[Candidate]] = {}
    for candidate in sorted(series.values(), key=rank):
        found.setdefault(candidate.proposal.table, []).append(candidate)
    return found


def _entry(files: list[UserFile], proposal: TableProposal) -> dict[str, Any]:
    """Return a table's entry in the `data` section."""
    paths = [file.path for file in files]
    pattern = as_glob(paths, files[0].folder, proposal.table)
    entry = {
        "path": [pattern] if pattern else [path.as_posix() for path in paths],
        "sheet": files[0].sheet,
        "columns": proposal.renamed,
    }
    return {key: value for key, value in entry.items() if value} | proposal.keys


def _left_out(
    proposals: dict[UserFile, TableProposal | None],
    candidates: dict[str, list[Candidate]],
    taken: dict[str, Candidate],
) -> Iterator[str]:
    """Yield a note on each readable file that is not used."""
    for file in (file for file, proposal in proposals.items() if not proposal):
        headers = listing(file.headers)
        yield f"Not used: {file}: its columns ({headers}) fit no table.{near_miss(file)}"
    for table, others in candidates.items():
        for files, _ in others:
            like = f"also like {table}" if table in taken else f"like {table}"
            yield f"Not used: {listing(files)}, {like}.{'' if taken else near_miss(files[0])}"


def _rivals(candidates: dict[str, list[Candidate]], taken: dict[str, Candidate]) -> Iterator[str]:
    """Yield a doubt for the files that may hold further rows of a table that grows."""
    for table in (table for table in GROWING if table in taken):
        read = {(file.path.parent, stem_of(file.path), file.sheet) for file in taken[table].files}
        rivals = [
            file
            for files, _ in candidates[table]
            for file in files
            if (file.path.parent, stem_of(file.path), file.sheet) not in read
        ]
        if rivals:
            yield (
                f"{listing(rivals)} may hold more {table}, or the same ones again. List each under "
                f"`data.{table}.path` or under `data.ignore_files`."
            )


def _harmless(
    proposals: dict[UserFile, TableProposal | None], taken: dict[str, Candidate]
) -> list[str]:
    """Return the files whose names would bring a warning that their columns show to be needless.

    A file may still matter if it nearly fits a table, is of a series that is read, or is named like
    a table that the study lacks. Stores without chains change no result.
    """
    read = {series_of(file.path) for files, _ in taken.values() for file in files}
    tables = {*taken, *(("products", "stores") if "purchases" in taken else ())}
    mattering = {file.path for file, proposal in proposals.items() if proposal or near_miss(file)}
    return [
        glob.escape(path.name)
        for path in dict.fromkeys(file.path for file in proposals)
        if likely_table(path, "canonical") in tables
        and path not in mattering
        and series_of(path) not in read
    ]
