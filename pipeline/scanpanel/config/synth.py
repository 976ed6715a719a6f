"""The `synth` section: the market in which simulated households shop."""

from typing import Annotated

from pydantic import Field

from scanpanel.config.section import Label, Section
from scanpanel.limits import MAX_SYNTH_HOUSEHOLDS, MAX_SYNTH_STORES, MAX_SYNTH_WEEKS

Probability = Annotated[float, Field(ge=0, le=1)]


class Synth(Section):
    households: int = Field(
        default=300, ge=1, le=MAX_SYNTH_HOUSEHOLDS, description="How many households to simulate."
    )
    weeks: int = Field(
        default=52,
        ge=1,
        le=MAX_SYNTH_WEEKS,
        description="How many weeks to simulate, the initial weeks included.",
    )
    stores: int = Field(
        default=4, ge=1, le=MAX_SYNTH_STORES, description="How many stores to simulate."
    )
    trips_per_week: float = Field(
        default=1.0,
        gt=0,
        le=7,
        description="A household's mean number of trips in a week. At 1, every household shops "
        "once every week.",
    )
    prices: dict[Label, Annotated[float, Field(gt=0)]] = Field(
        default={}, description="Regular prices, by brand or by category. The rest lie near 1."
    )
    deal_rate: Probability = Field(
        default=0.15, description="The share of weeks in which a store cuts a brand's price."
    )
    feature_rate: Probability = Field(
        default=0.04, description="The share of weeks in which a store features a brand."
    )
    display_rate: Probability = Field(
        default=0.03, description="The share of weeks in which a store has a brand on display."
    )
    store_coverage: Probability = Field(
        default=1.0,
        description="The share of stores in the store file. Elsewhere prices are known only "
        "where someone bought, as in a real panel.",
    )
    purchase_rate: float = Field(
        default=0.1,
        gt=0,
        le=1,
        description="The share of trips with a purchase where the model has no say: in the initial "
        "weeks, and in a model of brand choice alone.",
    )
