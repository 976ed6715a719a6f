"""A text file in any encoding, as blocks of UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path

from scanpanel.encodings import unicode_encoding
from scanpanel.errors import DataError
from scanpanel.ingest import row_blocks
from scanpanel.ingest.formats.endings import cut_short

_LONGEST_LINE = 2**16
_TOP_BYTES = 2**18


def encoding_of(
    file: BufferedIOBase, path: Path, given: str | None, usual: str | None
) -> tuple[str, tuple[str, ...]]:
    """Return the encoding that fits the whole file, and a warning if it had to be guessed.

    `given` is the study's `encoding`, and `usual` is the vendor's for files that are not Unicode.
    """
    file.seek(0)
    encoding = given or unicode_encoding(file.read(4))
    try:
        for _ in _as_utf8(file, encoding):
            pass
    except UnicodeDecodeError as error:
        fault, reached = error, file.tell()
    else:
        return encoding, ()
    if usual and not given:
        return usual, ()
    row = _line_ends(file, reached) - fault.object.count(b"\n", fault.start) + 1
    if not given and all(map(_is_western, _chunks(file))):
        around = fault.object[max(fault.start - 10, 0) : fault.start + 10]
        sample = " ".join(around.decode("cp1252").split())
        return "cp1252", (
            f"it is not UTF-8, and is read as Windows-1252: row {row} has '{sample}'. If "
            "that is garbled, give the table its `encoding`.",
        )
    if fault.reason in ("truncated data", "unexpected end of data"):
        raise cut_short(path, "it ends in the middle of a character")
    raise DataError(
        f"{path}, row {row}: the text is not {given or 'UTF-8'}. Give the table its `encoding`, "
        "such as cp1252, cp1251 or cp932."
    )


def top_lines(file: BufferedIOBase, given: str | None, usual: str | None) -> list[str]:
    """Return the lines at the top of the file, without reading the rest to check its encoding."""
    top = file.read(_TOP_BYTES)
    try:
        text = codecs.getincrementaldecoder(given or unicode_encoding(top[:4]))().decode(top)
    except UnicodeDecodeError:
        text = top.decode(given or usual or "cp1252", errors="replace")
    return re.split(r"\r\n?|\n", text.removeprefix("\ufeff"))


def line_blocks(file: BufferedIOBase, encoding: str) -> Iterator[tuple[bytes, bool]]:
    """Yield blocks of whole UTF-8 lines, ended by line feeds, each with whether it is the last.

    The last block is a full one, so that a file's totals and notes come with the rows above them.
    """
    held, rest = b"", b""
    for number, chunk in enumerate(_as_utf8(file, encoding)):
        rest += chunk if number else chunk.removeprefix(codecs.BOM_UTF8)
        if len(rest) >= row_blocks.BLOCK_BYTES:
            # A carriage return at the very end may have its line feed in the next chunk.
            end = max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1)) + 1
            if held and end:
                yield _with_line_feeds(held), False
            if end:
                held, rest = rest[:end], rest[end:]
    yield _with_line_feeds(held + rest).rstrip(b"\x1a"), True


def _with_line_feeds(content: bytes) -> bytes:
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _chunks(file: BufferedIOBase) -> Iterator[bytes]:
    file.seek(0)
    while chunk := file.read(row_blocks.BLOCK_BYTES):
        yield chunk + file.readline(_LONGEST_LINE)


def _as_utf8(file: BufferedIOBase, encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    for chunk in _chunks(file):
        is_plain = encoding == "utf-8" and chunk.isascii() and not decoder.getstate()[0]
        yield chunk if is_plain else decoder.decode(chunk).encode()
    yield decoder.decode(b"", final=True).encode()


def _line_ends(file: BufferedIOBase, until: int) -> int:
    return sum(chunk.count(b"\n") for chunk in _chunks(file) if file.tell() <= until)


def _is_western(content: bytes) -> bool:
    """Return whether the bytes look like Windows-1252.

    Its accents come one or two at a time, unlike other scripts' letters, and none is valid UTF-8.
    """
    foreign = re.search(rb"[\x80-\xff]{3}|[\x00\x81\x8d\x8f\x90\x9d]", content)
    return not foreign and content.decode(errors="ignore").isascii()
