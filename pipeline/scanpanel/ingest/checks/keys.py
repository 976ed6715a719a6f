"""The keys that tie the tables together: repeated, in conflict, or spelled two ways."""

from collections.abc import Sequence

import polars as pl

from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE, place_of, set_aside
from scanpanel.ingest.parsing.schema import FURTHER, FURTHER_COLUMNS
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally


def from_latest_file(
    table: pl.DataFrame, keys: Sequence[str], files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return each key's rows from the last file that has it, and set the others aside."""
    if len(files.paths) == 1:
        return table
    is_latest = table.select(pl.col(FILE) == pl.col(FILE).max().over(keys)).to_series()
    set_aside(
        table.filter(~is_latest).select(FILE, ROW, *keys),
        f"{files.table}_replaced_by_later_file",
        f"row[|s] of {files.table} [has|have] the same {' and '.join(keys)} in a later file, "
        "which wins.",
        files,
        tally,
    )
    return table.filter(is_latest)


def one_row_each(
    table: pl.DataFrame, key: str, columns: Sequence[str], files: TableFiles, tally: Tally
) -> pl.DataFrame:
    """Return the first row of each key. Rows of one key that differ in `columns` are a conflict."""
    if table[key].n_unique() == table.height:
        return table
    distinct = table.unique([key, *columns], keep="first", maintain_order=True)
    clashing = distinct.filter(pl.col(key).is_duplicated())
    if clashing.is_empty():
        return distinct
    first, second = clashing.filter(pl.col(key) == clashing[key][0]).head(2).iter_rows(named=True)
    column = next(name for name in columns if first[name] != second[name])
    tally.conflict(
        f"{files.table} {key} {columns}",
        clashing[key].n_unique(),
        f"{place_of(second, files)}: {key} {first[key]} has the {column.removeprefix(FURTHER)} "
        f"{second[column]} here, but {first[column]} at {place_of(first, files)}. Correct one, or "
        f"give each {key} a label of its own.",
    )
    return distinct.unique(key, keep="first", maintain_order=True)


def refuse_disagreement(
    table: pl.DataFrame, keys: Sequence[str], files: TableFiles, tally: Tally
) -> None:
    """Record a conflict for each further column in which two rows of one key have other values."""
    for column in table.select(FURTHER_COLUMNS).columns:
        distinct = table.drop_nulls(column).unique([*keys, column], keep="first")
        clashing = distinct.filter(pl.struct(keys).is_duplicated()).sort(*keys, FILE, ROW)
        if clashing.height:
            first, second = clashing.head(2).iter_rows(named=True)
            key = ", ".join(f"{name} {first[name]}" for name in keys)
            tally.conflict(
                f"{files.table} {column}",
                clashing.select(keys).n_unique(),
                f"{place_of(second, files)}: {key} has the {column.removeprefix(FURTHER)} "
                f"{second[column]} here, but {first[column]} at {place_of(first, files)}. Correct "
                "one, or remove it.",
            )


def typical(table: pl.DataFrame) -> list[pl.Expr]:
    """Return, for an aggregation, the one value of each further column that stands for a group.

    It is the mean of numbers and the most frequent text, with ties going by the alphabet. It is
    null if any of the group's values is.
    """
    values = []
    for name, dtype in table.select(FURTHER_COLUMNS).schema.items():
        cells = pl.col(name)
        # Sums of floats come out the same only in the same order.
        value = cells.sort().mean() if dtype.is_numeric() else cells.mode().min()
        values.append(pl.when(cells.null_count() == 0).then(value).alias(name))
    return values


def respelled(
    table: pl.DataFrame, column: str, reference: pl.Series, name: str, tally: Tally
) -> pl.DataFrame:
    """Return the table with its `column` spelled as `reference` spells it; see `respelling`."""
    return table.with_columns(respelling(table[column], reference, name, tally))


def respelling(labels: pl.Series, reference: pl.Series, name: str, tally: Tally) -> pl.Expr:
    """Return an expression for the column of `labels`, spelled as `reference` spells them.

    Labels change only if the match is one to one: `007` is taken for `7` only when one side has no
    leading zeros at all, and `A1` for `a1` only when neither side has both. `name` is that of the
    labels' table, for the warning.
    """
    column, same = labels.name, pl.col(labels.name)
    sides = [pl.DataFrame({"label": s.unique().drop_nulls()}) for s in (labels, reference)]
    if sides[0]["label"].is_in(sides[1]["label"].implode()).all():
        return same
    if all(side["label"].str.contains(r"^(0|[1-9][0-9]*)$").all() for side in sides):
        return same
    bare = folded_labels(pl.col("label"))
    is_grouped = bare.str.contains(r"^[1-9]\d{0,2}([., ']\d{3})+$")
    is_grouped &= ~bare.str.contains(r"^\d+[.,]000$").all()
    bare = pl.when(is_grouped).then(bare.str.replace_all(r"\D", "")).otherwise(bare)
    if any(not side["label"].str.contains(r"^0\d+$").any() for side in sides):
        bare = bare.str.replace(r"^0*(\d+?)(?:\.0+)?$", "${1}")
    given, known = (side.with_columns(bare=bare) for side in sides)
    one_to_one = given["bare"].is_unique().all() and known["bare"].is_unique().all()
    pairs = (
        given.join(known, on="bare").filter(pl.col("label") != pl.col("label_right")).sort("bare")
    )
    if pairs.is_empty() or not one_to_one:
        return same
    tally.note(
        f"{name}_{column}_labels_respelled",
        pairs.height,
        f"{column} label[|s] in {name} [matches|match] the other tables only without leading "
        f"zeros, a trailing .0, separators or letter case, so {pairs['label'][0]} is taken for "
        f"{pairs['label_right'][0]}.",
    )
    return same.replace(pairs["label"], pairs["label_right"])


def folded_labels(labels: pl.Expr) -> pl.Expr:
    """Return the labels in lower case and with single spaces, for comparing them."""
    return labels.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s+", " ")


def in_one_spelling(table: pl.DataFrame, column: str, name: str, tally: Tally) -> pl.DataFrame:
    """Return the table with names that differ only in case or spaces in their most frequent
    spelling.
    """
    label = pl.col("label")
    pairs = (
        table[column]
        .drop_nulls()
        .alias("label")
        .value_counts()
        .sort("count", label != label.str.to_uppercase(), label, descending=[True, True, False])
        .with_columns(usual=label.first().over(folded_labels(label)))
        .filter(label != pl.col("usual"))
    )
    if pairs.is_empty():
        return table
    tally.note(
        f"{name}_{column}_spellings_merged",
        pairs["count"].sum(),
        f"row[|s] of {name} [has|have] a {column} that differs from another only in letter case "
        f"or spaces, so '{pairs['label'][0]}' is taken for '{pairs['usual'][0]}'.",
    )
    return table.with_columns(pl.col(column).replace(pairs["label"], pairs["usual"]))


def warn_of_two_spellings(labels: pl.Series, tally: Tally) -> None:
    """Warn of codes that differ only in case or a final `.0`. Unlike names, they are kept apart."""
    distinct = labels.drop_nulls().unique().sort()
    bare = distinct.str.to_lowercase().str.replace(r"^(\d+)\.0+$", "${1}")
    if (alike := bare.is_duplicated()).any():
        first, second = distinct.filter(bare == bare.filter(alike)[0]).head(2)
        tally.note(
            f"{labels.name}_labels_alike",
            alike.sum(),
            f"{labels.name} labels differ from another only in letter case or a trailing .0, such "
            f"as '{first}' and '{second}'. They are kept apart; if they are one, spell them alike.",
        )


def warn_of_lost_zeros(labels: pl.Series, tally: Tally) -> None:
    """Warn of labels that differ only in leading zeros.

    If a program has stripped the zeros in one file, what that file repeats would count twice.
    """
    padded = labels.filter(labels.str.starts_with("0")).unique().sort()
    padded = padded.filter(padded.str.contains(r"^0\d+$"))
    if padded.is_empty():
        return
    bare = padded.str.replace(r"^0+(\d)", "${1}")
    if (alike := bare.is_in(labels.implode())).any():
        tally.note(
            f"{labels.name}_labels_without_zeros",
            alike.sum(),
            f"{labels.name} [label differs|labels differ] from another only in leading zeros, "
            f"such as '{padded.filter(alike)[0]}' and '{bare.filter(alike)[0]}'. They are kept "
            "apart; if they are one, write them alike in every file.",
        )


def without_places(table: pl.DataFrame) -> pl.DataFrame:
    """Return the table without the columns that say which file and row each row came from."""
    return table.drop(FILE, ROW)
