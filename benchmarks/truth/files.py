"""The raw files and the study file of a simulated market."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import yaml
from numpy.typing import NDArray

from benchmarks.truth.shelves import Category
from benchmarks.truth.simulation import Simulation

FIRST_MONDAY = np.datetime64("2023-01-02")
MODEL = "model"


def write_study(
    simulation: Simulation,
    folder: Path,
    *,
    true_prices: bool = False,
    version: int = 2,
    keys: Mapping[str, Any] | None = None,
    weight: float | None = None,
) -> Path:
    """Write the tables as Parquet into `folder`, and return the study file that fits them.

    With `true_prices` the store file is complete. Otherwise it has only the store-weeks that the
    market's own file covers, and usually there is none. `keys` replace the study's sections.
    With `weight`, a households table gives each that `projection`.
    """
    market = simulation.market
    tables = {
        "products": pl.concat(_products(category) for category in market.categories),
        "trips": _trips(simulation),
        "purchases": _purchases(simulation),
    }
    if true_prices:
        tables["store_weeks"] = _store_file(shelf_table(simulation))
    elif simulation.covered.any():
        tables["store_weeks"] = _store_file(shelf_table(simulation, simulation.covered))
    if weight:
        households = tables["trips"].select("household").unique(maintain_order=True)
        tables["households"] = households.with_columns(projection=weight)

    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.write_parquet(folder / f"{name}.parquet")
    study = {
        "version": version,
        "data": {name: f"{name}.parquet" for name in tables},
        "categories": {c.name: {"reference_size": c.reference_size} for c in market.categories},
        "models": {MODEL: market.shoppers.model(market.categories)},
    }
    path = folder / "study.yaml"
    path.write_text(yaml.safe_dump(study | dict(keys or {}), sort_keys=False))
    return path


def shelf_table(simulation: Simulation, store_weeks: NDArray | None = None) -> pl.DataFrame:
    """Return the true shelves, of all the store-weeks or of those marked in [stores, weeks].

    The columns are store, week (its Monday), product, category, brand, size, reference (whether
    this size makes the brand's covariates), price (of one pack, null if it is absent), feature,
    display and available.
    """
    if store_weeks is None:
        store_weeks = np.ones_like(simulation.covered)
    tables = []
    for shelves in simulation.shelves:
        cells = np.nonzero(np.broadcast_to(store_weeks[..., None], shelves.price.shape))
        store, week, item = cells
        table = pl.DataFrame(
            {
                "store": _labels("S", store),
                "week": FIRST_MONDAY + 7 * week,
                **_products(shelves.category)[item].to_dict(),
                "reference": np.isin(item, shelves.category.reference_item),
                "price": np.where(shelves.available, shelves.price, np.nan)[cells],
                "feature": shelves.feature[cells].astype(np.int8),
                "display": shelves.display[cells].astype(np.int8),
                "available": shelves.available[cells].astype(np.int8),
            }
        )
        tables.append(table.with_columns(pl.col("price").fill_nan(None)))
    return pl.concat(tables)


def _store_file(shelves: pl.DataFrame) -> pl.DataFrame:
    """Keep the columns of a store file, which has `available` only if some brand is absent."""
    columns = ["store", "week", "product", "price", "feature", "display"]
    if shelves["available"].min() == 0:
        columns.append("available")
    return shelves.select(columns)


def _products(category: Category) -> pl.DataFrame:
    """Return a product for each of the category's items, in their order."""
    brands = [category.brands[j].name for j in category.item_brand]
    return pl.DataFrame({"brand": brands, "size": category.item_size}).select(
        product=pl.format("{}-{}-{}", pl.lit(category.name), "brand", "size"),
        category=pl.lit(category.name),
        brand="brand",
        size="size",
    )


def _trips(simulation: Simulation) -> pl.DataFrame:
    trips = simulation.trips
    columns = {
        "household": _labels("H", trips.household),
        "trip": _labels("T", np.arange(len(trips.day))),
        "date": FIRST_MONDAY + trips.day,
        "store": _labels("S", trips.store),
    }
    if simulation.market.chains:
        columns["chain"] = _labels("C", simulation.stores.chain[trips.store])
    if simulation.market.has_spend:
        spend = trips.other_spend
        for shelves, baskets in zip(simulation.shelves, simulation.baskets, strict=True):
            spend += baskets.units * shelves.price[trips.store, trips.week, baskets.item]
        columns["spend"] = spend.round(2)
    return pl.DataFrame(columns)


def _purchases(simulation: Simulation) -> pl.DataFrame:
    """Return the purchase lines, each with the price and flags of its own item."""
    trips = simulation.trips
    labels = _trips(simulation).select("household", "trip", "date", "store")
    tables = []
    for shelves, baskets in zip(simulation.shelves, simulation.baskets, strict=True):
        trip = np.flatnonzero(baskets.units)
        item, units = baskets.item[trip], baskets.units[trip]
        cells = (trips.store[trip], trips.week[trip], item)
        lines = labels[trip].with_columns(
            product=_products(shelves.category)["product"].gather(item),
            units=units,
            spend=units * shelves.price[cells],
            feature=shelves.feature[cells].astype(np.int8),
            display=shelves.display[cells].astype(np.int8),
        )
        tables.append(lines)
    recorded = pl.col("spend") * pl.Series(simulation.spend_factor)
    return pl.concat(tables).with_columns(spend=recorded.round(2))


def _labels(prefix: str, index: NDArray) -> pl.Series:
    """Return labels such as S0 and S1, whose numbers are the indices into the arrays."""
    return prefix + pl.Series(index).cast(pl.String)
