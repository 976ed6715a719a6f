"""Columns that are not read, though their headers suggest that they should be."""

import re
from collections.abc import Collection, Iterator, Mapping

from scanpanel.errors import listing
from scanpanel.ingest.formats.grid import folded
from scanpanel.ingest.parsing.schema import FURTHER, Schema
from scanpanel.ingest.parsing.synonyms import SYNONYMS, header_words, likely_column

TELLING_WORDS = {
    "chain": "chain|banner|retailer",
    "store": "store|shop|branch|outlet",
    "trip": "basket|receipt",
    "date": "date|day|timestamp",
    "price": "price",
    "feature": "feat|features?|featured|flyer|circular|leaflet|mailer|promo|promotion|deal",
    "display": "disp|displays?|displayed",
    "available": "avail|available|availability|stock|stockout|oos|listed|delisted",
    "size": "size",
}
"""The optional columns whose absence changes results, and the words of a header that hint at each.
"""

MEANINGS = {"available": "availability, which is 1 for on the shelf"}


def overlooked_columns(
    names: Mapping[str, str | None], table: str, schema: Schema, ignored: Collection[str]
) -> Iterator[str]:
    """Yield a warning for each column that the user probably meant to map, or mapped wrongly.

    `names` has each header with the name that it is read under, if any. The study says that the
    `ignored` headers are not needed.
    """
    found = {name: header for header, name in names.items() if name}
    unused = [
        header
        for header, name in names.items()
        if name not in schema.kinds
        and not (name or "").startswith(FURTHER)
        and folded(header) not in {*map(folded, ignored), *schema.kinds}
    ]
    missing = [name for name in TELLING_WORDS if name in schema.optional and name not in found]
    if "store" in missing and (header := likely_column("store", unused)):
        unused.remove(header)  # Even a chain, for want of anything better.
        missing.remove("store")
        yield _advice([header], "store", table)
    for name in missing:
        if headers := [header for header in unused if _suggests(header, name)]:
            unused = [header for header in unused if header not in headers]
            yield _advice(headers, name, table)
    if "week_ending" in schema.optional and likely_column("week_ending", [found.get("week", "")]):
        yield f"'{found['week']}' is read as each week's first day. Map it as `week_ending`."


def _suggests(header: str, name: str) -> bool:
    words = header_words(header)
    # A header that goes on to name a measure, such as `basket_value`, is about something else.
    is_measure = name in ("chain", "store", "trip", "date") and not re.fullmatch(
        f"{TELLING_WORDS[name]}|id|key|code|no|nr|num|number|name", words[-1] if words else ""
    )
    is_hinted = any(re.fullmatch(TELLING_WORDS[name], word) for word in words) and not is_measure
    return is_hinted or bool(re.fullmatch(SYNONYMS[name], "".join(words)))


def _advice(headers: list[str], name: str, table: str) -> str:
    quoted, is_one = listing(f"'{header}'" for header in headers), len(headers) == 1
    return (
        f"{quoted} {'is' if is_one else 'are'} not read as the {MEANINGS.get(name, name)}. If "
        f"{'it' if is_one else 'one'} is that, add `{name}: {headers[0]}` to "
        f"`data.{table}.columns`; if not, list {'it' if is_one else 'them'} under "
        "`data.ignore_columns`."
    )
