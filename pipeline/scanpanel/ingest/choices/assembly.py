"""From a file of choices, in either layout, to checked tables of occasions and brands."""

from collections.abc import Iterable, Mapping, Sequence

import polars as pl

from scanpanel.errors import DataError, listing
from scanpanel.ingest.checks.labels import respelled, with_checked_text
from scanpanel.ingest.checks.plausibility import FEWEST_MISSED
from scanpanel.ingest.choices.by_file import prices_by_file, rows_by_file
from scanpanel.ingest.choices.file_columns import ChoiceFile, read_file
from scanpanel.ingest.choices.labels import likely_header
from scanpanel.ingest.choices.long import from_long, with_long_keys
from scanpanel.ingest.choices.parts import ChoiceParts
from scanpanel.ingest.choices.rows import KEY, refuse, wanted_rows
from scanpanel.ingest.choices.wide import from_wide, with_wide_keys
from scanpanel.ingest.choices.wide_headers import NONE
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.own_names import BOOKKEEPING, NO_PURCHASE_AVAILABLE, plain_name
from scanpanel.ingest.parsing.parse_cache import ParseCache
from scanpanel.ingest.parsing.reader import FILE
from scanpanel.ingest.presets.canonical import Canonical
from scanpanel.ingest.raw import read_households
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import ChoiceTables, ColumnUse, Tally
from scanpanel.limits import MAX_BRANDS


def read_choices(
    files: Mapping[str, TableFiles], ignored: Sequence[str], cache: ParseCache
) -> ChoiceTables:
    """Read and check a `wide` or `long` file of choices, and any households table.

    The study says that the `ignored` headers need no warning.
    """
    tally = Tally(ignored_columns=ignored)
    file, table = read_file(files["choices"], cache, tally)
    is_wide = file.source.layout == "wide"
    if "households" in files and "household" not in file.keys:
        raise file.lacking("household", " `data.households` needs it.")
    tally.note("rows_read", table.height)
    rules, outcome = file.rules(table), "choice" if is_wide else "chosen"
    table = _without_empty_outcome(table, outcome, file)
    by_file = rows_by_file(table, file)
    # Labels are made before any row is left out, so that they are the same under every filter.
    table = with_wide_keys(table, file) if is_wide else with_long_keys(table, file)
    table = wanted_rows(table, {n: r for n, r in rules.items() if n in table}, file.files, tally)
    file.refuse_empty_keys(table)
    if "weight" not in table.columns:
        table = table.with_columns(weight=1.0)
    parts = from_wide(table, file) if is_wide else from_long(table, file)
    grid = _every_brand(parts, file)
    _check_outcomes(parts.occasions, grid, outcome in file.keys, file)
    by_file = by_file.join(prices_by_file(parts), on=FILE, how="left", maintain_order="left")
    if outcome in file.keys:
        _warn_of_deciding_flags(parts.occasions, grid, file)
    occasions = _described_occasions(parts, file)
    _record_uses(rules, file)
    occasions, grid = (_in_one_spelling(rows, tally) for rows in (occasions, grid))
    households = read_households(Canonical(files, cache, tally), tally)
    if conflicts := tally.conflicts():
        raise DataError(*conflicts)
    if households is not None:
        households = respelled(households, "household", table["household"], "households", tally)
    return ChoiceTables(
        occasions,
        grid,
        households,
        tally.summary(),
        tally.set_aside,
        tally.columns,
        has_outcomes=outcome in file.keys,
        has_households="household" in file.keys,
        has_brand_labels=file.has_brand_labels,
        brand_headers=parts.brand_headers,
        by_file=by_file.drop(FILE).with_columns(pl.col("prices").fill_null(0)),
    )


def _without_empty_outcome(table: pl.DataFrame, outcome: str, file: ChoiceFile) -> pl.DataFrame:
    """Return the table without its outcome if no row has one, and say that it can't be fitted."""
    if outcome in file.keys and table[outcome].count():
        return table
    text = f"no row has a `{outcome}`, so these data can be predicted, but not fitted."
    if outcome in file.keys:
        file.keys.remove(outcome)
        file.record(outcome, None)
        table = table.drop(outcome)
    if header := likely_header(outcome, table, file):
        file.tally.warnings.append(
            f"{text} If '{header}' is that, add `{outcome}: {header}` to `data.choices.columns`."
        )
    else:
        file.tally.notes.append(text)
    return table


def _every_brand(parts: ChoiceParts, file: ChoiceFile) -> pl.DataFrame:
    """Return a row for every occasion and brand. One that the file lacks is unavailable."""
    listed = [name for name in file.source.listed_brands if name.lower() != NONE]
    names = pl.concat([parts.brands["brand"], pl.Series(listed, dtype=pl.String)]).unique().sort()
    if not 0 < len(names) <= MAX_BRANDS:
        raise DataError(
            f"{file.files}: it has {len(names):,} brands, and there must be from 1 to "
            f"{MAX_BRANDS}. Check which column is named as the choice or the brand."
        )
    if parts.zeros:
        lacks = "; ".join(f"'{name}' for {listing(b)}" for name, b in parts.zeros.items())
        file.tally.warnings.append(
            f"an attribute that a brand lacks is taken to be 0: {lacks}. If that is wrong, add "
            "the values."
        )
    return (
        parts.occasions.select(KEY)
        .join(names.to_frame(), how="cross")
        .join(parts.brands, on=[*KEY, "brand"], how="left")
        .with_columns(pl.col("available").fill_null(False))
        .sort(*KEY, "brand")
    )


