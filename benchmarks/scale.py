"""Preparing a simulated panel of 60,000 households and 50 million lines, and a tenth of it."""

import argparse
import json
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import yaml

from benchmarks.measure import SCANPANEL, measure, print_table

HOUSEHOLDS, LINES, STORES, PRODUCTS = 60_000, 50_000_000, 2_000, 100_000
LINES_IN_A_TRIP = 10
CATEGORIES = {"ketchup": 0.004, "peanut_butter": 0.006, "yogurt": 0.02}
"""Each one's share of all lines."""

BRANDS, SIZES, FLAVOURS = 8, (12, 18, 24, 40), 3
YEAR = np.datetime64("2024-01-01")


def products() -> pl.DataFrame:
    """With `share`, of all lines. The first are in the study's categories."""
    own = pl.DataFrame(
        [
            (category, f"brand {brand}", size, 1 / (brand + 1))
            for category in CATEGORIES
            for brand in range(BRANDS)
            for size in SIZES
            for _ in range(FLAVOURS)
        ],
        ["category", "brand", "size", "share"],
        orient="row",
    )
    rank, share = pl.int_range(PRODUCTS - own.height), pl.col("share")
    others = pl.select(
        category=pl.format("aisle {}", rank % 300),
        brand=pl.format("maker {}", rank % 5_000),
        size=rank % 40 + 1,
        share=1 / (rank + 100),
    )
    whole = pl.col("category").replace_strict(CATEGORIES)
    return pl.concat(
        [
            own.with_columns(share / share.sum().over("category") * whole),
            others.with_columns(share / share.sum() * (1 - sum(CATEGORIES.values()))),
        ]
    ).with_columns(product=pl.int_range(pl.len()).cast(pl.String).str.zfill(13))


def simulate(folder: Path, scale: float) -> None:
    """Twelve monthly CSV files, in which a household shops at three stores."""
    random, shelf = np.random.default_rng(0), products()
    shelf.drop("share").write_csv(folder / "products.csv")
    households, trips = round(HOUSEHOLDS * scale), round(LINES * scale / LINES_IN_A_TRIP / 12)
    stores = random.integers(max(round(STORES * scale), 1), size=(households, 3))
    item = np.arange(PRODUCTS) // FLAVOURS
    usual = shelf["size"].to_numpy() / 10 * random.uniform(0.8, 1.2, PRODUCTS)[item]
    on_sale = random.random((53, PRODUCTS))[:, item] < 0.15
    for month in range(12):
        trip = np.sort(random.integers(trips, size=trips * LINES_IN_A_TRIP))
        household = random.integers(households, size=trips)
        store = stores[household, random.integers(3, size=trips)][trip]
        day = np.sort(random.integers(366 * month // 12, 366 * (month + 1) // 12, trips))[trip]
        product = random.choice(PRODUCTS, len(trip), p=shelf["share"])
        units, sale = random.geometric(0.75, len(trip)), on_sale[day // 7, product]
        price = (usual[product] * (1 - 0.25 * sale) * (1 + store % 5 / 50)).round(2)
        lines = {
            "household": household[trip] + 2_000_000,
            "trip": trip + month * trips + 1_000_000_000,
            "date": YEAR + day,
            "store": store,
            "product": shelf["product"].gather(product),
            "units": units,
            "spend": units * price,
            "coupon": 0.5 * (random.random(len(trip)) < 0.02),
            "feature": sale.astype(int),
            "display": (sale & (store % 2 == 0)).astype(int),
        }
        pl.DataFrame(lines).write_csv(folder / f"purchases_{month + 1:02}.csv", float_precision=2)
    study = {
        "version": 2,
        "data": {"purchases": "purchases_*.csv", "products": "products.csv"},
        "categories": {name: {"brands": {"top": 4}, "reference_size": 24} for name in CATEGORIES},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study))


def prepared(scale: float) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # A child's peak memory starts from its parent's, so this process must stay small.
        simulation = multiprocessing.get_context("spawn").Process(
            target=simulate, args=(folder, scale)
        )
        simulation.start()
        simulation.join()
        size = sum(path.stat().st_size for path in folder.glob("*.csv"))
        run = measure([SCANPANEL, "covariates", folder / "study.yaml", "--quiet"])
        summary = json.loads(next(folder.glob("*/panels/yogurt/summary.json")).read_text())
    lines = summary["data"]["lines_read"]
    return {
        "households": f"{summary['households']:,}",
        "lines": f"{lines:,}",
        "CSV GB": size / 1e9,
        "occasions": f"{summary['occasions']:,}",
        "seconds": run.seconds,
        "CPU seconds": run.cpu_seconds,
        "CPU seconds per million lines": run.cpu_seconds / lines * 1e6,
        "peak GB": run.peak_gb,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scales", nargs="*", type=float, default=[0.1, 1], help="of the full size")
    rows = [prepared(scale) for scale in parser.parse_args().scales]
    print_table("Three categories, with every trip an occasion (allowed: 4 GB)", rows)


if __name__ == "__main__":
    main()
