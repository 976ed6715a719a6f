"""Parameter names in the study file: one without its brackets stands for all its brands."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from scanpanel.errors import ConfigError, suggest

Value = TypeVar("Value")

# A brand's name may hold brackets: any pair of them, or others that no further part follows.
_BRACKETS = r"(?:(?:\[(?:[^\[\]]|\[[^\[\]]*\])*\])*|\[(?:(?!\][.:~]).)*\])"


def matching(pattern: str, names: Sequence[str], key: str) -> list[str]:
    """The names that `pattern`, written under `key`, stands for."""
    if pattern in names:
        return [pattern]
    if pattern == "corr" and (correlations := [n for n in names if n.startswith("corr.")]):
        return correlations
    forms = [pattern]
    if pattern.startswith("corr."):
        first, paired, second = pattern.removeprefix("corr.").partition("~")
        forms.append(f"corr.{second if paired else first}~{first}")
    expression = re.compile(rf"(?:class\[\d+\]\.)?(?:{'|'.join(map(_expression, forms))})")
    found = [name for name in names if expression.fullmatch(name)]
    if not found:
        raise ConfigError(
            f"{key}: the model has no parameter '{pattern}'. {suggest(pattern, names)}"
        )
    return found


def resolve(entries: Mapping[str, Value], names: Sequence[str], key: str) -> dict[str, Value]:
    """A value for each parameter that the entries reach; the narrowest entry wins."""
    reached = [(matching(pattern, names, key), value) for pattern, value in entries.items()]
    reached.sort(key=lambda entry: -len(entry[0]))
    values = {name: value for found, value in reached for name in found}
    return {name: values[name] for name in names if name in values}


def _expression(pattern: str) -> str:
    pieces = re.split(r"(?=[.~])", pattern)
    return "".join(re.escape(piece) + _BRACKETS for piece in pieces)
