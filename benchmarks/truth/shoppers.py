"""What households buy. Each class draws from exactly the model that its study fits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.truth.shelves import Category, Shelves
from benchmarks.truth.trips import Trips

TERMS = ("price", "feature", "display")
SECOND_PACK_CHANCE = 0.12


@dataclass(frozen=True)
class Baskets:
    """The item that each trip takes of a category, and how many packs, both [trips].

    A trip without a purchase has 0 `units`, and its `item` is the one that it would have taken.
    """

    item: NDArray
    units: NDArray


@dataclass(frozen=True)
class Shoppers(ABC):
    """Households for whom brand j has the utility

        V_j = α_j + taste_sd · ν_hj + price · p_j + feature · f_j + display · d_j,   ν ~ N(0, I)

    where p, f and d are those of the brand's reference size. A buyer takes brand j with the
    probability exp V_j / Σ_k exp V_k, and then a size by the brand's fixed shares. Subclasses say
    whether a trip has a purchase.
    """

    price: float = -1.4
    feature: float = 0.8
    display: float = 0.6
    taste_sd: float = 0.7

    @abstractmethod
    def model(self, categories: Sequence[Category]) -> dict[str, Any]:
        """Return the study file's entry for the model that these shoppers follow."""

    @abstractmethod
    def key_estimates(self, categories: Sequence[Category]) -> list[str]:
        """Return the parameters that the table reports."""

    @abstractmethod
    def shop(
        self, rng: Generator, shelves: Sequence[Shelves], trips: Trips, purchase_rate: float
    ) -> tuple[list[Baskets], dict[str, float]]:
        """Return each category's baskets, and the true parameters under scanpanel's names.

        The intercepts are set so that a category is bought on `purchase_rate` of the trips.
        """

    def intercepts(self, category: Category) -> NDArray:
        """Return α_j = ln share_j − price · list price_j, [brands], before any common shift."""
        return np.array([np.log(b.share) - self.price * b.price for b in category.brands])

    def utility(self, rng: Generator, shelves: Shelves, trips: Trips) -> NDArray:
        """Draw the tastes and return V, [trips, brands], which is −∞ for an absent brand."""
        category = shelves.category
        marketing = (
            self.price * shelves.price
            + self.feature * shelves.feature
            + self.display * shelves.display
        )
        of_brand = np.where(shelves.available, marketing, -np.inf)[..., category.reference_item]
        tastes = rng.normal(0, self.taste_sd, (trips.households, len(category.brands)))
        return (
            self.intercepts(category) + tastes[trips.household] + of_brand[trips.store, trips.week]
        )


@dataclass(frozen=True)
class Logit(Shoppers):
    """Shoppers in one category who follow the multinomial logit with a no-purchase option."""

    def purchase_chance(self, inclusive_value: NDArray, shelves: Shelves, trips: Trips) -> NDArray:
        """Return P(buy) = logistic(I), where I = ln Σ_j exp V_j. Both are [trips]."""
        return _logistic(inclusive_value)

    def further_parameters(self) -> dict[str, float]:
        """Return the true parameters that are not in the brands' utility."""
        return {}

    def model(self, categories: Sequence[Category]) -> dict[str, Any]:
        return {
            "type": "mnl",
            "utility": ["intercept", *TERMS],
            "no_purchase": [],
            "random": {"utility.intercept": "normal"},
            "draws": 50,
        }

    def key_estimates(self, categories: Sequence[Category]) -> list[str]:
        return ["utility.price", "utility.feature"]

    def shop(
        self, rng: Generator, shelves: Sequence[Shelves], trips: Trips, purchase_rate: float
    ) -> tuple[list[Baskets], dict[str, float]]:
        [shelf] = shelves
        category = shelf.category
        utility = self.utility(rng, shelf, trips)
        inclusive_value = np.log(np.exp(utility).sum(axis=1))

        def chance(shift: float) -> NDArray:
            return self.purchase_chance(inclusive_value + shift, shelf, trips)

        shift = solve(lambda shift: chance(shift).mean(), purchase_rate)
        buys = rng.random(len(utility)) < chance(shift)
        wanted = _draw_baskets(rng, category, utility)
        truth = {f"utility.{term}": getattr(self, term) for term in TERMS}
        for brand, intercept in zip(category.brands, self.intercepts(category), strict=True):
            truth[f"utility.intercept[{brand.name}]"] = float(intercept + shift)
            truth[f"sd.utility.intercept[{brand.name}]"] = self.taste_sd
        return [Baskets(wanted.item, wanted.units * buys)], truth | self.further_parameters()


