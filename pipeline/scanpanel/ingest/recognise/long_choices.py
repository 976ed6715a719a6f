"""Whether a file is choice data in the long layout, which has one chosen row in each group."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import polars as pl

from scanpanel.errors import listing
from scanpanel.ingest.formats.grid import folded
from scanpanel.ingest.parsing.synonyms import SYNONYMS, likely_household
from scanpanel.ingest.recognise.choice_names import (
    OCCASION,
    OUTCOME,
    PRICE,
    is_row_label,
    likeliest_outcomes,
    map_attributes,
    named,
)
from scanpanel.ingest.recognise.proposal import TableProposal, as_indicator, as_numbers
from scanpanel.limits import MAX_BRANDS

Cells = Mapping[str, pl.Series]

BRAND = f"{SYNONYMS['brand']}|(alt|alternative|mode|option|concept|profile)(id|no|nr)?"
SHARE_WITH_ONE_CHOSEN = 0.95
"""A few faulty occasions don't change the layout. The reader names them."""

LEAST_RUNS = 10
"""Fewer runs of rows than this may each have one chosen row by chance."""

MOST_KEYS_TRIED = 8


def long_choices(cells: Cells, outcomes: list[str]) -> TableProposal | None:
    """Return the proposal for a file in which one of the `outcomes` marks a row of each group."""
    groupings = {}
    for name in outcomes:
        chosen = as_indicator(cells[name])
        if chosen is not None and 0 < chosen.sum() < 0.6 * len(chosen):
            keys = _keys(cells, name, chosen := chosen.fill_null(False))
            if keys is None:
                continue
            groups = _groups(cells, keys, chosen)
            if named(OUTCOME, [name]) or not _marks_a_brand(cells, chosen, groups):
                groupings[name] = keys, groups, chosen
    if not (outcomes := likeliest_outcomes(groupings)):
        return None
    keys, groups, chosen = groupings[outcomes[0]]
    varying = [name for name in cells if name != outcomes[0] and _varies(cells[name], groups)]
    shared = [name for name in cells if name not in varying and name != outcomes[0]]
    proposal = TableProposal("choices", _roles(cells, keys, shared), {"layout": "long"})
    if brand := _brand(cells, [name for name in varying if name not in groupings], groups):
        proposal.columns["brand"] = brand
    if not keys:
        _cut_into_runs(len(chosen) // int(chosen.sum()), proposal)
    elif not brand:
        proposal.remarks.append(
            "No column labels the alternatives, so the model has no intercepts. If each occasion's "
            "rows come in one order, list it under `data.choices.brands`, and add `intercept`."
        )
    if all(groupings[name][2].equals(chosen) for name in outcomes):
        proposal.columns["chosen"] = outcomes[0]
    else:
        proposal.doubts.append(
            f"{listing(map(repr, outcomes))} each mark one row of every occasion. Name the one "
            "that was chosen under `data.choices.columns.chosen`."
        )
    _leave_out_empty_occasions(cells, shared, groups, chosen, proposal)
    labels = [name for name in varying if name != brand and _is_label(name, cells[name])]
    terms = [name for name in varying if name not in (brand, *labels, *outcomes)]
    attributes = {name: cells[name] for name in terms}
    for name in (name for name in terms if folded(name) == "brand" and not brand):
        # Two alternatives of a conjoint task may share a brand, which is then one more attribute.
        proposal.columns["brand_name"], attributes["brand_name"] = name, attributes.pop(name)
    map_attributes(attributes, proposal)
    return proposal


def _keys(cells: Cells, outcome: str, chosen: pl.Series) -> tuple[str, ...] | None:
    """Return the columns whose groups of rows have one chosen row each, or None if none do.

    No columns are returned if the groups are only runs of equal length.
    """
    nearly = None
    for keys in _possible_keys(cells, outcome, int(chosen.sum())):
        rows = pl.DataFrame({"group": _groups(cells, keys, chosen), "chosen": chosen})
        counts = rows.group_by("group").agg(pl.sum("chosen"))["chosen"]
        if 3 * len(counts) > 2 * len(chosen):
            continue
        if (counts == 1).sum() >= SHARE_WITH_ONE_CHOSEN * len(counts):
            return keys
        # Occasions without a purchase may lack a chosen row. Then only the names can tell.
        are_named = all(named(OCCASION, [key]) or likely_household([key]) for key in keys)
        if keys and are_named and named(OUTCOME, [outcome]) and (counts <= 1).all():
            nearly = nearly or keys
    return nearly


def _possible_keys(cells: Cells, outcome: str, occasions: int) -> Iterator[tuple[str, ...]]:
    """Yield the columns that may label the occasions, alone or in pairs, the likeliest first."""
    household = likely_household([*cells])
    usual = [*filter(None, [household]), *named(f"{OCCASION}|id", cells)]
    others = (name for name in cells if not cells[name].str.contains(r"^-?\d*[.,]\d+$").any())
    rows = len(cells[outcome])
    counts = {name: cells[name].n_unique() for name in dict.fromkeys([*usual, *others])}
    names = [n for n, count in counts.items() if n != outcome and 1 < count <= 2 * rows / 3]
    usual = [name for name in names if name in usual]
    if household in names and (exact := named("occasion", names)):
        yield household, exact[0]  # It sets the time order, which a trip's label may not.
    for group in (usual, names):
        for size in (1, 2):
            for keys in combinations(group if size == 1 else group[:MOST_KEYS_TRIED], size):
                most = counts[keys[0]] * (counts[keys[1]] if size == 2 else 1)
                if most >= SHARE_WITH_ONE_CHOSEN * occasions:
                    yield keys
    if rows % occasions == 0 and occasions >= LEAST_RUNS:
        yield ()


def _groups(cells: Cells, keys: tuple[str, ...], chosen: pl.Series) -> pl.Series:
    """Return each row's group: the hash of its keys or, without any, the number of its run."""
    if keys:
        return pl.DataFrame({str(k): cells[key] for k, key in enumerate(keys)}).hash_rows()
    return pl.int_range(len(chosen), eager=True) // (len(chosen) // int(chosen.sum()))


def _in_groups(values: pl.Series, groups: pl.Series, expression: pl.Expr) -> pl.Series:
    """Return an expression of the column `value`, computed within each group."""
    rows = pl.DataFrame({"value": values, "group": groups})
    return rows.select(expression.over("group")).to_series()


def _marks_a_brand(cells: Cells, flags: pl.Series, groups: pl.Series) -> bool:
    """Return whether the marked rows all have one position in their groups, or one label."""
    labels = (
        values
        for name, values in cells.items()
        if values.n_unique() > 1
        and (named(BRAND, [name]) or as_numbers(values) is None)
        and as_indicator(values) is None
    )
    positions = _in_groups(flags, groups, pl.int_range(pl.len()))
    return any(values.filter(flags).n_unique() == 1 for values in (positions, *labels))


def _varies(values: pl.Series, groups: pl.Series) -> bool:
    return (_in_groups(values, groups, pl.col("value").n_unique()) > 1).any()


def _roles(cells: Cells, keys: tuple[str, ...], shared: list[str]) -> dict[str, str]:
    """Return the headers of the household and the occasion. `shared` ones are an occasion's own."""
    if len(keys) == 2:
        slower = min(keys, key=lambda key: cells[key].rle().len())
        first = likely_household([*keys]) or slower
        return {"household": first, "occasion": keys[keys[0] == first]}
    household = likely_household([n for n in shared if n not in keys]) or likely_household([*keys])
    roles = {"household": household, "occasion": keys[0] if keys else None}
    return {role: header for role, header in roles.items() if header}


def _brand(cells: Cells, varying: list[str], groups: pl.Series) -> str | None:
    """Return the column that labels the alternatives, none of which is twice in an occasion."""
    value = pl.col("value")
    names = [
        name
        for name in varying
        if cells[name].n_unique() <= MAX_BRANDS
        and not cells[name].has_nulls()
        and _in_groups(cells[name], groups, value.is_first_distinct()).sum()
        >= SHARE_WITH_ONE_CHOSEN * len(groups)
    ]
    numbers = {name: as_numbers(cells[name]) for name in names}
    words = [name for name in names if numbers[name] is None]
    position = _in_groups(groups, groups, pl.int_range(1, pl.len() + 1))
    counters = [
        name
        for name, found in numbers.items()
        if found is not None and (found == position).all() and not named(PRICE, [name])
    ]
    usual = [*named("brand", names), *named(BRAND, words), *named(BRAND, names)]
    return next(iter([*usual, *named(SYNONYMS["product"], names), *words, *counters]), None)


def _cut_into_runs(size: int, proposal: TableProposal) -> None:
    """Have the reader take each run of rows for an occasion, which it does only without labels."""
    if brand := proposal.columns.get("brand"):
        proposal.doubts.append(
            f"each {size} rows seem to be an occasion, but no column labels them. Add one, and "
            f"name it under `data.choices.columns.occasion`. The brand is in '{brand}'."
        )
        return
    proposal.keys["brands"] = [*range(1, size + 1)]
    proposal.remarks.append(
        f"Each {size} rows are taken for an occasion, with the alternatives always in one order. "
        "Name them under `data.choices.brands`. If their order varies, remove `intercept`."
    )


def _leave_out_empty_occasions(
    cells: Cells, shared: list[str], groups: pl.Series, chosen: pl.Series, proposal: TableProposal
) -> None:
    """Leave out the occasions without a chosen row, if an empty `choice` says that it is meant."""
    is_empty = ~_in_groups(chosen, groups, pl.col("value").any())
    for name in named(OUTCOME, shared) if is_empty.any() else ():
        if (cells[name].is_null() == is_empty).all():
            proposal.keys["where"] = {name: {"exclude": ""}}
            proposal.remarks.append(
                f"Occasions with an empty '{name}' have no chosen row, and are left out by `where`."
            )


def _is_label(name: str, values: pl.Series) -> bool:
    """Return whether a column only names or numbers its rows, as R's and pandas' index does."""
    numbers = values.cast(pl.Int64, strict=False)
    is_count = not numbers.has_nulls() and numbers.is_unique().all()
    if is_count and name != "X":  # R's `read.csv` gives that name to an unnamed column.
        is_count = numbers.is_sorted() or (numbers.sort().diff() == 1).all()
    return is_count or is_row_label(name) or bool(named(SYNONYMS["product"], [name]))
