"""Whether a file is choice data in the wide layout, whose choices are labels in its headers."""

from collections.abc import Mapping

import polars as pl

from scanpanel.errors import listing
from scanpanel.ingest.choices.wide_headers import (
    AVAILABLE,
    NONE,
    WideHeaders,
    guess_labels,
    looks_like_availability,
    split_headers,
)
from scanpanel.ingest.parsing.synonyms import header_words, likely_household
from scanpanel.ingest.recognise.choice_names import (
    MAYBE_OUTCOME,
    OCCASION,
    OUTCOME,
    PRICE,
    likeliest_outcomes,
    map_attributes,
    named,
)
from scanpanel.ingest.recognise.proposal import TableProposal, as_indicator
from scanpanel.limits import MAX_BRANDS

Cells = Mapping[str, pl.Series]


def wide_choices(cells: Cells) -> TableProposal | None:
    """Return the proposal for a file in which some column's values are carried by the headers."""
    readings = _readings(named(OUTCOME, cells), cells) or _readings([*cells], cells)
    if not (outcomes := likeliest_outcomes(readings)):
        return None
    # Small numbers are in `price1` and `price2` by chance, so their column's name must agree.
    is_sure = named(f"{OUTCOME}|{MAYBE_OUTCOME}", outcomes) or not any(
        brand.isdigit() for brand in readings[outcomes[0]].brands
    )
    others = named(OUTCOME, (name for name in cells if name not in readings))
    if others and not named(OUTCOME, outcomes) and not _agree(cells, [*others, outcomes[0]]):
        return None  # The choice is a code, and these labels are something else.
    proposal = _proposal(cells, readings[outcomes[0]], outcomes[0])
    if not (is_sure and _agree(cells, outcomes)):
        del proposal.columns["choice"]
        proposal.doubts.append(
            f"the values of {listing(map(repr, outcomes))} are labels in the headers, but nothing "
            "shows which column is the choice. Name it under `data.choices.columns.choice`."
        )
    return proposal


def coded_choices(cells: Cells) -> TableProposal | None:
    """Return the proposal for a file with a column named as the choice, whose values are in no
    header.
    """
    outcomes = [name for name in named(OUTCOME, cells) if 1 < cells[name].n_unique() <= MAX_BRANDS]
    if len(outcomes) != 1:
        return None
    outcome = outcomes[0]
    codes = sorted(cells[outcome].drop_nulls().unique(), key=lambda code: code.zfill(20))
    headers = [name for name in cells if name != outcome]
    labels = _labels(headers)
    split = split_headers(headers, labels, are_all=True) if labels else WideHeaders([], {}, {})
    proposal = _proposal(cells, split, outcome)
    if not proposal.attributes:
        proposal.doubts.append(
            f"no header joins an attribute to a value of '{outcome}', as `price.{codes[0]}` would, "
            "nor does any group of rows have just one that was chosen. If the file is wide, give a "
            'pattern such as `data.choices.columns: {price: "cost_{brand}_usd"}`. If it is long, '
            "set `layout: long`, and name its `occasion`, `brand` and `chosen` (0 or 1) under "
            "`columns`."
        )
        return proposal
    flags = split.stems.get(proposal.columns.get(AVAILABLE, ""), {})
    possible = {code: {*labels} for code in codes}
    for code in codes:
        for label in flags.keys() & labels:
            offered = as_indicator(cells[flags[label]])
            if offered is not None and not offered.filter(cells[outcome] == code).all():
                possible[code].discard(label)
    if brands := _only_matching(possible, labels):
        proposal.keys["brands"] = brands
        proposal.remarks.append(
            f"The codes of '{outcome}' are named under `brands` in the only way by which nobody "
            "chose an unavailable brand."
        )
    else:
        blanks = ", ".join(f"{code}: ..." for code in codes)
        doubt = (
            f"the choices in '{outcome}' are {listing(codes)}, but the headers name "
            f"{listing(labels)}, and the file doesn't show which is which. Say so under "
            f"`data.choices.brands: {{{blanks}}}`."
        )
        if len(codes) > len(labels):
            doubt += (
                f" A code for not buying is `{NONE}`. Leave out one for an unknown choice with "
                f"`data.choices.where: {{{outcome}: {{exclude: {codes[0]}}}}}`."
            )
        proposal.doubts.append(doubt)
    return proposal


def _readings(outcomes: list[str], cells: Cells) -> dict[str, WideHeaders]:
    return {name: found for name in outcomes if (found := _reading(name, cells))}


def _reading(outcome: str, cells: Cells) -> WideHeaders | None:
    """Return what the other headers stand for if this column is the choice, or None if it can't
    be.
    """
    labels = cells[outcome].drop_nulls().unique()
    if not 1 < len(labels) <= MAX_BRANDS or labels.str.contains(r"^-?\d*[.,]\d+$").any():
        return None
    spelled = {label.lower(): label for label in labels.sort() if label.lower() != NONE}
    split = split_headers([name for name in cells if name != outcome], [*spelled.values()])
    described = {b for of_brands in split.stems.values() if len(of_brands) > 1 for b in of_brands}
    matched = described & {*spelled.values()}
    return split if len(matched) > 1 and 2 * len(matched) > len(spelled) else None


def _agree(cells: Cells, names: list[str]) -> bool:
    """Return whether these columns are codings of one and the same thing."""
    count = pl.DataFrame([cells[name] for name in names], [*map(str, range(len(names)))]).n_unique()
    return all(cells[name].n_unique() == count for name in names)


def _proposal(cells: Cells, split: WideHeaders, outcome: str) -> TableProposal:
    own = [name for name in cells if name != outcome and name not in split.attributes]
    proposal = TableProposal("choices", _keys(cells, own) | {"choice": outcome}, {"layout": "wide"})
    attributes = {
        stem: pl.concat(cells[header] for header in of_brands.values())
        for stem, of_brands in split.stems.items()
        # `has_car` and `SM_SEATS` look alike, but only one of them describes a brand.
        if len(of_brands) > 1 or looks_like_availability(stem)
    }
    map_attributes(attributes, proposal)
    return proposal


def _keys(cells: Cells, headers: list[str]) -> dict[str, str]:
    """Return the headers of the household and of the occasion, as far as the file has them."""
    if not (household := likely_household(headers)):
        return {}
    for name in named(f"{OCCASION}|id", (name for name in headers if name != household)):
        pairs = pl.DataFrame({"household": cells[household], "occasion": cells[name]})
        if not cells[name].has_nulls() and pairs.is_unique().all():
            return {"household": household, "occasion": name}
    return {"household": household}


def _labels(headers: list[str]) -> list[str]:
    """Return the labels that the headers carry, first those beside a price or availability."""
    words = dict.fromkeys(word for header in headers for word in header_words(header))
    stems = [*named(PRICE, words), *filter(looks_like_availability, words)]
    return guess_labels(headers, {stem: stem for stem in stems})


def _only_matching(possible: Mapping[str, set[str]], labels: list[str]) -> dict[str, str] | None:
    """Return each code's label if elimination leaves just one way to pair them all, else None."""
    found: dict[str, str] = {}
    for _ in possible:
        for code in (code for code in possible if code not in found):
            if len(left := possible[code] - {*found.values()}) == 1:
                found[code] = left.pop()
    return dict(sorted(found.items())) if len(found) == len(possible) == len(labels) else None
