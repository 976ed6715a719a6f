"""The entry `data.choices`: how a file of prepared choice data is laid out."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from scanpanel.config.section import Label, Section
from scanpanel.config.source import Source


def _as_cells(value: Any) -> Any:
    """Return one value or several as a list, in which YAML's true, false and null are text."""
    values = value if isinstance(value, list | tuple) else [value]
    return ["" if v is None else str(v).lower() if isinstance(v, bool) else v for v in values]


Cells = Annotated[list[Label], Field(min_length=1), BeforeValidator(_as_cells)]


class RowRule(Section):
    """The values of one column that decide which rows are used. A bare value or list is `keep`."""

    keep: Cells | None = Field(default=None, description="Use only the rows with these values.")
    exclude: Cells | None = Field(
        default=None, description='Leave out the rows with these values. `""` is an empty cell.'
    )

    @model_validator(mode="before")
    @classmethod
    def _from_values(cls, value: Any) -> Any:
        return value if isinstance(value, dict | RowRule) else {"keep": _as_cells(value)}


class ChoiceSource(Source):
    """Choice data that are already prepared."""

    layout: Literal["wide", "long"] = Field(
        default="wide",
        description="Whether the file has a row for each occasion, or for each occasion and brand.",
    )
    brands: list[Label] | dict[Label, Label] | None = Field(
        default=None,
        description="The brand that each code stands for, as `{1: train, 2: car, 0: none}`, or a "
        "list of all the brands. Default: the labels in the file.",
    )
    where: dict[Label, RowRule] = Field(
        default={},
        description="The rows to use: columns, each with the values to keep or to leave out, as "
        "`{purpose: [1, 3], choice: {exclude: 0}}`. Default: all.",
    )

    @field_validator("brands")
    @classmethod
    def _distinct(cls, brands: Any) -> Any:
        if isinstance(brands, list) and len({name.casefold() for name in brands}) < len(brands):
            raise ValueError("a brand is listed twice. Remove one")
        return brands

    @property
    def codes(self) -> dict[str, str]:
        """The brand that each code stands for."""
        return self.brands if isinstance(self.brands, dict) else {}

    @property
    def listed_brands(self) -> list[str]:
        """All the brands, in the study's order, if it lists them."""
        return self.brands if isinstance(self.brands, list) else []
