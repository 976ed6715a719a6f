"""Text whose encoding is marked, or is UTF-8."""

import codecs


def decode_unicode(content: bytes) -> str:
    """Raises `UnicodeDecodeError` for anything else: a code page can't be told from its bytes."""
    return content.decode(unicode_encoding(content)).removeprefix("\ufeff")


def unicode_encoding(start: bytes) -> str:
    """From a text's first four bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"
