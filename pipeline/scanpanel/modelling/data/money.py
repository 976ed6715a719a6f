"""Prices as money, where the panel's `price` is a certainty equivalent that belongs in utilities.

Only a panel with `expected_price` tells the two apart. In any other, `price` is both.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from scanpanel.prepare.panel import Panel

WHY_NOT_A_TERM = {
    "price_paid": "is known only for the brand that was bought, so it gives the outcome away",
    "price_sd": "describes the price fill, which shoppers don't see",
    "expected_price": "is kept for spend and profit",
}
"""The columns of a raw panel's brands that can't explain a choice."""

# Their names among a model's columns, where a household's own column may have the plain name.
EXPECTED_PRICE = "brands.expected_price"
PRICE_PAID = "brands.price_paid"
MONEY_COLUMNS = (EXPECTED_PRICE, PRICE_PAID)


def expected_price(columns: Mapping[str, Any]) -> Any:
    """The money that a buyer would pay for a reference pack of each brand, [..., brands]."""
    return columns.get(EXPECTED_PRICE, columns["price"])


def price_paid(columns: Mapping[str, Any]) -> Any:
    """The `expected_price` of each brand, except that one bought at a known price has that."""
    return columns.get(PRICE_PAID, columns["price"])


def has_expected_price(panel: Panel) -> bool:
    """Whether the panel keeps money apart from `price`. A user's own column doesn't count."""
    return panel.rules.from_raw and panel.table_with("expected_price") == "brands"


def read_money(panel: Panel, name: str) -> np.ndarray:
    """One of the `MONEY_COLUMNS`, [occasions, brands], with no missing values.

    An unknown paid price is the expected one, and an unknown expected price is `price`. Where that
    is unknown too, a model that needs it refuses the occasion, so any number will do.
    """
    sources = [name.removeprefix("brands."), "expected_price", "price"]
    table = panel.columns("brands", *dict.fromkeys(sources)).cast(pl.Float64).fill_nan(None)
    values = table.select(pl.coalesce(*table.columns, 1.0)).to_series().to_numpy()
    return values.reshape(-1, len(panel.brand_names))
