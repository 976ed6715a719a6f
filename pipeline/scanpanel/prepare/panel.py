"""A category's prepared panel: what every model reads, and its stored form."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import polars as pl

from scanpanel.ingest import row_blocks
from scanpanel.prepare.spool import Spool
from scanpanel.stored import Stored, opening, write_json

PANEL_FORMAT = 1
# A brand's parts in the category's covariates. Each pack size has its own, with the size appended.
CATEGORY_PARTS = ("category_weight", "category_price_share")


@dataclass(frozen=True)
class PanelRules:
    """The settings that models and simulations need to know of."""

    period: Literal["trip", "week"] = "trip"
    inventory_floor: bool = True
    from_raw: bool = True
    """False for prepared choice data, whose gap and stock, if any, are the user's own columns."""

    follows_last: bool = True
    """False if the user's own `bought_last` is something else than the last occasion's purchase."""

    any_flags: bool = False
    """A category's flag is its items' maximum, not their weighted mean."""

    pack_sizes: dict[str, float] = field(default_factory=dict)
    """The sizes with covariates of their own, by label, in reference packs."""

    settings: dict[str, str] = field(default_factory=dict)
    """The further keys of `prepare` that decide what the covariates mean."""

    reference_size: float | None = None
    first_week: str | None = None
    """The first day of the data's first week, whatever the sample."""

    @property
    def each_unit(self) -> bool:
        """Whether each pack bought is a purchase occasion, as `prepare.each_unit` asks."""
        return self.settings.get("each_unit") == "true"


class _Table:
    """A field that may be given lazily, and is loaded when it is first used."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, panel: object, table: pl.DataFrame | pl.LazyFrame | Spool) -> None:
        vars(panel)[self.name] = table

    def __get__(self, panel: object, owner: type | None = None) -> pl.DataFrame:
        if panel is None:
            raise AttributeError(self.name)  # To `dataclass`, this means that there is no default.
        if not isinstance(table := vars(panel)[self.name], pl.DataFrame):
            table = vars(panel)[self.name] = table.lazy().collect()
        return table


@dataclass(frozen=True)
class Panel:
    category: str
    brand_names: tuple[str, ...]
    """In order of name."""

    occasions: _Table = _Table()
    """Sorted by household and occasion. docs/outputs.md describes the columns."""

    brands: _Table = _Table()
    """A row for every occasion and brand, in the order of `occasions` and `brand_names`."""

    households: _Table = _Table()
    """A row for each household, sorted: household, and the user's columns."""

    rules: PanelRules = field(default_factory=PanelRules)
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    """The funnel, the fill audit and the descriptive tables."""

    def scan(self, table: str) -> pl.LazyFrame:
        """`occasions`, `brands` or `households`, without loading all of a large one."""
        return vars(self)[table].lazy()

    def table_with(self, column: str) -> str | None:
        """The first of `brands`, `occasions` and `households` that has the column."""
        tables = ("brands", "occasions", "households")
        return next((name for name in tables if column in self.scan(name).collect_schema()), None)

    def columns(self, table: str, *names: str) -> pl.DataFrame:
        """Those of them that the table has, without loading its others."""
        own = self.scan(table)
        return own.select(name for name in names if name in own.collect_schema()).collect()

    def save(self, folder: str | Path) -> None:
        folder = Path(folder)
        (folder / "store").mkdir(parents=True)
        for name in ("occasions", "brands", "households"):
            self.scan(name).sink_parquet(folder / f"{name}.parquet", compression="snappy")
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
                occasions=_loaded(stored, "occasions"),
                brands=_loaded(stored, "brands"),
                households=stored.frame("households"),
                rules=PanelRules(**stored.index["rules"]),
                summary=stored.summary(),
                tables={name: stored.frame(f"store/{name}") for name in stored.index["tables"]},
            )


def _loaded(stored: Stored, name: str) -> pl.DataFrame | pl.LazyFrame:
    """A large table stays compressed. It is read now, as a later run may replace the file."""
    table = pl.scan_parquet((stored.folder / f"{name}.parquet").read_bytes())
    return (
        table
        if table.select(pl.len()).collect().item() > row_blocks.BLOCK_ROWS
        else table.collect()
    )
