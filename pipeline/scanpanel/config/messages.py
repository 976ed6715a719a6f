"""Pydantic's errors, said in the study file's own terms."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from scanpanel.config.models.plugins import spec_class
from scanpanel.config.section import Section
from scanpanel.config.study import KeyPath, Study
from scanpanel.errors import counted, suggest
from scanpanel.lookalikes import unseen_difference

# By the first word of an error's type, as in `int_type`, `int_parsing` and `int_from_float`.
_FORMS = {
    "bool": "`true` or `false`",
    "date": "a date such as 2024-01-31",
    "finite": "a finite number",
    "float": "a number",
    "int": "a whole number",
    "string": "text",
    **dict.fromkeys(("dict", "model"), "a mapping such as `{key: value}`"),
    **dict.fromkeys(("list", "set", "tuple"), "a list such as `[a, b]`"),
}
_BOUNDS = {
    "greater_than": "above {}",
    "greater_than_equal": "of at least {}",
    "less_than": "below {}",
    "less_than_equal": "of at most {}",
}


def explain(error: ValidationError, document: dict[str, Any]) -> list[tuple[KeyPath, str]]:
    """Return the path and one message for each faulty key."""
    found: dict[KeyPath, list[Any]] = {}
    for detail in error.errors():
        found.setdefault(_keys(detail, document), []).append(detail)
    # A value that may take several forms fails in each; the deepest failure is the one meant.
    return [
        (keys, _message(details, keys, document))
        for keys, details in found.items()
        if not any(
            len(other) > len(keys)
            and other[: len(keys)] == keys
            and details[0]["type"] != "value_error"
            for other in found
        )
    ]


def _keys(detail: Mapping[str, Any], document: Any) -> KeyPath:
    """Return the path of the faulty key, without the names of a union's members."""
    keys: list[str | int] = []
    for key in detail["loc"]:
        in_list = isinstance(document, list) and isinstance(key, int) and key < len(document)
        if in_list or (isinstance(document, dict) and key in document):
            keys.append(key)
            document = document[key]
    return (*keys, detail["loc"][-1]) if detail["type"] == "missing" else tuple(keys)


def _message(details: Sequence[Mapping[str, Any]], keys: KeyPath, document: dict[str, Any]) -> str:
    """Return what is wrong with one key, which has an error for each form that it may take."""
    detail = min(details, key=lambda detail: _form(detail) is not None)
    kind, given, facts = detail["type"], detail["input"], detail.get("ctx", {})
    if kind == "extra_forbidden":
        return f"unknown key '{keys[-1]}'. {suggest(str(keys[-1]), _known_keys(keys, document))}"
    if kind == "missing" and isinstance(keys[-1], int):
        return "the list is too short. Add this entry, or `null` for none."
    if kind == "missing":
        return "this is required. Add it."
    if kind in ("value_error", "assertion_error"):
        text = str(facts["error"])
        return text if text.endswith((".", "?")) else f"{text}."
    if kind in _BOUNDS:
        return _out_of_bounds(kind, given, *facts.values())
    if kind in ("too_short", "string_too_short", "too_long", "string_too_long"):
        unit = "character[|s]" if isinstance(given, str) else "[entry|entries]"
        if "min_length" in facts:
            return f"give at least {counted(facts['min_length'], unit)}."
        limit = counted(facts["max_length"], unit)
        return f"{len(given):,} is over the limit of {limit}. Give fewer."
    if forms := list(dict.fromkeys(filter(None, map(_form, details)))):
        wanted = f"give {', or '.join(forms)}"
        if given is None:
            return f"nothing is given. Remove the key, or {wanted}."
        return f"{wanted}, not {_shown(given)}.{_hint(kind, given)}"
    return f"{_shown(given)} is not allowed here. Give another value."


def _form(detail: Mapping[str, Any]) -> str | None:
    """Return the form that a value should have had, or None if its form is not what is wrong."""
    if detail["type"] in ("literal_error", "enum"):
        return detail["ctx"]["expected"]
    return _FORMS.get(detail["type"].partition("_")[0]) if "_too_" not in detail["type"] else None


def _out_of_bounds(kind: str, given: Any, bound: Any) -> str:
    limit = f"{bound:,.15g}" if isinstance(bound, int | float) else bound
    if kind == "less_than_equal" and bound != 1:
        return f"{given} is over the limit of {limit}. Give that or less."
    hint = " A share is written as 0.2, for 20%." if kind.startswith("less") and bound == 1 else ""
    return f"give a number {_BOUNDS[kind].format(limit)}, not {given}.{hint}"


def _shown(given: Any) -> str:
    if isinstance(given, dict | list):
        return "a list" if isinstance(given, list) else "a mapping"
    return f"'{given}'"


def _hint(kind: str, given: Any) -> str:
    """Return a sentence on the likely slip in a value of the wrong form, or ""."""
    if not isinstance(given, str):
        return ""
    if kind == "float_parsing" and given.endswith("%"):
        return " A share is written as 0.2, for 20%."
    if kind in ("int_parsing", "float_parsing") and re.fullmatch(r"[-+\d,.]+|[\d.]+e\+?\d+", given):
        mark = "digits alone" if kind == "int_parsing" else "a decimal point and no commas"
        return f" Write it with {mark}."
    return unseen_difference(given, "")


def _known_keys(keys: KeyPath, document: dict[str, Any]) -> list[str]:
    """Return the keys that are allowed in the section where the last of `keys` stands."""
    section: type[Section] = Study
    if keys[0] == "models" and len(keys) > 2:
        section, keys = spec_class(document["models"][keys[1]]["type"]), keys[2:]
    path = iter(keys[:-1])
    for key in path:
        annotation = section.model_fields[str(key)].annotation
        section = next(sections_in(annotation))
        if get_origin(annotation) is dict:
            next(path)  # The user's own name for an entry.
    return list(section.model_fields)


def sections_in(annotation: Any) -> Iterator[type[Section]]:
    """Yield each `Section` class in a type annotation, however deeply it is nested."""
    for argument in get_args(annotation):
        yield from sections_in(argument)
    if (
        not get_args(annotation)
        and isinstance(annotation, type)
        and issubclass(annotation, Section)
    ):
        yield annotation
