"""One table's entry in the `data` section: its files, and how to read them."""

import codecs
from typing import Any, Literal

from pydantic import Field, PositiveInt, field_validator, model_validator

from scanpanel.config.section import Label, Section


class Source(Section):
    """One table. A bare path, glob or list stands for `{path: ...}`."""

    path: list[str] = Field(
        min_length=1, description="The table's files: a path, a glob, or a list of them."
    )
    columns: dict[str, str] = Field(
        default={},
        description="The file's header for each column that it names differently, as "
        "`{household: hh_id}`.",
    )
    encoding: str | None = Field(
        default=None,
        description="The encoding of text files that are not Unicode, such as `cp1252`.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark. Needed only where the numbers don't show it."
    )
    date_format: str | None = Field(
        default=None,
        description="The form of dates, such as `%d/%m/%Y`, `excel` for a spreadsheet's day "
        "numbers, or `count` for days that are counted from 1. Needed only where the dates are "
        "ambiguous.",
    )
    none: dict[str, list[Label]] = Field(
        default={},
        description="For a flag, the texts that mean 0, so that any other means 1, as `{feature: "
        "[Not on Feature]}`. For `household`, the labels that mean no card, as `{household: [0]}`.",
    )
    sheet: Label | None = Field(
        default=None,
        description="The sheet to read, in a workbook where several have the table's columns.",
    )
    quotes: bool | None = Field(
        default=None, description="False if quotation marks in a text file are plain text."
    )
    widths: dict[str, PositiveInt] = Field(
        default={}, description="Each field's name and width, in order, for a file of fixed width."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | list) else value

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("none", mode="before")
    @classmethod
    def _one_text_or_many(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {name: v if isinstance(v, list) else [v] for name, v in value.items()}

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"'{name}' is not an encoding. Try cp1252 or latin-1") from None
