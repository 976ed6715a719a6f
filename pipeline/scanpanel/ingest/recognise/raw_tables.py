"""Which raw table a file is, by its headers, and the keys that its cells call for."""

import re

import polars as pl

from scanpanel.config.data import DESCRIPTIVE
from scanpanel.errors import listing
from scanpanel.ingest.cells.dates import COUNT
from scanpanel.ingest.formats.grid import folded
from scanpanel.ingest.parsing.synonyms import likely_column
from scanpanel.ingest.presets.canonical import SCHEMAS
from scanpanel.ingest.recognise.proposal import TableProposal, UserFile, as_indicator, as_kind

# The first table whose every group has a column is the one meant.
NEEDS: dict[str, list[tuple[str, ...]]] = {
    "purchases": [("product",), ("units",), ("spend", "unit_price"), ("household", "trip")],
    "store_weeks": [
        ("product",),
        ("week", "week_ending"),
        ("price", "feature", "display", "available"),
    ],
    "products": [("product",), ("brand",), ("category",)],
    "trips": [("household",), ("date", "week"), ("trip", "store", "spend")],
    "households": [("household",)],
    "stores": [("store",), ("chain",)],
}
# A file with one of these columns has rows for brands that were not bought, or several rows for
# each household or store.
RULED_OUT_BY = {
    "purchases": ("chosen",),
    "households": ("product", "date"),
    "stores": ("product", "date", "week", "year"),
}

NO_PROMOTION = re.compile(r"(not?|without)\b.*|none|no_?(ad|feature|display)|n|0|-|false", re.I)
NO_CARD = re.compile(r"none|no.?card|non.?member|guest|cash|anon(ymous)?|unknown|-1", re.I)
MAYBE_NO_CARD = re.compile(r"0+|9{4,}")


def raw_table(file: UserFile) -> TableProposal | None:
    """Return the table that a file's headers fit, or None if they fit none."""
    for table in NEEDS:
        columns = _columns(table, file.headers)
        if not _missing(table, columns):
            if any(likely_column(name, file.headers) for name in RULED_OUT_BY.get(table, ())):
                return None
            if table == "households":
                labels = file.cells([columns["household"]])[columns["household"]]
                if 2 * labels.n_unique() <= len(labels):
                    return None
            return TableProposal(table, columns)
    return None


def near_miss(file: UserFile) -> str:
    """Return a sentence on the table for which the file lacks just one column, if there is one."""
    for table, groups in NEEDS.items():
        missing = _missing(table, _columns(table, file.headers))
        if len(missing) == 1 < len(groups) - 1:
            return f" As {table}, it would need a column for the {missing[0]}."
    return ""


def product_columns(file: UserFile, purchases: TableProposal) -> dict[str, str]:
    """Return the columns with which a flat file describes each line's product."""
    free = [header for header in file.headers if header not in purchases.columns.values()]
    return {name: header for name in DESCRIPTIVE if (header := likely_column(name, free))}


def take_store_from_trips(purchases: TableProposal, trips: TableProposal) -> None:
    """Map a chain column of purchases as the chain, not the store, if their trips have both."""
    is_chain = likely_column("chain", [purchases.columns.get("store", "")])
    if is_chain and {"store", "chain", "trip"} <= {*trips.columns} and "trip" in purchases.columns:
        purchases.columns["chain"] = purchases.columns.pop("store")


