"""Checks on what a study asks of its fits, made before any is fitted."""

from collections.abc import Iterator, Mapping
from datetime import date
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from scanpanel.analyse.weeks import first_day, week_number
from scanpanel.config.analyse import Grid, Support
from scanpanel.config.study import Study
from scanpanel.errors import ConfigError, suggest
from scanpanel.limits import MAX_PROMOTIONS, MAX_TEXT_LEVELS
from scanpanel.prepare.panel import Panel

if TYPE_CHECKING:  # A command that is served from the cache needs no model.
    from scanpanel.modelling.interface import Model


class GridEntry(NamedTuple):
    """One combination of a grid of promotions. A brand of None is the whole category."""

    category: str
    brand: str | None
    price_cut: float
    support: Support


def grid_of(model: "Model", settings: Grid) -> list[GridEntry]:
    """Every combination of the grid that changes something in this model's categories."""
    targets: list[tuple[str, str | None]] = []
    for category in settings.categories or model.layout:
        if category not in model.layout:
            continue
        brands = model.layout[category].brands
        if settings.brands:
            targets += [(category, brand) for brand in brands if brand in settings.brands]
        elif "brand" in model.explains:
            targets += [(category, brand) for brand in brands]
        else:
            targets.append((category, None))
    entries = [
        GridEntry(*target, cut, support)
        for target, cut, support in product(targets, settings.price_cuts, settings.support)
        if cut or support != "none"
    ]
    if len(entries) > MAX_PROMOTIONS:
        raise ConfigError(
            f"simulate.grid: it has {len(entries):,} promotions, and the limit is "
            f"{MAX_PROMOTIONS}. List fewer brands, cuts or kinds of support."
        )
    return entries


def looks_ahead(study: Study, used: set[str]) -> str | None:
    """A warning, if any `used` column of a held-out occasion is made from later purchases."""
    if study.holdout is None or study.holdout.last_weeks or not study.data or study.data.choices:
        return None
    prepare, inventory = study.prepare, study.prepare.inventory
    uses_shares = any(name.startswith("category_") for name in used)
    uses_shares |= prepare.brand_price == "share_weighted"
    remedies = []
    if inventory.window == "study" and used & {"inventory", "consumption_rate", "mean_quantity"}:
        remedies.append("`inventory.window: initial` (or `past`)")
    if inventory.centre and inventory.window != "past" and "inventory" in used:
        remedies.append("`inventory.centre: false`")
    if prepare.shares == "household" and uses_shares:
        remedies.append("`shares: market`")
    if not remedies:
        return None
    return (
        "held-out covariates use the households' later purchases, as in the papers, which flatters "
        f"the holdout. With {' and '.join(remedies)} under `prepare` they don't."
    )


def check_questions(study: Study, panels: Mapping[str, Panel]) -> None:
    """Raise `ConfigError` for the household columns, weeks and brands that the panels lack."""
    problems = [
        *_unusable_groups(study, panels),
        *_weeks_outside(study, panels),
        *_unknown_brands(study, panels),
    ]
    if problems:
        raise ConfigError(*problems)


def _unusable_groups(study: Study, panels: Mapping[str, Panel]) -> Iterator[str]:
    """A message for each column of `evaluate.by` that is missing or has too many values."""
    for name in study.evaluate.by if panels else ():
        place = study.locate("evaluate", "by")
        tables = [panel.households for panel in panels.values()]
        if name not in (known := tables[0].columns[1:]):
            yield f"{place}: there is no household column '{name}'. {suggest(name, known)}"
        elif not tables[0][name].dtype.is_numeric() and any(
            table[name].drop_nulls().n_unique() > MAX_TEXT_LEVELS for table in tables
        ):
            yield f"{place}: '{name}' has over {MAX_TEXT_LEVELS} values. Group them."


def _weeks_outside(study: Study, panels: Mapping[str, Panel]) -> Iterator[str]:
    """A message for each promoted week that no model could have, whatever rows it explains."""
    asked: dict[tuple[str, ...], list[int | date]] = {
        ("scenarios", name): scenario.weeks for name, scenario in study.simulate.scenarios.items()
    }
    if grid := study.simulate.grid:
        asked["grid",] = grid.weeks
    dated = [panel for panel in panels.values() if panel.rules.from_raw]
    if len(dated) < len(study.category_names) or not any(asked.values()):
        return
    occasions = pl.concat(panel.scan("occasions").select("week", "sample") for panel in dated)
    usable = occasions.filter(pl.col("sample") != "initial").unique("week").collect()["week"].sort()
    first = first_day(panels)
    if usable.is_empty() or first is None:
        return
    low, high = week_number(usable[0], first), week_number(usable[-1], first)
    for keys, weeks in asked.items():
        for week in weeks:
            if not low <= week_number(week, first) <= high:
                yield (
                    f"{study.locate('simulate', *keys)}: week {week} is outside the data, or an "
                    f"initial week. Choose from weeks {low} to {high}, which begin on {usable[0]} "
                    f"and {usable[-1]}."
                )


def _unknown_brands(study: Study, panels: Mapping[str, Panel]) -> Iterator[str]:
    """A message for each promoted brand that none of its categories has."""

    def check(brand: str, categories: list[str], *keys: str) -> Iterator[str]:
        if not set(categories) <= panels.keys():
            return
        known = [name for category in categories for name in panels[category].brand_names]
        if brand not in known:
            place = study.locate("simulate", *keys)
            yield f"{place}: there is no brand '{brand}'. {suggest(brand, known)}"

    for name, scenario in study.simulate.scenarios.items():
        if scenario.brand is not None:
            category = scenario.category or study.category_names[0]
            yield from check(scenario.brand, [category], "scenarios", name)
    if grid := study.simulate.grid:
        for brand in grid.brands:
            yield from check(brand, grid.categories or study.category_names, "grid")
