"""The households' weights, from the column of `households` that `sample.weights` names."""

import polars as pl

from scanpanel.errors import ConfigError, DataError, counted, suggest
from scanpanel.ingest.tables import Tally


def household_weight(
    named: str | None, households: pl.DataFrame | None, kept: pl.Series, tally: Tally
) -> pl.Expr:
    """Return an expression for the weight of a row's `household`.

    The `kept` households' weights average 1, so that the scale of the user's changes nothing.
    """
    if named is None:
        return pl.lit(1.0)
    if households is None:
        raise ConfigError(
            f"sample.weights: '{named}' must be a column of households. Add `data.households`."
        )
    alike = [name for name in households.columns if name.casefold() == named.casefold()]
    column = alike[0] if len(alike) == 1 else named
    if column not in (known := [name for name in households.columns if name != "household"]):
        raise ConfigError(
            f"sample.weights: households have no column '{named}'. {suggest(named, known)}"
        )
    given = households.select("household", cell=households[column])
    rows = kept.to_frame().join(given, on="household", how="left", maintain_order="left")
    cells = rows["cell"] if rows["cell"].dtype.is_numeric() else rows["cell"].cast(pl.String)
    weights = cells.cast(pl.Float64, strict=False)
    leave_out = f"leave such households out with `sample.with_columns: [{column}]`"
    is_usable = (weights.is_finite() & (weights >= 0)).fill_null(False)
    if (faulty := rows.filter(~is_usable)).height:
        household, cell = faulty.row(0)
        fault = f"has no '{column}'. Give it one, or {leave_out}"
        if cell is not None:
            fault = (
                f"has the {column} '{cell}', which is not a number of at least 0. Correct it, or "
                f"empty it and {leave_out}"
            )
        others = counted(faulty.height - 1, "more household[ has|s have] no usable weight.")
        more = f" {others}" if faulty.height > 1 else ""
        raise DataError(f"sample.weights: household {household} {fault}.{more}")
    if not (mean := float(weights.to_numpy().mean())):
        raise DataError(f"sample.weights: every household's '{column}' is 0. Correct the column.")
    tally.counts["weights"] = {"column": column, "mean": mean}
    tally.note(
        "households_without_weight",
        (weights == 0).sum(),
        "[household weighs|households weigh] 0, and [has|have] no part in any fit or answer.",
        is_routine=True,
    )
    # Rounding removes the last trace of the scale.
    return pl.col("household").replace_strict(kept, (weights / mean).round_sig_figs(12))
