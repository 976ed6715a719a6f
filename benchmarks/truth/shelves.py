"""Stores, and the prices, features and displays on their shelves in each week."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

ZONES_IN_A_CHAIN = 3

# Standard deviations of the log of a regular price.
CHAIN_LEVEL_SD = 0.06
ZONE_LEVEL_SD = 0.025
CHAIN_ITEM_SD = 0.03

# The weekly chance that a chain moves a brand's regular prices, and the log of the move.
STEP_CHANCE = 1 / 26
STEP_MEAN, STEP_SD = 0.01, 0.04

# The weekly chance that a deal starts on a whole brand, and on one of its sizes alone.
BRAND_DEAL_CHANCE = 0.11
SIZE_DEAL_CHANCE = 0.015
SIZE_JOINS_DEAL = 0.85
DEAL_WEEKS = {1: 0.45, 2: 0.3, 3: 0.15, 4: 0.1}
DEAL_DEPTHS = {0.1: 0.3, 0.2: 0.35, 0.3: 0.25, 0.4: 0.1}

# A flag's weekly chance is its base chance plus its slope times the depth of the deal.
FEATURE_BASE, FEATURE_SLOPE = 0.02, 1.6
DISPLAY_BASE, DISPLAY_SLOPE = 0.02, 1.0


@dataclass(frozen=True)
class Brand:
    """A brand with a list `price` for the reference size, at which it has about this `share`.

    `sizes` gives each size's share of the brand's purchases, and must hold the reference size.
    `launched` is the part of the study that passes before any store has the brand, and `delisted`
    the part after which the largest chain no longer has it.
    """

    name: str
    price: float
    share: float
    sizes: dict[int, float]
    launched: float = 0.0
    delisted: float = 1.0


@dataclass(frozen=True)
class Category:
    """A category of brands. Its items are the brands' sizes, in the order that they are given."""

    name: str
    reference_size: int
    brands: tuple[Brand, ...]

    @property
    def item_brand(self) -> NDArray:
        """The index of each item's brand, [items]."""
        return np.array([j for j, brand in enumerate(self.brands) for _ in brand.sizes])

    @property
    def item_size(self) -> NDArray:
        """The size of each item in ounces, [items]."""
        return np.array([size for brand in self.brands for size in brand.sizes])

    @property
    def item_share(self) -> NDArray:
        """Each item's share of its own brand's purchases, [items]."""
        return np.array([share for brand in self.brands for share in brand.sizes.values()])

    @property
    def reference_item(self) -> NDArray:
        """The index of each brand's item of the reference size, [brands]."""
        return np.flatnonzero(self.item_size == self.reference_size)

    @property
    def list_price(self) -> NDArray:
        """The list price of one pack of each item, [items]. Large packs cost less by the ounce."""
        brand_price = np.array([brand.price for brand in self.brands])
        return brand_price[self.item_brand] * (self.item_size / self.reference_size) ** 0.8


@dataclass(frozen=True)
class Stores:
    """Each store's chain, price zone within the chain and share of shoppers, all [stores]."""

    chain: NDArray
    zone: NDArray
    share: NDArray

    @property
    def chains(self) -> int:
        """The number of chains."""
        return int(self.chain.max()) + 1


@dataclass(frozen=True)
class Shelves:
    """What a category's shelves hold. Each array is [stores, weeks, items]; a price is a pack's."""

    category: Category
    price: NDArray
    feature: NDArray
    display: NDArray
    available: NDArray


def draw_stores(rng: Generator, stores: int, chains: int) -> Stores:
    """Draw stores of lognormal sizes. Every chain has one at least, and chain 0 has the most."""
    weight = np.arange(1, chains + 1) ** -0.7
    counts = 1 + np.sort(rng.multinomial(stores - chains, weight / weight.sum()))[::-1]
    size = rng.lognormal(0, 0.6, stores)
    return Stores(
        chain=np.repeat(np.arange(chains), counts),
        zone=rng.integers(ZONES_IN_A_CHAIN, size=stores),
        share=size / size.sum(),
    )


