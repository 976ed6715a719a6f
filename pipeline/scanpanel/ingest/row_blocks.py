"""A table that may be larger than memory, as blocks of rows that are loaded one at a time."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

BLOCK_BYTES = 16 * 2**20
"""A text file is read in blocks of about this many bytes."""

BLOCK_ROWS = 2_000_000
"""No more than this many rows of a file, or purchase lines, are worked on at once."""

_BUCKET = "__bucket__"


@dataclass(frozen=True)
class RowBlocks:
    """A table of `height` rows, kept as lazy blocks of rows."""

    parts: Sequence[pl.LazyFrame]
    """There is at least one block, and all have the same columns."""

    height: int

    @property
    def columns(self) -> list[str]:
        return self.parts[0].collect_schema().names()

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def map(self, change: Callable[[pl.LazyFrame], pl.LazyFrame]) -> "RowBlocks":
        """Return the table with `change` applied to each block.

        It must treat each row by itself, and keep them all.
        """
        return RowBlocks([change(part) for part in self.parts], self.height)

    def collect(
        self, reduce: Callable[[pl.LazyFrame], pl.LazyFrame] = lambda part: part
    ) -> pl.DataFrame:
        """Load the blocks one at a time, and return what `reduce` leaves of them as one table."""
        return pl.concat(reduce(part).collect() for part in self.parts)

    def distinct(self, column: str) -> pl.Series:
        """Return the distinct values of a text column, in no particular order."""
        return self.distinct_rows(column).to_series()

    def distinct_rows(self, *columns: str) -> pl.DataFrame:
        """Return the distinct rows of these columns, in no particular order."""
        found, merged = self.parts[0].select(columns).clear().collect(), 0
        for part in self.parts:
            found = found.vstack(part.select(columns).unique().collect())
            if found.height > 2 * merged + BLOCK_ROWS:
                merged = (found := found.unique()).height
        return found.unique() if len(self.parts) > 1 else found

    def buckets(self, key: str, scratch: Callable[[], Path]) -> Iterator[pl.DataFrame]:
        """Yield the rows regrouped into buckets, so that all those of one `key` are in the same
        one.

        Rows keep their order within a bucket. `scratch` makes a folder for the buckets to wait in.
        """
        if self.bucket_count == 1:
            yield self.collect()
            return
        folder = scratch()
        sizes: list[list[int]] = [[] for _ in range(self.bucket_count)]
        for part in self.parts:
            for bucket, rows in enumerate(split(part.collect(), key, self.bucket_count)):
                rows.write_ipc(packed := io.BytesIO(), compression="lz4")
                with (folder / str(bucket)).open("ab") as file:
                    sizes[bucket].append(file.write(packed.getbuffer()))
        for bucket, part_sizes in enumerate(sizes):
            with (folder / str(bucket)).open("rb") as file:
                yield pl.concat(pl.read_ipc(file.read(size)) for size in part_sizes).rechunk()
            (folder / str(bucket)).unlink()

    @property
    def bucket_count(self) -> int:
        return max(math.ceil(self.height / BLOCK_ROWS), 1)


def split(table: pl.DataFrame, key: str, count: int) -> list[pl.DataFrame]:
    """Return the table as `count` buckets, by a hash of its column `key`.

    A label falls in the same bucket whichever table it is in.
    """
    if count == 1:
        return [table]
    numbered = table.with_columns((pl.col(key).hash() % count).alias(_BUCKET))
    found = numbered.partition_by(_BUCKET, include_key=False, as_dict=True)
    return [found.get((bucket,), table.clear()) for bucket in range(count)]
