"""The study's markets and models. A case that ends in `_cured` follows its caution's advice."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from benchmarks.findings.answers import PROMOTION, Answers, Case, Interval
from benchmarks.truth import Market
from benchmarks.truth.behaviour import Behaviour, Unrelated, ValueSeekers
from benchmarks.truth.markets import KETCHUP, MUSTARD, SMALL
from benchmarks.truth.shoppers import BivariateLogit, Logit, MultivariateProbit, Shoppers

LOGIT = {"type": "mnl", "utility": ["intercept", "price"], "no_purchase": []}
TASTES = {"random": {"utility.intercept": "normal"}, "draws": 64}


def small(households: int = 500, **behaviour: Any) -> Market:
    return replace(SMALL, households=households, shoppers=Behaviour(**behaviour))


def value_seekers(**behaviour: Any) -> Market:
    return replace(SMALL, shoppers=ValueSeekers(price=-3.0, **behaviour), has_spend=True)


def basket(shoppers: Shoppers, households: int = 400) -> Market:
    """Return a market of ketchup and mustard, each brand in one size."""
    brands = tuple(replace(brand, sizes={12: 1.0}) for brand in MUSTARD.brands[:3])
    return replace(
        SMALL,
        households=households,
        purchase_rate=0.2,
        shoppers=shoppers,
        categories=(*SMALL.categories, replace(MUSTARD, brands=brands)),
        has_spend=True,
    )


def coefficient(name: str) -> Callable[[Answers], Interval]:
    return lambda answers: answers.coefficient(name)


def spillover(answers: Answers) -> Interval:
    return answers.elasticity(changed="ketchup", of="mustard")


def quantity(answers: Answers) -> Interval:
    return answers.elasticity(response="quantity")


def price(answers: Answers) -> Interval:
    return answers.coefficient("utility.price")


def inventory(answers: Answers) -> Interval:
    return answers.coefficient("no_purchase.inventory")


def gap_in_hundredths(answers: Answers) -> Interval:
    return Interval(*(100 * value for value in answers.coefficient("no_purchase.purchase_gap")))


def borrowed(answers: Answers) -> Interval:
    return answers.share_of_gain("borrowed")


WITH_INVENTORY = LOGIT | {"no_purchase": ["inventory"]}
WITH_LOYALTY = LOGIT | {"utility": ["intercept", "price", "loyalty"]}
TUTORIAL = WITH_LOYALTY | {"no_purchase": ["purchase_gap"]}
VAN_OEST = {"type": "van_oest", "utility": ["intercept"], "max_quantity": 3}
INITIAL = {"prepare": {"initial_weeks": 16, "inventory": {"window": "initial"}}}
PEAK = replace(small(peak=1.0), peak_cut=0.15, weeks=104, households=250)
WITH_GAP = LOGIT | {"no_purchase": ["purchase_gap"]}
LOG_PRICE = {"utility": ["intercept", "log(price)"]}
BIVARIATE = {
    "type": "bivariate_logit",
    "categories": ["ketchup", "mustard"],
    "terms": ["price"],
    "quantity_levels": 1,
    "cross_terms": False,
}
BASKET_TASTES = {
    "random": {f"incidence[{name}].intercept": "normal" for name in BIVARIATE["categories"]},
    "correlated": True,
    "draws": 32,
}
CHAINS = {"mcmc": {"iterations": 1500, "warmup": 300, "chains": 2}, "draws": 10}
BASKET_PROBIT = CHAINS | {
    "type": "multivariate_probit",
    "categories": BIVARIATE["categories"],
    "terms": ["price"],
}
BRAND_PROBIT = CHAINS | {
    "type": "incidence_brand_probit",
    "incidence": ["intercept", "price", "inventory"],
    "utility": ["intercept", "price"],
}
OF_KETCHUP = {
    "simulate": {"scenarios": {"cut": {"category": "ketchup", **PROMOTION}}, "histories": 16}
}
RARE = replace(small(600), purchase_rate=0.06)
SUPPORTED = small(feature=0.8, display=0.6)
DEAR_STORES = replace(small(dear_stores=6.0), stores=12, chains=6)
SEVERAL_SIZES = replace(basket(Unrelated()), categories=(KETCHUP, MUSTARD), purchase_rate=0.1)
KETCHUP_PRICE = "incidence[ketchup].price[ketchup]"

CASES = {
    "no_stockpiling": Case(
        "No stockpiling: inventory's coefficient", small(), WITH_INVENTORY, inventory, 0.0
    ),
    "nothing_borrowed": Case(
        "No stockpiling: the share borrowed", small(), WITH_INVENTORY, borrowed, 0.0
    ),
    "no_habit": Case(
        "Tastes differ, no habit, the tutorial's model: the share borrowed",
        small(taste_sd=1.0),
        TUTORIAL,
        borrowed,
        0.0,
        caution="`random`",
    ),
    "no_habit_cured": Case(
        "The same, with random intercepts",
        small(taste_sd=1.0),
        TUTORIAL | TASTES | {"fixed": {"loyalty.carryover": 0.7}},
        borrowed,
        0.0,
    ),
    "elasticity": Case(
        "Tastes and habit: the own elasticity",
        small(taste_sd=1.5, habit=2.0),
        WITH_LOYALTY | TASTES,
        Answers.elasticity,
        "elasticity",
    ),
    "shocks": Case(
        "Weekly demand shocks: the price coefficient",
        small(shock_sd=0.3),
        LOGIT,
        price,
        "utility.price",
    ),
    "unweighted": Case(
        "No weights: the own elasticity", small(), LOGIT, Answers.elasticity, "elasticity"
    ),
    "weights": Case(
        "The same, with weights of 3,000",
        small(),
        LOGIT,
        Answers.elasticity,
        "elasticity",
        weight=3000,
    ),
    "peak": Case(
        "Deals in a demand peak: the price coefficient",
        PEAK,
        LOGIT,
        price,
        "utility.price",
        caution="`season`",
    ),
    "peak_cured": Case(
        "The same, with `season`", PEAK, LOGIT | {"no_purchase": ["season"]}, price, "utility.price"
    ),
    # Terms that the model lacks.
    "support": Case(
        "Deals come with features and displays: the price coefficient",
        SUPPORTED,
        LOGIT,
        price,
        "utility.price",
        caution="`feature`",
    ),
    "support_cured": Case(
        "The same, with `feature` and `display`",
        SUPPORTED,
        LOGIT | {"utility": ["intercept", "price", "feature", "display"]},
        price,
        "utility.price",
    ),
    "dear_stores": Case(
        "More demand in dearer stores: the price coefficient",
        DEAR_STORES,
        LOGIT,
        price,
        "utility.price",
        caution="`store`",
    ),
    "dear_stores_cured": Case(
        "The same, with `store`",
        DEAR_STORES,
        LOGIT | {"no_purchase": ["store"]},
        price,
        "utility.price",
    ),
    "nested": Case(
        "A plain logit of a nested market: the own elasticity",
        small(rho=0.4),
        LOGIT,
        Answers.elasticity,
        "elasticity",
        caution="`type: nmnl`",
    ),
    "nested_cured": Case(
        "The same, with `nmnl`",
        small(rho=0.4),
        LOGIT | {"type": "nmnl"},
        Answers.elasticity,
        "elasticity",
    ),
    # Rules of the sample.
    "min_purchases": Case(
        "`min_purchases: 3`, no stockpiling: the share borrowed",
        RARE,
        WITH_INVENTORY,
        borrowed,
        0.0,
        caution="`min_initial_purchases`",
        keys={"sample": {"min_purchases": 3}},
    ),
    "min_purchases_cured": Case(
        "The same, with `min_initial_purchases`",
        RARE,
        WITH_INVENTORY,
        borrowed,
        0.0,
        keys={"sample": {"min_initial_purchases": 1}, "prepare": {"initial_weeks": 16}},
    ),
    "main_size_share": Case(
        "`main_size_share: 0.6`, no stockpiling: the gap's coefficient, times 100",
        replace(
            RARE,
            purchase_rate=0.04,
            categories=(KETCHUP,),
            shoppers=Logit(price=-2.0, feature=0.0, display=0.0, taste_sd=0.0),
        ),
        WITH_GAP,
        gap_in_hundredths,
        0.0,
        caution="`main_size_share`",
        keys={"sample": {"main_size_share": 0.6}},
    ),
    # Ways to prepare the panel.
    "weeks": Case(
        "`period: week`: the own elasticity",
        small(),
        LOGIT,
        Answers.elasticity,
        "elasticity",
        caution="`period: trip`",
        keys={"prepare": {"period": "week"}},
    ),
    "each_unit": Case(
        "`each_unit`, two packs a purchase: the gain of a cut, in packs",
        small(extra_packs=1.0),
        LOGIT,
        Answers.gain,
        "gain",
        caution="`each_unit`",
        keys={"prepare": {"each_unit": True}},
    ),
    "each_unit_cured": Case(
        "The same, without it", small(extra_packs=1.0), LOGIT, Answers.gain, "gain"
    ),
    "own_spend": Case(
        "The trip's size doesn't matter: the coefficient of `log(trip_spend)`",
        replace(small(), has_spend=True),
        LOGIT | {"no_purchase": ["log(trip_spend)"]},
        coefficient("no_purchase.log(trip_spend)"),
        0.0,
        caution="includes the purchase",
    ),
    "bought_values": Case(
        "`bought_values: category`: ketchup's price coefficient",
        SEVERAL_SIZES,
        BIVARIATE,
        coefficient(KETCHUP_PRICE),
        KETCHUP_PRICE,
        caution="`prepare.bought_values`",
        keys=OF_KETCHUP | {"prepare": {"bought_values": "category"}},
    ),
    "household_shares": Case(
        "`shares: household`: ketchup's price coefficient",
        SEVERAL_SIZES,
        BIVARIATE,
        coefficient(KETCHUP_PRICE),
        KETCHUP_PRICE,
        caution="`prepare.shares: market`",
        keys=OF_KETCHUP | {"prepare": {"shares": "household"}},
    ),
    # Categories that have nothing to do with each other.
    "heavy_buyers": Case(
        "Some households buy more of both: the cross elasticity",
        basket(Unrelated(household_sd=1.0)),
        BIVARIATE,
        spillover,
        0.0,
        caution="`correlated: true`",
        keys=OF_KETCHUP,
    ),
    "heavy_buyers_cured": Case(
        "The same, with correlated intercepts",
        basket(Unrelated(household_sd=1.0)),
        BIVARIATE | BASKET_TASTES,
        spillover,
        0.0,
        keys=OF_KETCHUP,
    ),
    "big_trips": Case(
        "Big trips buy more of both: the cross elasticity",
        basket(Unrelated(trip_size=1.0)),
        BIVARIATE,
        spillover,
        0.0,
        caution="`trip_spend`",
        keys=OF_KETCHUP,
    ),
    "big_trips_cured": Case(
        "The same, with `trip_spend`",
        basket(Unrelated(trip_size=1.0)),
        BIVARIATE | {"terms": ["price", "trip_spend"]},
        spillover,
        0.0,
        keys=OF_KETCHUP,
    ),
    "weekly_baskets": Case(
        "No common cause, `period: week`: the cross elasticity",
        basket(Unrelated()),
        BIVARIATE,
        spillover,
        0.0,
        caution="`period: trip`",
        keys=OF_KETCHUP | {"prepare": {"period": "week"}},
    ),
    # The consumption model and its benchmark.
    "van_oest": Case(
        "`van_oest`: the own elasticity",
        value_seekers(),
        VAN_OEST,
        Answers.elasticity,
        "elasticity",
        caution="`log(price)`",
        keys=INITIAL,
    ),
    "van_oest_cured": Case(
        "The same, with `log(price)`",
        value_seekers(),
        VAN_OEST | LOG_PRICE,
        Answers.elasticity,
        "elasticity",
        keys=INITIAL,
    ),
    "van_oest_borrowed": Case(
        "`van_oest`, no stockpiling: the share borrowed",
        value_seekers(extra_packs=1.5),
        VAN_OEST | LOG_PRICE | {"max_quantity": 8},
        borrowed,
        0.0,
        keys=INITIAL,
    ),
    "chintagunta": Case(
        "`chintagunta`, packs ignore the price: the elasticity of quantity",
        value_seekers(extra_packs=0.4),
        {"type": "chintagunta"} | LOG_PRICE,
        quantity,
        0.0,
        caution="`type: van_oest`",
    ),
    # The probits' priors, where households are alike.
    "probit_stock": Case(
        "`incidence_brand_probit`, no stockpiling: inventory's coefficient",
        small(200),
        BRAND_PROBIT,
        coefficient("incidence.inventory"),
        0.0,
        caution="`priors.household_scale`",
    ),
    "probit_stock_cured": Case(
        "The same, with `household_scale: 100`",
        small(200),
        BRAND_PROBIT | {"priors": {"household_scale": 100}},
        coefficient("incidence.inventory"),
        0.0,
    ),
    "probit_households": Case(
        "`multivariate_probit`: the sd of the households' effects",
        basket(Unrelated(), 200),
        BASKET_PROBIT,
        coefficient("sd.household[ketchup]"),
        0.0,
        caution="`priors.household_scale`",
        keys=OF_KETCHUP,
    ),
}
IN_BOTH_VERSIONS = ("no_stockpiling", "nothing_borrowed", "elasticity", "shocks", "weights")
"""The cases in which the versions' defaults differ, or might."""

CLEAN = {
    "A logit": Case("", small(200), LOGIT, price, "utility.price"),
    "Tastes, habit and a nest": Case(
        "",
        small(300, taste_sd=0.8, habit=2.0, rho=0.6),
        WITH_LOYALTY | TASTES | {"type": "nmnl", "no_purchase": ["inventory"]},
        price,
        "utility.price",
    ),
    "`bivariate_logit`": Case(
        "",
        basket(BivariateLogit(feature=0.0, display=0.0), 200),
        BIVARIATE,
        coefficient(KETCHUP_PRICE),
        KETCHUP_PRICE,
        keys=OF_KETCHUP,
    ),
    "`multivariate_probit`": Case(
        "",
        basket(MultivariateProbit(feature=0.0, display=0.0), 200),
        BASKET_PROBIT | {"mcmc": {}},
        coefficient("incidence[ketchup].price"),
        "incidence[ketchup].price",
        keys=OF_KETCHUP,
    ),
}
"""Models that are correctly specified, and so should get no warning."""
