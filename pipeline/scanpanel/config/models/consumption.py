"""The keys of van Oest's consumption model and its benchmark."""

from typing import Literal

from pydantic import Field

from scanpanel.config.models.base import BrandChoiceSpec
from scanpanel.limits import MAX_QUANTITY


class QuantitySpec(BrandChoiceSpec):
    utility: list[str] = Field(
        min_length=1, description="The terms of each brand's quality. −ln(price) is built in."
    )


class VanOestSpec(QuantitySpec):
    """Van Oest, Paap and Franses's model of incidence, brand and quantity, with a stock at home."""

    type: Literal["van_oest"] = Field(description="The model family.")
    quantity_rule: Literal["paper", "exact"] = Field(
        default="paper",
        description="`paper` is their equation 28. `exact` allows for the chosen brand being the "
        "best.",
    )
    max_quantity: int = Field(
        default=20, ge=1, le=MAX_QUANTITY, description="Larger purchases count as this many packs."
    )


class ChintaguntaSpec(QuantitySpec):
    """Chintagunta's model of incidence, brand and spend. It needs `spend` in trips."""

    type: Literal["chintagunta"] = Field(description="The model family.")
