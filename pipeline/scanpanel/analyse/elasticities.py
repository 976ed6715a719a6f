"""Own and cross elasticities, their split into incidence, brand and quantity, and clout."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.analyse.fitted import INTERVAL_DRAWS, Fitted, with_interval
from scanpanel.analyse.marketing import Change, Changes, is_flag, levers
from scanpanel.config.analyse import Elasticities
from scanpanel.prepare.lines import FLAGS
from scanpanel.simulation.walk import Lanes

# A central difference over this is the derivative to about a millionth.
STEP = 1e-3
CELLS = 12e6
SCHEMA = dict.fromkeys(("variable", "changed", "response", "of"), pl.String)


class Contrast(NamedTuple):
    variable: str
    category: str
    brand: str | None
    ends: list[dict[str, Change]]
    """The category's changes, before and after."""

    size: float | None
    """The relative change of the variable, if it is finite; else the step is taken in logs."""


def elasticity_tables(fitted: Fitted, settings: Elasticities) -> dict[str, pl.DataFrame]:
    contrasts, data = list(_contrasts(fitted, settings)), fitted.data
    if not contrasts:
        return {}
    rows = fitted.explained & data.in_sample("estimation") & (data.weights > 0)
    households, cells = fitted.households_with(rows), CELLS / len(contrasts) / 2
    if settings.next_period:
        last = np.maximum.reduceat(np.arange(len(rows)) * rows, data.offsets[:-1])
        rows = np.isin(np.arange(len(rows)), last[households])
    walked = data.rows_of(households)
    draws = settings.draws or fitted.draws_within(cells, walked, 16, 256)
    labels, point = _elasticities(
        fitted, settings, contrasts, rows, fitted.lanes(households, draws, settings.next_period)
    )
    # The spread needs fewer households than the level.
    share = cells / fitted.model.demand_cost / INTERVAL_DRAWS / walked.sum()
    count = min(len(households), max(60, round(len(households) * share)))
    some = households[np.linspace(0, len(households) - 1, count).astype(int)]
    lanes = fitted.uncertain_lanes(some, 1, settings.next_period)
    rows = rows & data.rows_of(some)
    spread = None if lanes is None else _elasticities(fitted, settings, contrasts, rows, lanes)[1]
    table = labels.with_columns(
        **with_interval("elasticity", point[0], _errors(np.asarray, spread))
    )
    tables = {"elasticities": table.select(*SCHEMA, "elasticity", "lower", "upper")}
    if {"incidence"} < fitted.model.explains:
        tables["elasticity_parts"] = _parts(labels, point[0], spread)
    if fitted.has_brands and "price" in labels["variable"]:
        tables["clout"] = _clout(fitted, labels, point[0], spread)
    return tables


def _errors(
    function: Callable[[np.ndarray], np.ndarray], draws: np.ndarray | None
) -> np.ndarray | None:
    with np.errstate(invalid="ignore"):
        return None if draws is None else function(draws).std(axis=0, ddof=1)


def _contrasts(fitted: Fitted, settings: Elasticities) -> Iterator[Contrast]:
    for category, variables in levers(fitted.model).items():
        brands = fitted.model.layout[category].brands
        targets: list[str | None] = [*brands] if fitted.has_brands else []
        targets += [None] * ("incidence" in fitted.model.explains)
        flags = [variable for variable in variables if is_flag(fitted.data, category, variable)]
        for variable, brand in ((v, b) for v in variables for b in targets):
            mask, size = np.array([brand in (None, own) for own in brands]), None
            keep = fitted.unchanged[category][variable]
            if variable in flags:
                ends, size = [keep._replace(is_set=mask, value=mask * on) for on in (0.0, 1.0)], 1.0
            elif settings.next_period:
                size = -settings.price_cut
                ends = [keep, keep._replace(factor=1 + size * mask)]
            else:
                ends = [keep._replace(factor=np.exp(side * STEP * mask)) for side in (-1, 1)]
            both = [_with(fitted, category, variable, end) for end in ends]
            yield Contrast(variable, category, brand, both, size)


def _with(fitted: Fitted, category: str, variable: str, change: Change) -> dict[str, Change]:
    own = fitted.unchanged[category] | {variable: change}
    if variable == "promotion" and fitted.model.layout[category].rules.from_raw:
        own |= {flag: change for flag in FLAGS if flag in own}
    return own


def _responses(
    fitted: Fitted, demand: np.ndarray
) -> Iterator[tuple[str, str, str | None, np.ndarray]]:
    """Each response's category and brand, and its level, from [..., 2, goods]."""
    margins = fitted.model.explains
    for category in fitted.model.layout:
        probability, quantity = np.moveaxis(
            demand[..., fitted.of_category(category)], (-2, -1), (0, 1)
        )
        buys, packs = probability.sum(axis=0), quantity.sum(axis=0)
        goods = [(None, buys, packs)] * ("incidence" in margins)
        if "incidence" in margins:
            yield "incidence", category, None, buys
        if fitted.has_brands:
            goods += zip(fitted.model.layout[category].brands, probability, quantity, strict=True)  # type: ignore[arg-type]
        for brand, own, amount in goods:
            if brand is not None:
                yield "brand_choice", category, brand, own / buys
            if "quantity" in margins:
                yield "quantity", category, brand, amount / own
            yield "total", category, brand, amount