@dataclass(frozen=True)
class NestedLogit(Logit):
    """Shoppers for whom the brands share a nest, apart from not buying."""

    rho: float = 0.7

    def purchase_chance(self, inclusive_value: NDArray, shelves: Shelves, trips: Trips) -> NDArray:
        """Return P(buy) = logistic(ρ · I), [trips]."""
        return _logistic(self.rho * inclusive_value)

    def further_parameters(self) -> dict[str, float]:
        return {"nest.rho": self.rho}

    def model(self, categories: Sequence[Category]) -> dict[str, Any]:
        return super().model(categories) | {"type": "nmnl"}


@dataclass(frozen=True)
class PriceConsideration(Logit):
    """Shoppers who see the prices only on trips on which they consider the category."""

    consideration: float = -1.7
    any_feature: float = 0.6
    any_display: float = 0.4

    def purchase_chance(self, inclusive_value: NDArray, shelves: Shelves, trips: Trips) -> NDArray:
        """Return P(buy) = logistic(C) · logistic(I), [trips].

        C = consideration + any_feature · max_j f_j + any_display · max_j d_j
        """
        reference = shelves.category.reference_item
        index = (
            self.consideration
            + self.any_feature * shelves.feature[..., reference].any(axis=-1)
            + self.any_display * shelves.display[..., reference].any(axis=-1)
        )
        return _logistic(index)[trips.store, trips.week] * _logistic(inclusive_value)

    def further_parameters(self) -> dict[str, float]:
        return {
            "consideration.intercept": self.consideration,
            "consideration.any_feature": self.any_feature,
            "consideration.any_display": self.any_display,
        }

    def model(self, categories: Sequence[Category]) -> dict[str, Any]:
        return super().model(categories) | {
            "type": "price_consideration",
            "consideration": ["intercept", "any_feature", "any_display"],
        }


@dataclass(frozen=True)
class BasketShoppers(Shoppers):
    """Shoppers in two categories, whose incidence follows each category's index

        a_c = intercept_c + scale · (price · p_c + feature · f_c + display · d_c)

    p, f and d are the means over the category's items, with prices per reference pack, weighted by
    the packs that the market bought. Those weights depend on the purchases, so the purchases are
    drawn again from the same random numbers until the two agree.
    """

    scale: float = 1.0

    @abstractmethod
    def draw_incidence(self, rng: Generator, trips: Trips) -> Callable[[NDArray], NDArray]:
        """Draw the errors, and return the map from a to whether each is bought, both [trips, 2]."""

    @abstractmethod
    def further_parameters(self, first: str, second: str) -> dict[str, float]:
        """Return the true parameters that are not in the indices of the two named categories."""

    def coefficient(self, category: str, term: str) -> str:
        """Return scanpanel's name for the effect of a category's own term on its incidence."""
        return f"incidence[{category}].{term}"

    def key_estimates(self, categories: Sequence[Category]) -> list[str]:
        return [self.coefficient(c.name, term) for term in ("price", "feature") for c in categories]

    def shop(
        self, rng: Generator, shelves: Sequence[Shelves], trips: Trips, purchase_rate: float
    ) -> tuple[list[Baskets], dict[str, float]]:
        wanted = [_draw_baskets(rng, s.category, self.utility(rng, s, trips)) for s in shelves]
        incidence = self.draw_incidence(rng, trips)

        def marketing(buys: NDArray) -> NDArray:
            columns = [
                self._marketing(shelves[c], trips, wanted[c].item, wanted[c].units * buys[:, c])
                for c in range(2)
            ]
            return np.column_stack(columns)

        buys = np.ones((len(trips.day), 2), bool)
        index = marketing(buys)
        level = index.mean(axis=0)
        shift = solve(lambda shift: incidence(index - level + shift).mean(), purchase_rate)
        intercepts = shift - level
        for _ in range(10):  # A trip or two on the threshold may go back and forth for ever.
            before, buys = buys, incidence(intercepts + marketing(buys))
            if np.array_equal(before, buys):
                break

        names = [shelf.category.name for shelf in shelves]
        truth = self.further_parameters(*names)
        for name, intercept in zip(names, intercepts, strict=True):
            truth[f"incidence[{name}].intercept"] = float(intercept)
            truth |= {self.coefficient(name, t): self.scale * getattr(self, t) for t in TERMS}
        return [Baskets(w.item, w.units * buys[:, c]) for c, w in enumerate(wanted)], truth

    def _marketing(self, shelves: Shelves, trips: Trips, item: NDArray, units: NDArray) -> NDArray:
        """Return a_c without its intercept, [trips], if the trips buy these `units` of `item`."""
        category = shelves.category
        packs = np.bincount(item, units, minlength=len(category.item_size))
        of_item = (
            self.price * shelves.price * category.reference_size / category.item_size
            + self.feature * shelves.feature
            + self.display * shelves.display
        )
        return self.scale * (of_item @ (packs / packs.sum()))[trips.store, trips.week]


