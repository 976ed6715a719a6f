"""Design matrices of many occasions in NumPy, and the sizes of their terms."""

import numpy as np

from scanpanel.modelling.brands.loyalty import CARRYOVER, LoyaltyRule
from scanpanel.modelling.brands.loyalty_paths import LoyaltyPaths
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.terms import LOYALTY_COLUMNS, Terms

ROWS_FOR_SCALE = 5_000


def spread_rows(data: Observations, count: int = ROWS_FOR_SCALE) -> np.ndarray:
    """At most `count` scored rows, spread evenly over the sample."""
    rows = np.flatnonzero(data.scored)
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def columns_at(data: Observations, terms: Terms, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that the terms read, on these rows, flattened. Loyalty is 1."""
    columns = data.columns[terms.category]
    names = {"choice"} | {factor.column for term in terms for factor in term.factors}
    found = {name: columns[name][rows.ravel()] for name in names if name in columns}
    return found | dict.fromkeys(LOYALTY_COLUMNS, np.ones(1))


def design_matrix(
    data: Observations,
    terms: Terms,
    rows: np.ndarray,
    loyalty: LoyaltyRule | None = None,
    carryover: float = CARRYOVER.start,
) -> np.ndarray:
    """The terms' values on these rows: [rows, terms], or [rows, brands, terms] for a utility."""
    columns = columns_at(data, terms, rows)
    if loyalty:
        paths = LoyaltyPaths(loyalty, data, terms.category, rows)(carryover, LOYALTY_COLUMNS)
        columns |= {name: path[0] for name, path in paths.items()}
    return terms.matrix(columns)
