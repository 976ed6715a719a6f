"""Remake data_samples/ from the full Complete Journey files."""

from pathlib import Path

import polars as pl

from benchmarks.measure import complete_journey_folder

TYPES = ["CATSUP", "PEANUT BUTTER", "YOGURT NOT MULTI-PACKS"]
CATEGORIES = [
    *("BACON", "EGGS", "BUTTER", "COFFEE", "CRACKERS/MISC BKD FD", "LAUNDRY DETERGENTS"),
    *("HOT DOGS", "ICE CREAM/MILK/SHERBTS", "SUGARS/SWEETNERS", "BATH TISSUES", "PAPER TOWELS"),
    "SOFT DRINKS",
]
REST = 0
"""The product that stands for the rest of a basket."""


def main() -> None:
    full, sample = complete_journey_folder(), Path(__file__).parent.parent / "data_samples"
    lines = pl.read_parquet(full / "transactions.parquet")
    products = pl.read_parquet(full / "products.parquet").filter(
        pl.col("product_type").is_in(TYPES) | pl.col("product_category").is_in(CATEGORIES),
        pl.col("product_id").is_in(lines["product_id"].implode()),
    )
    is_kept = pl.col("product_id").is_in(products["product_id"].implode())
    rest = (
        lines.filter(~is_kept)
        .group_by("household_id", "store_id", "basket_id", "week")
        .agg(
            (pl.col("sales_value") + pl.col("coupon_match_disc").abs()).sum().round(2),
            pl.col("transaction_timestamp").min(),
        )
        .with_columns(product_id=REST, quantity=1)
    )
    rest_row = pl.DataFrame({"product_id": REST, "product_category": "REST OF BASKET"})
    tables = {
        "transactions": pl.concat([lines.filter(is_kept), rest], how="diagonal_relaxed")
        .fill_null(0)
        .sort("basket_id", "product_id"),
        "products": pl.concat([rest_row, products], how="diagonal_relaxed"),
        "promotions": pl.scan_parquet(full / "promotions.parquet")
        .filter(is_kept)
        .sort("product_id", "week", "store_id", "display_location", "mailer_location")
        .collect(),
        "demographics": pl.read_parquet(full / "demographics.parquet"),
    }
    for name, table in tables.items():
        table.write_parquet(sample / f"{name}.parquet", compression_level=15, row_group_size=10**6)


if __name__ == "__main__":
    main()
