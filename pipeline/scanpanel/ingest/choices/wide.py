"""The wide layout, which has a row for each occasion."""

from contextlib import suppress

import polars as pl

from scanpanel.errors import DataError, listing, suggest
from scanpanel.ingest.cells.dates import parse_weeks
from scanpanel.ingest.cells.faults import CellError
from scanpanel.ingest.choices.file_columns import ChoiceFile
from scanpanel.ingest.choices.labels import brand_codes, with_brand_names, with_households
from scanpanel.ingest.choices.occasion_order import in_time_order
from scanpanel.ingest.choices.parts import ChoiceParts, warn_of_availability
from scanpanel.ingest.choices.rows import KEY, literally, refuse
from scanpanel.ingest.choices.wide_headers import (
    AVAILABLE,
    NONE,
    WideHeaders,
    availability_stem,
    guess_labels,
    looks_like_availability,
    split_headers,
)
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.own_names import MARK, NO_PURCHASE_AVAILABLE, OCCASION_LABEL, stored_name
from scanpanel.ingest.parsing.reader import FILE
from scanpanel.ingest.parsing.synonyms import header_words
from scanpanel.ingest.tables import ColumnUse
from scanpanel.limits import MAX_BRANDS

_FLAGS = {"0", "1", "yes", "no", "true", "false"}


def with_wide_keys(table: pl.DataFrame, file: ChoiceFile) -> pl.DataFrame:
    """Return the table with `household` and `occasion`, by default in the rows' order."""
    table = with_households(table, file)
    if "occasion" in table.columns:
        return table
    for name in (name for name in table.columns if name.lower() in ("date", "week")):
        clock = table[name]
        if clock.dtype == pl.String:
            with suppress(CellError):
                clock = parse_weeks(clock, file.source.date_format)
        if clock.dtype != pl.String:
            is_earlier = (pl.col(name) < pl.col(name).shift()).over("household")
            file.tally.note(
                f"rows_before_their_{name.lower()}",
                table.with_columns(clock.alias(name)).select(is_earlier.sum()).item(),
                f"[row has|rows have] an earlier {name} than the household's row before, but "
                "[is|are] taken as [it comes|they come]. Sort them, or add a column `occasion`.",
            )
    number = pl.int_range(1, pl.len() + 1).over("household")
    return table.with_columns(occasion=number.cast(pl.String))


def from_wide(table: pl.DataFrame, file: ChoiceFile) -> ChoiceParts:
    """Return a wide table as one of occasions, and one with a row for each occasion and brand."""
    refuse(
        table.filter(~pl.struct(KEY).is_first_distinct()),
        file.files,
        "household {household} has a second row for its occasion. Remove it or, if that "
        "column doesn't number the occasions, rename the column",
    )
    if "choice" in table.columns:
        table = with_brand_names(table, "choice", file)
        table = table.with_columns(pl.col("choice").replace(NONE, None))
    else:
        table = table.with_columns(choice=pl.lit(None, pl.String))
    covariates = file.covariates(table)
    headers = _recognised(table, covariates, file)
    stems = _checked_stems(table, headers, file)
    _warn_of_headers(table, covariates, headers, file)
    for header, (stem, brand) in headers.attributes.items():
        if stem == AVAILABLE:
            file.record(header, ColumnUse(f"availability of {brand}"))
        elif brand != NONE:
            file.record(header, ColumnUse(f"{stem} of {brand}", if_named=stem))

    # The covariates of not buying stay with the occasion.
    used = [
        h for h, (stem, brand) in headers.attributes.items() if brand != NONE or stem == AVAILABLE
    ]
    own = {name: stored_name(name) for name in covariates if name not in used}
    table = in_time_order(table.rename(own), file.files)
    can_buy_nothing = (
        table[stems[AVAILABLE][NONE]] == 1 if NONE in stems.get(AVAILABLE, {}) else True
    )
    occasions = table.select(
        *KEY, OCCASION_LABEL, "choice", "weight", *(table[name] for name in own.values()), FILE, ROW
    ).with_columns(**{NO_PURCHASE_AVAILABLE: can_buy_nothing})
    brands, zeros = _by_brand(table, stems, headers.brands[: MAX_BRANDS + 1])
    return ChoiceParts(occasions, brands, zeros, _headers_as_terms(table, headers, file))


