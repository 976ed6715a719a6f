"""How unlike the earlier data a drop is, and when that is a warning or a reason to refuse it."""

from collections.abc import Iterable
from dataclasses import dataclass

from scanpanel.config.study import Study
from scanpanel.config.thresholds import USUAL_LIMITS, Thresholds
from scanpanel.errors import DataError, first_of


@dataclass(frozen=True)
class Difference:
    """One way in which some files differ from the data before them."""

    key: str
    """The key of `thresholds` that sets a limit to the `value`."""

    value: float
    files: list[str]
    text: str
    can_refuse: bool = True
    """Whether it came after the last accepted data, and is too grave for a warning alone."""

    is_sure: bool = True
    """Whether it rests on enough data to be no accident."""

    def crosses(self, limit: float) -> bool:
        return self.value < limit if self.key.startswith("min_") else self.value > limit


def break_warnings(differences: Iterable[Difference], thresholds: Thresholds) -> list[str]:
    """Return a warning for each difference beyond the study's limit, or else the usual one."""
    limits = USUAL_LIMITS | thresholds.limits
    crossing = (d for d in differences if d.is_sure and d.crosses(limits[d.key]))
    return [sentence for _, sentence in _sentences(crossing)]


def refusals(differences: Iterable[Difference], thresholds: Thresholds) -> list[tuple[str, str]]:
    """Return the key of each threshold that the new data cross, with a sentence on how."""
    limits = thresholds.limits
    return _sentences(
        d for d in differences if d.can_refuse and d.key in limits and d.crosses(limits[d.key])
    )


def refusal(study: Study, crossed: Iterable[tuple[str, str]]) -> DataError:
    """Return the error for the keys of `thresholds` that are crossed, each with its sentence."""
    advice = "No result is replaced. If the data are right, run once with `--set thresholds=null`."
    return DataError(
        *(f"{study.locate('thresholds', key)}: {text}" for key, text in crossed), advice
    )


def _sentences(differences: Iterable[Difference]) -> list[tuple[str, str]]:
    """Return each key and sentence once, with all the files that it is true of."""
    files: dict[tuple[str, str], dict[str, None]] = {}
    for difference in differences:
        found = files.setdefault((difference.key, difference.text), {})
        found |= dict.fromkeys(difference.files)
    return [
        (key, f"{text} See {first_of([*paths])}." if paths else text)
        for (key, text), paths in files.items()
    ]
