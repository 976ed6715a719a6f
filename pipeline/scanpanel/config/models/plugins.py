"""Models from outside the package, which a study names by `type` like any other.

An installed package offers one through an entry point, and a script by `register_model`.
"""

import uuid
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, NamedTuple, get_args

from scanpanel.config.models import SPECS
from scanpanel.config.models.base import ModelSpec
from scanpanel.errors import ConfigError, listing

ENTRY_POINT_GROUP = "scanpanel.models"


class Plugin(NamedTuple):
    model_class: Any
    registration: str | None = None
    """For a model from `register_model`, a token that no other call gives. No file need hold
    such a model's code, so nothing else tells whether it has changed."""


_registered: dict[str, Plugin] = {}


def register_model(name: str, model_class: type) -> None:
    """Let the studies of this process use `type: name` for a subclass of one of the models."""
    if name in SPECS:
        raise ConfigError(f"register_model: '{name}' is one of scanpanel's types. Choose another.")
    _check(model_class, "register_model")
    _registered[name] = Plugin(model_class, uuid.uuid4().hex)


def model_types() -> list[str]:
    """Every `type` that a study may name."""
    return list(dict.fromkeys([*SPECS, *_registered, *(entry.name for entry in _entry_points())]))


def plugin(name: str) -> Plugin | None:
    """The outside model of this name, imported. None stands for one of ours, or for no model."""
    if name in SPECS:
        return None
    if name in _registered:
        return _registered[name]
    offered = {entry.value: entry for entry in _entry_points() if entry.name == name}
    if len(offered) > 1:
        raise ConfigError(f"type: '{name}' is offered as {listing(offered)}. Uninstall one.")
    return next((Plugin(_loaded(entry)) for entry in offered.values()), None)


def spec_class(name: str) -> type[ModelSpec]:
    """The keys of one of the `model_types`."""
    found = plugin(name)
    return found.model_class.spec_class if found else SPECS[name]


def parse_spec(entry: dict[str, Any]) -> ModelSpec:
    """A study's entry for a model of one of the `model_types`, checked and with its defaults."""
    name, keys = entry["type"], spec_class(entry["type"])
    # An outside model may have the keys of one of ours, whose `type` admits only our name for it.
    admitted = get_args(keys.model_fields["type"].annotation) or [name]
    return keys.model_validate(entry | {"type": admitted[0]}).model_copy(update={"type": name})


@cache
def _entry_points() -> list[EntryPoint]:
    return list(entry_points(group=ENTRY_POINT_GROUP))


def _loaded(entry: EntryPoint) -> type:
    place = f"type: '{entry.name}' is {entry.value}"
    try:
        model_class = entry.load()
    except Exception as error:  # Importing runs the package's code, which may raise anything.
        raise ConfigError(f"{place}, which can't be imported ({error!r}). Mend it.") from error
    _check(model_class, place)
    return model_class


def _check(model_class: Any, place: str) -> None:
    keys = getattr(model_class, "spec_class", None)
    if not (isinstance(model_class, type) and isinstance(keys, type)):
        raise ConfigError(
            f"{place}: {model_class!r} is not a model with a `spec_class`. Give a subclass of "
            "scanpanel.Logit or of another model."
        )
    if missing := sorted(getattr(model_class, "__abstractmethods__", ())):
        raise ConfigError(f"{place}: {model_class.__name__} lacks {listing(missing)}. Define them.")
