"""The `iri` preset: the IRI academic data set, whose files differ a little from year to year."""

import polars as pl

from scanpanel.ingest.blocks import Blocks
from scanpanel.ingest.dates import WEEK_1
from scanpanel.ingest.grid import Dialect
from scanpanel.ingest.presets.canonical import Canonical, labels, numbers, placed, without_zeros
from scanpanel.ingest.schema import Narrow, Schema

IRI = Dialect(encoding="cp1252", spaces=True, may_be_empty=True)
_VISIT, _UPC = ("panid", "iri_key", "week"), ("sy", "ge", "vend", "item")
LAYOUT = {
    "purchases": Schema(
        labels("panid", "iri_key", "colupc") | numbers("week", "units", "dollars"),
        numbers("minute"),
        never_empty=(*_VISIT, "units"),
        dialect=IRI,
    ),
    "trips": Schema(
        labels("panid", "iri_key") | numbers("week"),
        numbers("minute", "cents998", "cents999"),
        never_empty=_VISIT,
        dialect=IRI,
    ),
    "products": Schema(
        labels("l5") | numbers(*_UPC),
        labels("l1", "l2") | numbers("vol_eq"),
        never_empty=_UPC,
        others="label",
        dialect=IRI,
    ),
    "store_weeks": Schema(
        labels("iri_key", "f") | numbers("week", *_UPC, "units", "dollars", "d"),
        never_empty=("iri_key", "week", *_UPC),
        codes={"f": ("NONE", "A", "A+", "B", "C"), "d": (0, 1, 2)},
        dialect=IRI,
    ),
    "households": Schema(labels("panelist_id"), never_empty=("panelist_id",), others="any"),
}
FIRST_WEEK, MINUTES_IN_WEEK = 1114, 7 * 24 * 60

_monday = WEEK_1 + pl.duration(weeks=pl.col("week").cast(pl.Int64) - FIRST_WEEK)
_sy, _ge, _vend, _item = (pl.col(n).cast(pl.Float64, strict=False).cast(pl.Int64) for n in _UPC)
_colupc = _sy * 10**11 + _ge * 10**10 + _vend * 10**5 + _item
_store = without_zeros(pl.col("iri_key"))


class Iri(Canonical):
    schemas = LAYOUT

    def purchases(self) -> Blocks:
        lines = self.blocks("purchases")
        line = _visit(lines) | {"product": without_zeros(pl.col("colupc"))}
        return lines.map(lambda part: placed(part, **line, units="units", spend="dollars"))

    def trips(self) -> pl.DataFrame:
        trips = self.blocks("trips")
        cents = [name for name in ("cents999", "cents998") if name in trips]
        spend = pl.coalesce(*cents, pl.lit(None, pl.Float64)) / 100
        return placed(trips.collect(), **_visit(trips), spend=spend)

    def products(self) -> pl.DataFrame:
        products = self.read("products")
        levels = [name for name in ("l2", "l1") if name in products]
        size = {"size": "vol_eq"} if "vol_eq" in products else {}
        category = pl.coalesce(*levels, pl.lit(None, pl.String))
        return products.with_columns(
            product=_colupc.cast(pl.String), category=category, brand="l5", **size
        )

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        is_wanted = _colupc.is_in(products.cast(pl.Int64).implode()).fill_null(True)
        return self.select(
            "store_weeks",
            Narrow(lambda rows: rows.filter(is_wanted), products),
            store=_store,
            week=_monday,
            product=_colupc.cast(pl.String),
            price=pl.when(pl.col("units") > 0).then(pl.col("dollars") / pl.col("units")),
            feature=(pl.col("f") != "NONE").cast(pl.Float64),
            display=(pl.col("d") > 0).cast(pl.Float64),
        )

    def households(self) -> pl.DataFrame:
        return self.read("households").rename({"panelist_id": "household"})


def _visit(rows: Blocks) -> dict[str, pl.Expr]:
    """Days, if every row has its minute of the week; else only weeks."""
    who = {"household": pl.col("panid"), "store": _store}
    in_week = pl.col("minute").is_between(0, MINUTES_IN_WEEK - 1).fill_null(False).all()
    if "minute" not in rows or not rows.collect(lambda part: part.select(in_week))["minute"].all():
        return who | {"week": _monday}
    return who | {"date": _monday + pl.duration(minutes=pl.col("minute").cast(pl.Int64))}
