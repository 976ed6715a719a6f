"""The promotions that a study asks a model about."""

from datetime import date
from typing import NamedTuple

import numpy as np

from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.marketing import levers
from scanpanel.analyse.questions import first_week, grid_of, week_number
from scanpanel.config.analyse import Grid, Scenario, Simulate
from scanpanel.errors import ConfigError
from scanpanel.prepare.lines import FLAGS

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
    weeks = _weeks(fitted, settings.weeks, "simulate.grid")
    return [
        Promotion(
            support,
            category,
            brand,
            cut,
            1.0 * (support in ("feature", "both")),
            1.0 * (support in ("display", "both")),
            weeks,
        )
        for category, brand, cut, support in grid_of(fitted.model, settings)
    ]


def unseen(fitted: Fitted, promotion: Promotion) -> list[str]:
    """What it moves that the model has no term for."""
    seen = levers(fitted.model)[promotion.category]
    if "promotion" in seen and fitted.model.layout[promotion.category].rules.from_raw:
        seen += FLAGS
    moved = zip(
        ("price", *FLAGS), (promotion.price_cut, promotion.feature, promotion.display), strict=True
    )
    return [name for name, size in moved if size and name not in seen]


def weeks_off_shelf(fitted: Fitted, promotion: Promotion) -> tuple[int, ...]:
    """The promoted weeks in which no occasion has the promoted goods on the shelf."""
    brands = fitted.model.layout[promotion.category].brands
    rows = fitted.explained & (fitted.data.weights > 0) & np.isin(fitted.weeks, promotion.weeks)
    available = fitted.data.columns[promotion.category]["available"][rows]
    is_offered = available[:, [promotion.brand in (None, brand) for brand in brands]].any(axis=1)
    return tuple(np.setdiff1d(promotion.weeks, fitted.weeks[rows][is_offered]).tolist())


def is_off_shelf(fitted: Fitted, promotion: Promotion) -> bool:
    """Whether there is nothing to promote in any of its weeks."""
    return weeks_off_shelf(fitted, promotion) == promotion.weeks


def _defaults(fitted: Fitted) -> dict[str, Scenario]:
    """A cut for each category's largest brand, counting only its share of that week's shelves."""
    found = {}
    promoted = fitted.explained & np.isin(fitted.weeks, _weeks(fitted, [], "simulate"))
    for category, shape in fitted.model.layout.items():
        columns = fitted.data.columns[category]
        purchases = np.bincount(columns["choice"] + 1, minlength=len(shape.brands) + 1)[1:]
        reach = columns["available"][promoted].mean(axis=0)
        largest = shape.brands[np.where(reach > 0, purchases * reach, -1).argmax()]
        brand = largest if fitted.has_brands else None
        name = f"{DEFAULT_CUT:.0%} off {category}" + (f" {brand}" if brand else "")
        found[name] = Scenario(category=category, brand=brand, price_cut=DEFAULT_CUT)
    return found


def _weeks(fitted: Fitted, given: list[int | date], place: str) -> tuple[int, ...]:
    usable, first = np.unique(fitted.weeks[fitted.explained]), first_week(fitted.panels)
    if not given:
        # Of all the occasions, so that a panel's models promote the same week.
        middle = np.median(fitted.weeks[~fitted.data.in_sample("initial")])
        return (int(usable[np.abs(usable - middle).argmin()]),)
    numbers = []
    for week in given:
        if isinstance(week, date) and first is None:
            raise ConfigError(f"{place}: these data have no dates. Give occasions' numbers.")
        numbers.append(week_number(week, first or date.min))
        if numbers[-1] not in usable:
            raise ConfigError(
                f"{place}: the model has no occasion in week {week}. Choose from weeks {usable[0]} "
                f"to {usable[-1]}."
            )
    return tuple(sorted(set(numbers)))
