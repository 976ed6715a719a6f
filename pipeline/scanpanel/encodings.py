"""Text whose encoding is marked, or is UTF-8."""

import codecs


def decode_unicode(content: bytes) -> str:
    """Raises `UnicodeDecodeError` for anything else: a code page can't be told from its bytes."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    return content.decode("utf-8-sig")
