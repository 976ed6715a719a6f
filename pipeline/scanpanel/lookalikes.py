"""Characters that can't be seen or that pass for others, as text pasted from a page often has."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple


class Lookalikes(NamedTuple):
    """One kind of such characters."""

    plain: Mapping[str, str]
    """Each character, with the text that was probably meant."""

    fix: str

    def found_in(self, text: str) -> list[str]:
        """Return those of the characters that the text has, each once and in its order."""
        return [character for character in dict.fromkeys(text) if character in self.plain]

    def replaced_in(self, text: str) -> str:
        return text.translate(str.maketrans(dict(self.plain)))


def _span(first: int, last: int) -> str:
    return "".join(map(chr, range(first, last + 1)))


_SPACES = "\u00a0\u202f\u205f" + _span(0x2000, 0x200A)
_CONTROLS = re.sub("[\t\n\r\x85]", "", _span(0, 0x1F) + _span(0x7F, 0x9F))
_FORMATS = "\u00ad\ufeff" + _span(0x200B, 0x200F) + _span(0x202A, 0x202E) + _span(0x2060, 0x2069)
_FULL_WIDTH = {wide: unicodedata.normalize("NFKC", wide) for wide in _span(0xFF01, 0xFF5E)}

INVISIBLE = Lookalikes(dict.fromkeys(_CONTROLS + _FORMATS, ""), "Delete it, or retype the line.")
KINDS = (
    Lookalikes({"\t": "    "}, "Use spaces, not tabs."),
    Lookalikes(dict.fromkeys(_SPACES, " ") | {"\u3000": "  "}, "Type a plain space in its place."),
    INVISIBLE,
    Lookalikes(dict.fromkeys("“”„«»", '"'), 'Type straight quotes (") in place of curly ones.'),
    Lookalikes(dict.fromkeys("‘’‚", "'"), "Type straight quotes (') in place of curly ones."),
    Lookalikes(dict.fromkeys(_span(0x2010, 0x2015) + "−", "-"), "Type a hyphen (-) in its place."),
    # These marks include the space that YAML needs after them.
    Lookalikes(_FULL_WIDTH | {"：": ": ", "，": ", ", "、": ", "}, "Retype it as plain ASCII."),
)


def named(character: str) -> str:
    """Return a character's name and number, such as "a no-break space (U+00A0)"."""
    name = "tab" if character == "\t" else unicodedata.name(character, "control character").lower()
    return f"{'an' if name[0] in 'aeiou' else 'a'} {name} (U+{ord(character):04X})"


def unseen_difference(word: str, meant: str) -> str:
    """Return a sentence on a character that makes `word` differ from `meant` unseen, or ""."""
    for character in word:
        is_odd = any(character in kind.plain for kind in KINDS)
        is_foreign = unicodedata.name(character, "").startswith(("CYRILLIC", "GREEK"))
        if character not in meant and (is_odd or (is_foreign and meant.isascii())):
            return f" What is written has {named(character)}."
    return ""