def draw_shelves(
    rng: Generator, category: Category, stores: Stores, weeks: int, peak_cut: float = 0.0
) -> Shelves:
    """Draw a category's shelves. Chains decide on deals and features, and stores on displays.

    At the height of the `peak_season` every price is lower by the share `peak_cut`.
    """
    chain_depth = _deal_depths(rng, category, stores.chains, weeks)
    depth = chain_depth[stores.chain]
    regular = _regular_prices(rng, category, stores, weeks)
    regular *= 1 - peak_cut * peak_season(np.arange(weeks))[:, None]
    feature = _flags(rng, category, FEATURE_BASE + FEATURE_SLOPE * chain_depth)[stores.chain]
    propensity = rng.uniform(0.4, 1.6, (len(stores.chain), 1, 1))
    display = _flags(rng, category, propensity * (DISPLAY_BASE + DISPLAY_SLOPE * depth))
    available = _availability(category, stores, weeks)
    return Shelves(
        category,
        price=np.round(regular * (1 - depth), 2),
        feature=feature & available,
        display=display & available,
        available=available,
    )


def peak_season(week: NDArray) -> NDArray:
    """Return a smooth yearly peak, which is 1 in the middle of the year and 0 at its ends."""
    return np.sin(np.pi * week * 7 / 365.25) ** 4


def _regular_prices(rng: Generator, category: Category, stores: Stores, weeks: int) -> NDArray:
    """Draw the prices without deals, [stores, weeks, items].

    ln price = ln list price + chain's level + zone's level + chain's markup on the item + steps
    """
    chains, items = stores.chains, len(category.item_brand)
    chain_level = rng.normal(0, CHAIN_LEVEL_SD, (chains, 1, 1))
    markup = rng.normal(0, CHAIN_ITEM_SD, (chains, 1, items))
    shape = (chains, weeks, len(category.brands))
    steps = (rng.random(shape) < STEP_CHANCE) * rng.normal(STEP_MEAN, STEP_SD, shape)
    of_chain = chain_level + markup + steps.cumsum(axis=1)[..., category.item_brand]
    zone_level = rng.normal(0, ZONE_LEVEL_SD, (chains, ZONES_IN_A_CHAIN, 1, 1))
    log_ratio = of_chain[stores.chain] + zone_level[stores.chain, stores.zone]
    return category.list_price * np.exp(log_ratio)


def _deal_depths(rng: Generator, category: Category, chains: int, weeks: int) -> NDArray:
    """Draw the share of the regular price that is taken off, [chains, weeks, items].

    Most of a brand's sizes join each of its deals, and a size sometimes has a deal of its own.
    """
    shape = (chains, weeks, len(category.item_brand))
    depth, start = _deals(rng, (chains, weeks, len(category.brands)), BRAND_DEAL_CHANCE)
    joins_at_start = rng.random(shape) < SIZE_JOINS_DEAL
    joins = np.take_along_axis(joins_at_start, start[..., category.item_brand], axis=1)
    own_depth, _ = _deals(rng, shape, SIZE_DEAL_CHANCE)
    return np.maximum(depth[..., category.item_brand] * joins, own_depth)


def _deals(rng: Generator, shape: tuple[int, int, int], chance: float) -> tuple[NDArray, NDArray]:
    """Draw deals that start with this `chance` in any week that has none running.

    Return each week's depth, which is 0 without a deal, and the week in which the latest deal
    started. Both have the `shape`, [chains, weeks, brands or items].
    """
    length = rng.choice(list(DEAL_WEEKS), shape, p=list(DEAL_WEEKS.values()))
    depth = rng.choice(list(DEAL_DEPTHS), shape, p=list(DEAL_DEPTHS.values()))
    may_start = rng.random(shape) < chance
    start, running = np.zeros(shape, int), np.zeros(shape, bool)
    latest, end = np.zeros_like(start[:, 0]), np.zeros_like(start[:, 0])
    for week in range(shape[1]):
        starts = may_start[:, week] & (week >= end)
        latest = np.where(starts, week, latest)
        end = np.where(starts, week + length[:, week], end)
        start[:, week], running[:, week] = latest, week < end
    return running * np.take_along_axis(depth, start, axis=1), start


def _flags(rng: Generator, category: Category, chance: NDArray) -> NDArray:
    """Draw flags with this `chance`, [chains or stores, weeks, items].

    A brand's sizes share one random number, so sizes on the same deal have the same flag.
    """
    uniform = rng.random((*chance.shape[:2], len(category.brands)))
    return uniform[..., category.item_brand] < chance


def _availability(category: Category, stores: Stores, weeks: int) -> NDArray:
    """Return whether each item is on the shelf, [stores, weeks, items]."""
    available = np.ones((len(stores.chain), weeks, len(category.brands)), bool)
    for j, brand in enumerate(category.brands):
        available[:, : round(brand.launched * weeks), j] = False
        available[stores.chain == 0, round(brand.delisted * weeks) :, j] = False
    return available[..., category.item_brand]
