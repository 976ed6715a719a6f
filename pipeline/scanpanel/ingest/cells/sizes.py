"""Package sizes from text such as `18 OZ`, `2/40 OZ`, `4 LB`, `1 DZ` or `(600) 4 LB`."""

import polars as pl

# Labels write OZ for weight and for volume alike, so a fluid ounce counts as an ounce.
_OUNCES = {
    **dict.fromkeys(("OZ", "OUNCE", "FLOZ", "FZ", "Z"), 1.0),
    **dict.fromkeys(("LB", "POUND", "PT", "PINT"), 16.0),
    **dict.fromkeys(("QT", "QUART"), 32.0),
    **dict.fromkeys(("GA", "GAL", "GALLON"), 128.0),
    **dict.fromkeys(("G", "GR", "GM", "GRAM"), 1 / 28.349523125),
    "KG": 1000 / 28.349523125,
    "ML": 1 / 29.5735295625,
    "CL": 10 / 29.5735295625,
    **dict.fromkeys(("L", "LT", "LTR", "LITER", "LITRE"), 1000 / 29.5735295625),
}
_COUNTS = {
    **dict.fromkeys(("CT", "COUNT", "PK", "PACK", "EA", "EACH", "ROLL"), 1.0),
    **dict.fromkeys(("DZ", "DOZ", "DOZEN"), 12.0),
}
_NUMBER = r"\d+\.?\d*|\.\d+"
_SIZE = (
    rf"^(?:(?<whole>\d+)[ -])??(?:(?<times>\d+)\s*(?<sign>/|X|-|PK/?|PACK)\s*)?(?<amount>{_NUMBER})"
    rf"\s*(?<unit>[A-Z]*?)S?\.?(?:\s+(?<ounces>{_NUMBER})\s*OZ)?$"
)


def parse_sizes(text: pl.Series) -> pl.DataFrame:
    """Return a row of `size`, `size_unit` and `size_factor` for each text, or nulls if it is no
    size.

    `size` is in ounces or a count, and `size_unit` is oz, ct, or null for a bare number.
    `size_factor` is the size of one unit as it was written: 16 for `4 LB`.
    """
    text = text.cast(pl.String)
    distinct = text.unique()  # Products are many, and their sizes few.
    parsed = _parse_distinct_sizes(distinct).with_columns(written=distinct)
    return (
        text.to_frame("written")
        .join(parsed, "written", "left", maintain_order="left")
        .drop("written")
    )


def _parse_distinct_sizes(text: pl.Series) -> pl.DataFrame:
    text = text.str.normalize("NFKC")
    plain_numbers = text.cast(pl.Float64, strict=False).cast(pl.String)
    cleaned = (
        plain_numbers.fill_null(text)
        .str.to_uppercase()
        .str.replace(r"\(\s*\d+\s*(PK|PACK)\s*\)", "?")  # The size may be of one or of all.
        .str.replace_all(r"\([^)]*\)", "")
        .str.replace(r"FL\.?\s*OZ", "FLOZ")
        .str.replace(r"(\d),(\d{1,2})(\D|$)", "${1}.${2}${3}")
        .str.strip_chars()
        .str.replace(r"^[A-Z]\s+(\d)", "${1}")
        .str.replace(r"^(DZ|DOZ|DOZEN|GAL|GALLON|QT|QUART|PINT|LB)$", "1 ${1}")
    )
    whole, times, amount, ounces = (
        pl.col(name).cast(pl.Float64, strict=False)
        for name in ("whole", "times", "amount", "ounces")
    )
    unit = pl.col("unit")
    factor = unit.replace_strict(_OUNCES | _COUNTS | {"": 1.0}, default=None)
    # `1/2 GAL` and `3/4 LB` are fractions; `2/40 OZ`, `6/8 OZ` and `1/12 OZ` count packs.
    is_fraction = (
        (pl.col("sign") == "/")
        & (times < amount)
        & (
            whole.is_not_null()
            | ((times == 1) & amount.is_in([2.0, 3.0, 4.0]))
            | ((times == amount - 1) & (amount <= 4) & unit.is_in(list(_OUNCES)))
        )
    )
    # `48-54 CT` and `18-22 LB` are ranges; `12-16 OZ` is twelve cans.
    is_range = (
        (pl.col("sign") == "-")
        & (amount / times).is_between(1, 1.5, closed="right")
        & unit.is_in(["CT", "COUNT", "LB", "POUND"])
    )
    written = (
        pl.when(is_fraction)
        .then(whole.fill_null(0) + times / amount)
        .when(whole.is_null() | times.is_null())
        .then(pl.coalesce(times, whole, 1.0) * amount)
    )
    size = written * factor + ounces.fill_null(0)
    readable = (size > 0) & ~is_range.fill_null(False) & (ounces.is_null() | (factor == 16))
    dimension = dict.fromkeys(_OUNCES, "oz") | dict.fromkeys(_COUNTS, "ct")
    return (
        cleaned.str.extract_groups(_SIZE)
        .struct.unnest()
        .select(
            size=pl.when(readable).then(size.round(6)),
            size_unit=pl.when(readable).then(unit.replace_strict(dimension, default=None)),
            size_factor=pl.when(readable).then(factor),
        )
    )
