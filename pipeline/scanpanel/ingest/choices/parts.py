"""What the readers of both layouts hand on, and a warning that they share."""

from dataclasses import dataclass, field

import polars as pl

from scanpanel.errors import listing
from scanpanel.ingest.choices.file_columns import ChoiceFile


@dataclass(frozen=True)
class ChoiceParts:
    """A file's columns, divided between the occasions and the brands."""

    occasions: pl.DataFrame
    """A row for each occasion, with FILE and ROW."""

    brands: pl.DataFrame
    """A row for each occasion and each brand that the file gives on it."""

    zeros: dict[str, list[str]]
    """For each attribute that only some brands have, the others, for which it is 0."""

    brand_headers: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The column and brand of each wide header that may be a term under its own name too."""


def warn_of_availability(headers: list[str], stem: str, file: ChoiceFile) -> None:
    """Warn that these columns are not read as availability, and give the key that maps them."""
    if not (headers := [header for header in headers if not file.ignores(header)]):
        return
    subject, pronoun = ("is", "it is") if len(headers) == 1 else ("are", "they are")
    file.tally.warnings.append(
        f"{listing(map(repr, headers))} {subject} not read as availability. If {pronoun} that, add "
        f"`available: {stem}` to `data.choices.columns`; if not, use `data.ignore_columns`."
    )
