"""What promotions do: the path of sales, where the gain comes from, and the retailer's profit."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import stdtrit

from scanpanel.analyse.fitted import INTERVAL_DRAWS, Fitted, with_interval
from scanpanel.analyse.promotions.cautions import cautions, of_level
from scanpanel.analyse.promotions.impulses import Impulses
from scanpanel.analyse.promotions.scenarios import Promotion, grid, is_off_shelf, scenarios, unseen
from scanpanel.analyse.questions import first_week
from scanpanel.config.analyse import Simulate
from scanpanel.errors import EstimationError
from scanpanel.estimate.result import Z_95
from scanpanel.simulation.walk import Lanes

CELLS = 12e6
BATCHES = 16
PURCHASES, PACKS = 0, 1
GAINS = ("gain", "switching", "borrowed", "expansion")


class Response(NamedTuple):
    """Arrays are [runs, weeks, outputs, goods]. The first run is at the estimates, and the next
    repeat it with a batch of its histories each. Then each draw of the parameters has two, each of
    half the households."""

    promotion: Promotion
    weeks: np.ndarray
    baseline: np.ndarray
    change: np.ndarray
    unlinked: dict[str, np.ndarray]
    """The change with the first kind of complementarity off, and then with each further one too."""

    batches: np.ndarray
    """Each one's share of the histories."""


def simulation_tables(fitted: Fitted, settings: Simulate) -> dict[str, pl.DataFrame]:
    impulses, asked = Impulses(fitted), scenarios(fitted, settings)
    has_margins = set(fitted.model.layout) <= set(settings.margins)
    ranked = grid(fitted, settings.grid) if settings.grid and has_margins else []
    warnings = list(cautions(fitted, settings, asked, ranked))
    asked, ranked = (
        [p for p in own if not (unseen(fitted, p) or is_off_shelf(fitted, p))]
        for own in (asked, ranked)
    )
    tables, responses = {}, list(_responses(impulses, settings, asked, has_margins))
    if responses:
        tables["scenario_paths"] = pl.concat(_path(fitted, response) for response in responses)
        tables["scenario_gains"] = pl.concat(_gains(fitted, response) for response in responses)
    if responses and has_margins:
        tables["scenario_profits"] = pl.concat(_profits(fitted, settings, r) for r in responses)
    if of_grid := list(_responses(impulses, settings, ranked, False)):
        tables["promotions"] = _ranking(fitted, settings, of_grid)
    for own in [*responses, *of_grid][:1]:
        warnings += of_level(fitted, own.weeks, own.baseline[0, :, PACKS].sum(axis=0))
    if warnings:
        tables["scenario_warnings"] = pl.DataFrame({"warning": warnings})
    return tables


