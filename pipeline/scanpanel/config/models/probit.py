"""The keys of the hierarchical probits."""

from typing import Annotated, Literal

from pydantic import Field

from scanpanel.config.models.base import ModelSpec, OneCategory
from scanpanel.config.section import Label, Section
from scanpanel.limits import MAX_CHAINS, MAX_PROBIT_CATEGORIES, MAX_SWEEPS

Positive = Annotated[float, Field(gt=0)]


class Mcmc(Section):
    iterations: int | None = Field(
        default=None,
        ge=20,
        le=MAX_SWEEPS,
        description="Sweeps of each chain after the warm-up. Default: until every R-hat is below "
        "1.01, from 2,000 up to 20,000.",
    )
    warmup: int = Field(
        default=500, ge=0, le=MAX_SWEEPS, description="Sweeps to tune on, and discard."
    )
    chains: int = Field(default=4, ge=2, le=MAX_CHAINS, description="From dispersed starts.")


class Priors(Section):
    """The defaults are the papers'. A list has an entry for each parameter, in their order."""

    coefficient_mean: float | list[float] = Field(default=0.0, description="β₀.")
    coefficient_variance: Positive | list[Positive] = Field(default=10.0, description="Of each β.")
    error_mean: float | list[float] | None = Field(
        default=None,
        description="Of the errors' parameters. Default: 0.5 for a correlation, 0 for a "
        "covariance, 1 for a variance.",
    )
    error_variance: Positive | list[Positive] = Field(default=1.0, description="Of each of those.")
    household_df: Positive | None = Field(
        default=None,
        description="ρ₀ of the Wishart prior on the households' precision. Default: its size + 4.",
    )
    household_scale: Positive | list[Positive] | list[list[float]] | None = Field(
        default=None,
        description="Its R₀: a number, a diagonal or a matrix. Default: 3 for "
        "`multivariate_probit`, else 1.",
    )


class BasketPriors(Priors):
    common_shape: Positive = Field(default=1.0, description="Of the gamma prior on 1/d.")
    common_scale: Positive = Field(default=3.0, description="Of the same.")


class SampledSpec(ModelSpec):
    mcmc: Mcmc = Field(default=Mcmc(), description="The chains.")
    priors: Priors = Field(default=Priors(), description="The prior distributions.")


class MultivariateProbitSpec(SampledSpec):
    """Chib, Seetharaman and Strijnev's (2002) model of incidence across a basket."""

    type: Literal["multivariate_probit"] = Field(description="The model family.")
    categories: list[Label] = Field(
        min_length=1, max_length=MAX_PROBIT_CATEGORIES, description="The basket."
    )
    terms: list[str] = Field(
        description="Beside the intercept. price, feature and display are the category's."
    )
    heterogeneity: Literal["category", "common", "none"] = Field(
        default="category", description="A household's effect: for each category, one, or none."
    )
    correlated: bool = Field(
        default=True, description="`false` makes the errors and the category effects independent."
    )
    priors: BasketPriors = Field(default=BasketPriors(), description="The prior distributions.")

    def named_categories(self) -> list[str]:
        return self.categories


class IncidenceBrandProbitSpec(OneCategory, SampledSpec):
    """Chib, Seetharaman and Strijnev's (2004) model of incidence and brand choice."""

    type: Literal["incidence_brand_probit"] = Field(description="The model family.")
    incidence: list[str] = Field(
        min_length=1,
        description="The terms of incidence. A brand's column, or `available`, enters for each "
        "brand.",
    )
    base: Label | None = Field(
        default=None, description="The brand with no intercept. The default is the first by name."
    )
    correlated_errors: bool = Field(default=True, description="`false` sets every ρ to 0.")
    correlated_parts: bool = Field(
        default=True,
        description="`false` sets D₁₂ to 0: a household's incidence and brand coefficients are "
        "independent.",
    )
