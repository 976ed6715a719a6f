"""Checks on what a study asks of its fits, made before any is fitted."""

from collections.abc import Iterator, Mapping
from datetime import date

import polars as pl

from scanpanel.config.study import Study
from scanpanel.errors import ConfigError, suggest
from scanpanel.prepare.panel import Panel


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
        and used & {"inventory", "consumption_rate"},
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
    problems = []
    columns = [c for panel in list(panels.values())[:1] for c in panel.households.columns[1:]]
    for name in study.evaluate.by if panels else ():
        if name not in columns:
            place = study.locate("evaluate", "by")
            problems.append(
                f"{place}: there is no household column '{name}'. {suggest(name, columns)}"
            )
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
    if problems := problems + list(_weeks_outside(study, panels)):
        raise ConfigError(*problems)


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
    seen = pl.concat(dated).unique().collect().sort("week")
    usable = seen.filter(pl.col("sample") != "initial")["week"]
    if usable.is_empty():
        return
    start, first, last = seen["week"][0], usable[0], usable[-1]
    low, high = week_number(first, start), week_number(last, start)
    for keys, weeks in asked.items():
        for week in weeks:
            if not low <= week_number(week, start) <= high:
                yield (
                    f"{study.locate('simulate', *keys)}: week {week} is outside the data, or an "
                    f"initial week. Choose from weeks {low} to {high}, which begin on {first} and "
                    f"{last}."
                )
