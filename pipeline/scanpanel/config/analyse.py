"""The sections that ask questions of a fit: `evaluate`, `elasticities` and `simulate`."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from scanpanel.config.section import Label, Section
from scanpanel.config.synth import Probability
from scanpanel.limits import MAX_DRAWS, MAX_PROMOTIONS

Week = Annotated[Annotated[int, Field(ge=1)] | date, Field(union_mode="left_to_right")]
Cut = Annotated[float, Field(ge=-10, lt=1)]
Count = Annotated[int, Field(ge=1, le=MAX_DRAWS)]
Support = Literal["none", "feature", "display", "both"]


class Evaluate(Section):
    by: list[str] = Field(default=[], description="Household columns to repeat every table by.")
    cut_off: Probability | None = Field(
        default=None,
        description="Above this a purchase is predicted. Default: the estimation sample's rate.",
    )
    conditional: bool = Field(
        default=True, description="Score and predict known households given their earlier choices."
    )
    histories: Count | None = Field(
        default=None,
        description="Simulated for each household. Default: 200, fewer on large panels.",
    )


class Elasticities(Section):
    average: Literal["aggregate", "occasions"] = Field(
        default="aggregate", description="Of total demand, or the mean of each occasion's."
    )
    next_period: bool = Field(
        default=False,
        description="A finite cut on each household's last occasion, at its posterior.",
    )
    price_cut: Annotated[float, Field(gt=0, lt=1)] = Field(default=0.2, description="As a share.")
    draws: Count | None = Field(
        default=None, description="Of each household's coefficients. Default: 16 to 256, by size."
    )


class Scenario(Section):
    category: Label | None = Field(default=None, description="May be left out when there is one.")
    brand: Label | None = Field(default=None, description="Default: the whole category.")
    price_cut: Cut = Field(default=0.0, description="As a share: 0.1 is 10% off.")
    feature: Probability = Field(default=0.0, description="The chance that it is switched on.")
    display: Probability = Field(default=0.0, description="The same.")
    weeks: list[Week] = Field(
        default=[],
        description="Dates, or numbers from the data's first week. Default: the middle week after "
        "the initial ones.",
    )


class Grid(Section):
    """Every combination is simulated and ranked by profit."""

    categories: list[Label] = Field(default=[], description="To promote. Default: each.")
    brands: list[Label] = Field(
        default=[], description="To promote. Default: each, in a model of brands."
    )
    price_cuts: list[Cut] = Field(
        default=[0.1, 0.2, 0.3], min_length=1, max_length=MAX_PROMOTIONS, description="As shares."
    )
    support: list[Support] = Field(
        default=["none", "feature", "display"], min_length=1, description="What is switched on."
    )
    costs: dict[Literal["feature", "display"], float] = Field(
        default={},
        description="Of each support, for the panel's households and the whole promotion.",
    )
    weeks: list[Week] = Field(default=[], description="As in a scenario.")


class Simulate(Section):
    scenarios: dict[Label, Scenario] = Field(
        default={},
        max_length=MAX_PROMOTIONS,
        description="By name. Default: 10% off the largest brand, or off each category.",
    )
    grid: Grid | None = Field(default=None, description="Promotions to rank. It needs `margins`.")
    weeks_after: int = Field(default=8, ge=0, le=520, description="To follow after a promotion.")
    margins: dict[Label, float] = Field(
        default={}, description="The retailer's, in money for a reference pack, by category."
    )
    pass_through: float = Field(
        default=1.0,
        ge=0,
        description="The share of a cut that the supplier pays: at 1 the margin on a pack stays "
        "the same, and at 0 it falls by the whole cut.",
    )
    histories: Count | None = Field(
        default=None, description="For each household. Default: by size."
    )
