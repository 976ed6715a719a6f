"""Terms: from the study file's text to the columns of a design matrix."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scanpanel.config.models.term_names import LOGARITHM
from scanpanel.errors import ConfigError, DataError, EstimationError, suggest
from scanpanel.ingest.own_names import BOOKKEEPING, plain_name
from scanpanel.lazy_jax import jax, jnp
from scanpanel.limits import MAX_TEXT_LEVELS
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.data.date_terms import DATE_TERMS, HARMONICS, why_unknown
from scanpanel.modelling.data.layout import LOYALTY_COLUMNS, CategoryLayout, Column
from scanpanel.modelling.data.money import WHY_NOT_A_TERM

Columns = Mapping[str, Any]
"""A category's columns by name, for one occasion or many. Brands are the last axis."""

# The utility of an unavailable brand: finite, so that no gradient meets ∞ − ∞.
UNAVAILABLE = -1e30

CATEGORY_COLUMNS = {name: f"category_{name}" for name in ("price", "feature", "display")}

_OF_A_CATEGORY = re.compile(
    r"(category|any)_(price|feature|display).*|inventory(_mean)?|(purchase|initial)_gap|"
    r"consumption_rate|mean_quantity|bought_last"
)
_RAW_SOURCES = {
    "feature": "a `feature` column in purchases or store_weeks",
    "display": "a `display` column in purchases or store_weeks",
    "promotion": "a `feature` or `display` column in purchases or store_weeks",
    "coupon_availability": "a `coupon` column in purchases",
    "trip_spend": "a `spend` column in trips",
}


@dataclass(frozen=True)
class Factor:
    """One column as a term reads it: as it is, in logs, or as the indicator of a level."""

    column: str
    by_brand: bool = False
    log: bool = False
    level: int | None = None
    """For a text column, the position of the level that the factor indicates."""

    brand: int | None = None
    """For a brands' column, the one brand whose value the factor takes, if it takes just one."""

    def value(self, columns: Columns) -> Any:
        value = (
            columns[self.column] if self.brand is None else columns[self.column][..., self.brand]
        )
        if self.level is not None:
            return 1.0 * (value == self.level)
        return array_module(value).log(value) if self.log else value


@dataclass(frozen=True)
class Term:
    """One column of a design: a product of factors, perhaps for one brand only."""

    name: str
    factors: tuple[Factor, ...] = ()
    brand: int | None = None

    @property
    def loyalty(self) -> str | None:
        """The loyalty column among the factors, if there is one."""
        return next((f.column for f in self.factors if f.column in LOYALTY_COLUMNS), None)

    @property
    def of_category(self) -> bool:
        """Whether it differs between categories, unlike a household's or a trip's own columns."""
        return any(_OF_A_CATEGORY.fullmatch(factor.column) for factor in self.factors)


@dataclass(frozen=True)
class Terms:
    """The terms of one index: a value for each brand, or one for the occasion."""

    part: str
    category: str
    terms: tuple[Term, ...]
    brand_count: int | None

    def __len__(self) -> int:
        return len(self.terms)

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    @property
    def names(self) -> list[str]:
        return [f"{self.part}.{term.name}" for term in self.terms]

    @property
    def intercepts(self) -> dict[str, int]:
        """The names of the brands' plain intercepts, each with its brand's position."""
        return {
            name: term.brand
            for name, term in zip(self.names, self, strict=True)
            if term.brand is not None and not term.factors
        }

    @property
    def uses_loyalty(self) -> bool:
        return any(term.loyalty for term in self.terms)

    def value(self, term: Term, columns: Columns) -> Any:
        """The term's value, ready to broadcast against the occasions (and brands)."""
        if self.brand_count is None:
            return math.prod(factor.value(columns) for factor in term.factors)
        indicator = 1.0 if term.brand is None else np.eye(self.brand_count)[term.brand]
        return math.prod(
            (f.value(columns) if f.by_brand else f.value(columns)[..., None] for f in term.factors),
            start=indicator,
        )

    def index(self, theta: Theta, columns: Columns) -> jax.Array:
        """The sum of each term times its coefficient, on one occasion: [brands], or a scalar."""
        index = jnp.zeros(() if self.brand_count is None else self.brand_count)
        named = dict(zip(self.names, self, strict=True))
        random = [name for name in named if theta.is_random(name)]
        for name in named:
            if name not in random:
                index += theta[name] * self.value(named[name], columns)
        if random:
            index = jax.lax.optimization_barrier(index)  # Else XLA sums it again for each draw.
        for name in random:
            index += theta[name] * self.value(named[name], columns)
        return index

    def matrix(self, columns: Columns) -> np.ndarray:
        """The design for many occasions: [occasions, terms] or [occasions, brands, terms]."""
        brands = () if self.brand_count is None else (self.brand_count,)
        design = np.empty((len(self), len(columns["choice"]), *brands))
        for k, term in enumerate(self):
            design[k] = self.value(term, columns)
        return np.moveaxis(design, 0, -1)