def _headers_as_terms(
    table: pl.DataFrame, headers: WideHeaders, file: ChoiceFile
) -> dict[str, tuple[str, str]]:
    """Return the column and brand of each header that may be a term under its own name too.

    `kids1` and `kids2` may describe the occasion, though the brands are 1 and 2. That is not so of
    `price.1`, nor where the study says how the headers are made.
    """
    if file.source.brands or any(name not in file.names.values() for name in file.stems):
        return {}
    return {
        header: (stored_name(stem), brand)
        for header, (stem, brand) in headers.attributes.items()
        if brand != NONE
        and stem != AVAILABLE
        and table[header].dtype.is_numeric()
        and not header.lower().endswith((f".{brand.lower()}", f"_{brand.lower()}"))
    }


def _recognised(table: pl.DataFrame, covariates: list[str], file: ChoiceFile) -> WideHeaders:
    """Return what the headers stand for, and refuse a choice or a mapping that fits none."""
    names = [name for name in covariates if not name.startswith(MARK)]
    chosen, codes = set(table["choice"].drop_nulls().unique()), brand_codes(file)
    listed = [name for name in file.source.listed_brands if name.lower() != NONE]
    labels = listed or sorted(chosen)
    if "choice" not in file.keys and not labels and not set(codes.values()) - {NONE}:
        labels = [label for label in guess_labels(names, file.stems) if label not in codes]
        if not labels:
            raise file.lacking("choice", " To predict without it, list `data.choices.brands`.")
    if len(labels) > MAX_BRANDS:
        return WideHeaders(labels, {}, {})  # It is refused for that.
    headers = split_headers(names, labels, codes, file.stems, are_all=bool(listed))
    described = {brand for _, brand in headers.attributes.values()} - {NONE}
    fix = (
        f"Correct it, or add its columns; not buying is written `{NONE}`. If it is a code, give "
        "its brand under `data.choices.brands`, or leave its rows out with `data.choices.where`"
    )
    unknown = chosen - (described or set(headers.brands)) - {*listed, *codes.values()}
    refuse(
        table.filter(pl.col("choice").is_in(list(unknown))),
        file.files,
        "the choice '{choice}' "
        + (
            "is not among `data.choices.brands`"
            if listed
            else "has no column such as price.{choice}"
        )
        + f". {fix}",
    )
    for name, text in file.stems.items():
        if name not in headers.stems and name not in file.names.values():
            raise DataError(
                f"{file.files}: there is no column '{text}', nor one that joins it to a brand "
                f"({listing(headers.brands)}). {suggest(text, file.names)} Correct "
                f"`data.choices.columns.{name}`, or name the brands under `data.choices.brands`."
            )
    return headers


def _checked_stems(
    table: pl.DataFrame, headers: WideHeaders, file: ChoiceFile
) -> dict[str, dict[str, str]]:
    """Return each stem's header for each brand, once their cells are known to be alike."""
    stems, files = headers.stems, file.files
    for header, (stem, brand) in headers.attributes.items():
        if stems[stem][brand] != header:
            raise DataError(
                f"{files}: {header} and {stems[stem][brand]} are both {brand}'s {stem}. Rename or "
                "remove one."
            )
    for brand, column in stems.get(AVAILABLE, {}).items():
        is_flag = table[column].cast(pl.Float64, strict=False).is_in([0.0, 1.0]).fill_null(False)
        text = f"the availability of {brand} is neither 0 nor 1. Correct it"
        refuse(table.filter(~is_flag), files, literally(text))
    for of_brands in stems.values():
        is_text = {h: table[h].dtype == pl.String for b, h in of_brands.items() if b != NONE}
        if any(is_text.values()) and not all(is_text.values()):
            column = max(is_text, key=is_text.__getitem__)
            cells = table.select(FILE, ROW, column=pl.lit(column), value=table[column])
            refuse(
                cells.filter(pl.col("value").cast(pl.Float64, strict=False).is_null()).drop_nulls(),
                files,
                "'{value}' in {column} is not a number, unlike the other brands'. Correct it",
            )
    return stems


