"""Which size makes a brand's price, where a vendor says that its reference pack changed size."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from scanpanel.ingest.tables import HAS_VERSIONS


def other_versions(lines: pl.DataFrame, reference: Mapping[str, float]) -> pl.DataFrame | None:
    """Return brand, size and the `first` and `last` week of sales, for the packs that changed size.

    These are a brand's reference size, which comes first, and the other sizes of the same UPCs.
    """
    if HAS_VERSIONS not in lines or not reference:
        return None
    week, upc = pl.col("week"), pl.col("product").str.extract(r"^([^-]*)")
    is_main = pl.col("size") == pl.col("brand").replace_strict(reference, return_dtype=pl.Float64)
    spans = (
        lines.filter(pl.col("size") > 0)
        .group_by("brand", "size", "product")
        .agg(first=week.min(), last=week.max(), is_priced=pl.col("price").count() > 0)
        .with_columns(is_main=is_main, upc=upc)
        .filter(
            pl.col("is_main") | (pl.col("is_priced") & pl.col("is_main").any().over("brand", "upc"))
        )
        .group_by("brand", "size", "is_main")
        .agg(pl.col("first").min(), pl.col("last").max())
        .filter(pl.len().over("brand") > 1)
    )
    return spans.sort("brand", ~pl.col("is_main"), "size").drop("is_main")


def size_on_sale(versions: pl.DataFrame | None, weeks: pl.Series) -> dict[str, np.ndarray]:
    """Return the size that stands for each brand of `other_versions` in each of the `weeks`.

    It is the reference size within its weeks of sales, and else the size whose weeks are nearest.
    """
    sizes: dict[str, np.ndarray] = {}
    if versions is None:
        return sizes
    now = weeks.cast(pl.Int64).to_numpy()[:, None]
    for (brand,), spans in versions.partition_by("brand", as_dict=True).items():
        first, last = (spans[name].cast(pl.Int64).to_numpy() for name in ("first", "last"))
        distance = np.maximum(first - now, now - last).clip(min=0)
        sizes[str(brand)] = spans["size"].to_numpy()[distance.argmin(axis=1)]
    return sizes