def _check_outcomes(
    occasions: pl.DataFrame, grid: pl.DataFrame, has_outcomes: bool, file: ChoiceFile
) -> None:
    """Refuse an occasion that can't have happened, and warn of a brand that nobody chose."""
    files, offered = file.files, grid.filter("available").select(*KEY, choice="brand")
    refuse(occasions.filter(pl.col("weight") < 0), files, "the weight is negative. Correct it")
    unavailable = (
        "household {household} chose {choice}, which is marked unavailable. Correct one of them"
    )
    bought = occasions.drop_nulls("choice")
    refuse(bought.join(offered, on=[*KEY, "choice"], how="anti"), files, unavailable)
    refuse(
        occasions.join(offered, on=KEY, how="anti"),
        files,
        "no brand is available to household {household}. Remove the occasion",
    )
    if not has_outcomes:
        return
    forced = occasions.filter(pl.col("choice").is_null(), ~pl.col(NO_PURCHASE_AVAILABLE))
    refuse(forced.with_columns(choice=pl.lit(NONE)), files, unavailable)
    unchosen = sorted(set(grid["brand"].unique()) - set(bought["choice"].unique()))
    if unchosen and file.has_brand_labels:
        file.tally.warnings.append(
            f"nobody chose {listing(unchosen)}, yet each counts as a brand on offer. If it is "
            "none, remove or rename its data."
        )


def _warn_of_deciding_flags(occasions: pl.DataFrame, grid: pl.DataFrame, file: ChoiceFile) -> None:
    """Warn of each 0/1 attribute with one value of which no brand is ever chosen.

    Whatever its name, it probably tells availability.
    """
    names = [n for n, kind in grid.schema.items() if kind.is_numeric() and n not in BOOKKEEPING]
    if not (
        flags := [name for name in names if grid[name].cast(pl.Float64).is_in([0.0, 1.0]).all()]
    ):
        return
    offered = grid.filter("available").join(occasions.select(*KEY, "choice").drop_nulls(), on=KEY)
    is_chosen, warned = offered["brand"] == offered["choice"], " ".join(file.tally.warnings)
    for name in flags:
        seen, term = offered[name].filter(is_chosen).drop_nulls().unique(), plain_name(name)
        if len(seen) != 1 or file.ignores(term) or f"`available: {term}`" in warned:
            continue
        # Were it no bar, brands with the other value would have their share of the choices.
        if (offered[name] != seen[0]).sum() * is_chosen.sum() >= FEWEST_MISSED * offered.height:
            fix = f"add `available: {term}` to `data.choices.columns`"
            file.tally.warnings.append(
                f"no brand is ever chosen with a '{term}' of {1 - seen[0]:g}. If that means that "
                f"it was not on offer, {fix if seen[0] else 'reverse it, and name it `available`'}."
            )


def _described_occasions(parts: ChoiceParts, file: ChoiceFile) -> pl.DataFrame:
    """Return the occasions in order, with no column that the brands have too, and count the odd."""
    occasions, tally = parts.occasions.drop(FILE, ROW).sort(KEY), file.tally
    weightless, forced = (occasions["weight"] == 0).sum(), (~occasions[NO_PURCHASE_AVAILABLE]).sum()
    tally.note("occasions_without_weight", weightless, "[occasion weighs|occasions weigh] 0.")
    if forced:
        text = "[occasion does|occasions do] not offer the choice of buying nothing."
        tally.note("occasions_with_forced_choice", forced, text, is_routine=True)
    else:
        occasions = occasions.drop(NO_PURCHASE_AVAILABLE)
    for name in [n for n in occasions.columns if n in parts.brands.columns and n not in KEY]:
        plain = renamed = plain_name(name)
        while renamed == plain or renamed in (*occasions.columns, *parts.brands.columns):
            renamed = f"occasion_{renamed}"
        occasions = occasions.rename({name: renamed})
        file.record(plain, ColumnUse(renamed, if_named=renamed))
        tally.notes.append(
            f"the term `{plain}` is each brand's own; the file's single column of that name is the "
            f"term `{renamed}`."
        )
    if "intercept" in (*occasions.columns, *parts.brands.columns):
        file.record("intercept", None)
        tally.warnings.append(
            "the term `intercept` is not the file's column of that name. To use the column, give "
            "it another name under `data.choices.columns`."
        )
    return occasions


def _in_one_spelling(table: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """Return the table with each of the user's columns of text in one spelling."""
    for name, dtype in table.schema.items():
        if dtype == pl.String and name not in BOOKKEEPING:
            cells = with_checked_text(table[name].to_frame(plain_name(name)), "choices", (), tally)
            table = table.with_columns(cells.to_series().alias(name))
    return table


def _record_uses(filtered: Iterable[str], file: ChoiceFile) -> None:
    """Record the columns that are used whether or not a model names them, or by a plain name."""
    uses = file.tally.columns["choices"]
    for header, name in file.names.items():
        use = uses[header]
        if use and use.if_named == name:
            plain = plain_name(name)
            use = ColumnUse(plain, None if name in ("date", "week") else plain)
        if name in filtered:
            use = ColumnUse(f"{use.meaning}, and a filter on rows" if use else "a filter on rows")
        uses[header] = use
