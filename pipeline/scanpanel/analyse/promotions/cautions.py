"""What a simulation of promotions leaves out, or may have misread."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.promotions.scenarios import Promotion, is_off_shelf, unseen, weeks_off_shelf
from scanpanel.config.analyse import Simulate
from scanpanel.errors import listing
from scanpanel.modelling.data.money import has_expected_price
from scanpanel.modelling.terms import LOYALTY_COLUMNS

_LIKE_A_HISTORY = re.compile(
    r"(?<![a-z])(lag(?!er)|last|prev|gap|invent|stock|loyal|recency)", re.I
)
LEAST_SHARE_MENTIONED = 0.005
MOST_MISS_OF_LEVEL = 0.15


def cautions(
    fitted: Fitted, settings: Simulate, asked: list[Promotion], ranked: list[Promotion]
) -> Iterator[str]:
    yield from _of_margins(fitted, settings)
    for own in asked if settings.scenarios else ():
        if blind := unseen(fitted, own):
            yield f"skipped '{own.name}': the model has no term for {' or '.join(blind)}."
    if blind := sorted({name for own in ranked for name in unseen(fitted, own)}):
        yield f"the grid leaves out {' and '.join(blind)}, for which the model has no term."
    yield from _of_absent_goods(fitted, asked, ranked)
    last = max((own.weeks[-1] for own in asked + ranked), default=0)
    if last and (left := fitted.weeks.max() - last) < settings.weeks_after:
        yield (
            f"the data have {left} of the {settings.weeks_after} weeks after week {last}, so the "
            "dip is cut short and the profit may be too high. Promote an earlier week."
        )
    yield from _of_sales_left_out(fitted)
    yield from _of_frozen_history(fitted)


def of_level(fitted: Fitted, weeks: np.ndarray, baseline: np.ndarray) -> Iterator[str]:
    """`baseline` is each good's simulated packs over these weeks."""
    rows = fitted.explained & np.isin(fitted.weeks, weeks)
    for category, columns in fitted.data.columns.items():
        packs = fitted.data.sum_by_household(columns["quantity"] * fitted.data.weights * rows)
        simulated, seen = baseline @ fitted.of_category(category), packs.sum()
        noise = packs.std() * np.sqrt(len(packs))
        if seen and abs(simulated - seen) > max(MOST_MISS_OF_LEVEL * seen, 2 * noise):
            yield (
                f"without a promotion the model sells {simulated:,.0f} packs of {category} in "
                f"weeks {weeks[0]} to {weeks[-1]}, where the data have {seen:,.0f}. Changes in "
                "packs and profit are likely to be off as far; percentages less so."
            )


def _of_absent_goods(
    fitted: Fitted, asked: list[Promotion], ranked: list[Promotion]
) -> Iterator[str]:
    for own in asked:
        missed = weeks_off_shelf(fitted, own)
        absence = f"{own.brand or own.category} is on no shelf in {_in_words(missed)}"
        if missed == own.weeks:
            yield f"skipped '{own.name}': {absence}."
        elif missed:
            yield f"'{own.name}' runs in only some of its weeks: {absence}."
    if absent := sorted({own.brand or own.category for own in ranked if is_off_shelf(fitted, own)}):
        weeks = _in_words(ranked[0].weeks)
        yield f"the grid leaves out what is on no shelf in {weeks}: {listing(absent)}."


def _in_words(weeks: tuple[int, ...]) -> str:
    return f"{'week' if len(weeks) == 1 else 'weeks'} {listing(map(str, weeks))}"


def _of_margins(fitted: Fitted, settings: Simulate) -> Iterator[str]:
    categories = fitted.model.layout.keys()
    if settings.margins.keys() & categories and categories - settings.margins.keys():
        yield "profits need a margin for each of its categories."
    for category in (category for category in categories if category in settings.margins):
        panel = fitted.panels[category]
        brands = panel.columns(
            "brands", "available", "expected_price" if has_expected_price(panel) else "price"
        )
        price = brands.filter(pl.col("available")).drop("available").drop_nulls().to_numpy()
        if price.size and settings.margins[category] > price.mean():
            yield (
                f"the margin of {category} is above its mean price, {price.mean():.2f}. Give it in "
                "money for a reference pack, not in percent."
            )


def _of_sales_left_out(fitted: Fitted) -> Iterator[str]:
    for category, columns in fitted.data.columns.items():
        packs = columns["quantity"] * fitted.data.weights
        lost, kept = packs @ fitted.unexplained_purchases, packs @ fitted.explained
        if lost > LEAST_SHARE_MENTIONED * (lost + kept):
            yield (
                f"{lost / (lost + kept):.0%} of the packs of {category} are bought on occasions "
                "that the model leaves out, so simulated sales and profits omit them."
            )


def _of_frozen_history(fitted: Fitted) -> Iterator[str]:
    """Only scanpanel's own columns follow the simulated purchases."""
    rules = fitted.model.layout[fitted.model.categories[0]].rules
    if rules.from_raw:
        return
    followed = {*LOYALTY_COLUMNS, *["bought_last"] * rules.follows_last}
    for name in filter(_LIKE_A_HISTORY.search, sorted(fitted.model.columns_used - followed)):
        yield (
            f"`{name}` stays as observed in a simulation. If it follows from earlier purchases, "
            "the weeks after a promotion miss that effect."
        )
