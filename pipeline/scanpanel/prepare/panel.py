"""A category's prepared panel: what every model reads, and its stored form."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import polars as pl

from scanpanel.stored import opening, write_json

PANEL_FORMAT = 1


@dataclass(frozen=True)
class PanelRules:
    """The settings that models and simulations need to know of."""

    period: Literal["trip", "week"] = "trip"
    inventory_floor: bool = True
    from_raw: bool = True
    """False for prepared choice data, whose gap and stock, if any, are the user's own columns."""

    any_flags: bool = False
    """A category's flag is its items' maximum, not their weighted mean."""

    pack_sizes: dict[str, float] = field(default_factory=dict)
    """The sizes with covariates of their own, by label, in reference packs."""


@dataclass(frozen=True)
class Panel:
    category: str
    brand_names: tuple[str, ...]
    """In order of name."""

    occasions: pl.DataFrame
    """Sorted by household and occasion. docs/outputs.md describes the columns."""

    brands: pl.DataFrame
    """A row for every occasion and brand, in the order of `occasions` and `brand_names`."""

    households: pl.DataFrame
    """A row for each household, sorted: household, and the user's columns."""

    rules: PanelRules = field(default_factory=PanelRules)
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    """The funnel, the fill audit and the descriptive tables."""

    def save(self, folder: Path) -> None:
        (folder / "store").mkdir(parents=True)
        for name in ("occasions", "brands", "households"):
            getattr(self, name).write_parquet(folder / f"{name}.parquet", compression="snappy")
        for name, table in self.tables.items():
            table.write_parquet(folder / "store" / f"{name}.parquet")
        index = {
            "format": PANEL_FORMAT,
            "category": self.category,
            "brands": self.brand_names,
            "rules": asdict(self.rules),
            "tables": list(self.tables),
        }
        write_json(folder / "store" / "index.json", index)
        write_json(folder / "summary.json", self.summary)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        with opening(Path(folder), "panel", PANEL_FORMAT) as stored:
            return cls(
                category=stored.index["category"],
                brand_names=tuple(stored.index["brands"]),
                occasions=stored.frame("occasions"),
                brands=stored.frame("brands"),
                households=stored.frame("households"),
                rules=PanelRules(**stored.index["rules"]),
                summary=stored.summary(),
                tables={name: stored.frame(f"store/{name}") for name in stored.index["tables"]},
            )
