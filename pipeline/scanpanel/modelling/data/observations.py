"""A model's data as flat arrays: a row for each occasion, household after household."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Self

import numpy as np
import polars as pl

from scanpanel.ingest.own_names import NO_PURCHASE_AVAILABLE, OCCASION_LABEL

NO_PURCHASE = -1


@dataclass(frozen=True)
class Observations:
    """The rows of some households, in order of household and then of time."""

    keys: pl.DataFrame
    """Each row's household, occasion and sample, and any date, week, visit and own label."""

    columns: dict[str, dict[str, np.ndarray]]
    """Arrays of [rows] or [rows, brands], by category and then by name.

    Beside the columns that the model asked for, there are always `choice` (a brand's position, or
    NO_PURCHASE), `quantity`, `available`, `continues` (true on the further rows of one trip) and
    `opening` (true up to the first occasion after the initial weeks, inclusive). A panel from raw
    files adds the history that a simulation carries on; `shelf.py` and `money.py` name the columns
    that only some panels have. Text is the position of its level. A missing value that no
    explained occasion needs is 1, or 0 for a flag.
    """

    counted: np.ndarray
    """A mask of the rows that the model explains, whichever sample they are in."""

    scored: np.ndarray
    """Each row's weight within its household's likelihood: 0 leaves it out, and anything but 0
    or 1 occurs only where weights vary within a household."""

    weights: np.ndarray
    """Each row's weight, as the data give it."""

    def __len__(self) -> int:
        return self.keys.height

    @cached_property
    def offsets(self) -> np.ndarray:
        """Household h has the rows from offsets[h] up to offsets[h + 1]."""
        lengths = self.keys["household"].rle().struct.field("len").to_numpy()
        return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]).astype(np.int64)

    @cached_property
    def households(self) -> list[str]:
        return self.keys["household"].gather(self.offsets[:-1]).to_list()

    @cached_property
    def household_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.households)), np.diff(self.offsets))

    @cached_property
    def weights_vary(self) -> bool:
        """Whether some household's occasions differ in weight."""
        return bool((self.weights != self.weights[self.offsets[self.household_of_row]]).any())

    @cached_property
    def household_weights(self) -> np.ndarray:
        """What multiplies each household's log-likelihood."""
        return (
            np.ones(len(self.households)) if self.weights_vary else self.weights[self.offsets[:-1]]
        )

    @cached_property
    def week_of_row(self) -> np.ndarray | None:
        """Each scored row's week, as its position among the weeks that have one; other rows get 0.

        It is None unless all of them have a week. Prepared choice data may give `week` or `date`.
        """
        weeks = self.keys.get_column("week", default=None)
        if weeks is None and self.keys.schema.get("date") in (pl.Date, pl.Datetime, pl.String):
            days = self.keys["date"].cast(pl.String).str.head(10)
            weeks = days.str.to_date("%Y-%m-%d", strict=False).dt.truncate("1w")
        is_scored = self.scored > 0
        if weeks is None or (weeks := weeks.filter(is_scored)).has_nulls():
            return None
        positions = np.zeros(len(self), int)
        positions[is_scored] = weeks.rank("dense").to_numpy() - 1
        return positions

    @property
    def week_count(self) -> int:
        """The number of weeks that have a scored row, which is 0 for data without weeks."""
        return 0 if self.week_of_row is None else int(self.week_of_row.max()) + 1

    @property
    def explained(self) -> np.ndarray:
        """A mask of the counted rows after the initial weeks."""
        return self.counted & ~self.in_sample("initial")

    def in_sample(self, *samples: str) -> np.ndarray:
        """A mask of the rows in these samples: initial, estimation or holdout."""
        return self.keys["sample"].cast(pl.String).is_in(samples).to_numpy()

    def rows_of(self, households: np.ndarray) -> np.ndarray:
        """A mask of these households' rows."""
        return np.isin(self.household_of_row, households)

    def sum_by_household(self, values: np.ndarray) -> np.ndarray:
        """Sums over each household's rows, from [rows, ...] to [households, ...]."""
        return np.add.reduceat(np.asarray(values, dtype=float), self.offsets[:-1], axis=0)

    def scoring(self, *samples: str) -> Self:
        """The households with something to explain in these samples, scored on just that."""
        wanted = self.counted & self.in_sample(*samples) & (self.weights > 0)
        kept = self.only(self.sum_by_household(wanted) > 0)
        wanted = kept.counted & kept.in_sample(*samples)
        return replace(kept, scored=wanted * (kept.weights if kept.weights_vary else 1.0))

    def only(self, households: np.ndarray) -> Self:
        """The households picked by a mask, with all their rows."""
        if households.all():
            return self
        rows = households[self.household_of_row]
        return replace(
            self,
            keys=self.keys.filter(pl.Series(rows)),
            columns={
                category: {name: values[rows] for name, values in columns.items()}
                for category, columns in self.columns.items()
            },
            counted=self.counted[rows],
            scored=self.scored[rows],
            weights=self.weights[rows],
        )

    def counting(self, rows: np.ndarray) -> Self:
        """The same data, with the rows outside the mask kept as history only."""
        return replace(self, counted=self.counted & rows, scored=self.scored * rows)

    def with_columns(self, category: str, **columns: np.ndarray) -> Self:
        return replace(self, columns=self.columns | {category: self.columns[category] | columns})

    def describe_row(self, row: int) -> str:
        """Where a row is, for a message."""
        key = self.keys.row(int(row), named=True)
        date = f" ({key['date']})" if key.get("date") else ""
        label = key.get(OCCASION_LABEL, key["occasion"])
        return f"household {key['household']}, occasion {label}{date}"

    def sample_hash(self) -> str:
        """A hash that two models share only if they score the same outcomes of the same rows."""
        rows = self.scored > 0
        digest = sha256("\0".join(self.households).encode())
        occasions = self.keys["occasion"].cast(pl.Int64).to_numpy()
        for values in (self.household_of_row.astype(np.int64), occasions, self.weights):
            digest.update(values[rows].tobytes())
        for category in sorted(self.columns):
            digest.update(category.encode())
            digest.update(self.columns[category]["choice"][rows].astype(np.int64).tobytes())
        return digest.hexdigest()[:16]

    def column_hashes(self, covariates: Collection[str]) -> dict[str, str]:
        """Hashes of these columns and the outcomes, with their history, and of `available` if
        any brand is ever missing."""
        hashes = {}
        for category, columns in self.columns.items():
            names = {*covariates, "choice", "quantity", NO_PURCHASE_AVAILABLE}
            if not columns["available"].all():
                names.add("available")
            for name in sorted(names & columns.keys()):
                digest = sha256(np.ascontiguousarray(columns[name]).data)
                hashes[f"{category}.{name}"] = digest.hexdigest()[:16]
        return hashes


def latest(marked: np.ndarray) -> np.ndarray:
    """For each row, the last marked row up to and including it."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def trip_starts(continues: np.ndarray) -> np.ndarray:
    """For each row, the first row of its trip."""
    return latest(np.logical_not(continues))