def settle_by_cells(files: list[UserFile], proposal: TableProposal) -> None:
    """Add to a table's proposal the keys that the cells of its first and last files call for."""
    columns = proposal.columns
    if proposal.table in ("purchases", "trips", "store_weeks"):
        names = [n for n in ("household", "date", "time", "feature", "display") if n in columns]
    else:
        names = []
    headers = [columns[name] for name in names]
    ends = [file for file in dict.fromkeys([files[0], files[-1]]) if {*headers} <= {*file.headers}]
    parts = [file.cells(headers) for file in ends] if names else []
    cells = {name: pl.concat(part[columns[name]] for part in parts) for name in names}
    if "date" in cells:
        _settle_days(cells["date"], files[0], proposal)
    if "time" in proposal.renamed and as_kind(cells["time"], "clock") is None:
        del columns["time"]
    if "household" in cells:
        _settle_cards(cells["household"], proposal)
    for name in (name for name in ("feature", "display") if name in cells):
        _settle_flag(name, cells[name], proposal)
    for worse, better in SCHEMAS[proposal.table].unless.items():
        if better in columns and not (worse == "week" and "date_format" in proposal.keys):
            columns.pop(worse, None)
    if price := columns.get("unit_price"):
        proposal.remarks.append(
            f"'{price}' is taken as the price of one unit. If it is the line's, make it spend."
        )
    if "coupon" in columns:
        flags = as_indicator(files[0].cells([columns["coupon"]])[columns["coupon"]])
        if flags is not None and flags.any():
            proposal.remarks.append(
                f"'{columns['coupon']}' is read as a coupon's value, but holds only 0 and 1. If "
                "it is a flag, use no term or price that rests on coupons' values."
            )


def _columns(table: str, headers: list[str]) -> dict[str, str]:
    found = {n: header for n in SCHEMAS[table].kinds if (header := likely_column(n, headers))}
    if found.get("chain") == found.get("store"):  # A lone chain serves as the store.
        found.pop("chain", None)
    return found


def _missing(table: str, columns: dict[str, str]) -> list[str]:
    return [group[0] for group in NEEDS[table] if not columns.keys() & set(group)]


def _settle_days(cells: pl.Series, file: UserFile, proposal: TableProposal) -> None:
    """Read small numbers as counted days, unless they may be days of the week or of the month."""
    header, days = proposal.columns["date"], cells.drop_nulls().unique()
    is_counted = len(days) and days.str.contains(r"^(0|[1-9]\d{0,3})$").all()
    last = max(map(int, days)) if is_counted else 0
    has_months = "month" in map(folded, file.headers)
    is_no_date = is_counted or not days.str.contains(r"\d").any()
    if last > (31 if has_months else 7):
        proposal.keys["date_format"] = COUNT
        proposal.remarks.append(f"'{header}' is taken to count the days, up to {last:,}.")
    elif is_no_date and "week" in proposal.columns and "date" in proposal.renamed:
        del proposal.columns["date"]
        proposal.remarks.append(f"'{header}' is no date, so trips are dated by their week.")


def _settle_cards(cells: pl.Series, proposal: TableProposal) -> None:
    """Find the labels that stand for no card, which would else be one very busy household."""
    header = proposal.columns["household"]
    counts = cells.drop_nulls().alias("label").value_counts(sort=True)
    labels = counts["label"]
    nones = labels.filter(labels.str.contains(f"(?i)^({NO_CARD.pattern})$")).sort().to_list()
    counts = counts.filter(~labels.is_in(nones))
    if counts.height > 10:
        (busiest, most), (_, second) = counts.head(2).rows()
        is_unlike_cards = "0" in labels and (labels.str.len_chars() < 4).sum() == 1
        if is_unlike_cards or (MAYBE_NO_CARD.fullmatch(busiest) and most > 2 * second):
            nones.append("0" if is_unlike_cards else busiest)
        elif most > 5 * second:
            proposal.remarks.append(
                f"The {header} '{busiest}' has {most:,} rows, and no other has over {second:,}. "
                f"If it means no card, list it under `data.{proposal.table}.none.household`."
            )
    if nones:
        proposal.keys.setdefault("none", {})["household"] = nones
        proposal.remarks.append(f"The {header} {listing(map(repr, nones))} is taken for no card.")


def _settle_flag(name: str, cells: pl.Series, proposal: TableProposal) -> None:
    """Find the texts that mean 0 in a flag that is written in words."""
    texts = cells.drop_nulls().unique().sort()
    if as_kind(texts, "flag") is None and (nones := [*filter(NO_PROMOTION.fullmatch, texts)]):
        proposal.keys.setdefault("none", {})[name] = nones
        others = listing(repr(text) for text in texts if text not in nones) or "any other text"
        proposal.remarks.append(
            f"In '{proposal.columns[name]}', {listing(map(repr, nones))} is taken for no {name}, "
            f"and {others} for a {name}."
        )