def array_module(value: Any) -> Any:
    """NumPy for a NumPy value and `jax.numpy` for any other, so that one formula serves both."""
    return np if isinstance(value, np.ndarray | np.generic | float) else jnp


def brand_terms(
    part: str, texts: Sequence[str], category: str, layout: CategoryLayout, base: str | None
) -> Terms:
    """Terms with a value for each brand. `intercept` gives each brand but `base` a coefficient.

    The model supplies the columns `loyalty` and `initial_loyalty` from its own state.
    """
    known = layout.columns | dict.fromkeys(LOYALTY_COLUMNS, Column(by_brand=True))
    terms = []
    for term, has_intercept in _parse_all(part, texts, known, layout):
        if (has_intercept or term.loyalty) and not layout.rules.has_brand_labels:
            raise ConfigError(
                f"{part}: '{term.name}' needs brands, but the alternatives have no labels. Remove "
                "the term, name a column as `data.choices.columns: {brand: ...}`, or list the "
                "brands in the order of each occasion's rows under `data.choices.brands`."
            )
        if has_intercept:
            skipped = None if any(factor.by_brand for factor in term.factors) else base
            terms += _for_each_brand(term, layout.brands, skipped)
        else:
            terms.append(term)
    return Terms(part, category, tuple(terms), len(layout.brands))


def category_terms(part: str, texts: Sequence[str], category: str, layout: CategoryLayout) -> Terms:
    """Terms beside the intercept, in which price, feature and display are the category's."""
    aliases = {name: whole for name, whole in CATEGORY_COLUMNS.items() if whole in layout.columns}
    known = layout.columns | dict.fromkeys(aliases, Column())
    wanted = [text for text in texts if text != "intercept"]
    terms = occasion_terms(part, wanted, category, layout.model_copy(update={"columns": known}))

    def renamed(term: Term) -> Term:
        factors = (replace(f, column=aliases.get(f.column, f.column)) for f in term.factors)
        return replace(term, factors=tuple(factors))

    return replace(terms, terms=tuple(map(renamed, terms)))


def check_alike(of_categories: Iterable[Terms]) -> None:
    """Refuse categories whose terms differ, since a model of several pairs them by position."""
    if len({tuple(term.name for term in terms) for terms in of_categories}) > 1:
        raise ConfigError("terms: a text column has other levels in each category. Remove it.")


def occasion_terms(
    part: str, texts: Sequence[str], category: str, layout: CategoryLayout, each_brand: bool = False
) -> Terms:
    """Terms with one value for the occasion; with `each_brand`, a brand's term is one for each."""
    terms = tuple(term for term, _ in _parse_all(part, texts, layout.columns, layout))
    if each_brand:
        terms = tuple(each for term in terms for each in _at_each_brand(term, layout.brands))
    for term in terms:
        if any(factor.by_brand for factor in term.factors):
            raise ConfigError(
                f"{part}: '{term.name}' differs between brands, but this part has one value for "
                "the occasion. Use a column such as category_price or any_feature."
            )
    return Terms(part, category, terms, None)


def base_brand(named: str | None, layout: CategoryLayout) -> str:
    """The brand without an intercept: the one named, else the first."""
    if named is not None and named not in layout.brands:
        raise ConfigError(f"base: there is no brand '{named}'. {suggest(named, layout.brands)}")
    return layout.brands[0] if named is None else named


def _at_each_brand(term: Term, brands: Sequence[str]) -> list[Term]:
    if not any(factor.by_brand for factor in term.factors):
        return [term]
    return [
        Term(
            f"{term.name}[{brand}]",
            tuple(replace(f, by_brand=False, brand=j) if f.by_brand else f for f in term.factors),
        )
        for j, brand in enumerate(brands)
    ]


