"""Choice data that are already prepared, in the wide or the long layout."""

import re
from collections.abc import Mapping

import polars as pl

from scanpanel.errors import DataError, counted, listing
from scanpanel.ingest.cells.dates import parse_times
from scanpanel.ingest.cells.faults import CellError
from scanpanel.ingest.checks.labels import in_one_spelling, respelled, warn_of_near_misses
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.parse_cache import ParseCache
from scanpanel.ingest.parsing.reader import FILE, place_of, read_table
from scanpanel.ingest.parsing.schema import Schema
from scanpanel.ingest.presets.canonical import Canonical
from scanpanel.ingest.raw import read_households
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import ChoiceTables, Tally
from scanpanel.limits import MAX_BRANDS

NONE = "none"
KEY = ["household", "occasion"]
LIKE_A_DATE = r"^\d{1,2}[./-](\d{1,2}|[A-Za-z]{3,9})[./-](\d{2}|\d{4})($|[T ])"
WIDE = Schema(
    {"household": "label", "choice": "label"},
    {"weight": "number"},
    never_empty=("household", "choice", "weight"),
    others="any",
)
LONG = Schema(
    {"household": "label", "occasion": "label", "brand": "label", "chosen": "flag"},
    {"weight": "number", "available": "flag"},
    never_empty=(*KEY, "brand", "chosen", "weight", "available"),
    others="any",
)


def read_choices(files: Mapping[str, TableFiles], layout: str, cache: ParseCache) -> ChoiceTables:
    """Read and check a `wide` or `long` file of choices, and any households table."""
    source, tally = files["choices"], Tally()
    table = read_table(source, WIDE if layout == "wide" else LONG, cache, tally).collect()
    if table.is_empty():
        raise DataError(f"{source}: there are no rows below the header. Export it again.")
    table = in_one_spelling(table, "choice" if layout == "wide" else "brand", "choices", tally)
    warn_of_near_misses(table["household"], tally)
    if "weight" not in table.columns:
        table = table.with_columns(weight=1.0)
    _refuse(table.filter(pl.col("weight") < 0), source, "the weight is negative. Correct it")
    if layout == "wide":
        occasions, brands = _from_wide(_numbered(table, source, tally), source)
    else:
        occasions, brands = _from_long(table, source)
    names = brands["brand"].unique().sort()
    if not 0 < len(names) <= MAX_BRANDS:
        raise DataError(
            f"{source}: it has {len(names):,} brands, and there must be from 1 to {MAX_BRANDS}. "
            "Check which column is named as the choice or the brand."
        )
    grid = (
        occasions.select(KEY)
        .join(names.to_frame(), how="cross")
        .join(brands, on=[*KEY, "brand"], how="left")
        .with_columns(pl.col("available").fill_null(False))
        .sort(*KEY, "brand")
    )
    offered = grid.filter("available").select(*KEY, choice="brand")
    _refuse(
        occasions.drop_nulls("choice").join(offered, on=[*KEY, "choice"], how="anti"),
        source,
        "household {household} chose {choice}, which is marked unavailable. Correct one of them",
    )
    _refuse(
        occasions.join(offered, on=KEY, how="anti"),
        source,
        "no brand is available to household {household}. Remove the occasion",
    )
    if unchosen := sorted(set(names) - set(occasions["choice"].unique())):
        tally.warnings.append(
            f"nobody chose {listing(unchosen)}, yet each counts as a brand on offer. If it is "
            "none, remove or rename its data."
        )
    for name in (n for n in brands.columns if re.match("(?i)avail", n) and n != "available"):
        tally.warnings.append(
            f"'{name}' is not read as availability. Name it `available` if it is."
        )
    tally.note("rows_read", table.height)
    tally.note(
        "occasions_without_weight",
        (occasions["weight"] == 0).sum(),
        "[occasion weighs|occasions weigh] 0.",
    )
    households = read_households(Canonical(files, cache, tally), tally)
    if conflicts := tally.conflicts():
        raise DataError(*conflicts)
    if households is not None:
        households = respelled(households, "household", table["household"], "households", tally)
    occasions = occasions.drop(FILE, ROW).sort(KEY)
    return ChoiceTables(
        occasions, grid, households, tally.summary(), tally.set_aside, tally.columns
    )


def _refuse(rows: pl.DataFrame, files: TableFiles, message: str) -> None:
    """Raise a `DataError` at the first of the rows, if there are any.

    Its cells fill in `message`.
    """
    if rows.height:
        first = rows.sort(FILE, ROW).row(0, named=True)
        more = f" {counted(rows.height - 1, 'more [is|are]')} like it." if rows.height > 1 else ""
        raise DataError(f"{place_of(first, files)}: {message.format_map(first)}.{more}")