@dataclass(frozen=True)
class BivariateLogit(BasketShoppers):
    """Shoppers who choose by a logit among neither category, one, or both.

    The four utilities are 0, a_1, a_2 and a_1 + a_2 + joint.
    """

    joint: float = 0.8

    def coefficient(self, category: str, term: str) -> str:
        return f"incidence[{category}].{term}[{category}]"

    def draw_incidence(self, rng: Generator, trips: Trips) -> Callable[[NDArray], NDArray]:
        bundles = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)
        rest = self.joint * bundles.all(axis=1) + rng.gumbel(size=(len(trips.day), 4))
        return lambda index: bundles[np.argmax(index @ bundles.T + rest, axis=1)]

    def further_parameters(self, first: str, second: str) -> dict[str, float]:
        return {f"incidence.joint[{first},{second}]": self.joint}

    def model(self, categories: Sequence[Category]) -> dict[str, Any]:
        return {
            "type": "bivariate_logit",
            "categories": [category.name for category in categories],
            "terms": list(TERMS),
            "quantity_levels": 1,
            "cross_terms": False,
        }


@dataclass(frozen=True)
class MultivariateProbit(BasketShoppers):
    """Shoppers who buy category c when a_c + b_hc + ε_c > 0.

    The household effects b are independent normals, and the errors ε are standard normals with the
    given `correlation`.
    """

    scale: float = 0.5
    household_sd: float = 0.4
    correlation: float = 0.3

    def draw_incidence(self, rng: Generator, trips: Trips) -> Callable[[NDArray], NDArray]:
        effects = rng.normal(0, self.household_sd, (trips.households, 2))
        covariance = [[1, self.correlation], [self.correlation, 1]]
        errors = rng.multivariate_normal([0, 0], covariance, len(trips.day), method="cholesky")
        rest = effects[trips.household] + errors
        return lambda index: index + rest > 0

    def further_parameters(self, first: str, second: str) -> dict[str, float]:
        return {
            f"corr.error[{first},{second}]": self.correlation,
            f"corr.household[{first},{second}]": 0.0,
            f"sd.household[{first}]": self.household_sd,
            f"sd.household[{second}]": self.household_sd,
        }

    def model(self, categories: Sequence[Category]) -> dict[str, Any]:
        return {
            "type": "multivariate_probit",
            "categories": [category.name for category in categories],
            "terms": list(TERMS),
            "mcmc": {"iterations": 500, "warmup": 200, "chains": 2},
            "draws": 10,
        }


def _draw_baskets(rng: Generator, category: Category, utility: NDArray) -> Baskets:
    """Draw what each trip takes if it buys: a brand by `utility`, [trips, brands], then a size."""
    brand = np.argmax(utility + rng.gumbel(size=utility.shape), axis=1)
    size_utility = np.log(category.item_share) + rng.gumbel(
        size=(len(brand), len(category.item_share))
    )
    item = np.argmax(np.where(category.item_brand == brand[:, None], size_utility, -np.inf), axis=1)
    return Baskets(item, units=1 + (rng.random(len(brand)) < SECOND_PACK_CHANCE))


def _logistic(x: NDArray) -> NDArray:
    return 1 / (1 + np.exp(-x))


def solve(rate: Callable[[float], float], target: float) -> float:
    """Return the shift of the intercepts at which the rising `rate` is `target`, by bisection."""
    low, high = -12.0, 12.0
    if not rate(low) < target < rate(high):
        raise ValueError(f"These shoppers can't buy on {target:.0%} of their trips.")
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (middle, high) if rate(middle) < target else (low, middle)
    return (low + high) / 2
