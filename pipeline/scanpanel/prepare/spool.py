"""A table that grows block by block, and waits on disk until it is needed whole."""

import io
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source


class Spool:
    """Blocks of rows in a temporary file, which has no name and so goes with the process."""

    def __init__(self, first: pl.DataFrame) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._schema, self._lock = first.schema, threading.Lock()
        self._spans: list[tuple[int, int]] = []
        self.append(first)

    def append(self, block: pl.DataFrame) -> None:
        block.write_ipc(packed := io.BytesIO(), compression="lz4")
        with self._lock:
            start = self._file.seek(0, io.SEEK_END)
            self._spans.append((start, self._file.write(packed.getbuffer())))

    def lazy(self) -> pl.LazyFrame:
        return register_io_source(self._blocks, schema=self._schema)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the rows themselves, since another process can't open the file."""
        return Spool, (self.lazy().collect(),)

    def _blocks(
        self, columns: list[str] | None, test: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for start, size in self._spans:
            with self._lock:
                self._file.seek(start)
                packed = self._file.read(size)
            block = pl.read_ipc(packed, columns=columns, n_rows=rows)
            rows = rows and rows - block.height
            yield block if test is None else block.filter(test)
            if rows == 0:
                return


def with_block(table: pl.DataFrame | Spool | None, block: pl.DataFrame) -> pl.DataFrame | Spool:
    """Return the table with the block appended. One block stays in memory; more go to a `Spool`."""
    if table is None:
        return block
    spool = table if isinstance(table, Spool) else Spool(table)
    spool.append(block)
    return spool