def _wide_brands(columns: list[str], chosen: set[str]) -> list[str]:
    """Return the brands that were chosen, and those that only have a price column."""
    columns = [name[:5].lower() + name[5:] for name in columns]
    marks = [mark for mark in "._" if any(f"price{mark}{brand}" in columns for brand in chosen)]
    priced = {
        name[6:] for name in columns if name[:5] == "price" and name[5:6] in (marks or [".", "_"])
    }
    # `price_per_oz_heinz` is Heinz's price per ounce, not the price of a brand `per_oz_heinz`.
    endings = tuple(mark + brand for mark in "._" for brand in chosen)
    return sorted(chosen | {n for n in priced if n.lower() != NONE and not n.endswith(endings)})


def _respelled_headers(columns: list[str], chosen: set[str]) -> dict[str, str]:
    """Return renames that spell each header's brand as the choices do.

    For example, `AVAILABLE.HEINZ` becomes `available.Heinz`.
    """
    endings = sorted((mark + brand for mark in "._" for brand in chosen), key=len, reverse=True)
    renames: dict[str, str] = {}
    for column in (name for name in columns if name not in (FILE, ROW)):
        name = re.sub(r"(?i)^available(?=[._])", "available", column)
        if ending := next((e for e in endings if name.lower().endswith(e.lower())), None):
            name = name[: -len(ending)] + ending
        if name not in [*columns, *renames.values()]:
            renames[column] = name
    return renames


def _numbered(table: pl.DataFrame, files: TableFiles, tally: Tally) -> pl.DataFrame:
    """Return wide rows with their occasions numbered by `occasion`, or else in the file's order."""
    if named := [name for name in table.columns if name.lower() == "occasion"]:
        table = table.rename({named[0]: "occasion"})
        _refuse(table.filter(pl.col("occasion").is_null()), files, "it has no occasion. Give one")
        _refuse(
            table.filter(~pl.struct(KEY).is_first_distinct()),
            files,
            "household {household} has a second row for its occasion. Remove it or, if that "
            "column doesn't number the occasions, rename the column",
        )
        return _in_time_order(table, files)
    for name in (name for name in table.columns if name.lower() in ("date", "week")):
        clock = table[name]
        if clock.dtype != pl.String or clock.str.contains(r"^\d{4}-\d\d-\d\d").all():
            tally.note(
                f"rows_before_their_{name.lower()}",
                table.select((pl.col(name) < pl.col(name).shift()).over("household").sum()).item(),
                f"[row has|rows have] an earlier {name} than the household's row before, but "
                "[is|are] taken as [it comes|they come]. Sort them, or add a column `occasion`.",
            )
    return table.with_columns(occasion=pl.int_range(1, pl.len() + 1).over("household"))


def _in_time_order(table: pl.DataFrame, files: TableFiles) -> pl.DataFrame:
    """Return the table with each household's occasions numbered from 1, in time order."""
    number = pl.col("occasion").rank("dense").over("household").cast(pl.Int64)
    return table.with_columns(occasion=_time_order(table, files)).with_columns(number)


