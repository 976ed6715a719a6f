"""What every part of the study file has in common."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict


class Section(BaseModel):
    """A frozen mapping that refuses unknown keys. Field descriptions become the reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _as_label(value: object) -> object:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return str(value) if is_number else value


Label = Annotated[str, BeforeValidator(_as_label)]
"""An identifier, such as a brand or a store: text, even when it looks like a number."""
