"""The keys of the logit family."""

from typing import Literal

from pydantic import Field

from scanpanel.config.models.base import BrandChoiceSpec
from scanpanel.config.section import Label


class LogitSpec(BrandChoiceSpec):
    no_purchase: list[str] | None = Field(
        default=[], description="The terms of the utility of not buying; `[]` sets it to 0."
    )
    base: Label | None = Field(
        default=None,
        description="The brand with no intercept, where one must go: without a no-purchase "
        "option, or with `intercept` in `no_purchase`. The default is the first by name.",
    )


class MnlSpec(LogitSpec):
    """The multinomial logit."""

    type: Literal["mnl"] = Field(description="The model family.")
    no_purchase: list[str] | None = Field(
        default=None,
        description="The terms of the utility of not buying; `[]` sets it to 0. Without this "
        "key the model is of brand choice on purchase occasions only.",
    )


class NmnlSpec(LogitSpec):
    """The nested logit: whether to buy, then which brand."""

    type: Literal["nmnl"] = Field(description="The model family.")
    no_purchase: list[str] = LogitSpec.model_fields["no_purchase"]  # type: ignore[assignment]


class PriceConsiderationSpec(LogitSpec):
    """Ching, Erdem and Keane's model: whether to look at prices, then a logit."""

    type: Literal["price_consideration"] = Field(description="The model family.")
    no_purchase: list[str] = LogitSpec.model_fields["no_purchase"]  # type: ignore[assignment]
    consideration: list[str] = Field(
        default=["intercept"], min_length=1, description="The terms of the consideration index."
    )
