"""Brand and category covariates on each occasion, as weighted means of the filled items."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from scanpanel.config.prepare import Prepare
from scanpanel.errors import listing
from scanpanel.ingest.tables import Tally
from scanpanel.prepare.fill.impute import Fill
from scanpanel.prepare.lines import FLAGS
from scanpanel.prepare.panel import CATEGORY_PARTS

VARIABLES = ("price", *FLAGS)
# An unavailable brand keeps this share of its weight, which counts only where none is available.
OFF_THE_SHELF = 1e-120


class _WeightedMean:
    """Running means over items. An item with no price at all has no say in the price."""

    def __init__(self, occasions: int, variables: list[str]) -> None:
        self.totals = {name: np.zeros(occasions) for name in variables}
        self.weight, self.priced_weight = np.zeros(occasions), np.zeros(occasions)

    def add(
        self, weight: np.ndarray, priced_weight: np.ndarray, values: dict[str, np.ndarray]
    ) -> None:
        self.weight += weight
        self.priced_weight += priced_weight
        for name, total in self.totals.items():
            total += values[name] * (weight if name in FLAGS else priced_weight)

    def pop(self, name: str) -> np.ndarray:
        """Return a variable's mean, and let go of its totals."""
        unknown = np.full(len(self.weight), np.nan)
        if name not in self.totals:
            return unknown
        weight = self.weight if name in FLAGS else self.priced_weight
        return np.divide(self.totals.pop(name), weight, out=unknown, where=weight > 0)


