"""Raw files of a small market whose shelves a test can choose, written without the simulators."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from tests.studies import panels_of

BRANDS = ["A", "B", "C"]
MONDAY = date(2024, 1, 1)


@dataclass
class Shops:
    tables: dict
    price: np.ndarray
    """[stores, weeks, brands]"""

    def panel(self, folder, version=2, category=None, **sections):
        for name, table in self.tables.items():
            table.write_csv(folder / f"{name}.csv")
        data = {name: f"{name}.csv" for name in self.tables}
        document = {"version": version, "data": data, "categories": {"c": category}} | sections
        return panels_of(document, folder)["c"]

    def change(self, name, *expressions, **named):
        self.tables[name] = self.tables[name].with_columns(*expressions, **named)

    def store_file(self):
        store, week, brand = np.indices(self.price.shape).reshape(3, -1)
        return pl.DataFrame(
            {
                "store": [f"s{s}" for s in store],
                "week": np.datetime64(MONDAY) + 7 * week,
                "product": np.take(BRANDS, brand),
                "price": self.price.ravel(),
            }
        )

    def with_truth(self, panel):
        """Return the panel's brands with each occasion's store and week, and the `true` price."""
        keys = ["household", "occasion"]
        rows = panel.brands.join(panel.occasions.select(*keys, "store", "week"), on=keys)
        truth = self.store_file().rename({"product": "brand", "price": "true"})
        return rows.join(truth, on=["store", "week", "brand"]).sort(*keys, "brand")


def shops(households=120, weeks=30, stores=4, chains=2, seed=0, shift=0.0, first_weekday=0):
    """Each household shops weekly in one store. Chains set deals, with a price effect of −1.5.

    `shift` is added to the utilities, [stores, weeks, brands]: −∞ takes a brand off the shelf.
    Deals change on `first_weekday`.
    """
    rng, chain = np.random.default_rng(seed), np.arange(stores) % chains
    price = rng.choice([3.0, 2.5, 2.0], (chains, weeks + 1, 3), p=[0.6, 0.2, 0.2])[chain]
    household, week = np.indices((households, weeks)).reshape(2, -1)
    store, day = household % stores, 7 * week + rng.integers(7, size=len(week))
    paid = price[store, (day - first_weekday) // 7]
    utility = 2.2 - 1.5 * paid + np.broadcast_to(shift, (stores, weeks, 3))[store, week]
    choice = (np.pad(utility, [(0, 0), (0, 1)]) + rng.gumbel(size=(len(day), 4))).argmax(axis=1)
    trips = pl.DataFrame(
        {
            "household": [f"h{h:04}" for h in household],
            "trip": np.arange(len(day)),
            "date": np.datetime64(MONDAY) + day,
            "store": [f"s{s}" for s in store],
            "chain": [f"c{c}" for c in chain[store]],
        }
    )
    rows = np.flatnonzero(choice < 3)
    purchases = trips[rows].select(
        pl.exclude("chain"),
        product=pl.Series(np.take(BRANDS, choice[rows])),
        units=1.0,
        spend=paid[rows, choice[rows]],
    )
    products = pl.DataFrame({"product": BRANDS, "category": "c", "brand": BRANDS, "size": 16})
    return Shops({"trips": trips, "purchases": purchases, "products": products}, price[:, :weeks])


def warned(panel, text):
    return [warning for warning in panel.summary["warnings"] if text in warning]
