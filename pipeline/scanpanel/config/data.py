"""The `data` section: where the raw tables are, and how they are laid out."""

import codecs
from typing import Any, Literal, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from scanpanel.config.section import Label, Section

TABLES = ("purchases", "products", "trips", "store_weeks", "households", "stores")
Preset = Literal["canonical", "complete_journey", "dunnhumby", "nielsen", "iri", "erim"]
Replace = Literal["lines", "trips"]


class Source(Section):
    """One table. A bare path, glob or list stands for `{path: ...}`."""

    path: list[str] = Field(min_length=1, description="A path, a glob, or a list of them.")
    columns: dict[str, str] = Field(
        default={}, description="Our name for a column: its name in the file."
    )
    encoding: str | None = Field(
        default=None, description="Of text files that are not Unicode: `cp1252`."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark. Needed only where the numbers don't show it."
    )
    date_format: str | None = Field(
        default=None,
        description="Such as `%d/%m/%Y`, or `excel` for a spreadsheet's day numbers. Needed only "
        "where the dates are ambiguous.",
    )
    sheet: Label | None = Field(
        default=None, description="Of a workbook in which several sheets have the table's columns."
    )
    quotes: bool | None = Field(
        default=None, description="False if quotation marks in a text file are plain text."
    )
    widths: dict[str, PositiveInt] = Field(
        default={}, description="Of a fixed-width file: each field's name and width, in order."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | list) else value

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"'{name}' is not an encoding. Try cp1252 or latin-1") from None


class ChoiceSource(Source):
    """Choice data that are already prepared."""

    layout: Literal["wide", "long"] = Field(
        default="wide", description="A row for each occasion, or for each occasion and brand."
    )


class Data(Section):
    preset: Preset = Field(default="canonical", description="The layout of the files.")
    folder: str | None = Field(
        default=None,
        description="Where to find, under their usual names, the tables not given below.",
    )
    purchases: Source | None = Field(
        default=None, description="A row for each product on each trip."
    )
    products: Source | None = Field(default=None, description="A row for each product.")
    trips: Source | None = Field(
        default=None, description="Optional: else the trips seen in purchases."
    )
    store_weeks: Source | None = Field(
        default=None, description="Optional prices and flags by store."
    )
    households: Source | None = Field(
        default=None, description="Optional columns, usable as terms."
    )
    stores: Source | None = Field(
        default=None, description="Optional: a row for each store, with its chain and any others."
    )
    choices: ChoiceSource | None = Field(default=None, description="In place of the raw tables.")
    replace: Replace = Field(
        default="lines",
        description="What a later purchases file replaces: the `lines` with its trip and product, "
        "or all the lines of its `trips`.",
    )

    @model_validator(mode="after")
    def _raw_or_prepared(self) -> Self:
        raw = (self.purchases, self.products, self.trips, self.store_weeks, self.stores)
        if self.choices and any(raw):
            raise ValueError("`choices` stands in place of the raw tables: give one or the other")
        if self.choices and self.replace != "lines":
            raise ValueError("`replace` applies to purchases, not `choices`. Remove it")
        if not (self.choices or self.folder or (self.purchases and self.products)):
            raise ValueError("give `purchases` and `products`, or a `folder`, or `choices`")
        return self
