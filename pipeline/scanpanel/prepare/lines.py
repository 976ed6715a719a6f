"""A category's purchase lines: brands chosen, sizes in reference packs, and prices capped."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from scanpanel.config.prepare import Category, TopBrands
from scanpanel.errors import ConfigError, DataError, counted, listing, suggest
from scanpanel.ingest.cells.sizes import parse_sizes
from scanpanel.ingest.tables import Tally
from scanpanel.limits import MAX_BRANDS

FLAGS = ("feature", "display")
OTHER = "other"
UNKNOWN = "unknown"
# Below this share of lines with a usable size, a pack is a pack.
LEAST_SIZED_SHARE = 0.5
MOST_ROUTINE_UNSIZED = MOST_ROUTINE_CAPPED = 0.05
# A price that is at the cap may come out of a division just above it.
ROUNDING = 1 + 1e-12


@dataclass(frozen=True)
class CategoryLines:
    """A category's purchase lines and brands, before any household is left out."""

    lines: pl.DataFrame
    """The market's lines with brand, item, `packs` (reference packs in a unit), quantity, price
    (of a reference pack) and `is_reference`."""

    brands: tuple[str, ...]
    products: pl.DataFrame
    """The product and brand of all the products of those brands, whether or not they were bought.
    """

    other_buyers: pl.Series
    """The households that `other_brands: drop_households` removes."""


def category_lines(
    name: str,
    category: Category,
    products: pl.DataFrame,
    purchases: pl.DataFrame,
    by_product: bool,
    tally: Tally,
) -> CategoryLines:
    """Return the lines of the category's products, with their brands, items, packs and prices.

    With `by_product`, each product is an item; otherwise a brand's products of one size are.
    """
    described = products.select("product", "brand", "size", "size_unit", "size_factor")
    lines = purchases.join(described, on="product", maintain_order="left")
    if lines.is_empty():
        raise DataError(
            f"categories.{name}: none of its {counted(products.height, 'product[|s]')} was "
            "bought. Check `where` and `sample.stores`."
        )
    tally.note("lines", lines.height)
    tally.note(
        "lines_without_brand",
        lines["brand"].null_count(),
        "[line is of a product|lines are of products] with no brand, and [counts|count] as the "
        f"brand '{UNKNOWN}'.",
        is_routine=True,
    )
    tally.warn_if_many("lines_without_brand", lines.height)
    lines = lines.with_columns(pl.col("brand").fill_null(UNKNOWN))
    kept = _chosen_brands(name, category, lines)
    others = lines.filter(~pl.col("brand").is_in(kept))
    tally.note("lines_of_other_brands", others.height)
    tally.counts["other_brands"] = category.other_brands
    if category.other_brands == "pool" and OTHER in kept and others.height:
        tally.warnings.append(f"the pooled brands are merged with the data's own '{OTHER}'.")
    dropped = others if category.other_brands == "drop_households" else others.clear()
    lines = _of_brands(lines, kept, category)
    lines = _with_packs(name, category, lines, tally).with_columns(
        item=pl.struct("brand", "product" if by_product else "size").rank("dense").cast(pl.Int64)
        - 1
    )
    tally.note("lines_without_price", lines["spend"].null_count())
    listed = _of_brands(
        products.select("product", pl.col("brand").fill_null(UNKNOWN)), kept, category
    )
    brands = tuple(sorted(lines["brand"].unique()))
    return CategoryLines(priced(lines), brands, listed, dropped["household"].unique())


def priced(lines: pl.DataFrame) -> pl.DataFrame:
    """Return the lines with their quantity and price in reference packs."""
    units, packs = pl.col("units"), pl.col("packs")
    return lines.with_columns(quantity=units * packs, price=pl.col("spend") / units / packs)


