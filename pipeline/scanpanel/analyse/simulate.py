"""What promotions do: the course of sales, where the gain comes from, and the retailer's profit."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.promotions.cautions import baseline_cautions, promotion_cautions
from scanpanel.analyse.promotions.effects import PromotionEffect, promotion_effects
from scanpanel.analyse.promotions.scenarios import (
    can_simulate,
    grid_promotions,
    scenario_promotions,
)
from scanpanel.analyse.weeks import first_day, week_start
from scanpanel.config.analyse import Simulate


class GainParts(NamedTuple):
    """A promotion's gain and its three sources, in packs. Each is [runs]."""

    gain: np.ndarray
    switching: np.ndarray
    borrowed: np.ndarray
    expansion: np.ndarray


def simulation_tables(fitted: Fitted, settings: Simulate) -> dict[str, pl.DataFrame]:
    """The scenarios' tables, the grid's ranking and the warnings, as far as each applies."""
    fitted = fitted.with_posteriors_of(fitted.explained)
    has_margins = set(fitted.model.layout) <= set(settings.margins)
    scenarios = scenario_promotions(fitted, settings)
    grid = grid_promotions(fitted, settings.grid) if settings.grid and has_margins else []
    warnings = list(promotion_cautions(fitted, settings, scenarios, grid))
    scenarios = [promotion for promotion in scenarios if can_simulate(fitted, promotion)]
    grid = [promotion for promotion in grid if can_simulate(fitted, promotion)]
    of_scenarios = list(promotion_effects(fitted, settings, scenarios, split=has_margins))
    of_grid = list(promotion_effects(fitted, settings, grid, split=False))

    tables = {}
    if of_scenarios:
        tables["scenario_paths"] = pl.concat(_weekly_table(fitted, e) for e in of_scenarios)
        tables["scenario_gains"] = pl.concat(_gains_table(fitted, e) for e in of_scenarios)
    if of_scenarios and has_margins:
        profits = (_profits_table(fitted, settings, effect) for effect in of_scenarios)
        tables["scenario_profits"] = pl.concat(profits)
    if of_grid:
        tables["promotions"] = _ranking_table(fitted, settings, of_grid)
    if effects := of_scenarios or of_grid:
        warnings += baseline_cautions(fitted, effects[0])
    if warnings:
        tables["scenario_warnings"] = pl.DataFrame({"warning": warnings})
    return tables


def gain_parts(fitted: Fitted, effect: PromotionEffect) -> GainParts:
    """The promoted goods' gain, split by where it comes from.

        gain      =   Σ Δ over the promoted goods, in the promoted weeks
        switching = − Σ Δ over the category's other brands, in the promoted weeks
        borrowed  = − Σ Δ over the whole category, in the other weeks
        expansion =   Σ Δ over the whole category, in all the weeks

    Δ is the change in packs, so gain = switching + borrowed + expansion.
    """
    category = fitted.goods_mask(effect.promotion.category)
    promoted = fitted.goods_mask(effect.promotion.category, effect.promotion.brand)
    during = effect.change.packs[:, effect.is_promoted].sum(axis=1)
    later = effect.change.packs[:, ~effect.is_promoted].sum(axis=1)
    parts = GainParts(
        gain=during @ promoted,
        switching=-during @ (category & ~promoted),
        borrowed=-later @ category,
        expansion=(during + later) @ category,
    )
    return GainParts(*(part.round(9) + 0.0 for part in parts))  # Adding 0 turns −0 into 0.


def profit(
    fitted: Fitted, settings: Simulate, packs: np.ndarray, discount: np.ndarray
) -> np.ndarray:
    """The retailer's profit on each good, [runs, goods].

        Σ_weeks (margin · packs − (1 − pass_through) · discount)

    `packs` and the `discount`, which is the money cut off them, are [runs, weeks, goods].
    """
    margins = np.array([settings.margins[good.category] for good in fitted.goods])
    return packs.sum(axis=1) * margins - (1 - settings.pass_through) * discount.sum(axis=1)


