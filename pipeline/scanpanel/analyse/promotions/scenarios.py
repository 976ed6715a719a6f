"""The promotions that a study asks a model about."""

from datetime import date
from typing import NamedTuple

import numpy as np

from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.marketing_variables import source_flags
from scanpanel.analyse.questions import grid_of
from scanpanel.analyse.weeks import first_day, week_number
from scanpanel.config.analyse import Grid, Scenario, Simulate
from scanpanel.errors import ConfigError

DEFAULT_CUT = 0.1


class Promotion(NamedTuple):
    """A price cut and its support, for one brand or, with None, for a whole category."""

    name: str
    category: str
    brand: str | None
    price_cut: float
    feature: float
    """The chance that a feature is switched on, on each occasion."""

    display: float
    """The chance that a display is switched on, on each occasion."""

    weeks: tuple[int, ...]


def scenario_promotions(fitted: Fitted, settings: Simulate) -> list[Promotion]:
    """The study's scenarios that are of this model's categories and brands."""
    promotions = []
    for name, scenario in (settings.scenarios or _default_scenarios(fitted)).items():
        category = scenario.category or fitted.model.categories[0]
        shape = fitted.model.layout.get(category)
        if shape is None or scenario.brand not in (None, *shape.brands):
            continue
        promotions.append(
            Promotion(
                name=name,
                category=category,
                brand=scenario.brand,
                price_cut=scenario.price_cut,
                feature=scenario.feature,
                display=scenario.display,
                weeks=_promoted_weeks(fitted, scenario.weeks, f"simulate.scenarios.{name}"),
            )
        )
    return promotions


def grid_promotions(fitted: Fitted, settings: Grid) -> list[Promotion]:
    """The grid's promotions, each named after its support."""
    weeks = _promoted_weeks(fitted, settings.weeks, "simulate.grid")
    return [
        Promotion(
            name=entry.support,
            category=entry.category,
            brand=entry.brand,
            price_cut=entry.price_cut,
            feature=float(entry.support in ("feature", "both")),
            display=float(entry.support in ("display", "both")),
            weeks=weeks,
        )
        for entry in grid_of(fitted.model, settings)
    ]


def unmodelled_variables(fitted: Fitted, promotion: Promotion) -> list[str]:
    """The variables that the promotion moves, but for which the model has no term."""
    rules = fitted.model.layout[promotion.category].rules
    modelled = set()
    for variable in fitted.marketing_variables[promotion.category]:
        modelled |= {variable, *source_flags(variable, rules)}
    sizes = {
        "price": promotion.price_cut,
        "feature": promotion.feature,
        "display": promotion.display,
    }
    return [variable for variable, size in sizes.items() if size and variable not in modelled]


def weeks_off_shelf(fitted: Fitted, promotion: Promotion) -> tuple[int, ...]:
    """The promoted weeks in which no occasion has the promoted goods on the shelf."""
    rows = fitted.explained & (fitted.data.weights > 0) & np.isin(fitted.weeks, promotion.weeks)
    available = fitted.data.columns[promotion.category]["available"][rows]
    is_offered = available[:, fitted.brands_mask(promotion.category, promotion.brand)].any(axis=1)
    return tuple(np.setdiff1d(promotion.weeks, fitted.weeks[rows][is_offered]).tolist())


def is_off_shelf(fitted: Fitted, promotion: Promotion) -> bool:
    """Whether there is nothing to promote in any of the promotion's weeks."""
    return weeks_off_shelf(fitted, promotion) == promotion.weeks


def can_simulate(fitted: Fitted, promotion: Promotion) -> bool:
    """Whether the model responds to all that the promotion moves, and its goods are on a shelf."""
    return not (unmodelled_variables(fitted, promotion) or is_off_shelf(fitted, promotion))


def _default_scenarios(fitted: Fitted) -> dict[str, Scenario]:
    """A cut for each category's largest brand, or for the category if brands are not modelled.

    A brand's size is its purchases times the share of the promoted week's shelves that have it.
    """
    found = {}
    promoted = fitted.explained & (fitted.weeks == _middle_week(fitted))
    for category, shape in fitted.model.layout.items():
        columns = fitted.data.columns[category]
        purchases = np.bincount(columns["choice"] + 1, minlength=len(shape.brands) + 1)[1:]
        distribution = columns["available"][promoted].mean(axis=0)
        largest = shape.brands[np.where(distribution > 0, purchases * distribution, -1).argmax()]
        brand = largest if fitted.has_brands else None
        name = f"{DEFAULT_CUT:.0%} off {category}" + (f" {brand}" if brand else "")
        found[name] = Scenario(category=category, brand=brand, price_cut=DEFAULT_CUT)
    return found


def _middle_week(fitted: Fitted) -> int:
    """Of the weeks that the model explains, the nearest to the middle of the data."""
    usable = np.unique(fitted.weeks[fitted.explained])
    # The median is of all the occasions, so that a panel's models promote the same week.
    middle = np.median(fitted.weeks[~fitted.data.in_sample("initial")])
    return int(usable[np.abs(usable - middle).argmin()])


def _promoted_weeks(fitted: Fitted, given: list[int | date], place: str) -> tuple[int, ...]:
    """The numbers of the weeks given at this place in the study, or else the middle week."""
    if not given:
        return (_middle_week(fitted),)
    usable, first = np.unique(fitted.weeks[fitted.explained]), first_day(fitted.panels)
    numbers = set()
    for week in given:
        if isinstance(week, date) and first is None:
            raise ConfigError(f"{place}: these data have no dates. Give occasions' numbers.")
        number = week_number(week, first or date.min)
        if number not in usable:
            raise ConfigError(
                f"{place}: the model has no occasion in week {week}. Choose from weeks {usable[0]} "
                f"to {usable[-1]}."
            )
        numbers.add(number)
    return tuple(sorted(numbers))
