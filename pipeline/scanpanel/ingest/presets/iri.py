"""The `iri` preset: the IRI academic data set, whose files differ a little from year to year."""

from contextlib import suppress
from functools import cached_property

import polars as pl

from scanpanel.errors import DataError, listing
from scanpanel.ingest.cells.dates import WEEK_1
from scanpanel.ingest.checks.retail_chains import latest_of_each_store
from scanpanel.ingest.formats.grid import Dialect
from scanpanel.ingest.parsing.schema import RowFilter, Schema
from scanpanel.ingest.presets.canonical import Canonical, labels, numbers, placed, without_zeros
from scanpanel.ingest.presets.editions import of_each_file, read_some
from scanpanel.ingest.presets.iri_products import (
    EDITION,
    EDITION_OF_WEEK,
    EDITIONS,
    PRIVATE_LABEL,
    edition_of,
    labelled,
    nearest,
    with_one_vocabulary,
    with_years,
)
from scanpanel.ingest.row_blocks import RowBlocks
from scanpanel.ingest.table_files import content_hash
from scanpanel.ingest.tables import HAS_VERSIONS, Tally

IRI = Dialect(encoding="cp1252", spaces=True, may_be_empty=True, sheet="Sheet1")
_VISIT, _UPC = ("panid", "iri_key", "week"), ("sy", "ge", "vend", "item")
# The last field takes 8 characters in the vendor's files; a longer name does no harm.
STORE_FIELDS = {
    **{"iri_key": 8, "ou": 3, "est_acv": 9, "market_name": 25},
    **{"open": 5, "clsd": 5, "mskdname": 30},
}
_VISIT_MEANINGS = {
    "panid": "household",
    "iri_key": "store",
    "week": "week",
    "minute": "day and time",
}
_UPC_MEANINGS = dict.fromkeys(_UPC, "part of the product's code")
LAYOUT = {
    "purchases": Schema(
        labels("panid", "iri_key", "colupc") | numbers("week", "units", "dollars"),
        numbers("minute"),
        never_empty=(*_VISIT, "units"),
        dialect=IRI,
        meanings=_VISIT_MEANINGS | {"colupc": "product", "units": "units", "dollars": "spend"},
    ),
    "trips": Schema(
        labels("panid", "iri_key") | numbers("week"),
        numbers("minute", "cents998", "cents999") | labels("iri_key2"),
        never_empty=_VISIT,
        one_of=("iri_key", "iri_key2"),  # Only the years from 2008 have the second.
        dialect=IRI,
        meanings=_VISIT_MEANINGS
        | {
            "iri_key2": "store, where purchases call it so",
            "cents999": "basket spend",
            "cents998": "basket spend, where CENTS999 is empty",
        },
    ),
    "products": Schema(
        labels("l5") | numbers(*_UPC),
        labels("l1", "l2") | numbers("vol_eq"),
        never_empty=_UPC,
        others="label",
        dialect=IRI,
        meanings=_UPC_MEANINGS
        | {"l5": "brand", "l2": "category", "l1": "category, where L2 is empty", "vol_eq": "size"},
    ),
    "store_weeks": Schema(
        labels("iri_key", "f") | numbers("week", *_UPC, "units", "dollars", "d"),
        never_empty=("iri_key", "week", *_UPC),
        codes={"d": (0, 1, 2)},
        dialect=IRI,
        meanings=_UPC_MEANINGS
        | {"iri_key": "store", "week": "week", "f": "feature", "d": "display"}
        | dict.fromkeys(("units", "dollars"), "part of the price"),
    ),
    "households": Schema(
        labels("panelist_id"),
        never_empty=("panelist_id",),
        others="any",
        meanings={"panelist_id": "household"},
    ),
    "stores": Schema(
        labels("iri_key", "mskdname"),
        labels("ou", "market_name") | numbers("est_acv", "open", "clsd"),
        never_empty=("iri_key",),
        others="any",
        dialect=Dialect(encoding="cp1252", widths=STORE_FIELDS),
        meanings={
            "iri_key": "store",
            "mskdname": "chain",
            "ou": "kind of outlet",
            "market_name": "market",
            "est_acv": "the store's yearly sales",
            "open": "first week under the chain",
            "clsd": "last week under the chain",
        },
    ),
}
FIRST_WEEK, MINUTES_IN_WEEK = 1114, 7 * 24 * 60
NO_FEATURE = ["NONE", "0"]

