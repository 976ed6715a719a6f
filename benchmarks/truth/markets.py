"""The markets of the study."""

from dataclasses import dataclass, field, replace

from benchmarks.truth.behaviour import Behaviour
from benchmarks.truth.shelves import Brand, Category
from benchmarks.truth.shoppers import (
    BivariateLogit,
    Logit,
    MultivariateProbit,
    NestedLogit,
    PriceConsideration,
    Shoppers,
)

ALDER = Brand("Alder", price=2.79, share=0.4, sizes={24: 0.6, 14: 0.15, 40: 0.25})
BIRCH = Brand("Birch", price=2.49, share=0.27, sizes={24: 0.7, 40: 0.3})
CEDAR = Brand("Cedar", price=2.29, share=0.18, sizes={24: 0.75, 14: 0.25})
DOGWOOD = Brand("Dogwood", price=1.89, share=0.15, sizes={24: 1.0})
KETCHUP = Category("ketchup", 24, (ALDER, BIRCH, CEDAR, DOGWOOD))
MESSY_KETCHUP = replace(
    KETCHUP,
    brands=(
        ALDER,
        replace(BIRCH, delisted=1 / 2),
        replace(CEDAR, launched=1 / 3),
        DOGWOOD,
        Brand("Elm", price=3.19, share=0.008, sizes={24: 1.0}),
    ),
)
MUSTARD = Category(
    "mustard",
    12,
    (
        Brand("Fir", price=2.59, share=0.45, sizes={12: 0.7, 20: 0.3}),
        Brand("Gum", price=2.99, share=0.25, sizes={12: 0.75, 8: 0.25}),
        Brand("Hazel", price=2.19, share=0.17, sizes={12: 0.7, 20: 0.3}),
        Brand("Ivy", price=1.69, share=0.13, sizes={12: 1.0}),
    ),
)


@dataclass(frozen=True)
class Market:
    """A market, the panel that observes it, and what the study reports of it.

    With `chains` of None each store sets its own prices, and the files name no chain. A store file
    covers the share `covered_stores` of the stores for the first `covered_weeks` of the weeks.
    `slipped_lines` purchase lines have their spend multiplied or divided by 10. Prices fall by
    `peak_cut` in the peak season. With `has_spend` the trips' file has each basket's spend, which
    includes the categories'. `further_estimates` are reported beside the shoppers' key estimates,
    and `seeds` is the default number of panels.
    """

    title: str
    stores: int
    chains: int | None
    households: int
    weeks: int
    purchase_rate: float
    shoppers: Shoppers = field(default_factory=Logit)
    categories: tuple[Category, ...] = (KETCHUP,)
    covered_stores: float = 0.0
    covered_weeks: float = 1.0
    slipped_lines: int = 0
    peak_cut: float = 0.0
    has_spend: bool = False
    further_estimates: tuple[str, ...] = ()
    seeds: int = 6

    @property
    def key_estimates(self) -> list[str]:
        """The parameters that have a row in the table."""
        return [*self.shoppers.key_estimates(self.categories), *self.further_estimates]


NATIONAL = Market(
    "600 stores in 15 chains, bought on 7% of trips",
    stores=600,
    chains=15,
    households=3000,
    weeks=65,
    purchase_rate=0.07,
)
INDEPENDENT = Market(
    "25 stores, each with its own deals",
    stores=25,
    chains=None,
    households=1200,
    weeks=65,
    purchase_rate=0.12,
    shoppers=Logit(price=-2.0),
)
SMALL = Market(
    "200 households in 2 stores",
    stores=2,
    chains=None,
    households=200,
    weeks=52,
    purchase_rate=0.25,
    shoppers=Behaviour(),
    categories=(
        Category("ketchup", 24, tuple(replace(b, sizes={24: 1.0}) for b in (ALDER, BIRCH, CEDAR))),
    ),
)
"""The market of the studies of findings and of intervals, which vary its `Behaviour`."""

MARKETS = {
    "town": Market(
        "12 stores in 4 chains", stores=12, chains=4, households=600, weeks=104, purchase_rate=0.12
    ),
    "one_chain": Market(
        "83 stores of one chain", stores=83, chains=1, households=900, weeks=104, purchase_rate=0.1
    ),
    "national": NATIONAL,
    "rare": replace(
        NATIONAL,
        title="600 stores in 15 chains, bought on 2% of trips",
        purchase_rate=0.02,
        seeds=12,
    ),
    "independent_25": INDEPENDENT,
    "independent_100": replace(
        INDEPENDENT, title="100 stores, each with its own deals", stores=100
    ),
    "nested": replace(NATIONAL, title="National, `nmnl`", shoppers=NestedLogit(), seeds=4),
    "consideration": replace(
        NATIONAL, title="National, `price_consideration`", shoppers=PriceConsideration(), seeds=4
    ),
    "bivariate": replace(
        NATIONAL,
        title="National, `bivariate_logit`",
        shoppers=BivariateLogit(),
        categories=(KETCHUP, MUSTARD),
    ),
    "probit": replace(
        NATIONAL,
        title="National, `multivariate_probit`",
        shoppers=MultivariateProbit(),
        seeds=4,
        categories=(KETCHUP, MUSTARD),
    ),
    "no_effect": replace(
        NATIONAL,
        title="National, no effect of price or feature",
        shoppers=Logit(price=0.0, feature=0.0),
        seeds=4,
    ),
    "part_covered": replace(
        NATIONAL,
        title="National, a store file for a third of the stores",
        covered_stores=1 / 3,
        covered_weeks=2 / 3,
    ),
    "tiny": Market(
        "24 households in 2 stores",
        stores=2,
        chains=None,
        households=24,
        weeks=104,
        purchase_rate=0.3,
        seeds=16,
    ),
    "messy": replace(
        NATIONAL,
        title="National, messy: Birch delisted, Cedar launched, Elm slow",
        categories=(MESSY_KETCHUP,),
        slipped_lines=12,
        further_estimates=tuple(f"utility.intercept[{b}]" for b in ("Birch", "Cedar", "Elm")),
    ),
}
