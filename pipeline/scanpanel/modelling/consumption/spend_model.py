"""A purchase model whose quantity comes from a regression of spend: its data and its starts."""

from __future__ import annotations

from typing import Any

import numpy as np

from scanpanel.config.models.consumption import ChintaguntaSpec
from scanpanel.modelling.assumptions import Assumption
from scanpanel.modelling.coefficients import Coefficient, Start
from scanpanel.modelling.consumption.purchase_model import PurchaseModel
from scanpanel.modelling.data.money import MONEY_COLUMNS, price_paid
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.terms import Factor

INTERCEPT = Coefficient("spend.intercept")
TRIP_SPEND = Coefficient("spend.trip_spend")
INVERSE_VALUE = Coefficient("spend.inverse_value")
SCALE = Coefficient("spend.scale", lower=1e-6, start=1.0, scale=0.5, null=None, fixed=1.0)

EXTREME_VALUE_SD = np.pi / np.sqrt(6)


class SpendModel(PurchaseModel[ChintaguntaSpec]):
    """A purchase model that explains the money spent on the category, and not a count of packs."""

    outcome = "incidence, brand and the density of spend"
    has_density = True

    def needs(self) -> dict[str, list[Factor]]:
        of_spend = map(Factor, ("trip_spend", *MONEY_COLUMNS))
        return {self.category: [*super().needs()[self.category], *of_spend]}

    def observed_spend(self, data: Observations) -> np.ndarray:
        """The price paid times the quantity, [rows]."""
        columns = data.columns[self.category]
        return price_paid(columns)[np.arange(len(data)), columns["choice"]] * columns["quantity"]

    def starts_from_data(self, data: Observations) -> dict[str, Start]:
        columns, scored = data.columns[self.category], data.scored > 0
        bought = scored & (columns["choice"] != NO_PURCHASE)
        spend = np.append(self.observed_spend(data)[bought], 1.0)  # It is then never empty.
        purchase_rate = max(bought.sum(), 1) / scored.sum()
        return super().starts_from_data(data) | {
            # From above the smallest spends, the density's left tail would overflow.
            INTERCEPT.name: Start(np.quantile(spend, 0.1), 1.0),
            TRIP_SPEND.name: Start(0.0, 1 / (columns["trip_spend"][scored].std() or 1.0)),
            INVERSE_VALUE.name: Start(0.0, purchase_rate),
            SCALE.name: Start(max(spend.std(), 0.1), SCALE.scale),
        }

    def assumptions(self) -> list[Assumption]:
        text = (
            "spend hardly follows the brand's own price, so a cut buys more packs by construction. "
            "To estimate the response of quantity, use `type: van_oest`."
        )
        return [*super().assumptions(), Assumption("price", text)]

    def remarks(self, data: Observations) -> tuple[dict[str, Any], list[str]]:
        bought = data.columns[self.category]["choice"] != NO_PURCHASE
        spread = self.observed_spend(data)[bought & data.in_sample("estimation")].std()
        is_chosen = SCALE.name in [*self.spec.fixed, *self.spec.start, *self.spec.bounds]
        if is_chosen or 0.5 < spread / EXTREME_VALUE_SD < 2:
            return {}, []
        return {}, [
            f"spend.scale is fixed at 1, as in the paper, but spend has a standard deviation of "
            f"{spread:.3g}, so the expected quantities and the standard errors mislead. Free it "
            "with `bounds: {spend.scale: [0, null]}`."
        ]