def _weekly_table(fitted: Fitted, effect: PromotionEffect) -> pl.DataFrame:
    """A row for each week and good, with its baseline packs and their change."""
    baseline, change = effect.baseline.packs[0], effect.change.packs
    weeks = pl.DataFrame({"scenario": effect.promotion.name, "week": effect.weeks})
    with np.errstate(invalid="ignore"):
        percent = pl.Series((100 * change[0] / baseline).ravel(), nan_to_null=True)
    table = weeks.join(fitted.goods_table, how="cross", maintain_order="left_right")
    return table.with_columns(
        promoted=pl.col("week").is_in(effect.promotion.weeks),
        baseline=baseline.ravel(),
        **effect.columns("change", change),
        percent=percent,
        week_start=week_start(first_day(fitted.panels)),
    )


def _gains_table(fitted: Fitted, effect: PromotionEffect) -> pl.DataFrame:
    """A row for each of the `GainParts`, in packs, and against the gain and the baseline."""
    parts = gain_parts(fitted, effect)
    packs = np.column_stack(parts)
    promoted = fitted.goods_mask(effect.promotion.category, effect.promotion.brand)
    baseline = effect.baseline.packs[0, effect.is_promoted].sum(axis=0) @ promoted
    with np.errstate(invalid="ignore"):
        shares = pl.Series(packs[0] / parts.gain[0], nan_to_null=True)
    table = pl.DataFrame({"scenario": effect.promotion.name, "part": GainParts._fields})
    return table.with_columns(
        **effect.columns("packs", packs),
        share_of_gain=shares,
        percent_of_baseline=100 * packs[0] / baseline + 0.0,
    )


def _profits_table(fitted: Fitted, settings: Simulate, effect: PromotionEffect) -> pl.DataFrame:
    """The change in each category's profit, and in that of all, split in two ways.

        total = incidence + quantity
        total = what is lost as each kind of complementarity is switched off + own

    `incidence` is the change with each occasion's packs per purchase held at the baseline's.
    """
    categories = {category: fitted.goods_mask(category) for category in fitted.model.layout}
    if len(categories) > 1:
        categories["(all)"] = np.ones(len(fitted.goods), bool)
    members = np.column_stack(list(categories.values()))

    def by_category(packs: np.ndarray, discount: np.ndarray) -> np.ndarray:
        return profit(fitted, settings, packs, discount) @ members

    total = by_category(effect.change.packs, effect.change.discount_on_packs)
    incidence = by_category(effect.change.held_packs, effect.change.discount_on_held_packs)
    parts = {"total": total, "incidence": incidence, "quantity": total - incidence}
    remaining = total
    for kind, change in effect.change_without.items():
        without = by_category(change.packs, change.discount_on_packs)
        parts[kind], remaining = remaining - without, without
    if effect.change_without:
        parts["own"] = remaining
    baseline = by_category(effect.baseline.packs, effect.baseline.discount_on_packs)[0]
    return pl.DataFrame(
        {
            "scenario": effect.promotion.name,
            "category": np.repeat(list(categories), len(parts)),
            "part": np.tile(list(parts), len(categories)),
            "baseline": baseline.repeat(len(parts)),
            **effect.columns("change", np.stack(list(parts.values()), axis=-1)),
        }
    )


def _ranking_table(
    fitted: Fitted, settings: Simulate, effects: list[PromotionEffect]
) -> pl.DataFrame:
    """The grid's promotions, ranked by the change in all categories' profit less their cost."""
    costs = settings.grid.costs if settings.grid else {}
    rows: list[dict[str, Any]] = []
    for effect in effects:
        promotion, during = effect.promotion, effect.is_promoted
        packs, discount = effect.change.packs, effect.change.discount_on_packs
        cost = promotion.feature * costs.get("feature", 0.0)
        cost += promotion.display * costs.get("display", 0.0)
        net = profit(fitted, settings, packs, discount).sum(axis=1, keepdims=True) - cost
        before_dip = profit(fitted, settings, packs[:, during], discount[:, during])[0].sum() - cost
        rows.append(
            {
                "category": promotion.category,
                "brand": promotion.brand,
                "price_cut": promotion.price_cut,
                "support": promotion.name,
                "week": promotion.weeks[0],
                **{name: column[0] for name, column in effect.columns("profit", net).items()},
                "before_dip": before_dip,
                **{name: runs[0] for name, runs in gain_parts(fitted, effect)._asdict().items()},
            }
        )
    return (
        pl.DataFrame(rows)
        .sort("profit", descending=True, maintain_order=True)
        .with_row_index("rank", 1)
        .with_columns(week_start=week_start(first_day(fitted.panels)))
    )
