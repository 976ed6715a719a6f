"""The keys of the logit of several categories."""

from typing import Literal, Self

from pydantic import Field, model_validator

from scanpanel.config.models.base import LikelihoodSpec
from scanpanel.config.section import Label
from scanpanel.limits import MAX_LOGIT_CATEGORIES, MAX_QUANTITY_LEVELS


class BivariateLogitSpec(LikelihoodSpec):
    """Niraj, Padmanabhan and Seetharaman's model of two categories' incidence and quantities.
    With more categories it is the multivariate logit of incidence."""

    type: Literal["bivariate_logit"] = Field(description="The model family.")
    categories: list[Label] = Field(
        min_length=2, description=f"Two, or up to {MAX_LOGIT_CATEGORIES} for incidence alone."
    )
    terms: list[str] = Field(
        description="Beside the intercept. price, feature and display are the category's."
    )
    quantity_terms: list[str] | None = Field(
        default=None, description="The terms of the quantity equations. Default: `terms`."
    )
    quantity_levels: int | None = Field(
        default=None,
        ge=1,
        le=MAX_QUANTITY_LEVELS,
        description="The top level takes all above it; 1 is incidence alone. Default: 2 for two "
        "categories, else 1.",
    )
    cross_effects: bool = Field(
        default=True,
        description="`false` is the independent benchmark: no link between categories.",
    )
    cross_terms: bool = Field(
        default=True, description="`false` keeps γ, η and τ, but only a category's own terms."
    )

    @property
    def levels(self) -> int:
        return self.quantity_levels or (2 if len(self.categories) == 2 else 1)

    def named_categories(self) -> list[str]:
        return self.categories

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        if len(self.categories) > MAX_LOGIT_CATEGORIES:
            raise ValueError(
                f"the likelihood sums over every bundle, so {MAX_LOGIT_CATEGORIES} categories are "
                "the limit. List fewer, or use `multivariate_probit`"
            )
        if len(self.categories) > 2 and self.levels > 1:
            raise ValueError("quantities are modelled for two categories. Remove `quantity_levels`")
        if self.levels == 1 and self.quantity_terms is not None:
            raise ValueError("`quantity_terms` needs two categories and two levels. Remove it")
        return self