def _from_wide(table: pl.DataFrame, files: TableFiles) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return a wide table as one of occasions, and one with a row for each occasion and brand."""
    is_none = pl.col("choice").str.to_lowercase() == NONE
    table = table.with_columns(choice=pl.when(~is_none).then("choice"))
    chosen = set(table["choice"].drop_nulls())
    table = table.rename(_respelled_headers(table.columns, chosen))
    names = _wide_brands(table.columns, chosen)
    columns: dict[str, dict[str, str]] = {}  # For each covariate, each brand's header.
    for column in table.drop(FILE, ROW).columns:
        endings = [name for name in names if column.endswith((f".{name}", f"_{name}"))]
        if endings:
            brand = max(endings, key=len)
            stem = column[: -len(brand) - 1]
            stem = next((known for known in columns if known.lower() == stem.lower()), stem)
            if brand in columns.setdefault(stem, {}):
                raise DataError(
                    f"{files}: {columns[stem][brand]} and {column} are both {brand}'s {stem}. "
                    "Rename or remove one."
                )
            columns[stem][brand] = column
    described = {brand for headers in columns.values() for brand in headers}
    if described:
        _refuse(
            table.filter(pl.col("choice").is_in(list(chosen - described))),
            files,
            "the choice '{choice}' has no column such as price.{choice}. Correct it, or add its "
            f"columns; not buying is written `{NONE}`",
        )
    for brand, column in columns.get("available", {}).items():
        _refuse(
            table.filter(
                ~table[column].cast(pl.Float64, strict=False).is_in([0.0, 1.0]).fill_null(False)
            ).with_columns(brand=pl.lit(brand)),
            files,
            "the availability of {brand} is neither 0 nor 1. Correct it",
        )
    for headers in columns.values():
        is_text = {column: table[column].dtype == pl.String for column in headers.values()}
        if any(is_text.values()) and not all(is_text.values()):
            column = max(is_text, key=is_text.__getitem__)
            text = table.select(FILE, ROW, column=pl.lit(column), value=table[column])
            _refuse(
                text.filter(pl.col("value").cast(pl.Float64, strict=False).is_null()).drop_nulls(),
                files,
                "'{value}' in {column} is not a number, unlike the other brands'. Correct it",
            )
    parts = [
        table.select(
            *KEY,
            *(
                table[headers[brand]].alias(name)
                for name, headers in columns.items()
                if brand in headers
            ),
            brand=pl.lit(brand),
        )
        for brand in names[: MAX_BRANDS + 1]
    ]
    brands = pl.concat(
        parts or [table.select(*KEY, brand="choice").clear()], how="diagonal_relaxed"
    )
    available = pl.col("available").fill_null(1) == 1 if "available" in columns else pl.lit(True)
    used = [column for headers in columns.values() for column in headers.values()]
    return table.drop(used), brands.with_columns(available=available)


def _from_long(table: pl.DataFrame, files: TableFiles) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return a long table as a table of occasions, and one with a row for each occasion and brand.

    A covariate other than the price that never differs between brands describes the occasion.
    """
    where = "household {household}, occasion {occasion}"
    chosen, is_none = pl.col("chosen"), pl.col("brand").str.to_lowercase() == NONE
    _refuse(table.filter(~chosen.is_in([0.0, 1.0])), files, "`chosen` is not 0 or 1. Correct it")
    _refuse(
        table.filter(~pl.struct(*KEY, "brand").is_first_distinct()),
        files,
        f"{where} has a second row for {{brand}}. Remove it, or number the occasions apart",
    )
    firsts = table.with_columns(
        times=chosen.sum().over(KEY), weights=pl.col("weight").n_unique().over(KEY)
    ).filter(pl.struct(KEY).is_first_distinct())
    _refuse(firsts.filter(pl.col("times") > 1), files, f"{where} has two chosen rows. Keep one")
    _refuse(
        firsts.filter(pl.col("times") == 0),
        files,
        f"{where} has no chosen row. If nothing was bought, add one for the brand `{NONE}`",
    )
    _refuse(firsts.filter(pl.col("weights") > 1), files, f"{where} has two weights. Give it one")

    table = _in_time_order(table, files)
    rows = table.filter(~is_none)
    covariates = [c for c in table.columns if c not in (*LONG.required, *LONG.optional, FILE, ROW)]
    same_for_all = [
        name
        for name in covariates
        if name.lower() != "price"
        and rows.select((pl.col(name).n_unique().over(KEY) == 1).all()).item()
    ]
    occasions = (
        table.filter(chosen == 1)
        .select(*KEY, "weight", FILE, ROW, choice=pl.when(~is_none).then("brand"))
        .join(rows.select(*KEY, *same_for_all).unique(KEY), on=KEY, how="left")
    )
    available = pl.col("available") > 0 if "available" in rows.columns else pl.lit(True)
    of_brands = [name for name in covariates if name not in same_for_all]
    return occasions, rows.select(*KEY, "brand", *of_brands, available=available)


def _time_order(table: pl.DataFrame, files: TableFiles) -> pl.Expr:
    """Return what to sort occasions by: their number, their date, or else their text.

    In text, digits count as numbers, so that `t10` comes after `t9`.
    """
    labels = table["occasion"].cast(pl.String)
    if not labels.cast(pl.Float64, strict=False).has_nulls():
        return pl.col("occasion").cast(pl.Float64)
    try:
        times = parse_times(labels, files.source.date_format)
        return pl.struct(time=pl.lit(times), label="occasion")
    except CellError as error:
        if labels.str.contains(LIKE_A_DATE).all():
            reason = error.reason.replace("{", "{{").replace("}", "}}")
            _refuse(table[error.rows], files, f"the occasion '{{occasion}}' {reason}")
    padded = pl.col("occasion").str.replace_all(r"(\d+)", "0" * 20 + "${1}")
    return padded.str.replace_all(r"0*(\d{20})", "${1}")
