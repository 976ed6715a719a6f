"""What to read of a table's files."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from scanpanel.ingest.cells.conversion import Kind
from scanpanel.ingest.formats.grid import Dialect

FURTHER = "__further__"
"""It precedes the name of a user's column that a model names, so that none clashes with ours."""

FURTHER_COLUMNS = pl.selectors.starts_with(FURTHER)


@dataclass(frozen=True)
class Schema:
    """The columns to read of a table's files, each with its kind, and the rules that they must
    meet.
    """

    required: Mapping[str, Kind]
    optional: Mapping[str, Kind] = field(default_factory=dict)
    never_empty: tuple[str, ...] = ()
    others: Kind | None = None
    """How to read any further columns; None leaves them out."""

    codes: Mapping[str, Sequence[str | float]] = field(default_factory=dict)
    """The only values that some columns may hold."""

    unless: Mapping[str, str] = field(default_factory=dict)
    """Each key is a column that is left out of a file that has the better column named as its
    value.
    """

    one_of: tuple[str, ...] = ()
    """Optional columns, of which a file must have one."""

    dispensable: tuple[str, ...] = ()
    """Optional columns that a file may happen to have, with some other meaning. Unless the study
    names one, a fault in it is a warning, and the table is read without it."""

    dialect: Dialect = field(default_factory=Dialect)
    further: Mapping[str, Kind] = field(default_factory=dict)
    """The user's columns that models name, each to be read under `FURTHER` and its name."""

    meanings: Mapping[str, str] = field(default_factory=dict)
    """What each of a vendor's columns is read as, such as "household", for the user to see."""

    derived: Mapping[str, str] = field(default_factory=dict)
    """For some of a vendor's other columns, the name of a column that the preset makes of it."""

    @property
    def has_untyped_columns(self) -> bool:
        """Whether any column is the user's own, and is numbers or text as all its cells decide."""
        return "any" in (self.others, *self.further.values())

    @property
    def kinds(self) -> dict[str, Kind]:
        return {**self.required, **self.optional}

    def unasked(self, named: Iterable[str]) -> set[str]:
        """Return the dispensable columns that are not among those `named` in the study."""
        return set(self.dispensable) - {name.lower() for name in named}


@dataclass(frozen=True)
class RowFilter:
    """A filter that drops rows of a large file before they are typed, one block at a time."""

    keep: Callable[[pl.LazyFrame], pl.LazyFrame]
    codes: pl.Series
    """The codes that `keep` looks for.

    They must be all that it depends on, as the cache is keyed by them.
    """
