"""A simulated market: households, trips, products, store prices, and purchases to begin from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from scanpanel.config.synth import Synth
from scanpanel.errors import ConfigError
from scanpanel.limits import MAX_SYNTH_ROWS

FIRST_MONDAY = date(2024, 1, 1)
DEEPEST_COUPON = 0.2
HOME_STORE_SHARE = 0.7


@dataclass(frozen=True)
class SimulatedMarket:
    """The raw tables of a simulated study, all but its purchases."""

    households: pl.DataFrame
    trips: pl.DataFrame
    products: pl.DataFrame
    store_weeks: pl.DataFrame
    """The prices and flags, with each product's `coupon` for one pack, the same in every store."""

    def purchase_lines(self, bought: pl.DataFrame) -> pl.DataFrame:
        """Return the purchases table for rows of trip, product and units, at the stores' prices."""
        return (
            bought.join(self.trips.drop("spend"), on="trip")
            .join(self.store_weeks, on=["store", "week", "product"])
            .select(
                *("household", "trip", "date", "store", "product", "units", "feature", "display"),
                spend=(pl.col("units") * pl.col("price")).round(6),
                coupon=(pl.col("units") * pl.col("coupon")).round(6),
            )
            .sort("trip", "product")
        )


def _labels(prefix: str, count: int) -> pl.Series:
    """Return `count` labels that sort in numeric order, such as h001 to h300."""
    numbers = pl.int_range(1, count + 1, eager=True).cast(pl.String)
    return prefix + numbers.str.zfill(len(str(count)))


def _check_size(settings: Synth, products: int) -> None:
    """Raise `ConfigError` if the market's trips or its store file would pass the limit."""
    for rows, table, key in (
        (settings.households * settings.trips_per_week, "trips", "households"),
        (settings.stores * products, "rows of the store file", "stores"),
    ):
        if (total := rows * settings.weeks) > MAX_SYNTH_ROWS:
            raise ConfigError(
                f"synth: it would make {total:,.0f} {table}, and the limit is {MAX_SYNTH_ROWS:,}. "
                f"Give fewer `{key}` or `weeks`."
            )


def simulate_market(
    settings: Synth, brands: Mapping[str, Sequence[str]], rng: np.random.Generator
) -> SimulatedMarket:
    """Return a random market, with one product for each of each category's `brands`.

    Each household has a home store, and makes the rest of its trips to a store drawn at random.
    """
    _check_size(settings, sum(map(len, brands.values())))
    count, stores = settings.households, _labels("s", settings.stores)
    households = pl.DataFrame(
        {
            "household": _labels("h", count),
            "income": 1 + rng.binomial(13, 0.38, count),
            "members": 1 + rng.binomial(6, 0.29, count),
        }
    )
    whole, part = divmod(settings.trips_per_week, 1)
    visits = int(whole) + (rng.random(count * settings.weeks) < part)
    shopper, week = np.divmod(np.repeat(np.arange(len(visits)), visits), settings.weeks)
    size = len(week)
    at_home = rng.random(size) < HOME_STORE_SHARE
    store = np.where(at_home, shopper % len(stores), rng.integers(len(stores), size=size))
    trips = pl.DataFrame(
        {
            "household": households["household"].gather(shopper),
            "trip": _labels("t", size),
            "date": np.datetime64(FIRST_MONDAY) + 7 * week + rng.integers(7, size=size),
            "store": stores.gather(store),
            "spend": rng.lognormal(3.5, 0.7, size).round(2),
            "week": np.datetime64(FIRST_MONDAY) + 7 * week,
        }
    )
    pairs = [(category, brand) for category, names in brands.items() for brand in names]
    products = pl.DataFrame(pairs, schema=["category", "brand"], orient="row")
    products = products.select(_labels("p", len(pairs)).alias("product"), pl.all(), size=1)
    regular = [
        settings.prices.get(brand) or settings.prices.get(category, 1.0) * rng.uniform(0.85, 1.15)
        for category, brand in pairs
    ]
    store_weeks = _store_weeks(settings, stores, products["product"], np.array(regular), rng)
    return SimulatedMarket(households, trips, products, store_weeks)


def _store_weeks(
    settings: Synth,
    stores: pl.Series,
    products: pl.Series,
    regular: np.ndarray,
    rng: np.random.Generator,
) -> pl.DataFrame:
    """Return a price, flags and a coupon for every store, week and product.

    A price is the `regular` one, [products], times a store's level within 5% of 1, less a cut of
    10% to 35% in a deal week. Deals, features and displays are drawn independently.
    """
    shape = (len(stores), settings.weeks, len(products))
    store, week, product = (axis.ravel() for axis in np.indices(shape))
    cut = (rng.random(shape) < settings.deal_rate) * rng.uniform(0.1, 0.35, shape)
    price = regular * rng.uniform(0.95, 1.05, (shape[0], 1, shape[2])) * (1 - cut)
    coupon = regular * rng.uniform(0, DEEPEST_COUPON, shape[1:])
    return pl.DataFrame(
        {
            "store": stores.gather(store),
            "week": np.datetime64(FIRST_MONDAY) + 7 * week,
            "product": products.gather(product),
            "price": price.round(2).clip(min=0.01).ravel(),
            "feature": 1.0 * (rng.random(len(week)) < settings.feature_rate),
            "display": 1.0 * (rng.random(len(week)) < settings.display_rate),
            "coupon": coupon.round(2)[week, product],
        }
    )


def habitual_purchases(
    market: SimulatedMarket, rate: float, rng: np.random.Generator
) -> pl.DataFrame:
    """Return the trip, product and units of purchases that follow no model of the study.

    In each category a household buys on a share of its trips that is gamma-distributed around
    `rate`, and picks brands with fixed Dirichlet probabilities. Prices play no part.
    """
    shopper = market.trips["household"].rle_id().to_numpy()
    parts = []
    for products in market.products.partition_by("category"):
        rates = rate * rng.gamma(4, 1 / 4, shopper.max() + 1)
        tastes = rng.dirichlet(np.full(products.height, 0.7), len(rates)).cumsum(axis=1)
        rows = np.flatnonzero(rng.random(len(shopper)) < rates[shopper])
        brand = (tastes[shopper[rows], :-1] < rng.random((len(rows), 1))).sum(axis=1)
        trips, bought = market.trips["trip"].gather(rows), products["product"].gather(brand)
        parts.append(pl.DataFrame([trips, bought]).with_columns(units=1.0))
    return pl.concat(parts)
