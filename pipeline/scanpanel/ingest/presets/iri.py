"""The `iri` preset: the IRI academic data set, whose files differ a little from year to year."""

from dataclasses import replace

import polars as pl

from scanpanel.errors import DataError
from scanpanel.ingest.cells.dates import WEEK_1
from scanpanel.ingest.checks.retail_chains import latest_of_each_store
from scanpanel.ingest.formats.grid import Dialect
from scanpanel.ingest.parsing.reader import FILE, read_table
from scanpanel.ingest.parsing.schema import RowFilter, Schema
from scanpanel.ingest.presets.canonical import Canonical, labels, numbers, placed, without_zeros
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import content_hash

IRI = Dialect(encoding="cp1252", spaces=True, may_be_empty=True)
_VISIT, _UPC = ("panid", "iri_key", "week"), ("sy", "ge", "vend", "item")
# The last field takes 8 characters in the vendor's files; a longer name does no harm.
STORE_FIELDS = {
    **{"iri_key": 8, "ou": 3, "est_acv": 9, "market_name": 25},
    **{"open": 5, "clsd": 5, "mskdname": 30},
}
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
    "stores": Schema(
        labels("iri_key", "mskdname"),
        labels("ou", "market_name") | numbers("est_acv", "open", "clsd"),
        never_empty=("iri_key",),
        others="any",
        dialect=Dialect(encoding="cp1252", widths=STORE_FIELDS),
    ),
}
FIRST_WEEK, MINUTES_IN_WEEK = 1114, 7 * 24 * 60

_monday = WEEK_1 + pl.duration(weeks=pl.col("week").cast(pl.Int64) - FIRST_WEEK)
_sy, _ge, _vend, _item = (pl.col(n).cast(pl.Float64, strict=False).cast(pl.Int64) for n in _UPC)
_colupc = _sy * 10**11 + _ge * 10**10 + _vend * 10**5 + _item
_store = without_zeros(pl.col("iri_key"))


class Iri(Canonical):
    schemas = LAYOUT

    def purchases(self) -> RowBlocks:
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
            RowFilter(lambda rows: rows.filter(is_wanted), products),
            store=_store,
            week=_monday,
            product=_colupc.cast(pl.String),
            price=pl.when(pl.col("units") > 0).then(pl.col("dollars") / pl.col("units")),
            feature=(pl.col("f") != "NONE").cast(pl.Float64),
            display=(pl.col("d") > 0).cast(pl.Float64),
        )

    def households(self) -> pl.DataFrame:
        return self.read("households").rename({"panelist_id": "household"})

    def stores(self) -> pl.DataFrame:
        """Return each store's last row.

        Each year's list has a row for each spell under one chain.
        """
        history = _with_linked_chains(self._store_lists())
        history = history.drop("iri_key", "mskdname", "open", "clsd", strict=False)
        return latest_of_each_store(history, self.files["stores"], self.tally)

    def _store_lists(self) -> list[pl.DataFrame]:
        """Return the distinct copies of `Delivery_Stores`, with the rows of each in time order."""
        files, lists, problems = self.files["stores"], [], list[str]()
        last_copies = {content_hash(path): position for position, path in enumerate(files.paths)}
        for position in sorted(last_copies.values()):
            copy = replace(files, paths=(files.paths[position],))
            try:
                rows = read_table(copy, self.schemas["stores"], self.cache, self.tally).collect()
            except DataError as error:
                problems.append(error.problems[0])
                continue
            rows = rows.with_columns(pl.lit(position, pl.Int32).alias(FILE), store=_store)
            lists.append(rows.sort("open", maintain_order=True) if "open" in rows else rows)
        if problems and (files.is_named or not lists):
            raise DataError(*problems)
        if problems:
            warning = f"list[|s] of stores can't be read, and [is|are] not used. {problems[0]}"
            self.tally.note("store_lists_not_read", len(problems), warning)
        return lists


def _with_linked_chains(lists: list[pl.DataFrame]) -> pl.DataFrame:
    """Return all the lists' rows, with a `chain` that means the same in every year.

    The vendor masks the chains anew each year. So, from the last list back, a masked name stands
    for the chain that most of its stores have in the later lists.
    """
    known = pl.DataFrame(schema={"store": pl.String, "chain": pl.String})
    mask, linked = pl.col("mskdname"), []
    for number, rows in reversed(list(enumerate(lists, 1))):
        current = rows.drop_nulls("mskdname").unique("store", keep="last")["store", "mskdname"]
        links = current.join(known, on="store").group_by(mask).agg(pl.col("chain").mode().min())
        # A chain that has gone must not be taken for the one that bears its name later.
        is_reused = mask.is_in(known["chain"].implode()) & (links.height > 0)
        unlinked = pl.when(is_reused).then(mask + f" of list {number}").otherwise(mask)
        chain = mask.replace_strict(links["mskdname"], links["chain"], default=unlinked)
        linked.append(rows.with_columns(chain=chain))
        newcomers = current.join(known, on="store", how="anti").select("store", chain=chain)
        known = pl.concat([known, newcomers])
    return pl.concat(reversed(linked), how="diagonal_relaxed")


def _visit(rows: RowBlocks) -> dict[str, pl.Expr]:
    """Return a row's household, store and date, or its week unless every row has its `minute`."""
    who = {"household": pl.col("panid"), "store": _store}
    in_week = pl.col("minute").is_between(0, MINUTES_IN_WEEK - 1).fill_null(False).all()
    if "minute" not in rows or not rows.collect(lambda part: part.select(in_week))["minute"].all():
        return who | {"week": _monday}
    return who | {"date": _monday + pl.duration(minutes=pl.col("minute").cast(pl.Int64))}
