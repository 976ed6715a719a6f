"""One exception class for each way that a run can fail, and helpers that word their messages."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from scanpanel.lookalikes import unseen_difference

MOST_NAMES_LISTED = 12


class ScanpanelError(Exception):
    """A failure that the user can act on. Each problem names its place and its fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class ConfigError(ScanpanelError):
    """The study file or an argument is wrong."""


class DataError(ScanpanelError):
    """The input data are missing, malformed or unfit for the study."""


class EstimationError(ScanpanelError):
    """A model is not identified, or its fit did not converge."""


class LockedError(ScanpanelError):
    """Another run holds the output folder."""


def counted(count: int, text: str) -> str:
    """Return the count and then the text, with each `[singular|plural]` in it made to agree.

    `counted(1, "[row has|rows have] no date")` is "1 row has no date", and `counted(1200,
    "row[|s]")` is "1,200 rows".
    """
    form = r"\1" if count == 1 else r"\2"
    return f"{count:,} " + re.sub(r"\[([A-Za-z ]*)\|([A-Za-z ]*)\]", form, text)


def listing(names: Iterable[object]) -> str:
    """Return the names joined by commas, cut short with "and 5 more" when there are many."""
    shown = [str(name) for name in names]
    rest = len(shown) - MOST_NAMES_LISTED
    return ", ".join(shown[:MOST_NAMES_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def first_of(paths: Sequence[object]) -> str:
    """Return the first of some files, with the number of the others."""
    more = f" (and {counted(len(paths) - 1, 'more file[|s]')})" if len(paths) > 1 else ""
    return f"{paths[0]}{more}"


def by_text(warnings: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
    """Return each of the subjects' warnings once, with the subjects that have it."""
    subjects: dict[str, list[str]] = {}
    for subject, texts in warnings.items():
        for text in dict.fromkeys(texts):
            subjects.setdefault(text, []).append(subject)
    return subjects


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence with the known name nearest to `word`, or all of them if none is near."""
    spellings = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), spellings, n=1)
    if nearest:
        meant = spellings[nearest[0]]
        return f"Did you mean '{meant}'?{unseen_difference(word, meant)}"
    return f"Choose from: {listing(sorted(spellings.values())) or '(none)'}."


def picked(wanted: Sequence[str] | None, known: Iterable[str], kind: str) -> list[str]:
    """Return the `wanted` names without repeats, or all the `known` ones if `wanted` is None.

    An unknown name is a `ConfigError`, whose message calls it a `kind`, such as "model".
    """
    known = list(known)
    for name in wanted or ():
        if name not in known:
            raise ConfigError(f"the study has no {kind} '{name}'. {suggest(name, known)}")
    return known if wanted is None else list(dict.fromkeys(wanted))
