"""The evidence on an item's price and flags at a visit, as the predictors of a regression."""

from typing import NamedTuple

import numpy as np

from scanpanel.prepare.fill.predicted.neighbours import Neighbours, ScopeName, Visits

# The windows are the same week, the weeks next to it, and those up to four weeks away.
REACHES = (0, 1, 4)
STORE_WEEK, WIDER_WEEK, NEARBY_WEEKS, USUAL = GROUPS = range(4)
"""The kinds of best evidence. The wider week is the chain's or, without chains, the market's."""

# A mean is shrunk as if it had this many more lines at the item's mean.
WEEK_PRIOR_LINES, STUDY_PRIOR_LINES = 1.0, 3.0


def source_names(has_chains: bool) -> list[str]:
    """Return what the panel's `price_source` calls each of the `GROUPS`."""
    return ["store_week", "chain_week" if has_chains else "market_week", "nearby_weeks", "usual"]


class Predictors(NamedTuple):
    """The evidence on one item at some visits."""

    design: np.ndarray
    """The predictors, [predictors, visits].

    The first, one for each variable, are the means of the best evidence.
    """

    groups: np.ndarray
    """Which of the `GROUPS` is the best evidence, [variables, visits]."""


class BrandEvidence:
    """The lines of all a brand's items, since shops tend to promote its sizes together."""

    def __init__(self, lines: Visits, values: np.ndarray, has_chains: bool) -> None:
        scopes: tuple[ScopeName, ...] = ("store", "chain" if has_chains else "market")
        self.lines = lines
        self.weekly = [Neighbours(scope, (0,), lines, values) for scope in scopes]


class ItemEvidence:
    """The lines of one item. `values` is [variables, lines], standardised, NaN where unknown."""

    def __init__(
        self, lines: Visits, values: np.ndarray, has_chains: bool, brand: BrandEvidence | None
    ) -> None:
        scopes: tuple[ScopeName, ...] = (
            ("store", "chain", "market") if has_chains else ("store", "market")
        )
        self._lines, self._brand = lines, brand
        self._weekly = [Neighbours(scope, REACHES, lines, values) for scope in scopes]
        wider = Neighbours(scopes[1], (0,), lines, values).others(lines)
        [offsets] = np.where(wider.lines > 0, values - wider.mean(), np.nan)
        self._usual = [Neighbours("store", None, lines, offsets)]
        if has_chains:
            self._usual.append(Neighbours("chain", None, lines, values))

    def visits_of_buyers(self, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the visits whose evidence changes if their household is left out.

        The first array has those where the household's lines enter a weekly mean, and the second
        those where they enter only the `usual` predictors.
        """
        is_near = np.zeros(len(visits.week), bool)
        if self._brand is not None:
            buyers = visits.of_shoppers(self._brand.lines)
            is_near[buyers] = visits.take(buyers).are_near(self._brand.lines, 0)
        buyers = visits.of_shoppers(self._lines)
        is_near[buyers] |= visits.take(buyers).are_near(self._lines, REACHES[-1])
        return np.flatnonzero(is_near), buyers[~is_near[buyers]]

    def usual(self, visits: Visits) -> np.ndarray:
        """Return the last of the predictors, those over the whole study, [predictors, visits].

        They are the store's usual difference from its chain or the market, and the chain's mean.
        """
        return np.vstack(
            [neighbours.others(visits).mean(STUDY_PRIOR_LINES)[0] for neighbours in self._usual]
        )

    def predictors(self, visits: Visits) -> Predictors:
        """Return the other households' means around each visit, for every variable.

        They are the means in each scope and window, the week's means of the brand's other items,
        and the `usual` ones.
        """
        weekly = [neighbours.others(visits) for neighbours in self._weekly]
        store, wider = weekly[:2]
        in_store, in_wider = store.lines[0] > 0, wider.lines[0] > 0
        is_nearby = store.lines[1] + wider.lines[1] > 0
        groups = np.where(in_wider, WIDER_WEEK, np.where(is_nearby, NEARBY_WEEKS, USUAL))
        groups = np.where(in_store, STORE_WEEK, groups)
        this_week = [store.this_week(), wider.this_week()]
        best = np.where(in_store, this_week[0].mean(), this_week[1].mean())
        means = [best, *(sums.mean(WEEK_PRIOR_LINES) for sums in weekly)]
        if self._brand is None:
            means += [np.zeros_like(best)] * len(this_week)
        else:
            means += [
                brand.others(visits).without(item).mean(WEEK_PRIOR_LINES)
                for brand, item in zip(self._brand.weekly, this_week, strict=True)
            ]
        design = np.vstack(
            [*(window for windows in means for window in windows), self.usual(visits)]
        )
        return Predictors(design, np.broadcast_to(groups, best.shape[1:]))
