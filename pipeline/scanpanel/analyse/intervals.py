"""The columns of a value and its 95% interval."""

import numpy as np
import polars as pl

from scanpanel.estimate.result import Z_95

# Anything smaller is what is left of sums that cancel.
ROUNDING = 1e-10


def with_interval(name: str, values: np.ndarray, errors: np.ndarray | None) -> dict[str, pl.Series]:
    """The columns `name`, `lower` and `upper`: the values, flattened, ± 1.96 standard errors.

    Whatever is not finite is left empty, as are both ends if there are no `errors`.
    """
    with np.errstate(invalid="ignore"):
        half_width = np.nan if errors is None else Z_95 * errors
        columns = {name: values, "lower": values - half_width, "upper": values + half_width}
    return {key: _column(key, column) for key, column in columns.items()}


def _column(name: str, values: np.ndarray) -> pl.Series:
    rounded = np.where(abs(values) > ROUNDING, values, 0.0)
    return pl.Series(name, np.where(np.isfinite(values), rounded, np.nan).ravel(), nan_to_null=True)
