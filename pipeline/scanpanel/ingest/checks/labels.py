"""Labels that are spelled in more than one way, within a column or between two tables.

Two labels are a *near miss* if they are the same by `bare_labels`. Names, such as brands, become
one if they differ only in letter case or spaces. Any other near miss stays apart, with a warning.
"""

from collections.abc import Collection
from dataclasses import replace

import polars as pl

from scanpanel.ingest.formats.grid import folded
from scanpanel.ingest.parsing.reader import FILE
from scanpanel.ingest.parsing.schema import FURTHER
from scanpanel.ingest.tables import Tally

MOST_CHECKED_VALUES = 1_000
"""A user's column with more values than this holds free text or codes, and is left alone."""

_PLAIN_NUMBER = r"^(0|[1-9][0-9]*)$"
_PUNCTUATION = r"[\s.,;:'’`\"_/–-]"


def folded_labels(labels: pl.Expr) -> pl.Expr:
    """Return the labels in lower case and with single spaces, for comparing them."""
    return labels.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s+", " ")


def loose_labels(labels: pl.Expr) -> pl.Expr:
    """Return a form of the labels that is the same for any two that `respelled` could match."""
    return folded_labels(labels).str.replace_all(r"[0., ']", "")


def bare_labels(labels: pl.Expr) -> pl.Expr:
    """Return the labels without letter case, accents, spaces, punctuation or a final `.0`.

    A minus sign stays, and so does a mark between digits: `1-12` is not `11-2`.
    """
    text = labels.str.normalize("NFKD").str.replace_all(r"[\u0300-\u036f]", "").str.to_lowercase()
    text = text.str.replace(r"^(\d+)\.0+$", "${1}").str.replace(r"^-(\d)", "−${1}")
    for _ in range(2):  # Matches can't overlap, as those in `1.2.3` would.
        text = text.str.replace_all(rf"(\d){_PUNCTUATION}+(\d)", "${1}|${2}")
    return text.str.replace_all(_PUNCTUATION, "")


def near_misses(labels: pl.Series) -> list[list[str]]:
    """Return each group of labels that are near misses of each other, in order."""
    distinct = labels.drop_nulls().unique().to_frame("label")
    if distinct["label"].str.contains(_PLAIN_NUMBER).all():
        return []
    groups = distinct.group_by(bare_labels(pl.first()).alias("bare")).agg(pl.col("label").sort())
    return sorted(groups.filter(pl.col("label").list.len() > 1)["label"].to_list())


def warn_of_near_misses(labels: pl.Series, tally: Tally) -> None:
    """Warn of the near misses in a column, and of labels that differ only in leading zeros."""
    labels = labels.unique()
    if groups := near_misses(labels):
        tally.note(
            f"{labels.name}_labels_alike",
            sum(map(len, groups)),
            f"{labels.name} labels differ from another only in letter case, punctuation or a "
            f"trailing .0, such as '{groups[0][0]}' and '{groups[0][1]}'. They are kept apart; if "
            "they are one, spell them alike.",
        )
    warn_of_lost_zeros(labels, tally)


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
        f"row[|s] of {name} [has|have] a value of {column} that differs from another only in "
        f"letter case or spaces, so '{pairs['label'][0]}' is taken for '{pairs['usual'][0]}'.",
    )
    return table.with_columns(table[column].replace(pairs["label"], pairs["usual"]))


def respelled(
    table: pl.DataFrame, column: str, reference: pl.Series, name: str, tally: Tally
) -> pl.DataFrame:
    """Return the table with its `column` spelled as `reference` spells it; see `_matches`."""
    pairs = _matches(table[column], reference, name, tally)
    return table.with_columns(pl.col(column).replace(*pairs)) if pairs.height else table


def respelling_by_file(
    labels: pl.DataFrame, reference: pl.Series, name: str, tally: Tally
) -> pl.Expr:
    """Return an expression for a column, with each file's labels spelled as in `reference`.

    `labels` has FILE and the column, which has the name of `reference`. Each file is matched by
    itself, since one may have lost its zeros while the others have not.
    """
    column = spelled = pl.col(reference.name)
    unknown = labels.filter(~column.is_in(reference.implode()))
    if unknown.is_empty():
        return column
    reference = reference.unique()
    if all(side.str.contains(_PLAIN_NUMBER).all() for side in (unknown[reference.name], reference)):
        return column
    unknown = unknown.filter(loose_labels(column).is_in(loose_labels(pl.lit(reference)).implode()))
    for (file,), of_file in labels.partition_by(FILE, as_dict=True).items():
        if file in unknown[FILE]:
            pairs = _matches(of_file[reference.name], reference, name, tally)
            if pairs.height:
                in_file = pl.when(pl.col(FILE) == file)
                spelled = in_file.then(column.replace(*pairs)).otherwise(spelled)
    return spelled


def _matches(labels: pl.Series, reference: pl.Series, name: str, tally: Tally) -> pl.DataFrame:
    """Return pairs of a label and its other spelling in `reference`.

    There are none unless the match is one to one: `007` is taken for `7` only when one side has no
    leading zeros at all, and `A1` for `a1` only when neither side has both. `name` is that of the
    labels' table, for the warning.
    """
    sides = [pl.DataFrame({"label": s.unique().drop_nulls()}) for s in (labels, reference)]
    if sides[0]["label"].is_in(sides[1]["label"].implode()).all():
        return pl.DataFrame()
    if all(side["label"].str.contains(_PLAIN_NUMBER).all() for side in sides):
        return pl.DataFrame()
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
        return pl.DataFrame()
    tally.note(
        f"{name}_{labels.name}_labels_respelled",
        pairs.height,
        f"{labels.name} label[|s] in {name} [matches|match] the other tables only without leading "
        f"zeros, a trailing .0, separators or letter case, so {pairs['label'][0]} is taken for "
        f"{pairs['label_right'][0]}.",
    )
    return pairs.drop("bare")


def with_checked_text(
    table: pl.DataFrame, name: str, keys: Collection[str], tally: Tally
) -> pl.DataFrame:
    """Return a table with the user's columns of text in one spelling, as brands are.

    A study may never use such a column, so the warnings wait in its `ColumnUse`.
    """
    uses = tally.columns.get(name, {})
    for column in (header for header, dtype in table.schema.items() if dtype == pl.String):
        term, found = column.removeprefix(FURTHER), Tally()
        if column in keys or table[column].n_unique() > MOST_CHECKED_VALUES:
            continue
        spelled = in_one_spelling(table[column].to_frame(term), term, name, found).to_series()
        warn_of_near_misses(spelled, found)
        table = table.with_columns(spelled.alias(column))
        tally.counts |= {key: count for key, count in found.counts.items() if "merged" in key}
        for header, use in uses.items():
            if use and use.if_named and folded(use.if_named) == folded(term):
                uses[header] = replace(use, warnings=tuple(found.warnings))
    return table