def _pairs(
    fitted: Fitted,
    contrasts: list[Contrast],
    demand: Callable[[list[Changes]], np.ndarray],
    one_by_one: bool,
) -> Iterator[tuple[int, np.ndarray]]:
    """Each contrast's position, with the demand before and after it."""
    turns = fitted.turns(own.category for own in contrasts)
    ends = [
        [
            fitted.unchanged | {contrasts[k].category: contrasts[k].ends[side] for k in turn}
            for side in (0, 1)
        ]
        for turn in turns
    ]
    # A row for each occasion and contrast at once would not fit in memory.
    pairs = map(demand, ends) if one_by_one else np.split(demand([*chain(*ends)]), len(ends))
    for turn, pair in zip(turns, pairs, strict=True):
        yield from ((k, fitted.only_in(contrasts[k].category, pair, pair[:1])) for k in turn)


def _elasticities(
    fitted: Fitted,
    settings: Elasticities,
    contrasts: list[Contrast],
    rows: np.ndarray,
    lanes: Lanes,
) -> tuple[pl.DataFrame, np.ndarray]:
    """The labels, and the values [groups, labels]."""
    each = settings.average == "occasions"
    slots = np.where(rows, (np.cumsum(rows) - 1) * each, -1)
    weights = fitted.data.weights[rows] if each else np.ones(1)
    found: list[list[tuple[tuple, np.ndarray]]] = [[] for _ in contrasts]
    demand = partial(fitted.demand, lanes, slots=slots, weights=fitted.data.weights)
    for k, pair in _pairs(fitted, contrasts, demand, each):
        own = contrasts[k]
        # A good that is not on the shelf has no elasticity, nor does its price cause any.
        moved = [c == own.category and own.brand in (None, brand) for c, brand in fitted.goods]
        is_offered = (pair[0, ..., 0, :][..., moved] > 0).any(axis=-1)
        with np.errstate(all="ignore"):
            for response, category, brand, (before, after) in _responses(fitted, pair):
                ratio = after / before
                value = np.log(ratio) / (2 * STEP) if own.size is None else (ratio - 1) / own.size
                is_known = np.isfinite(value) & is_offered
                mean = np.where(is_known, value, 0.0) @ weights / (is_known @ weights)
                is_own = (own.category, own.brand) == (category, brand)
                of_brands = brand is not None and own.brand is not None
                changed, of = _name(fitted, own.category, own.brand), _name(fitted, category, brand)
                label = (own.variable, changed, response, of, is_own, own.size or 0.0, of_brands)
                found[k].append((label, mean))
    labels, values = zip(*chain(*found), strict=True)
    schema = SCHEMA | {"is_own": pl.Boolean, "size": pl.Float64, "of_brands": pl.Boolean}
    return pl.DataFrame(labels, schema, orient="row"), np.array(values).T


def _name(fitted: Fitted, category: str, brand: str | None) -> str:
    is_taken = (category, category) in fitted.goods
    return brand or (f"{category} (all)" if is_taken else category)


def _parts(labels: pl.DataFrame, point: np.ndarray, spread: np.ndarray | None) -> pl.DataFrame:
    """The share of each own elasticity that each response makes. A finite change splits in logs."""
    own = labels.with_row_index().filter(pl.col("is_own") | (pl.col("response") == "incidence"))
    own = own.filter(
        (pl.col("response") != "total")
        & (pl.col("is_own") | (pl.col("of").n_unique().over("response") == 1))
    )
    index, size = own["index"].to_numpy(), own["size"].to_numpy()
    block = own.select(pl.struct("variable", "changed").rle_id()).to_series().to_numpy()

    def shares(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logs = np.where(size == 0, values[..., index], np.log1p(values[..., index] * size))
            # A brand that is never on the shelf has no shares, but the others keep theirs.
            is_known, same = np.isfinite(logs), block[:, None] == block
            totals = np.where(is_known, logs, 0.0) @ same
            return np.where(~is_known @ same, np.nan, logs / totals)

    columns = with_interval("share", shares(point), _errors(shares, spread))
    return own.select("variable", "changed", "response", **columns)


def _clout(
    fitted: Fitted, labels: pl.DataFrame, point: np.ndarray, spread: np.ndarray | None
) -> pl.DataFrame:
    """Kamakura and Russell's (1989) sums of squared cross-price elasticities of brand choice."""
    is_wanted = (
        (pl.col("variable") == "price")
        & (pl.col("response") == "brand_choice")
        & pl.col("of_brands")
    )
    index, size = np.flatnonzero(labels.select(is_wanted).to_series()), len(fitted.goods)

    def sums(values: np.ndarray) -> np.ndarray:
        squares = values[..., index].reshape(*values.shape[:-1], size, size) ** 2
        # Brands that never share a shelf don't move each other; one on no shelf has neither sum.
        is_offered = np.isfinite(np.diagonal(squares, axis1=-2, axis2=-1))
        cross = np.where(np.isfinite(squares), squares, 0.0) * (1 - np.eye(size))
        both = np.stack([cross.sum(axis=-1), cross.sum(axis=-2)], axis=-1)
        return np.where(is_offered[..., None], both, np.nan)

    names = {
        "brand": np.repeat([b for _, b in fitted.goods], 2),
        "measure": ["clout", "vulnerability"] * size,
    }
    columns = with_interval("value", sums(point), _errors(sums, spread))
    return pl.DataFrame(names | columns).with_columns(pl.col("lower").clip(lower_bound=0))
