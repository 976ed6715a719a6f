"""The spells in which a brand sold nothing, though on the shelf that is all but impossible.

Each test gives a surprise, −ln P(no sale). Purchases come in clusters, since deals bunch them in
weeks and loyal buyers in households, so P is a negative binomial's and never a Poisson's.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from scanpanel.prepare.shelves.scopes import Runs, Scope

LEAST_SURPRISE = np.log(1e6)
FEWEST_WEEKS = 4
# The least variance of a week's or a household's rate, as a share of its squared mean.
LEAST_DISPERSION = 0.25
# Deals, and the pauses between them, last: this many weeks count as one.
WEEKS_IN_A_CLUSTER = 2
# A store or chain may sell a brand at only this share of the usual rate, and still carry it.
SLOWEST_SHARE = 0.25
SMOOTHING_WEEKS, PRIOR_SALES = 5, 2.0
SHAPES = np.geomspace(1e-3, 1 / LEAST_DISPERSION, 25)


class BrandSales:
    """One brand's `sales` and all `trips` in each store-week, and the tests of its absence.

    `purchases` has the shopper and store_week of each trip on which the brand was bought.
    `category_sales` is [store-weeks], and `scopes` run from the market to the stores.
    """

    def __init__(
        self, purchases: pl.DataFrame, category_sales: np.ndarray, scopes: Sequence[Scope]
    ) -> None:
        self._purchases, self._scopes = purchases, scopes
        self.trips = scopes[-1].weeks["trips"].to_numpy().astype(float)
        self.sales = np.bincount(purchases["store_week"], minlength=len(self.trips))
        self._rival_sales = category_sales - self.sales

    def unsold(self, is_seen: np.ndarray, absent: np.ndarray) -> Iterator[tuple[Scope, Runs]]:
        """Yield the further spells off the shelf, given where the brand is known to be or not."""
        for scope, wider in zip(self._scopes, [None, *self._scopes], strict=False):
            silent = Runs.of(scope.is_known & (scope.sums(is_seen) == 0), scope.unit)
            buyers = self._purchases.select(
                "shopper", unit=scope.unit_at(self._purchases["store_week"])
            )
            # A spell that is found raises the usual rate, which may bring out another.
            while True:
                exposure = self._exposure(absent, of_market=wider is None)
                runs = silent.only(silent.sums(scope.sums(exposure) > 0) > 0)
                is_absent = self._is_too_long(scope, runs, scope.sums(exposure), buyers)
                if wider is not None:
                    never = self._never_carried(scope, wider, exposure, is_seen, buyers)
                    is_absent |= never[scope.unit[runs.first]]
                if not is_absent.any():
                    break
                yield scope, runs.only(is_absent)
                absent = absent | runs.only(is_absent).mask(scope.weeks.height)[scope.row]

    def _exposure(self, absent: np.ndarray, of_market: bool) -> np.ndarray:
        """Return each store-week's trips, weighted by how well the brand should sell that week.

        A chain or store is held against the brand's sales in the market. The market is held against
        the other brands', so that a category's slow season is not taken for an absence. Where no
        brand sells for weeks on end, the usual rate stands. Weeks after the category's last sale
        have no weight, since their purchases may be still to come.
        """
        market = self._scopes[0]
        last_sale = market.row[self.sales + self._rival_sales > 0].max()
        trips = self.trips * ~absent * (market.row <= last_sale)

        if not of_market:
            return trips * _season(market.sums(self.sales), market.sums(trips), np.inf)[market.row]
        brand = _season(market.sums(self.sales), market.sums(trips), PRIOR_SALES)
        rivals = _season(market.sums(self._rival_sales), market.sums(self.trips), PRIOR_SALES)
        index = np.maximum(brand, rivals).clip(max=1)
        return trips * np.where(index > 0, index, 1.0)[market.row]

    def _is_too_long(
        self, scope: Scope, runs: Runs, exposure: np.ndarray, buyers: pl.DataFrame
    ) -> np.ndarray:
        """Return which runs without a sale are too long, given the unit's sales in other weeks.

        If a run holds the share f of a unit's exposure, all its N sales fall outside the run with
        probability (1 − f)^N. That surprise is discounted for clusters in weeks, and for clusters
        in households, and both must still be large.
        """
        unit, sales = scope.unit[runs.first], scope.sums(self.sales)
        sold, pairs, total, squares = (
            np.bincount(scope.unit, values)[unit]
            for values in (sales, sales * (sales - 1), exposure, exposure**2)
        )
        weeks, outside = runs.sums(exposure > 0), total - runs.sums(exposure)
        with np.errstate(divide="ignore", invalid="ignore"):
            per_sale = np.log(total / outside)
            poisson_pairs = (sold / outside) ** 2 * (squares - runs.sums(exposure**2))
            dispersion = np.maximum(
                WEEKS_IN_A_CLUSTER * (pairs / poisson_pairs - 1), LEAST_DISPERSION
            )
            surprise_in_weeks = _surprise(sold * per_sale, weeks / dispersion)
        is_long = (surprise_in_weeks > LEAST_SURPRISE) & (weeks >= FEWEST_WEEKS) & (sold > 0)
        if is_long.any():
            in_households = (
                pl.DataFrame({"unit": unit, "per_sale": per_sale})
                .with_row_index("run")
                .filter(is_long)
                .join(buyers.group_by("unit", "shopper").len(), on="unit")
                .group_by("run")
                .agg(surprise=(pl.col("len") * pl.col("per_sale")).log1p().sum())
            )
            is_long[in_households["run"]] = in_households["surprise"] > LEAST_SURPRISE
        return is_long

    def _never_carried(
        self,
        scope: Scope,
        wider: Scope,
        exposure: np.ndarray,
        is_seen: np.ndarray,
        buyers: pl.DataFrame,
    ) -> np.ndarray:
        """Return which units never sold a brand that sells well in the `wider` scope around them.

        How much households differ is fitted to the number of non-buyers in the units that do sell
        it, which is Ehrenberg's method of mean and zeros.
        """
        unit, around = scope.unit_at(), wider.unit_at()
        rate = np.bincount(around, self.sales) / np.maximum(np.bincount(around, exposure), 1e-9)
        expected = SLOWEST_SHARE * np.bincount(unit, exposure * rate[around])
        is_candidate = (np.bincount(unit, is_seen) == 0) & (expected > LEAST_SURPRISE)
        if not is_candidate.any():
            return is_candidate
        of_shopper, share = (column.to_numpy() for column in scope.shoppers["unit", "share"])
        means = np.bincount(unit, self.sales)[of_shopper] * share
        buying = [-np.expm1(-_surprise(means, shape)).sum() for shape in SHAPES]
        shape = np.interp(buyers.n_unique(), buying, SHAPES)
        surprise = np.bincount(of_shopper, _surprise(expected[of_shopper] * share, shape))
        return is_candidate & (surprise > LEAST_SURPRISE)


def _surprise(mean: np.ndarray, shape: np.ndarray | float) -> np.ndarray:
    """Return −ln P(0) = k ln(1 + mean / k) for a negative binomial count of shape k."""
    return shape * np.log1p(mean / shape)


def _season(sales: np.ndarray, trips: np.ndarray, prior_sales: float) -> np.ndarray:
    """Return each week's sales over what its trips would give at the mean rate.

    It is shrunk towards the same ratio over the weeks around it, which count as `prior_sales`.
    """
    expected = np.maximum(trips * sales.sum() / max(trips.sum(), 1), 1e-9)
    window = np.ones(SMOOTHING_WEEKS)
    sales_near, expected_near = (
        np.convolve(np.pad(x, len(window) // 2), window, "valid") for x in (sales, expected)
    )
    weight = expected / (expected + prior_sales)
    return weight * sales / expected + (1 - weight) * sales_near / expected_near
