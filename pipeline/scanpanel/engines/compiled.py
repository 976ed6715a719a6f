"""Compiled functions of a model, which equal models share for as long as the process lives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax

from scanpanel import jax_setup  # noqa: F401
from scanpanel.engines.choose import is_built_in
from scanpanel.modelling.interface import Model

MOST_KEPT = 32


@dataclass(frozen=True)
class _ByValue:
    """A model that equals any other of the same class, entry and layout."""

    key: tuple[Any, ...]
    model: Model = field(compare=False)


def compiled(function: Callable[..., Any], model: Model, *constants: Any) -> Callable[..., Any]:
    """`function(model, *constants, ...)`, compiled by JAX.

    An outside model's is made afresh, since the code that it calls may have been redefined.
    """
    if not is_built_in(model):
        return jax.jit(partial(function, model, *constants))
    shapes = ((name, shape.model_dump_json()) for name, shape in model.layout.items())
    key = (type(model), model.spec.model_dump_json(), *shapes)
    return _kept(function, _ByValue(key, model), constants)


@lru_cache(MOST_KEPT)
def _kept(function: Callable[..., Any], equal: _ByValue, constants: tuple) -> Callable[..., Any]:
    return jax.jit(partial(function, equal.model, *constants))
