"""Checks on what a study asks of its fits, made before any is fitted."""

from collections.abc import Iterator, Mapping
from datetime import date
from itertools import product
from typing import TYPE_CHECKING

import polars as pl

from scanpanel.config.analyse import Grid, Support
from scanpanel.config.study import Study
from scanpanel.errors import ConfigError, suggest
from scanpanel.limits import MAX_PROMOTIONS, MAX_TEXT_LEVELS
from scanpanel.prepare.panel import Panel

if TYPE_CHECKING:
    from scanpanel.modelling.interface import Model


def grid_of(model: "Model", settings: Grid) -> list[tuple[str, str | None, float, Support]]:
    """The category, brand, cut and support of every combination that changes something."""
    layout, targets = model.layout, []
    for category in (c for c in settings.categories or layout if c in layout):
        named = [brand for brand in layout[category].brands if brand in settings.brands]
        each = layout[category].brands if "brand" in model.explains else [None]
        targets += [(category, brand) for brand in (named if settings.brands else each)]
    found = [
        (*target, cut, support)
        for target, cut, support in product(targets, settings.price_cuts, settings.support)
        if cut or support != "none"
    ]
    if len(found) > MAX_PROMOTIONS:
        raise ConfigError(
            f"simulate.grid: it has {len(found):,} promotions, and the limit is {MAX_PROMOTIONS}. "
            "List fewer brands, cuts or kinds of support."
        )
    return found


def first_week(panels: Mapping[str, Panel]) -> date | None:
    """The first day of week 1, whatever the sample. Prepared choice data have no dates."""
    day = next(iter(panels.values())).rules.first_week
    return date.fromisoformat(day) if day else None


def week_number(week: int | date, first: date) -> int:
    return (week - first).days // 7 + 1 if isinstance(week, date) else week


def looks_ahead(study: Study, used: set[str]) -> str | None:
    """A warning, if some of these columns of held-out occasions are made from their own future."""
    if study.holdout is None or study.holdout.last_weeks or not study.data or study.data.choices:
        return None
    prepare, stock = study.prepare, study.prepare.inventory
    by_shares = any(name.startswith("category_") for name in used)
    by_shares |= prepare.brand_price == "share_weighted"
    remedies = {
        "inventory.window: initial": stock.window == "study"
        and used & {"inventory", "consumption_rate", "mean_quantity"},
        "inventory.centre: false": stock.centre and "inventory" in used,
        "shares: market": prepare.shares == "household" and by_shares,
    }
    wanted = [f"`{setting}`" for setting, is_needed in remedies.items() if is_needed]
    text = (
        "held-out covariates use the households' later purchases, as in the papers, which flatters"
    )
    return (
        f"{text} the holdout. With {' and '.join(wanted)} under `prepare` they don't."
        if wanted
        else None
    )


def check_questions(study: Study, panels: Mapping[str, Panel]) -> None:
    problems = [*_unusable_groups(study, panels), *_weeks_outside(study, panels)]
    asked: list[tuple[tuple[str, ...], str, list[str]]] = [
        (("scenarios", name), own.brand, [own.category or study.category_names[0]])
        for name, own in study.simulate.scenarios.items()
        if own.brand is not None
    ]
    if grid := study.simulate.grid:
        asked += [(("grid",), b, grid.categories or study.category_names) for b in grid.brands]
    for keys, brand, categories in asked:
        known = [b for c in categories if c in panels for b in panels[c].brand_names]
        if brand not in known and set(categories) <= panels.keys():
            place = study.locate("simulate", *keys)
            problems.append(f"{place}: there is no brand '{brand}'. {suggest(brand, known)}")
    if problems:
        raise ConfigError(*problems)


def _unusable_groups(study: Study, panels: Mapping[str, Panel]) -> Iterator[str]:
    for name in study.evaluate.by if panels else ():
        place, tables = study.locate("evaluate", "by"), [p.households for p in panels.values()]
        if name not in (known := tables[0].columns[1:]):
            yield f"{place}: there is no household column '{name}'. {suggest(name, known)}"
        elif not tables[0][name].dtype.is_numeric() and any(
            table[name].drop_nulls().n_unique() > MAX_TEXT_LEVELS for table in tables
        ):
            yield f"{place}: '{name}' has over {MAX_TEXT_LEVELS} values. Group them."


def _weeks_outside(study: Study, panels: Mapping[str, Panel]) -> Iterator[str]:
    asked: dict[tuple[str, ...], list[int | date]]
    asked = {("scenarios", name): own.weeks for name, own in study.simulate.scenarios.items()}
    if grid := study.simulate.grid:
        asked["grid",] = grid.weeks
    dated = [
        p.scan("occasions").select("week", "sample") for p in panels.values() if p.rules.from_raw
    ]
    if len(dated) < len(study.category_names) or not any(asked.values()):
        return
    later = pl.concat(dated).filter(pl.col("sample") != "initial")
    usable, start = later.unique("week").collect()["week"].sort(), first_week(panels)
    if usable.is_empty() or start is None:
        return
    first, last = usable[0], usable[-1]
    low, high = week_number(first, start), week_number(last, start)
    for keys, weeks in asked.items():
        for week in weeks:
            if not low <= week_number(week, start) <= high:
                yield (
                    f"{study.locate('simulate', *keys)}: week {week} is outside the data, or an "
                    f"initial week. Choose from weeks {low} to {high}, which begin on {first} and "
                    f"{last}."
                )