class _Shares:
    """An item's weight on each occasion: the household's units of it, or else the market's."""

    # Against a household's own units this vanishes, so the market counts only where they are none.
    FALLBACK = 1e-100

    def __init__(self, shoppers: np.ndarray, by_household: bool) -> None:
        self.shoppers, self.by_household = shoppers, by_household

    def of(self, lines: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and whether each is more than a fallback."""
        is_held = lines["held_week"]
        known = lines.filter(~is_held) if is_held.any() else lines
        market = float(known["units"].sum()) or self.FALLBACK
        if not self.by_household:
            return np.full(len(self.shoppers), market), np.full(len(self.shoppers), market >= 1e-50)
        own = np.bincount(known["shopper"], known["units"], self.shoppers.max() + 1)[self.shoppers]
        return own + self.FALLBACK * market, own > 0


def with_covariates(
    occasions: pl.DataFrame,
    brands: tuple[str, ...],
    pack_sizes: Mapping[str, float],
    reference: Mapping[str, float],
    fill: Fill,
    available: np.ndarray,
    prepare: Prepare,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the occasions with category covariates, and the table of brand covariates.

    `reference` is from `reference_sizes`, or empty for share-weighted brand prices. `available` is
    [occasions, brands]: a brand off the shelf has no flags, and no part in the category's values.
    """
    count = occasions.height
    shares = _Shares(occasions["shopper"].to_numpy(), prepare.shares == "household")
    category = _WeightedMean(count, fill.variables)
    by_brand = {brand: _WeightedMean(count, fill.columns) for brand in brands}
    sources, heaviest = np.zeros((len(brands), count), np.uint32), np.zeros((len(brands), count))
    highest = {flag: np.zeros((2, count)) for flag in fill.flags}
    has_own = np.zeros(count, dtype=bool)
    by_size = {packs: _WeightedMean(count, fill.variables) for packs in pack_sizes.values()}
    # Each brand's weight in the category's covariates, and its part of the category's price.
    parts = {packs: np.zeros((2, len(brands), count)) for packs in [None, *by_size]}

    for item in fill.at(occasions):
        brand, size, packs = (item.lines[name][0] for name in ("brand", "size", "packs"))
        j, values = brands.index(brand), item.values
        if not (priced := ~np.isnan(values["price"])).all():
            values = {name: np.nan_to_num(value) for name, value in values.items()}
        in_brand, is_own = shares.of(item.lines)
        weight = in_brand
        if not (on_shelf := available[:, j]).all():
            weight, is_own = weight * np.where(on_shelf, 1.0, OFF_THE_SHELF), is_own & on_shelf
            values |= {flag: values[flag] * on_shelf for flag in fill.flags}
        category.add(weight, weight * priced, values)
        if prepare.flags == "any":
            has_own |= is_own
            in_market = not item.lines["held_week"].all()
            for flag, top in highest.items():
                np.maximum(top, [values[flag] * is_own, values[flag] * in_market], out=top)
        has_own_means = bool(size) and packs in by_size
        if has_own_means:
            by_size[packs].add(weight, weight * priced, values)
        for part in [parts[None], parts[packs]] if has_own_means else [parts[None]]:
            part[0, j] += weight
            part[1, j] += weight * values["price"]
        if reference:
            if size != reference[brand]:
                continue
            in_brand = np.full(count, item.lines["units"].sum(), dtype=float)
        by_brand[brand].add(in_brand, in_brand * priced, values)
        sources[j] = np.where(in_brand * priced > heaviest[j], item.price_sources, sources[j])
        np.maximum(heaviest[j], in_brand * priced, out=heaviest[j])

    whole = {name: category.pop(name) for name in VARIABLES}
    if prepare.flags == "any":
        whole |= {flag: np.where(has_own, top[0], top[1]) for flag, top in highest.items()}

    def of_brands(name: str) -> np.ndarray:
        return np.column_stack([means.pop(name) for means in by_brand.values()])

    own = {name: of_brands(name) for name in VARIABLES}
    _use_bought_values(occasions, brands, whole, own, prepare.bought_values)
    rows = occasions["choice"].is_not_null().to_numpy()
    bought = occasions["choice"].drop_nulls().cast(pl.Enum(brands)).to_physical().to_numpy()
    paid = np.full(available.shape, np.nan)
    paid[rows, bought] = occasions["bought_price_paid"].to_numpy()[rows]
    if prepare.bought_values in ("category", "both"):
        parts[None][:, :, rows] = np.eye(len(brands))[:, bought]

    def column(name: str, values: np.ndarray) -> pl.Series:
        return pl.Series(name, values.ravel(), nan_to_null=True)

    endings = [(None, ""), *((packs, f"_{label}") for label, packs in pack_sizes.items())]
    table = occasions.select("household", "occasion")[np.repeat(np.arange(count), len(brands))]
    table = table.with_columns(
        pl.Series("brand", brands).gather(np.tile(np.arange(len(brands)), count)),
        *(column(name, values) for name, values in own.items()),
        column("promotion", np.fmax(own["feature"], own["display"])),
        column("coupon_availability", _coupon_availability(occasions, brands, fill.lines)),
        pl.Series("price_source", fill.sources).gather(sources.T.ravel()),
        *(
            column(name + ending, (part / np.maximum(part.sum(axis=0), 1e-300)).T.round(12))
            for packs, ending in endings
            for name, part in zip(CATEGORY_PARTS, parts[packs], strict=True)
        ),
        pl.Series("available", available.ravel()),
        column("price_paid", paid),
        column("price_sd", of_brands("price_sd")),
        *(column(name, of_brands(name)) for name in fill.columns if name == "expected_price"),
    ).with_columns(price_source=pl.when(pl.col("price").is_not_null()).then("price_source"))
    occasions = occasions.with_columns(
        *(column(f"any_{flag}", own[flag].max(axis=1)) for flag in FLAGS),
        *(column(f"category_{name}", values) for name, values in whole.items()),
        *(
            column(f"category_{name}_{label}", by_size[packs].pop(name))
            for label, packs in pack_sizes.items()
            for name in VARIABLES
        ),
    )
    return occasions, table


def reference_sizes(lines: pl.DataFrame, tally: Tally) -> dict[str, float]:
    """Each brand's reference size or, if it has none with a price, its most-bought size."""
    ranked = (
        lines.group_by("brand", "size")
        .agg(pl.col("is_reference").first(), pl.len(), priced=pl.col("price").count() > 0)
        .with_columns(sized=pl.col("size") > 0)
        .sort("priced", "is_reference", "sized", "len", "size", descending=[True] * 4 + [False])
        .unique("brand", keep="first")
        .sort("brand")
    )
    rescaled = dict(ranked.filter(~pl.col("is_reference")).select("brand", "size").iter_rows())
    tally.counts["brands_without_reference_size"] = rescaled
    if rescaled:
        used = listing(f"{brand} ({size:g})" for brand, size in rescaled.items())
        tally.warnings.append(f"brands without the reference size use another, rescaled: {used}.")
    return dict(ranked.select("brand", "size").iter_rows())


def _use_bought_values(
    occasions: pl.DataFrame,
    brands: tuple[str, ...],
    whole: dict[str, np.ndarray],
    own: dict[str, np.ndarray],
    where: str,
) -> None:
    for name in (name for name in VARIABLES if f"bought_{name}" in occasions.columns):
        known = occasions.with_row_index("row").drop_nulls(f"bought_{name}")
        rows, values = known["row"].to_numpy(), known[f"bought_{name}"].to_numpy()
        if where in ("category", "both"):
            whole[name][rows] = values
        if where in ("brand", "both"):
            own[name][rows, known["choice"].cast(pl.Enum(brands)).to_physical().to_numpy()] = values


def _coupon_availability(
    occasions: pl.DataFrame, brands: tuple[str, ...], lines: pl.DataFrame
) -> np.ndarray:
    """Other households' mean coupon per reference pack: that week, else over the study, else 0."""
    if "coupon" not in lines.columns:
        return np.full((occasions.height, len(brands)), np.nan)
    week, shopper = pl.col("week").cast(pl.Int64), pl.col("shopper")
    lines = lines.select(
        shopper,
        week,
        brand=pl.col("brand").cast(pl.Enum(brands)).to_physical().cast(pl.Int64),
        value=pl.col("coupon").fill_null(0.0).abs() / pl.col("quantity"),
    )
    own = lines.filter(shopper.is_between(occasions["shopper"][0], occasions["shopper"][-1]))

    # A household's occasions of one week share their value.
    runs = occasions.select((shopper * 2**32 + week).rle_id()).to_series().to_numpy()
    distinct = occasions.select(shopper, week).filter(np.diff(runs, prepend=-1) > 0)

    def sums(rows: pl.DataFrame, key: pl.Expr) -> np.ndarray:
        """Return the values and the lines that share each run's key: [2, runs, brands]."""
        keys, own = (table.select(key).to_series().to_numpy() for table in (rows, distinct))
        cells = np.unique(keys)
        index = np.searchsorted(cells, keys) * len(brands) + rows["brand"].to_numpy()
        size = (len(cells) + 1) * len(brands)
        totals = np.stack([np.bincount(index, rows["value"], size), np.bincount(index, None, size)])
        found = np.where(np.isin(own, cells), np.searchsorted(cells, own), len(cells))
        return totals.reshape(2, -1, len(brands)).take(found, axis=1)

    weekly = sums(lines, week) - sums(own, shopper * 2**32 + week)
    overall = sums(lines, shopper * 0) - sums(own, shopper)
    total, count = np.where(weekly[1] > 0, weekly, overall)
    return (total / np.maximum(count, 1)).round(12).clip(min=0.0).take(runs, axis=0)


def fill_counts(brands: pl.DataFrame) -> pl.DataFrame:
    return (
        brands.select("brand", "price_source")
        .filter(brands["available"])
        .group_by("brand", "price_source")
        .len()
    )


def note_fills(counts: pl.DataFrame, fill: Fill, tally: Tally) -> None:
    """From the `fill_counts` of all the blocks."""
    found = dict(counts.group_by("price_source").agg(pl.col("len").sum()).iter_rows())
    tally.counts["prices_by_source"] = {s: found[s] for s in fill.sources if s in found}
    unpriced = counts.filter(pl.col("price_source").is_null())["brand"]
    tally.note(
        "prices_unknown",
        found.get(None, 0),
        "[price is|prices are] unknown, since no line reveals one for "
        f"{listing(unpriced.unique().sort())}.",
    )
    unknown = [name for name in FLAGS if name not in fill.variables]
    tally.counts["columns_unknown"] = unknown + ([] if "coupon" in fill.lines else ["coupon"])
