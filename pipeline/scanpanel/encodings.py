"""Decoding of text whose encoding shows in its first bytes, or else is UTF-8."""

import codecs


def decode_unicode(content: bytes) -> str:
    """Return the text of UTF-8, UTF-16 or UTF-32 bytes, without a byte-order mark.

    Anything else raises `UnicodeDecodeError`, since a code page can't be told from its bytes.
    """
    return content.decode(unicode_encoding(content)).removeprefix("\ufeff")


def unicode_encoding(start: bytes) -> str:
    """Return the name of the Unicode encoding that a text's first four bytes show."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"
