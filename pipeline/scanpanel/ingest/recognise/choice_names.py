"""What the names in a file of choices suggest, once its cells have narrowed the candidates."""

import re
from collections.abc import Iterable, Mapping

import polars as pl

from scanpanel.errors import listing
from scanpanel.ingest.choices.wide_headers import AVAILABLE, looks_like_availability
from scanpanel.ingest.parsing.synonyms import SYNONYMS, header_words
from scanpanel.ingest.recognise.proposal import TableProposal, as_indicator, as_numbers

OUTCOME = r"(is)?chosen(brand|alt|alternative|mode)?|(brand|mode)?choice|depvar|decision|selected"
MAYBE_OUTCOME = r"y|mode|brand|alt|alternative|response|outcome|bought|purchased?|buy|pick(ed)?"
NO_OUTCOME = r"last.*|prev.*|lag.*|loyal.*|feat.*|disp.*|promo.*|cheapest|default|sq|statusquo"
PRICE = r"(unit|shelf)?price|prc|cost|co|fare|p"
OF_MONEY = r".*(price|cost|fare|fee).*"
"""Beside such an attribute, a `cost` may be only a part of what is paid."""

ROW_LABEL = r"rownames?|row(id|no|number)?|index|unnamed0|(alt|alternative|obs)?id"
OCCASION = f"{SYNONYMS['occasion']}|(choice|case|choiceset|set|question|scenario)(id|no|nr)|case"


def named(pattern: str, headers: Iterable[str]) -> list[str]:
    """Return the headers that fit a pattern whole, or else without a prefix such as `Tuna.`."""
    bare = {header: "".join(header_words(header)) for header in headers}
    ends = {header: "".join(header_words(header.rpartition(".")[2])) for header in bare}
    whole, by_end = ([h for h in bare if re.fullmatch(pattern, of[h])] for of in (bare, ends))
    return whole or by_end


def is_row_label(header: str) -> bool:
    """Return whether a header is one that R or pandas gives to the labels of the rows."""
    return bool(named(ROW_LABEL, [header]))


def likeliest_outcomes(headers: Iterable[str]) -> list[str]:
    """Return those of the possible outcomes whose names speak most for them."""
    headers = [header for header in headers if not named(NO_OUTCOME, [header])]
    return (
        named("chosen", headers)
        or named(OUTCOME, headers)
        or (named(MAYBE_OUTCOME, headers) or headers)
    )


def map_attributes(attributes: Mapping[str, pl.Series], proposal: TableProposal) -> None:
    """Map the availability and the price among the attributes, and list the terms that remain.

    Each attribute comes with its cells of all the brands.
    """
    flags = [
        name
        for name, cells in attributes.items()
        if (looks_like_availability(name) or named(SYNONYMS[AVAILABLE], [name]))
        and as_indicator(cells) is not None
    ]
    if len(flags) == 1 or AVAILABLE in flags:
        proposal.columns[AVAILABLE] = AVAILABLE if AVAILABLE in flags else flags[0]
    elif flags:
        proposal.doubts.append(
            f"{listing(map(repr, flags))} could each say which brands were on offer. Name one "
            "under `data.choices.columns.available`."
        )
    names = [name for name in attributes if name not in flags]
    if price := _price(names, attributes):
        proposal.columns["price"] = price
        if price.lower() != "price":
            proposal.remarks.append(f"'{price}' is taken as the price, and is the term `price`.")
    elif names:
        proposal.remarks.append(
            "No column is surely the price, which elasticities and simulations need. If one is, "
            "name it under `data.choices.columns.price`, and call its term `price`."
        )
    proposal.attributes = ["price" if name == price else name for name in names]


def _price(names: list[str], attributes: Mapping[str, pl.Series]) -> str | None:
    """Return the attribute called price, or else the only one that is money, if it is named so."""
    if exact := [name for name in names if name.lower() == "price"]:
        return exact[0]
    money = [name for name in names if named(f"{PRICE}|{OF_MONEY}", [name])]
    if len(money) != 1 or not named(PRICE, money):
        return None
    numbers = as_numbers(attributes[money[0]])
    if numbers is None or (numbers < 0).any():
        return None
    may_be_probability = money[0].lower() == "p" and (numbers <= 1).all()
    return None if may_be_probability else money[0]
