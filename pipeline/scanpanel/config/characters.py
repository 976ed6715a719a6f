"""Which of a study file's invisible or look-alike characters make it fail or be misread.

A label or a comment may hold any of them. So a character is blamed only if the file reads
otherwise with the plain one in its place.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from scanpanel.config.yaml_text import parse_yaml
from scanpanel.errors import ConfigError
from scanpanel.lookalikes import INVISIBLE, KINDS, Lookalikes, named

MOST_LINES_NAMED = 5
_JOINERS = "\u200c\u200d"  # Persian, the Indic scripts and emoji are spelt with them.


def causes_of_failure(
    text: str, source: str, problems: Callable[[str], Sequence[str]]
) -> list[str]:
    """Return a message for each line whose characters cause one of the text's `problems`."""
    causes = []
    for kind in KINDS:
        if kind.found_in(text):
            outcome = partial(_worded_plainly, problems, kind)
            plain = kind.replaced_in(text)
            is_broken_by_it = _document(plain) is None and _document(text) is not None
            if not is_broken_by_it and outcome(text) - outcome(plain):
                for number, name in islice(_blamed(text, kind, outcome), MOST_LINES_NAMED):
                    causes.append(f"{source}, line {number}: this line has {name}. {kind.fix}")
    return causes


def possible_misreadings(text: str, source: str) -> Iterator[str]:
    """Yield a warning for each line of a valid study that is not read as it looks."""
    for kind in KINDS:
        if kind.found_in(text):
            outcome = partial(_as_it_looks, kind)
            if outcome(kind.replaced_in(text)) not in (None, outcome(text)):
                for number, name in islice(_blamed(text, kind, outcome), MOST_LINES_NAMED):
                    yield (
                        f"{source}, line {number}: {name} is read as part of a name or value. "
                        f"{kind.fix}"
                        + ("" if kind is INVISIBLE else " If it is meant, put the text in quotes.")
                    )


def _blamed(
    text: str, kind: Lookalikes, outcome: Callable[[str], Any]
) -> Iterator[tuple[int, str]]:
    """Yield the number of each line whose characters of this kind change the `outcome`, with the
    name of the first.
    """
    written = text.split("\n")
    lines = [kind.replaced_in(line) for line in written]
    meant = outcome("\n".join(lines))
    for k, line in enumerate(written):
        if line != lines[k] and outcome("\n".join([*lines[:k], line, *lines[k + 1 :]])) != meant:
            yield k + 1, named(kind.found_in(line)[0])


def _worded_plainly(
    problems: Callable[[str], Sequence[str]], kind: Lookalikes, text: str
) -> set[str]:
    """Return the text's problems without this kind of character, which they may only be quoting."""
    return {kind.replaced_in(problem) for problem in problems(text)}


def _document(text: str) -> Any:
    with suppress(ConfigError):
        return parse_yaml(text, "")[0]
    return None


def _as_it_looks(kind: Lookalikes, text: str) -> Any:
    """Return the text's document, with plain characters for those that its labels may well hold."""
    harmless = Lookalikes(dict.fromkeys(_JOINERS, ""), "") if kind is INVISIBLE else kind

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {plain(key): plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return value and harmless.replaced_in(value)

    return plain(_document(text))
