"""The `data` section: where the raw tables are, and how they are laid out."""

import codecs
from typing import Any, Literal, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from scanpanel.config.section import Label, Section

TABLES = ("purchases", "products", "trips", "store_weeks", "households", "stores", "calendar")
Preset = Literal["canonical", "complete_journey", "dunnhumby", "nielsen", "iri", "erim"]
Replace = Literal["lines", "trips"]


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
        description="The form of dates, such as `%d/%m/%Y`, or `excel` for a spreadsheet's day "
        "numbers. Needed only where the dates are ambiguous.",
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
        default="wide",
        description="Whether the file has a row for each occasion, or for each occasion and brand.",
    )


class Data(Section):
    preset: Preset = Field(
        default="canonical", description="The layout of the files: scanpanel's own or a vendor's."
    )
    folder: str | None = Field(
        default=None,
        description="A folder in which to find, under their usual names, the tables that the "
        "study does not name.",
    )
    purchases: Source | None = Field(
        default=None, description="The purchases table, with a row for each product on each trip."
    )
    products: Source | None = Field(
        default=None,
        description="The products table, with each product's category, brand and size.",
    )
    trips: Source | None = Field(
        default=None,
        description="The trips table, with a row for each shopping trip. Default: the trips seen "
        "in purchases.",
    )
    store_weeks: Source | None = Field(
        default=None,
        description="An optional table of prices and flags, by store, week and product.",
    )
    households: Source | None = Field(
        default=None,
        description="An optional table of the households' characteristics, which models can use "
        "as terms.",
    )
    stores: Source | None = Field(
        default=None,
        description="An optional table with a row for each store: its chain and any other columns.",
    )
    calendar: Source | None = Field(
        default=None,
        description="An optional table with a row for each date or week, whose other columns "
        "models can use as terms.",
    )
    choices: ChoiceSource | None = Field(
        default=None,
        description="Choice data that are already prepared, in place of the raw tables.",
    )
    replace: Replace = Field(
        default="lines",
        description="What a later purchases file replaces: the `lines` with its trip and product, "
        "or all the lines of its `trips`.",
    )

    @model_validator(mode="after")
    def _raw_or_prepared(self) -> Self:
        raw = (self.purchases, self.products, self.trips, self.store_weeks, self.stores)
        if self.choices and (any(raw) or self.calendar):
            raise ValueError("`choices` stands in place of the raw tables: give one or the other")
        if self.choices and self.replace != "lines":
            raise ValueError("`replace` applies to purchases, not `choices`. Remove it")
        if not (self.choices or self.folder or (self.purchases and self.products)):
            raise ValueError("give `purchases` and `products`, or a `folder`, or `choices`")
        return self