_monday = WEEK_1 + pl.duration(weeks=pl.col("week").cast(pl.Int64) - FIRST_WEEK)
_sy, _ge, _vend, _item = (pl.col(n).cast(pl.Float64, strict=False).cast(pl.Int64) for n in _UPC)
_colupc = _sy * 10**11 + _ge * 10**10 + _vend * 10**5 + _item
_store = without_zeros(pl.col("iri_key"))


class Iri(Canonical):
    schemas = LAYOUT

    @cached_property
    def _lines(self) -> RowBlocks:
        return self.blocks("purchases")

    def purchases(self) -> RowBlocks:
        product = without_zeros(pl.col("colupc"))
        with suppress(DataError):  # Reading the products reports it.
            product = self._product(product)
        line = _visit(self._lines) | {"product": product}
        if len(set(self._editions.values())) > 1:
            line[HAS_VERSIONS] = pl.lit(True)
        return self._lines.map(lambda part: placed(part, **line, units="units", spend="dollars"))

    def trips(self) -> pl.DataFrame:
        blocks = self.blocks("trips")
        cents = [name for name in ("cents999", "cents998") if name in blocks]
        spend = pl.coalesce(*cents, pl.lit(None, pl.Float64)) / 100
        trips = blocks.collect()
        if "iri_key2" in trips:
            with suppress(DataError):  # Reading the purchases reports it.
                trips = _with_keys_of_purchases(trips, self._lines, self.tally)
        return placed(trips, **_visit(blocks), spend=spend)

    def products(self) -> pl.DataFrame:
        if len(set(self._editions.values())) < 2:
            return self._sheets
        latest = self._sheets.sort(EDITION, maintain_order=True)
        return latest.unique("product", keep="last", maintain_order=True).drop("code", EDITION)

    @cached_property
    def _editions(self) -> dict[int, int]:
        """For each edition that has purchases in its weeks, the one that describes them.

        It is empty if the product sheets show no edition.
        """
        files = self.files["products"]
        present = sorted({e for e in map(edition_of, files.paths) if e is not None})
        needed = present[-1:]
        with suppress(DataError):  # Reading the purchases reports it.
            weeks = self._lines.collect(lambda part: part.select(pl.col("week").unique()))
            needed = sorted(set(weeks.select(EDITION_OF_WEEK).to_series())) or needed
        if not present:
            return {}
        editions = {edition: nearest(edition, present) for edition in needed}
        self.tally.warnings += [
            f"{files}: the purchases of {EDITIONS[edition]} are described by the product sheets of "
            f"{EDITIONS[used]}, in which a private label's code may mean another product. Add that "
            "edition's sheets to `data.folder` or `data.products`."
            for edition, used in editions.items()
            if edition != used
        ]
        if unused := [EDITIONS[edition] for edition in present if edition not in editions.values()]:
            self.tally.notes.append(
                f"the product sheets of {listing(unused)} are not read, since no purchase is of "
                "those years."
            )
        return editions

    @cached_property
    def _sheets(self) -> pl.DataFrame:
        """The rows of the editions in use. A file of no edition counts in each."""
        files, used = self.files["products"], sorted(set(self._editions.values()))
        of_files = [edition_of(path) for path in files.paths]
        positions = [k for k, edition in enumerate(of_files) if edition in (None, *used)]
        rows = read_some(self, "products", positions, self.schemas["products"]).collect()
        rows = rows.with_columns(product=_colupc.cast(pl.String))
        if len(used) < 2:
            return _described(rows)
        own = of_each_file(of_files, pl.Int32)
        rows = pl.concat(
            rows.filter(own.fill_null(edition) == edition).with_columns(
                pl.lit(edition).alias(EDITION)
            )
            for edition in used
        )
        return labelled(_described(with_one_vocabulary(rows, self.tally)), files, self.tally)

    def _product(self, code: pl.Expr) -> pl.Expr:
        """Return the product that a code stands for in each row's week."""
        used = sorted(set(self._editions.values()))
        if len(used) < 2:
            return code
        editions = {e: self._editions.get(e, nearest(e, used)) for e in range(len(EDITIONS))}
        dated = with_years(code, EDITION_OF_WEEK.replace_strict(editions))
        known = self._sheets.select("product", dated=with_years(pl.col("code"), pl.col(EDITION)))
        return dated.replace(known["dated"], known["product"])

    def store_weeks(self, products: pl.Series) -> pl.DataFrame:
        codes = products.str.extract(r"^(\d+)").unique()
        is_wanted = _colupc.is_in(codes.cast(pl.Int64).implode()).fill_null(True)
        rows = self.read("store_weeks", RowFilter(lambda rows: rows.filter(is_wanted), codes))
        code = _colupc.cast(pl.String)
        if self._editions:
            # Outside the purchases' editions, a private label's code means some other product.
            is_known = EDITION_OF_WEEK.is_in(list(self._editions)) | (_sy != PRIVATE_LABEL)
            known = rows.filter(is_known)
            self.tally.note(
                "store_weeks_of_other_editions",
                rows.height - known.height,
                "row[|s] of store_weeks [is of a private label|are of private labels] in years "
                "without purchases, and [is|are] not used.",
                is_routine=True,
            )
            rows = known
        return placed(
            rows,
            store=_store,
            week=_monday,
            product=self._product(code) if len(products) else code,
            price=pl.when(pl.col("units") > 0).then(pl.col("dollars") / pl.col("units")),
            feature=(~pl.col("f").str.to_uppercase().is_in(NO_FEATURE)).cast(pl.Float64),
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
            try:
                rows = read_some(self, "stores", [position], self.schemas["stores"]).collect()
            except DataError as error:
                problems.append(error.problems[0])
                continue
            rows = rows.with_columns(store=_store)
            lists.append(rows.sort("open", maintain_order=True) if "open" in rows else rows)
        if problems and (files.is_named or not lists):
            raise DataError(*problems)
        if problems:
            warning = f"list[|s] of stores can't be read, and [is|are] not used. {problems[0]}"
            self.tally.note("store_lists_not_read", len(problems), warning)
        return lists


def _described(sheets: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of product sheets with their category, brand and any size."""
    levels = [name for name in ("l2", "l1") if name in sheets]
    size = {"size": "vol_eq"} if "vol_eq" in sheets else {}
    category = pl.coalesce(*levels, pl.lit(None, pl.String))
    return sheets.with_columns(category=category, brand="l5", **size)


def _with_keys_of_purchases(trips: pl.DataFrame, lines: RowBlocks, tally: Tally) -> pl.DataFrame:
    """Return the trips with `iri_key` as the one of their two keys that purchases use.

    A trip's own purchases tell which. A trip without any goes by the stores of all purchases.
    """
    when = ["week", "minute"] if "minute" in lines and "minute" in trips else ["week"]
    household = without_zeros(pl.col("panid"))
    visits = lines.collect(lambda part: part.select(household, _store, *when).unique())
    first, second = _store, without_zeros(pl.col("iri_key2")).alias("iri_key")

    def is_bought(key: pl.Expr, *others: pl.Expr | str) -> pl.Series:
        keys = trips.select(key, *others)
        bought = visits.select(keys.columns).unique().with_columns(is_bought=True)
        return keys.join(bought, keys.columns, "left", maintain_order="left")[
            "is_bought"
        ].is_not_null()

    takes_second = pl.repeat(False, trips.height, eager=True)
    evidence: list[list[pl.Expr | str]] = [[], [household, "week"], [household, *when]]
    for others in evidence:  # The last, which is the closest, wins.
        by_first, by_second = is_bought(first, *others), is_bought(second, *others)
        takes_second = ~by_first & (by_second | takes_second)
    tally.note(
        "trips_with_second_store_key",
        takes_second.sum(),
        "[trip takes its|trips take their] store from IRI_Key2, which is the key in purchases.",
        is_routine=True,
    )
    return trips.with_columns(
        trips["iri_key2"].zip_with(takes_second, trips["iri_key"]).alias("iri_key")
    )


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
