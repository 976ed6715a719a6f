"""The promotions that a study asks a model about."""

import itertools
from datetime import date
from typing import NamedTuple

import numpy as np

from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.levers import levers
from scanpanel.analyse.questions import week_number
from scanpanel.config.analyse import Grid, Scenario, Simulate
from scanpanel.errors import ConfigError
from scanpanel.limits import MAX_PROMOTIONS
from scanpanel.prepare.impute import FLAGS

DEFAULT_CUT = 0.1


class Promotion(NamedTuple):
    name: str
    category: str
    brand: str | None
    price_cut: float
    feature: float
    display: float
    weeks: tuple[int, ...]


def scenarios(fitted: Fitted, settings: Simulate) -> list[Promotion]:
    """Those of the model's categories and brands."""
    asked, promotions = settings.scenarios or _defaults(fitted), []
    for name, scenario in asked.items():
        category = scenario.category or fitted.model.categories[0]
        shape = fitted.model.layout.get(category)
        if shape is None or scenario.brand not in (None, *shape.brands):
            continue
        weeks = _weeks(fitted, scenario.weeks, f"simulate.scenarios.{name}")
        own = Promotion(
            name,
            category,
            scenario.brand,
            scenario.price_cut,
            scenario.feature,
            scenario.display,
            weeks,
        )
        promotions.append(own)
    return promotions


def grid(fitted: Fitted, settings: Grid) -> list[Promotion]:
    """Every combination that changes something."""
    layout, targets = fitted.model.layout, []
    for category in (c for c in settings.categories or layout if c in layout):
        named = [brand for brand in layout[category].brands if brand in settings.brands]
        each = layout[category].brands if fitted.has_brands else [None]
        targets += [(category, brand) for brand in (named if settings.brands else each)]
    weeks = _weeks(fitted, settings.weeks, "simulate.grid")
    promotions = [
        Promotion(
            support,
            category,
            brand,
            cut,
            1.0 * (support in ("feature", "both")),
            1.0 * (support in ("display", "both")),
            weeks,
        )
        for (category, brand), cut, support in itertools.product(
            targets, settings.price_cuts, settings.support
        )
        if cut or support != "none"
    ]
    if len(promotions) > MAX_PROMOTIONS:
        raise ConfigError(f"simulate.grid: the limit is {MAX_PROMOTIONS} promotions. List fewer.")
    return promotions


def unseen(fitted: Fitted, promotion: Promotion) -> list[str]:
    """What it moves that the model has no term for."""
    seen = levers(fitted.model)[promotion.category]
    moved = zip(
        ("price", *FLAGS), (promotion.price_cut, promotion.feature, promotion.display), strict=True
    )
    return [
        name for name, size in moved if size and name not in seen + [*FLAGS] * ("promotion" in seen)
    ]


def _defaults(fitted: Fitted) -> dict[str, Scenario]:
    found = {}
    for category, shape in fitted.model.layout.items():
        choice = fitted.data.columns[category]["choice"]
        largest = shape.brands[np.bincount(choice[choice >= 0], minlength=1).argmax()]
        brand = largest if fitted.has_brands else None
        name = f"{DEFAULT_CUT:.0%} off {category}" + (f" {brand}" if brand else "")
        found[name] = Scenario(category=category, brand=brand, price_cut=DEFAULT_CUT)
    return found


def _weeks(fitted: Fitted, given: list[int | date], place: str) -> tuple[int, ...]:
    usable, keys = np.unique(fitted.weeks[fitted.explained]), fitted.data.keys
    if not given:
        return (int(np.median(fitted.weeks[fitted.explained])),)
    numbers, first = [], keys["week"].sort()[0] if "week" in keys.columns else date.min
    for week in given:
        if isinstance(week, date) and "week" not in keys.columns:
            raise ConfigError(f"{place}: these data have no dates. Give occasions' numbers.")
        numbers.append(week_number(week, first))
        if numbers[-1] not in usable:
            raise ConfigError(
                f"{place}: the model has no occasion in week {week}. Choose from weeks {usable[0]} "
                f"to {usable[-1]}."
            )
    return tuple(sorted(set(numbers)))
