"""Numbers as people write them: decimal commas, thousands separators and currency signs."""

from collections.abc import Sequence

import polars as pl

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "."]
_CURRENCY = r"(?:(?:US|[ACR])?\p{Sc}|USD|EUR|GBP|CHF|CAD|AUD)"
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
"""One mark before three digits could mean about a thousand or about one."""


def bare(text: pl.Series) -> pl.Series:
    """Return the text without a currency sign, and with an accountant's `(5)` or `5-` as `-5`."""
    return (
        text.str.normalize("NFKC")
        .str.replace("−", "-", literal=True)
        .str.replace(rf"\s*{_CURRENCY}\s*", "")
        .str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", "-${1}${2}")
    )


def parse_numbers(text: pl.Series, decimal: str) -> pl.Series:
    """Return the numbers, with null where the text is none under this decimal mark.

    Digits must be grouped in threes, if at all.
    """
    text, group = bare(text), "[, '’]" if decimal == "." else "[. '’]"
    is_grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{decimal}]\d*)?$")
    text = text.str.replace_all(group, "").zip_with(is_grouped.fill_null(False), text)
    if decimal == ",":
        text = text.str.replace_many([",", "."], [".", ","])
    return text.cast(pl.Float64, strict=False)


def is_ambiguous(text: pl.Series) -> pl.Series:
    """Return whether each number, like `1,234`, has a different value under each decimal mark."""
    return bare(text).str.contains(_EITHER).fill_null(False)


def currency_signs(text: pl.Series) -> pl.Series:
    return text.str.extract(f"({_CURRENCY})")


def decimal_mark(columns: Sequence[pl.Series], given: str | None, points: str) -> str | None:
    """Return the mark that a file's numbers show, or None if `1,234` could be read either way.

    `given` is the study's `decimal`, and `points` is what the format says, as in `CellGrid.points`.
    """
    if points == "decimal" and any(c.str.contains(r"^-?\d+\.\d+$").any() for c in columns):
        return "."
    if given:
        return given
    if points != "doubtful" and not any(c.str.contains(",", literal=True).any() for c in columns):
        return "."
    votes = {".": 0, ",": 0}
    has_commas = False
    for column in columns:
        text = column.drop_nulls().unique().str.strip_chars()
        text = text.filter(~text.str.to_lowercase().is_in(MISSING))
        point, comma = (parse_numbers(text, mark).is_not_null() for mark in votes)
        # A column of words with an odd number among them says nothing.
        if 2 * (point | comma).sum() >= len(text):
            votes["."] += int((point & ~comma).sum())
            votes[","] += int((comma & ~point).sum())
            has_commas |= text.filter(comma).str.contains(",", literal=True).any()
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    return None if has_commas or points == "doubtful" else "."
