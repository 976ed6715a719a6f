"""What a folder of a user's files holds: a vendor's layout, or tables with columns like ours."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from scanpanel.config.data import TABLES, Data, Preset
from scanpanel.config.source import Source
from scanpanel.errors import DataError, listing
from scanpanel.ingest.file_names import ENDING
from scanpanel.ingest.formats.grid import ROW, Dialect, folded
from scanpanel.ingest.formats.scan import scan_file
from scanpanel.ingest.formats.workbooks import sheet_names
from scanpanel.ingest.parsing.columns import scan_columns
from scanpanel.ingest.parsing.synonyms import SYNONYMS, likely_column
from scanpanel.ingest.presets import PRESETS
from scanpanel.ingest.presets.canonical import SCHEMAS
from scanpanel.ingest.table_files import files_under, input_files

MOST_FILES = 2_000
# The first table whose every group has a column is the one meant.
NEEDS: dict[str, list[tuple[str, ...]]] = {
    "purchases": [("product",), ("units",), ("spend", "unit_price"), ("household", "trip")],
    "long": [("household",), ("occasion",), ("brand",), ("chosen",)],
    "wide": [("household",), ("choice",)],
    "store_weeks": [
        ("product",),
        ("week", "week_ending"),
        ("price", "feature", "display", "available"),
    ],
    "products": [("product",), ("brand",), ("category",)],
    "trips": [("household",), ("date", "week"), ("trip", "store", "spend")],
    "households": [("household",)],
    "stores": [("store",), ("chain",)],
}
# A file with one of these columns has several rows for each household or store.
RULED_OUT_BY = {"households": ("product", "date"), "stores": ("product", "date", "week", "year")}


@dataclass
class Recognised:
    data: dict[str, Any]
    """The study's `data` section, with paths relative to the folder."""

    notes: list[str] = field(default_factory=list)


def recognise(folder: Path) -> Recognised:
    """Return a `data` section that reads the folder's files, with notes on those that it leaves
    out.
    """
    if not folder.is_dir():
        raise DataError(f"{folder}: there is no such folder. Name the one that holds your files.")
    for preset in PRESETS:
        if preset != "canonical" and _has_layout(folder, preset):
            return Recognised({"preset": preset, "folder": "."})
    paths = [p for p in files_under(folder) if re.fullmatch(f".+?(?=\\.){ENDING}", p.name, re.I)]
    if len(paths) > MOST_FILES:
        raise DataError(f"{folder}: it has {len(paths):,} tables. Name a folder further down.")
    found, candidates = Recognised({}), dict[str, list[dict[str, Any]]]()
    for path in paths:
        sheets = sheet_names(folder / path) if "xls" in path.suffix.lower() else []
        for sheet in sheets if len(sheets) > 1 else [None]:
            try:
                table, source = _proposed(folder, path, sheet)
                _add(candidates.setdefault(table, []), source)
            except DataError as error:
                found.notes += [f"Not used: {problem}" for problem in error.problems]
    is_raw = "purchases" in candidates and "products" in candidates
    layouts = [layout for layout in ("long", "wide") if layout in candidates][:1]
    if not (is_raw or layouts):
        raise DataError(
            f"{folder}: it has no vendor's layout, no choice data, and not both purchases "
            "(household, date, product, units, spend) and products (product, category, brand). "
            "Run `scanpanel init` and name your columns under `data.<table>.columns`.",
            *found.notes,
        )
    for table, sources in candidates.items():
        sources.sort(key=lambda s: -sum((folder / path).stat().st_size for path in s["path"]))
        if table in (TABLES if is_raw else [*layouts, "households"]):
            name, layout = ("choices", {"layout": table}) if table in layouts else (table, {})
            found.data[name] = sources.pop(0) | layout
        found.notes += [f"Not used: {listing(s['path'])}, also like {table}." for s in sources]
    if is_raw and "trips" in found.data:
        _take_store_from_trips(folder, found.data["purchases"], found.data["trips"])
    return found


def _take_store_from_trips(folder: Path, purchases: dict[str, Any], trips: dict[str, Any]) -> None:
    """Map a chain column of purchases as the chain, not the store, if their trips have both."""
    columns = purchases.get("columns", {})
    if not likely_column("chain", [columns.get("store", "")]):
        return
    in_purchases, in_trips = (
        _headers(folder, Path(source["path"][0]), source.get("sheet"))
        for source in (purchases, trips)
    )
    store, chain, trip = (likely_column(name, in_trips) for name in ("store", "chain", "trip"))
    if store and chain and store != chain and trip and likely_column("trip", in_purchases):
        columns["chain"] = columns.pop("store")


def _has_layout(folder: Path, preset: Preset) -> bool:
    """Return whether the folder has a purchases file with the preset's name and columns."""
    with suppress(DataError):
        files = input_files(Data(preset=preset, folder="."), folder)["purchases"]
        largest = max(files.paths, key=lambda path: path.stat().st_size)
        next(scan_columns(largest, files, PRESETS[preset].schemas["purchases"]))
        return True
    return False


def _headers(folder: Path, path: Path, sheet: str | None) -> list[str]:
    grids = scan_file(folder / path, Source(path=[str(path)], sheet=sheet), Dialect(), SYNONYMS)
    return [name for name in next(grids).table.collect_schema().names() if name != ROW]


def _proposed(folder: Path, path: Path, sheet: str | None) -> tuple[str, dict[str, Any]]:
    """Return the table that a file's headers fit, and its entry in the `data` section."""
    headers = _headers(folder, path, sheet)
    lacking = []
    for table, groups in NEEDS.items():
        names = list(SCHEMAS[table].kinds) if table in SCHEMAS else [name for (name,) in groups]
        columns = {
            name: header
            for name in names
            if (header := likely_column(name, headers, table not in SCHEMAS))
        }
        if columns.get("chain") == columns.get("store"):  # A lone chain serves as the store.
            columns.pop("chain", None)
        missing = [group[0] for group in groups if not columns.keys() & set(group)]
        if len(missing) == 1 < len(groups) - 1:
            lacking.append(f" As {table}, it would need a column for the {missing[0]}.")
        if not missing:
            for worse, better in (SCHEMAS[table].unless if table in SCHEMAS else {}).items():
                columns = {
                    name: header
                    for name, header in columns.items()
                    if name != worse or better not in columns
                }
            if any(likely_column(name, headers) for name in RULED_OUT_BY.get(table, ())):
                break
            renamed = {name: header for name, header in columns.items() if folded(header) != name}
            source = {"path": [path.as_posix()], "sheet": sheet, "columns": renamed}
            return table, {key: value for key, value in source.items() if value}
    raise DataError(
        f"{folder / path}: its columns ({listing(headers)}) fit no table.{''.join(lacking[:1])}"
    )


def _add(sources: list[dict[str, Any]], new: dict[str, Any]) -> None:
    """Add a file's entry to `sources`. Files whose paths differ only in digits make one table."""

    def family(source: dict[str, Any]) -> dict[str, Any]:
        return source | {"path": re.sub(r"\d+", "", source["path"][0])}

    if same := [source for source in sources if family(source) == family(new)]:
        same[0]["path"] += new["path"]
    else:
        sources.append(new)
