"""The `data` section: where the raw tables are, and how they are laid out."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from scanpanel.config.choices import ChoiceSource
from scanpanel.config.section import Label, Section
from scanpanel.config.source import Source

TABLES = ("purchases", "products", "trips", "store_weeks", "households", "stores", "calendar")
DESCRIPTIVE = ("category", "brand", "size", "size_unit")
"""The columns of a flat file that describe a line's product."""

Preset = Literal["canonical", "complete_journey", "dunnhumby", "nielsen", "iri", "erim"]
Replace = Literal["lines", "trips"]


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
        description="The products table, with each product's category, brand and size. Default: "
        "those columns of purchases.",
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
    rms_versions: Source | None = Field(
        default=None,
        description="For the `nielsen` preset, the files that say which version of each UPC the "
        "stores sold in each year.",
    )
    timestamps: Literal["utc", "local"] | None = Field(
        default=None,
        description="For the `complete_journey` preset, whether its times are in UTC or in New "
        "York time. Default: what the column `week` shows.",
    )
    choices: ChoiceSource | None = Field(
        default=None,
        description="Choice data that are already prepared, in place of the raw tables.",
    )
    ignore_files: list[str] = Field(
        default=[],
        description="Globs of files that are left unread on purpose, and so need no warning.",
    )
    ignore_columns: list[Label] = Field(
        default=[],
        description="The headers of columns that are left unread on purpose, and so need no "
        "warning.",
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
        for key, preset in (("rms_versions", "nielsen"), ("timestamps", "complete_journey")):
            if getattr(self, key) and self.preset != preset:
                raise ValueError(f"`{key}` applies only to `preset: {preset}`. Remove it")
        if not (self.choices or self.folder or (self.purchases and self.products)):
            raise ValueError("give `purchases` and `products`, or a `folder`, or `choices`")
        return self

    @model_validator(mode="before")
    @classmethod
    def _products_of_a_flat_file(cls, data: Any) -> Any:
        """Return the section with `products` in the files of purchases, if nothing else has it."""
        if not isinstance(data, dict) or data.get("preset", "canonical") != "canonical":
            return data
        purchases = data.get("purchases")
        if data.get("products") or data.get("folder") or not purchases:
            return data
        if not (isinstance(purchases, dict) and isinstance(purchases.get("columns", {}), dict)):
            return data | {"products": purchases}
        columns = purchases.get("columns", {})
        of_lines = {name: header for name, header in columns.items() if name not in DESCRIPTIVE}
        of_products = {n: header for n, header in columns.items() if n in ("product", *DESCRIPTIVE)}
        return data | {
            "purchases": purchases | {"columns": of_lines},
            "products": purchases | {"columns": of_products, "none": {}},
        }