def _responses(
    impulses: Impulses, settings: Simulate, promotions: Sequence[Promotion], split: bool
) -> Iterator[Response]:
    fitted = impulses.fitted
    kinds = fitted.model.complementarity(fitted.data) if split else {}
    for promoted in dict.fromkeys(promotion.weeks for promotion in promotions):
        own = [promotion for promotion in promotions if promotion.weeks == promoted]
        weeks = range(promoted[0], min(promoted[-1] + settings.weeks_after, fitted.weeks.max()) + 1)
        rows = fitted.explained & np.isin(fitted.weeks, weeks)
        households = fitted.households_with(rows)
        work = (fitted.weeks < weeks.start) + np.isin(fitted.weeks, weeks) * (3 + 3 * len(own))
        work *= fitted.data.rows_of(households)
        copies = settings.histories or fitted.draws_within(CELLS, work, 16, 1024)
        lanes = fitted.lanes(households, copies, known=True, repeat=True)
        point, batches = _in_batches(fitted, lanes)
        uncertain = _in_halves(fitted, households, max(2, copies // INTERVAL_DRAWS))
        runs = []
        for kept in accumulate(kinds.values(), np.matmul, initial=np.eye(point.theta.shape[1])):
            sales = impulses.sales(point._replace(theta=point.theta @ kept), own, weeks)
            each = [sales.sum(axis=1, keepdims=True), sales / batches[:, None, None, None]]
            if uncertain is not None:
                drawn = uncertain._replace(theta=uncertain.theta @ kept)
                each.append(impulses.sales(drawn, own, weeks))
            runs.append(np.concatenate(each, axis=1))
        levelling = _levelling(fitted, runs[0][0], 1 + len(batches))
        runs = [run * levelling for run in runs]
        for k, promotion in enumerate(own, 1):
            change, *others = (run[k] - run[0] for run in runs)
            if not np.isfinite(change[0]).all():
                raise EstimationError(
                    f"{fitted.fit.name}: its sales can't be computed in a simulation of weeks "
                    f"{weeks[0]} to {weeks[-1]}. Look for a term that is undefined there."
                )
            unlinked = dict(zip(kinds, others, strict=True))
            yield Response(promotion, np.array(weeks), runs[0][0], change, unlinked, batches)


def _in_batches(fitted: Fitted, lanes: Lanes) -> tuple[Lanes, np.ndarray]:
    """Grouped so that each batch has some copies of every household and class; and their shares."""
    draws = np.count_nonzero(lanes.household == lanes.household[0]) // len(fitted.population.shares)
    batch = np.arange(len(lanes.group)) % draws % BATCHES
    return lanes._replace(group=batch), np.bincount(batch) / len(batch)


def _in_halves(fitted: Fitted, households: np.ndarray, copies: int) -> Lanes | None:
    """Under draws of the parameters, with a group for each draw's half of the households."""
    lanes = fitted.uncertain_lanes(households, copies, known=True, repeat=True)
    if lanes is None or len(households) < 2:
        return None
    return lanes._replace(group=2 * lanes.group + np.searchsorted(households, lanes.household) % 2)


def _levelling(fitted: Fitted, baseline: np.ndarray, first: int) -> np.ndarray:
    """Factors that give each category the same baseline purchases under every draw.

    The data pin that level, but a normal draw can miss it severalfold where the likelihood has a
    curved ridge, as between a nested logit's ρ and its intercepts.
    """
    siblings = np.array([fitted.of_category(category) for category, _ in fitted.goods])
    levels = baseline[:, :, PURCHASES].sum(axis=1) @ siblings
    levels[:first] = levels[0]
    levels[first:] = np.repeat(levels[first::2] + levels[first + 1 :: 2], 2, axis=0)
    return np.divide(levels[0], levels, out=np.ones_like(levels), where=levels > 0)[:, None, None]


def _estimated(response: Response, name: str, values: np.ndarray) -> dict[str, pl.Series]:
    """The halves share a draw's parameters but not its noise, so their covariance gives the error
    that comes from the parameters. The batches' spread gives the simulation's."""
    shares = response.batches
    point, batches, halves = np.split(values, [1, 1 + len(shares)])
    if not len(halves) or len(shares) < 2:
        return with_interval(name, point[0], None)
    first, second = (half - half.mean(axis=0) for half in (halves[::2], halves[1::2]))
    of_parameters = 4 * (first * second).mean(axis=0).clip(0)
    of_histories = np.tensordot(shares, (batches - point) ** 2, 1) / (len(shares) - 1)
    of_histories *= (stdtrit(len(shares) - 1, 0.975) / Z_95) ** 2  # It rests on few batches.
    return with_interval(name, point[0], np.sqrt(of_parameters + of_histories))


def _week_start(fitted: Fitted) -> pl.Expr:
    return pl.lit(first_week(fitted.panels), pl.Date) + pl.duration(weeks=pl.col("week") - 1)


def _path(fitted: Fitted, response: Response) -> pl.DataFrame:
    baseline, change = response.baseline[:, :, PACKS], response.change[:, :, PACKS]
    weeks = pl.DataFrame({"scenario": response.promotion.name, "week": response.weeks})
    with np.errstate(invalid="ignore"):
        percent = pl.Series((100 * change[0] / baseline[0]).ravel(), nan_to_null=True)
    table = weeks.join(fitted.goods_table, how="cross", maintain_order="left_right")
    return table.with_columns(
        promoted=pl.col("week").is_in(response.promotion.weeks),
        baseline=baseline[0].ravel(),
        **_estimated(response, "change", change),
        percent=percent,
        week_start=_week_start(fitted),
    )


def _gain_parts(fitted: Fitted, response: Response) -> tuple[np.ndarray, np.ndarray]:
    """The `GAINS` in packs [draws, parts], and the promoted goods' sales without the promotion."""
    promotion, packs = response.promotion, response.change[:, :, PACKS]
    category, during = (
        fitted.of_category(promotion.category),
        np.isin(response.weeks, promotion.weeks),
    )
    own = category & [
        None in (brand, promotion.brand) or brand == promotion.brand for _, brand in fitted.goods
    ]
    now, later = packs[:, during].sum(axis=1), packs[:, ~during].sum(axis=1)
    parts = [now @ own, -now @ (category & ~own), -later @ category, (now + later) @ category]
    return np.column_stack(parts).round(9) + 0.0, response.baseline[0, during, PACKS].sum(
        axis=0
    ) @ own


def _gains(fitted: Fitted, response: Response) -> pl.DataFrame:
    parts, baseline = _gain_parts(fitted, response)
    with np.errstate(invalid="ignore"):
        shares = pl.Series(parts[0] / parts[0, 0], nan_to_null=True)
    table = pl.DataFrame({"scenario": response.promotion.name, "part": GAINS})
    return table.with_columns(
        **_estimated(response, "packs", parts),
        share_of_gain=shares,
        percent_of_baseline=100 * parts[0] / baseline + 0.0,
    )


def _profit(fitted: Fitted, settings: Simulate) -> Callable[..., np.ndarray]:
    margins = np.array([settings.margins[category] for category, _ in fitted.goods])
    members = np.column_stack([fitted.of_category(category) for category in fitted.model.layout])
    members = np.column_stack([members, np.ones(len(members))])

    def profit(sales: np.ndarray, of: int = PACKS) -> np.ndarray:
        """[draws, each category and then all]"""
        total = sales.sum(axis=1)
        return (total[:, of] * margins - (1 - settings.pass_through) * total[:, 2 + of]) @ members

    return profit


def _profits(fitted: Fitted, settings: Simulate, response: Response) -> pl.DataFrame:
    profit = _profit(fitted, settings)
    total, incidence = profit(response.change), profit(response.change, PURCHASES)
    parts = {"total": total, "incidence": incidence, "quantity": total - incidence}
    if response.unlinked:
        steps = [total, *map(profit, response.unlinked.values())]
        parts |= dict(zip(response.unlinked, -np.diff(steps, axis=0), strict=True))
        parts["own"] = steps[-1]
    count = None if len(fitted.model.layout) > 1 else 1
    categories = [*fitted.model.layout, "(all)"][:count]
    values = np.stack(list(parts.values()), axis=-1)[:, :count]
    return pl.DataFrame(
        {
            "scenario": response.promotion.name,
            "category": np.repeat(categories, len(parts)),
            "part": np.tile(list(parts), len(categories)),
            "baseline": profit(response.baseline)[0, :count].repeat(len(parts)),
            **_estimated(response, "change", values),
        }
    )


def _ranking(fitted: Fitted, settings: Simulate, responses: list[Response]) -> pl.DataFrame:
    profit, costs = _profit(fitted, settings), settings.grid.costs if settings.grid else {}
    rows: list[dict[str, Any]] = []
    for response in responses:
        own = response.promotion
        cost = own.feature * costs.get("feature", 0.0) + own.display * costs.get("display", 0.0)
        during = response.change[:, np.isin(response.weeks, own.weeks)]
        estimated = _estimated(response, "profit", profit(response.change)[:, -1:] - cost)
        rows.append(
            {
                "category": own.category,
                "brand": own.brand,
                "price_cut": own.price_cut,
                "support": own.name,
                "week": own.weeks[0],
            }
            | {name: column[0] for name, column in estimated.items()}
            | {"before_dip": profit(during)[0, -1] - cost}
            | dict(zip(GAINS, _gain_parts(fitted, response)[0][0] + 0.0, strict=True))
        )
    return (
        pl.DataFrame(rows)
        .sort("profit", descending=True, maintain_order=True)
        .with_row_index("rank", 1)
        .with_columns(week_start=_week_start(fitted))
    )