def _warn_of_headers(
    table: pl.DataFrame, covariates: list[str], headers: WideHeaders, file: ChoiceFile
) -> None:
    """Warn of the headers that seem to mean more than they are read as."""
    warnings = file.tally.warnings
    labels = [*headers.brands, *file.source.codes]
    unread: dict[str, list[str]] = {}
    for name in covariates:
        found = headers.attributes.get(name)
        stem = found.stem if found else availability_stem(name, labels[:MAX_BRANDS])
        if stem and stem != AVAILABLE and looks_like_availability(stem):
            unread.setdefault(stem, []).append(name)
        elif not found and not file.ignores(name):
            # Beside the brands' own, a column such as `av_optout` is one whose label is amiss.
            words = header_words(name) if AVAILABLE in headers.stems else []
            if any(map(looks_like_availability, [name, *words])):
                warnings.append(
                    f"'{name}' is not read as availability, since it names neither a brand "
                    f"({listing(headers.brands)}) nor `{NONE}`. If it is that, rename it; if not, "
                    "use `data.ignore_columns`."
                )
    for stem, names in unread.items():
        warn_of_availability(names, stem, file)
    if headers.doubtful:
        warnings.append(
            f"nobody chose {listing(headers.doubtful)}, so {listing(headers.doubtful.values())} "
            "and the like are not read as a brand's. To say which brands are on offer, list them "
            "under `data.choices.brands`."
        )
    if headers.attributes:
        return
    if guess_labels(covariates):
        warnings.append(
            f"no header carries the label of a brand ({listing(headers.brands)}), so no column is "
            "read as a brand's. If the choices are codes, name them as the headers do, such as "
            "`data.choices.brands: {1: TRAIN, 2: CAR}`."
        )
    elif {brand.lower() for brand in headers.brands} <= _FLAGS:
        warnings.append(
            f"the file is read as wide, with the brands {listing(headers.brands)}. If it has a row "
            "for each occasion and brand, set `data.choices.layout: long`."
        )


def _by_brand(
    table: pl.DataFrame, stems: dict[str, dict[str, str]], brands: list[str]
) -> tuple[pl.DataFrame, dict[str, list[str]]]:
    """Return a row for each occasion and brand, and by stem the brands for which it is 0."""
    of_brands = {
        stem: found
        for stem, headers in stems.items()
        if stem != AVAILABLE and (found := {b: table[h] for b, h in headers.items() if b != NONE})
    }
    zeros = {
        stem: lacking
        for stem, found in of_brands.items()
        if all(cells.dtype.is_numeric() for cells in found.values())
        and not looks_like_availability(stem)
        and (lacking := [brand for brand in brands if brand not in found])
    }
    parts = []
    for brand in brands:
        cells = (
            pl.lit(found.get(brand, 0.0 if stem in zeros else None)).alias(stored_name(stem))
            for stem, found in of_brands.items()
        )
        flag = stems.get(AVAILABLE, {}).get(brand)
        available = table[flag].cast(pl.Float64) == 1 if flag else True
        parts.append(
            table.select(KEY).with_columns(*cells, brand=pl.lit(brand), available=available)
        )
    nothing = table.select(*KEY, brand="choice", available=True).clear()
    return pl.concat(parts or [nothing], how="vertical_relaxed"), zeros
