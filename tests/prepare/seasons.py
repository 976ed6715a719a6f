"""Raw files of a market whose deals fall in its peak of demand, written without the simulators."""

from functools import cache

import numpy as np
import polars as pl

from scanpanel import Project
from scanpanel.config.load import study_from
from tests.prepare.shops import MONDAY

PRICE_EFFECT, PEAK_EFFECT, SHELF_EFFECT, DISTANCE_EFFECT = -2.0, 1.0, 0.3, 0.4


@cache
def seasonal_tables(households=12, weeks=20):
    """Each household makes two trips a week, to either of two stores.

    Not buying is less attractive by `peak`, a yearly cosine, and more so by a trip's `distance`. A
    brand gains from its `facings`.
    """
    rng = np.random.default_rng(0)
    dates = pl.Series("date", np.datetime64(MONDAY) + np.arange(7 * weeks))
    peak = np.cos(2 * np.pi * (dates.dt.ordinal_day().to_numpy() - 1) / 366)
    shape = (2, weeks, 2)
    price = 2.0 - 0.5 * (rng.random(shape) < 0.4 + 0.35 * peak[3::7, None])
    facings = rng.integers(1, 5, shape)
    household, week, turn = np.indices((households, weeks, 2)).reshape(3, -1)
    count = len(week)
    store, day = rng.integers(2, size=count), 7 * week + 3 * turn + rng.integers(3, size=count)
    distance = rng.integers(1, 9, count) / 2
    utility = 2.5 + PRICE_EFFECT * price[store, week] + SHELF_EFFECT * facings[store, week]
    outside = DISTANCE_EFFECT * distance - PEAK_EFFECT * peak[day]
    choice = (np.column_stack([utility, outside]) + rng.gumbel(size=(count, 3))).argmax(axis=1)
    trips = pl.DataFrame(
        {"household": household, "trip": np.arange(count), "date": dates[day], "store": store}
    ).with_columns(spend=20.0 + turn, distance=distance, payment=np.where(turn, "card", "cash"))
    rows = np.flatnonzero(choice < 2)
    purchases = trips[rows].select(
        *("household", "trip", "date", "store"),
        product=np.take(["A", "B"], choice[rows]),
        units=1,
        spend=price[store, week, choice % 2][rows],
    )
    stores, numbers, products = np.indices(shape).reshape(3, -1)
    store_weeks = {
        "store": stores,
        "week": dates[7 * numbers],
        "product": np.take(["A", "B"], products),
    }
    return {
        "trips": trips,
        "purchases": purchases,
        "products": pl.DataFrame({"product": ["A", "B"], "category": "c", "brand": ["A", "B"]}),
        "store_weeks": pl.DataFrame(
            store_weeks | {"price": price.ravel(), "facings": facings.ravel()}
        ),
        "stores": pl.DataFrame({"store": [0, 1], "chain": ["x", "y"], "area": [10, 30]}),
        "calendar": pl.DataFrame({"date": dates, "peak": peak}),
        "households": pl.DataFrame({"household": range(households)}).with_columns(
            factor=pl.col("household") % 3 + 1
        ),
    }


def write_market(folder, size=(), **changes):
    """Write the tables. A change is a function of one, or None to leave it out."""
    folder.mkdir(exist_ok=True)
    for name, table in seasonal_tables(*size).items():
        if change := changes.get(name, lambda same: same):
            change(table).write_csv(folder / f"{name}.csv")
    return folder


def logit(*no_purchase, utility=(), **keys):
    return {
        "type": "mnl",
        "utility": ["intercept", "price", *utility],
        "no_purchase": [*no_purchase],
        **keys,
    }


def project_of(folder, *models, **sections):
    document = {"data": {"folder": "."}, "categories": {"c": {}}}
    document["models"] = {f"m{k}": model for k, model in enumerate(models)}
    return Project(study_from(document | sections, folder / "study.yaml"))