def _for_each_brand(term: Term, brands: Sequence[str], skipped: str | None) -> list[Term]:
    return [
        replace(term, name=f"{term.name}[{brand}]", brand=j)
        for j, brand in enumerate(brands)
        if brand != skipped
    ]


def _parse_all(
    part: str,
    texts: Sequence[str],
    known: Mapping[str, Column],
    layout: CategoryLayout,
) -> Iterator[tuple[Term, bool]]:
    """Each design column of the texts, and whether `intercept` is among its factors."""
    for position, text in enumerate(texts):
        if text in texts[:position]:
            raise ConfigError(f"{part}: '{text}' is listed twice. Remove one.")
        pieces = [text] if text in known else [piece.strip() for piece in text.split(":")]
        choices = [_factors(part, piece, known, layout) for piece in pieces if piece != "intercept"]
        if sum(options[0][0].column in LOYALTY_COLUMNS for options in choices) > 1:
            raise ConfigError(f"{part}: '{text}' multiplies loyalty by loyalty. Keep one factor.")
        for combination in itertools.product(*choices):
            levels = ",".join(level for _, level in combination if level is not None)
            name = ":".join(pieces) + (f"[{levels}]" if levels else "")
            yield Term(name, tuple(factor for factor, _ in combination)), "intercept" in pieces


def _factors(
    part: str,
    piece: str,
    known: Mapping[str, Column],
    layout: CategoryLayout,
) -> list[tuple[Factor, str | None]]:
    """The factor that `piece` names; for a text column, one for each level but the base."""
    logged = None if piece in known else LOGARITHM.fullmatch(piece)
    name = logged[1].strip() if logged else piece
    name = layout.own_column(name) or name
    alike = [column for column in known if column.casefold() == name.casefold()]
    name = alike[0] if len(alike) == 1 else name  # A header keeps the case that it was saved in.

    if name not in known:
        raise _unknown_column(part, name, [*map(plain_name, known), "intercept"], layout)
    column, shown = known[name], plain_name(name)
    if logged and (column.levels is not None or name in LOYALTY_COLUMNS):
        raise ConfigError(f"{part}: '{piece}' needs a column of positive numbers. Use '{shown}'.")
    if column.from_date and name == "season":
        if logged:
            raise ConfigError(
                f"{part}: '{piece}' needs a column of positive numbers. Use '{name}'."
            )
        return [(Factor(f"season[{harmonic}]"), harmonic) for harmonic in HARMONICS]
    if column.levels is None:
        return [(Factor(name, column.by_brand, log=bool(logged)), None)]
    if len(column.levels) > MAX_TEXT_LEVELS:
        raise ConfigError(
            f"{part}: '{shown}' is text with more than {MAX_TEXT_LEVELS} different values, "
            "the limit for indicators. Group its values, or make it a number."
        )
    if len(column.levels) < 2:
        raise EstimationError(
            f"{part}.{shown} never varies in the estimation sample. Remove it from `{part}`."
        )
    indicators = list(enumerate(column.levels))[1:]
    return [(Factor(name, column.by_brand, level=code), level) for code, level in indicators]


def raw_source(column: str) -> str | None:
    """The optional input that a panel column is made from."""
    return _RAW_SOURCES.get(column.removeprefix("any_").removeprefix("category_"))


def _unknown_column(
    part: str, name: str, known: Collection[str], layout: CategoryLayout
) -> Exception:
    if name in WHY_NOT_A_TERM and layout.rules.from_raw:
        return ConfigError(f"{part}: '{name}' {WHY_NOT_A_TERM[name]}. Use 'price'.")
    source = raw_source(name)
    if source and layout.rules.from_raw:
        return DataError(f"{part}: '{name}' needs {source}. Add it, or remove the term.")
    if name.casefold() in DATE_TERMS:
        return ConfigError(f"{part}: {why_unknown(name, layout.rules)}")
    if name in BOOKKEEPING and not layout.rules.from_raw:
        return ConfigError(
            f"{part}: '{name}' is read as the choices' {name}, which can't be a term. To make a "
            "term of a column of that name, give it another name under `data.choices.columns`."
        )
    unread = [column for column in layout.unread if column.casefold() != name.casefold()]
    return ConfigError(f"{part}: unknown term '{name}'. {suggest(name, [*known, *unread])}")
