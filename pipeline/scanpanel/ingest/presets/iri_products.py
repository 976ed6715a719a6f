"""IRI's product sheets, which come in four editions, each for its own weeks."""

import re
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from scanpanel.ingest.checks.keys import from_latest_file, one_row_each
from scanpanel.ingest.presets.editions import renamed_like
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally

EDITIONS = ("2001-2006", "2007", "2008-2011", "2012")
"""Elsewhere an edition is its position here."""

FIRST_WEEKS = (1427, 1479, 1687)
"""The first week of each edition but the first."""

PRIVATE_LABEL = 88
"""The SY of the codes that the vendor makes up for private labels, anew in each edition."""

EDITION = "__edition__"
EDITION_OF_WEEK = pl.sum_horizontal(pl.col("week") >= week for week in FIRST_WEEKS).cast(pl.Int32)


def edition_of(path: Path) -> int | None:
    """Return a sheet's edition, from its folder or its name, or None if neither shows one."""
    if folder := re.fullmatch(r"(?i)parsed.stub.files.?(2007|2008-2011|2012)?", path.parent.name):
        return EDITIONS.index(folder[1] or EDITIONS[0])
    return {"prod11_": 2, "prod12_": 3}.get(path.name[:7].lower())


def nearest(edition: int, present: Sequence[int]) -> int:
    """Return the edition itself if it is present, and else the nearest, with ties going forward."""
    return min(present, key=lambda other: (abs(other - edition), -other))


def with_one_vocabulary(rows: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """Return several editions' rows, with brands and categories called as the latest calls them."""
    later, *earlier = reversed(rows.sort(EDITION, maintain_order=True).partition_by(EDITION))
    for edition in earlier:
        reference = later.with_columns(
            product=pl.when(pl.col("sy") != PRIVATE_LABEL).then("product")
        )
        for column in ("l1", "l2", "l5"):
            edition = renamed_like(edition, reference, "product", column, tally)
        later = pl.concat([edition, later])
    return later


def labelled(rows: pl.DataFrame, files: TableFiles, tally: Tally) -> pl.DataFrame:
    """Return a row for each `code` and edition, with the `product` that the code then stands for.

    The product is the code itself where its category, brand and size are those of its latest
    edition. Otherwise it also has an edition's years, as in `8849999800007-2007`.
    """
    keyed = rows.with_columns(
        code="product", product=with_years(pl.col("product"), pl.col(EDITION))
    )
    keyed = from_latest_file(keyed, ["product"], files, tally)
    described = [name for name in ("category", "brand", "size") if name in rows]
    keyed = one_row_each(keyed, "product", described, files, tally)
    apart = pl.when(pl.col("sy") == PRIVATE_LABEL).then(EDITION).alias("apart")
    last_alike = pl.col(EDITION).max().over("code", *described, apart)
    is_latest = last_alike == pl.col(EDITION).max().over("code")
    product = pl.when(is_latest).then("code").otherwise(with_years(pl.col("code"), last_alike))
    keyed = keyed.with_columns(product=product)
    tally.note(
        "products_of_earlier_editions",
        keyed.filter(pl.col("product") != pl.col("code"))["product"].n_unique(),
        "[product of an earlier edition is|products of earlier editions are] kept apart from the "
        "later ones with the same code, as private labels or for another brand, category or size.",
        is_routine=True,
    )
    return keyed


def with_years(code: pl.Expr, edition: pl.Expr) -> pl.Expr:
    return code + "-" + edition.replace_strict(dict(enumerate(EDITIONS)), return_dtype=pl.String)