def with_max_price(name: str, cap: float | None, lines: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """Return the lines with prices above `cap` replaced, and the rest copied to `price_paid`."""
    tally.note("prices_capped", 0)
    if cap is None:
        return lines.with_columns(price_paid="price")
    lines = lines.with_columns(price_paid=pl.when(pl.col("price") <= cap * ROUNDING).then("price"))
    _refuse_low_cap(name, lines["price"], cap)
    return capped(lines, cap, [pl.col("item"), pl.col("brand"), pl.lit(0)], "prices", tally)


def _chosen_brands(name: str, category: Category, lines: pl.DataFrame) -> list[str]:
    counts = lines.group_by("brand").len().sort("len", "brand", descending=[True, False])
    ranked = counts["brand"].to_list()
    if isinstance(category.brands, TopBrands):
        kept = ranked[: category.brands.top]
    else:
        kept = category.brands or ranked
    for brand in kept:
        if brand not in ranked:
            raise DataError(
                f"categories.{name}.brands: no purchase is of a brand spelled '{brand}'. "
                f"{suggest(brand, ranked)}"
            )
    if len(kept) > MAX_BRANDS:
        raise ConfigError(
            f"categories.{name}: its {len(kept):,} brands are above the limit of {MAX_BRANDS}. "
            "Keep the largest, with `brands: {top: 10}`."
        )
    return kept


def _of_brands(rows: pl.DataFrame, kept: list[str], category: Category) -> pl.DataFrame:
    """Return the rows, with those of brands that are not `kept` pooled or left out."""
    is_kept = pl.col("brand").is_in(kept)
    if category.other_brands == "pool":
        return rows.with_columns(brand=pl.when(is_kept).then("brand").otherwise(pl.lit(OTHER)))
    return rows.filter(is_kept)


def _most_bought(lines: pl.DataFrame, column: str) -> object:
    """Return the value of the column that most lines have, or the least such value on a tie."""
    counts = lines.drop_nulls(column).group_by(column).len()
    return counts.sort("len", column, descending=[True, False])[column].first()


def _with_packs(name: str, category: Category, lines: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """Add `packs`, the reference packs in one unit of the product, and `is_reference`."""
    unit = _most_bought(lines, "size_unit")
    comparable = pl.col("size_unit").is_null() | pl.col("size_unit").eq_missing(unit)
    lines = lines.with_columns(size=pl.when(comparable).then("size"))
    unsized = lines["size"].null_count()
    if lines.height - unsized < LEAST_SIZED_SHARE * lines.height:
        tally.counts |= {"reference_size": None, "sizes_usable": False}
        tally.note(
            "lines_without_size",
            unsized,
            f"of {counted(lines.height, 'line[|s]')} [has|have] no usable size, so a pack is a "
            "pack: quantities and prices are per pack, whatever its size.",
        )
        return lines.with_columns(size=1.0, packs=1.0, is_reference=True)
    reference = _reference_size(name, category.reference_size, lines, unit, tally)
    tally.counts |= {"reference_size": reference, "size_unit": unit, "sizes_usable": True}
    tally.note(
        "lines_without_size",
        unsized,
        "[line has|lines have] no usable size, and [counts|count] as reference packs.",
        is_routine=True,
    )
    tally.warn_if_many("lines_without_size", lines.height, MOST_ROUTINE_UNSIZED)
    return lines.with_columns(
        size=pl.col("size").fill_null(0.0),
        packs=(pl.col("size") / reference).fill_null(1.0),
        is_reference=(pl.col("size") == reference).fill_null(False),
    )


def _reference_size(
    name: str, given: float | str | None, lines: pl.DataFrame, unit: object, tally: Tally
) -> float:
    """Return the reference size in ounces or as a count: the `given` one, else the most bought.

    A bare number that is no product's size is taken to be in the unit that most packs are marked
    in.
    """
    if given is None:
        return float(str(_most_bought(lines, "size")))
    sizes = lines["size"].drop_nulls().unique().sort().to_list()
    if isinstance(given, str):
        size, written_unit, _ = parse_sizes(pl.Series([given])).row(0)
        if size is None or written_unit not in (unit, None):
            raise ConfigError(
                f"categories.{name}.reference_size: '{given}' is not a size like the category's, "
                f"which are {listing(f'{s:g}' for s in sizes)} {unit or ''}. Give one of those."
            )
    else:
        marked = round(given * float(str(_most_bought(lines, "size_factor"))), 6)
        size = given if given in sizes else marked
    if size not in sizes:
        tally.warnings.append(f"no product has the reference size, {size:g} {unit or 'units'}.")
    return size


def _refuse_low_cap(name: str, prices: pl.Series, cap: float) -> None:
    if prices.count() and (prices > cap * ROUNDING).all():
        raise DataError(
            f"categories.{name}.max_price: every price is above {cap:g}; the median for a "
            f"reference pack is {prices.median()!s}. Raise it."
        )


def capped(
    rows: pl.DataFrame, cap: float, groups: Sequence[pl.Expr], what: str, tally: Tally
) -> pl.DataFrame:
    """Return the rows with each price above the cap replaced by the mean of those below it.

    The mean is that of the first of `groups` that has any. `what` names the prices in the note.
    """
    price, too_high = pl.col("price"), pl.col("price") > cap * ROUNDING
    key = f"{what.replace(' ', '_')}_capped"
    tally.note(
        key,
        rows.select(too_high.sum()).item(),
        f"{what.removesuffix('s')}[|s] above {cap:g} [is|are] replaced by [its|their] item's mean.",
        is_routine=True,
    )
    tally.warn_if_many(key, rows.height, MOST_ROUTINE_CAPPED)
    usual = pl.coalesce(price.filter(~too_high).mean().over(group) for group in groups)
    return rows.with_columns(price=pl.when(too_high).then(usual.round(12)).otherwise(price))


def pack_sizes(name: str, category: Category, lines: pl.DataFrame) -> dict[str, float]:
    """Return the category's `pack_sizes` by label, each in reference packs."""
    sold = dict(lines.filter(pl.col("size") > 0).select("size", "packs").unique().iter_rows())
    if unsold := [size for size in category.pack_sizes if size not in sold]:
        raise ConfigError(
            f"categories.{name}.pack_sizes: nobody bought the size {unsold[0]:g}. Choose from: "
            f"{listing(f'{size:g}' for size in sorted(sold))}."
        )
    return {f"{size:g}": sold[size] for size in sorted(category.pack_sizes)}
