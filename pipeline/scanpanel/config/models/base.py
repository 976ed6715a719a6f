"""The keys that model families share."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from scanpanel.config.section import Label, Section
from scanpanel.limits import MAX_CLASSES, MAX_DRAWS, MAX_STARTS

Distribution = Literal["normal", "lognormal", "negative_lognormal", "triangular", "uniform"]
Errors = Literal["hessian", "household", "clustered"]
ClassCount = Annotated[int, Field(ge=1, le=MAX_CLASSES)]


class ModelSpec(Section):
    """One entry under `models`."""

    type: str = Field(description="The model family.")
    fixed: dict[str, float] = Field(
        default={},
        description="Parameters held at a value. With all of them fixed, `fit` only evaluates.",
    )
    start: dict[str, float] = Field(default={}, description="Starting values.")
    draws: int = Field(default=200, ge=2, le=MAX_DRAWS, description="Draws for each household.")
    draw_type: Literal["sobol", "random"] = Field(
        default="sobol", description="Scrambled Sobol points, or pseudo-random numbers."
    )
    engine: Literal["auto", "jax", "reference"] = Field(
        default="auto",
        description="How the likelihood is computed. `auto` takes the quickest engine, `jax` rules "
        "out those in NumPy, and `reference` runs the model's equations as they are written.",
    )

    def named_categories(self) -> list[str]:
        """The categories that the entry names; none stands for the study's only category."""
        category = getattr(self, "category", None)
        return [] if category is None else [category]

    def outside_keys(self) -> set[str]:
        """The keys that a class from outside the package adds."""
        built_in: Any = next(c for c in type(self).__mro__ if c.__module__.startswith("scanpanel."))
        return type(self).model_fields.keys() - built_in.model_fields.keys()

    def added_keys(self) -> dict[str, Any]:
        """The values of the `outside_keys`, where they are not at their defaults."""
        fields, added = type(self).model_fields, self.outside_keys()
        return {key: value for key, value in self if key in added and value != fields[key].default}


class LikelihoodSpec(ModelSpec):
    """A model that is fitted by maximum likelihood."""

    bounds: dict[str, tuple[float | None, float | None]] = Field(
        default={}, description="`[lower, upper]` for a coefficient; `null` leaves that side open."
    )
    random: dict[str, Distribution] = Field(
        default={},
        description="Coefficients that vary over households, each with its distribution.",
    )
    correlated: list[str] | bool = Field(
        default=False,
        description="The random coefficients that are correlated; `true` is all of them.",
    )
    adaptive: bool = Field(
        default=True, description="Centre each household's draws on its posterior, and weight them."
    )
    classes: ClassCount | Annotated[list[ClassCount], Field(min_length=1)] = Field(
        default=1, description="Latent classes. A list fits each count and keeps the best by BIC."
    )
    multistart: int | None = Field(
        default=None,
        ge=1,
        le=MAX_STARTS,
        description="Starts to try: the best of the model's own, then seeded ones. The default is "
        "1, or 5 with latent classes.",
    )
    max_iterations: int = Field(
        default=500, ge=1, description="The optimiser's limit for each climb."
    )

    @property
    def class_counts(self) -> list[int]:
        return sorted(set(self.classes)) if isinstance(self.classes, list) else [self.classes]

    @model_validator(mode="after")
    def _one_kind_of_heterogeneity(self) -> Self:
        if self.random and self.class_counts != [1]:
            raise ValueError("`random` and `classes` are two kinds of heterogeneity: keep one")
        if self.correlated and not self.random:
            raise ValueError("`correlated` needs coefficients listed under `random`")
        return self


class LoyaltySpec(Section):
    """How the `loyalty` term moves."""

    updates: Literal["occasion", "purchase"] | None = Field(
        default=None,
        description="`occasion` starts at 0 and decays on every occasion; `purchase` starts at "
        "1/J and moves on purchases only. Logit models with a no-purchase option default to "
        "`occasion`, all others to `purchase`.",
    )


class OneCategory(ModelSpec):
    """A model of the choice among one category's brands."""

    category: Label | None = Field(
        default=None, description="May be left out when the study has one."
    )
    utility: list[str] = Field(min_length=1, description="The terms of each brand's utility.")


class BrandChoiceSpec(OneCategory, LikelihoodSpec):
    loyalty: LoyaltySpec = Field(default=LoyaltySpec(), description="How the `loyalty` term moves.")
