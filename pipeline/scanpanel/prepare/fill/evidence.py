"""The evidence on an item's price and flags at a visit, as the predictors of a regression."""

from typing import NamedTuple

import numpy as np

from scanpanel.prepare.fill.neighbours import Neighbours, Scope, Visits

# The windows are the same week, the weeks next to it, and those up to four weeks away.
REACHES = (0, 1, 4)
STORE_WEEK, WIDER_WEEK, NEARBY_WEEKS, USUAL = GROUPS = range(4)
"""A visit's best evidence. The wider week is the chain's or, without chains, the market's."""

# A mean is shrunk as if it had this many more lines at the item's mean.
WEEK_PRIOR_LINES, STUDY_PRIOR_LINES = 1.0, 3.0


def source_names(has_chains: bool) -> list[str]:
    """Return what the panel's `price_source` calls each of the `GROUPS`."""
    return ["store_week", "chain_week" if has_chains else "market_week", "nearby_weeks", "usual"]


class Predictors(NamedTuple):
    design: np.ndarray
    """[visits, predictors]. The first, one for each variable, are the best evidence's means."""

    groups: np.ndarray
    """[visits, variables]: which of the `GROUPS` is the best evidence."""


class BrandEvidence:
    """The lines of all a brand's items, since shops tend to promote its sizes together."""

    def __init__(self, lines: Visits, values: np.ndarray, has_chains: bool) -> None:
        scopes: tuple[Scope, ...] = ("store", "chain" if has_chains else "market")
        self.lines = lines
        self.weekly = [Neighbours(scope, (0,), lines, values) for scope in scopes]


class ItemEvidence:
    """The lines of one item. `values` is [lines, variables], standardised, NaN where unknown."""

    def __init__(
        self, lines: Visits, values: np.ndarray, has_chains: bool, brand: BrandEvidence | None
    ) -> None:
        scopes: tuple[Scope, ...] = (
            ("store", "chain", "market") if has_chains else ("store", "market")
        )
        self.lines, self.brand = lines, brand
        self._weekly = [Neighbours(scope, REACHES, lines, values) for scope in scopes]
        wider = Neighbours(scopes[1], (0,), lines, values).others(lines)
        offsets = np.where(wider.lines > 0, values[:, None] - wider.mean(), np.nan)[:, 0]
        self._usual = [Neighbours("store", None, lines, offsets.astype(np.float32))]
        if has_chains:
            self._usual.append(Neighbours("chain", None, lines, values))

    def predictors(self, visits: Visits) -> Predictors:
        """Return the other households' means around each visit, for every variable.

        They are the means in each scope and window, the store's usual difference from its chain,
        the chain's mean over the study, and the week's means of the brand's other items.
        """
        weekly = [neighbours.others(visits) for neighbours in self._weekly]
        store, wider = weekly[:2]
        in_store, in_wider = store.lines[:, 0] > 0, wider.lines[:, 0] > 0
        is_nearby = store.lines[:, 1] + wider.lines[:, 1] > 0
        groups = np.select(
            [in_store, in_wider, is_nearby], [STORE_WEEK, WIDER_WEEK, NEARBY_WEEKS], USUAL
        )
        this_week = [store.this_week(), wider.this_week()]
        best = np.where(in_store[:, None], this_week[0].mean(), this_week[1].mean())
        means = [best, *(sums.mean(WEEK_PRIOR_LINES) for sums in weekly)]
        means += [usual.others(visits).mean(STUDY_PRIOR_LINES) for usual in self._usual]
        if self.brand is None:
            means += [np.zeros_like(best)] * len(this_week)
        else:
            means += [
                brand.others(visits).without(own).mean(WEEK_PRIOR_LINES)
                for brand, own in zip(self.brand.weekly, this_week, strict=True)
            ]
        design = np.concatenate(means, axis=1)
        return Predictors(design.reshape(-1, design.shape[1] * design.shape[2]), groups)
