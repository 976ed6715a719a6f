"""Warnings from how the weeks' purchases differ from those that a fit expects."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from scanpanel.analyse.demand.copies import paths_at_estimates
from scanpanel.analyse.demand.expected import total_demand
from scanpanel.analyse.demand.totals import slot_for_each
from scanpanel.analyse.fitted import Fitted
from scanpanel.errors import listing
from scanpanel.estimate.result import DRAWS
from scanpanel.modelling.data.observations import NO_PURCHASE

HOUSEHOLD_DRAWS = 4
LEAST_WEEKS, LEAST_WEEKS_OF_A_SEASON = 6, 26
SIGNIFICANCE = 0.002
LEAST_DISPERSION = 1.5
# As a share of the mean weekly purchases. A smaller pattern hardly biases anything.
LEAST_PATTERN = 0.05
WEEKS_IN_A_YEAR = 365.25 / 7


class WeeklyResiduals(NamedTuple):
    """Sums over the estimation sample's weeks. The last three are [weeks, goods]."""

    weeks: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    """The observed purchases less the expected, whose total is first scaled to the observed one."""

    squares: np.ndarray
    """The sum of the households' squared residuals: the variance, if they are independent."""


def weekly_warnings(fitted: Fitted) -> list[str]:
    """The warnings of seasons that the model lacks, and of shocks that its errors ignore.

    A posterior has had the second kind with its fit.
    """
    if not fitted.fit.summary["parameters"] or (found := _weekly_residuals(fitted)) is None:
        return []
    warnings = list(_missed_seasons(fitted, found))
    if DRAWS not in fitted.fit.tables and "weeks" not in fitted.fit.summary.get("clusters", {}):
        warnings += _overdispersion(fitted, found, "Set `errors: clustered`.")
    return warnings


def posterior_warnings(fitted: Fitted) -> list[str]:
    """A warning if there are weekly shocks, for which a posterior's intervals can't allow."""
    cure = "Widen them by as much, or check the answer with a logit under `errors: clustered`."
    found = _weekly_residuals(fitted)
    return [] if found is None else list(_overdispersion(fitted, found, cure))


def _weekly_residuals(fitted: Fitted) -> WeeklyResiduals | None:
    """The weighted residuals with each household at its posterior, if there are enough weeks."""
    data = fitted.data
    rows = fitted.explained & data.in_sample("estimation") & (data.weights > 0)
    weeks, week = np.unique(fitted.weeks[rows], return_inverse=True)
    if len(weeks) < LEAST_WEEKS or not all(s.rules.from_raw for s in fitted.model.layout.values()):
        return None
    paths = paths_at_estimates(
        fitted, fitted.households_with(rows), HOUSEHOLD_DRAWS, conditional=True
    )
    slots, weights = slot_for_each(rows, data.weights), data.weights[rows, None]
    expected = total_demand(fitted, paths, [fitted.unchanged], slots).purchases[0, 0]
    observed = weights * np.hstack([_purchases(fitted, c, rows) for c in fitted.model.layout])
    expected *= observed.sum(axis=0) / expected.sum(axis=0).clip(1e-300)

    # A household's rows of one week are adjacent.
    firsts = np.flatnonzero(np.diff(data.household_of_row[rows] * len(weeks) + week, prepend=-1))
    of_cells = np.add.reduceat(np.dstack([expected, observed - expected]), firsts)
    sums = np.zeros((len(weeks), len(fitted.goods), 3))
    np.add.at(sums, week[firsts], np.dstack([of_cells, of_cells[..., 1] ** 2]))
    return WeeklyResiduals(weeks, *np.moveaxis(sums, -1, 0))


def _purchases(fitted: Fitted, category: str, rows: np.ndarray) -> np.ndarray:
    """Whether each of the category's goods was bought on these rows, [rows, goods]."""
    choice = fitted.data.columns[category]["choice"][rows, None]
    if fitted.has_brands:
        return choice == np.arange(len(fitted.model.layout[category].brands))
    return choice != NO_PURCHASE


def _overdispersion(fitted: Fitted, found: WeeklyResiduals, cure: str) -> Iterator[str]:
    """A warning if some good's weeks vary more than those of independent households would.

        D = Σ_t (Σ_h r_ht)² / Σ_t Σ_h r_ht²

    r is a residual. Without shocks that a week's households share, D is about χ²(T) / T, where T
    counts the weeks by their variances. With them, errors are about √D times too small.
    """
    variance = found.squares.sum(axis=0).clip(1e-300)
    dispersion = (found.residuals**2).sum(axis=0) / variance
    weeks = variance**2 / (found.squares**2).sum(axis=0).clip(1e-300)
    is_sure = chdtrc(weeks, dispersion * weeks) < SIGNIFICANCE / len(dispersion)
    if (doubted := np.flatnonzero(is_sure & (dispersion > LEAST_DISPERSION))).size:
        names = listing(fitted.goods[k].brand or fitted.goods[k].category for k in doubted)
        most = dispersion[doubted].max()
        yield (
            f"the weekly sales of {names} are overdispersed: they vary up to {most:.1f} times as "
            "much as the model allows, since a week's households share shocks. The intervals "
            f"ignore that, and may be {most**0.5:.1f} times too narrow. {cure}"
        )


def _missed_seasons(fitted: Fitted, found: WeeklyResiduals) -> Iterator[str]:
    """A warning for the categories whose weeks depart from the model in a smooth pattern.

    It is an F test of two yearly harmonics and a trend, in a regression of the weeks' residuals.
    """
    if "incidence" not in fitted.model.explains or len(found.weeks) < LEAST_WEEKS_OF_A_SEASON:
        return
    years = found.weeks / WEEKS_IN_A_YEAR
    waves = [wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.sin, np.cos)]
    basis, missed = np.column_stack([np.ones_like(years), years, *waves]), []
    for category in fitted.model.layout:
        goods = fitted.goods_mask(category)
        expected = found.expected @ goods
        if (is_sold := expected > 0).sum() < LEAST_WEEKS_OF_A_SEASON:
            continue
        root = np.sqrt(expected[is_sold])
        residuals, design = (
            (found.residuals @ goods)[is_sold] / root,
            basis[is_sold] * root[:, None],
        )
        pattern = design @ np.linalg.lstsq(design, residuals)[0]
        terms, rest = basis.shape[1] - 1, len(root) - basis.shape[1]
        ratio = (pattern @ pattern / terms) / max(((residuals - pattern) ** 2).sum() / rest, 1e-300)
        size = np.sqrt(pattern @ pattern / expected.sum())
        if size > LEAST_PATTERN and fdtrc(terms, rest, ratio) < SIGNIFICANCE / len(
            fitted.model.layout
        ):
            missed.append(f"{category} (by about {size:.0%})")
    if missed:
        yield (
            f"purchases of {listing(missed)} follow a season or a trend that the model lacks. If "
            "deals follow it too, the price effect is biased. Add the terms `season` and `trend`, "
            "or a column of `data.calendar`."
        )
