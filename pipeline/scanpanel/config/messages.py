"""Pydantic's errors, said in the study file's own terms."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from scanpanel.config.models.plugins import spec_class
from scanpanel.config.section import Section
from scanpanel.config.study import KeyPath, Study
from scanpanel.errors import suggest

_WRONG_SHAPE = ("model_type", "dict_type", "list_type", "string_type", "int_type", "bool_type")


def explain(error: ValidationError, document: dict[str, Any]) -> list[tuple[KeyPath, str]]:
    """Return the path and one message for each faulty key."""
    found: dict[KeyPath, list[Any]] = {}
    for detail in error.errors():
        found.setdefault(_keys(detail, document), []).append(detail)
    # A value that may take several forms fails in each; the deepest failure is the one meant.
    return [
        (keys, _message(min(details, key=lambda d: d["type"] in _WRONG_SHAPE), keys, document))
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


def _message(detail: Mapping[str, Any], keys: KeyPath, document: dict[str, Any]) -> str:
    kind, given = detail["type"], detail["input"]
    if kind == "extra_forbidden":
        return f"unknown key '{keys[-1]}'. {suggest(str(keys[-1]), _known_keys(keys, document))}"
    if kind == "missing":
        return "this is required. Add it."
    if kind == "value_error":
        text = str(detail["ctx"]["error"])
        return text if text.endswith((".", "?")) else f"{text}."
    if kind in ("model_type", "dict_type"):
        return "this should be a mapping of keys and values, such as `{key: value}`."
    text = detail["msg"].replace("Input", "this").partition(", unable to")[0]
    shown = "" if isinstance(given, dict | list) else f", not '{given}'"
    is_percent = kind.startswith("less_than") and 1 in detail["ctx"].values()
    hint = " A share is written as 0.2, for 20%." if is_percent else ""
    return f"{text}{' (nothing is given)' if given is None else shown}.{hint}"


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
