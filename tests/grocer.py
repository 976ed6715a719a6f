"""A small grocer's files, with nothing wrong in them, for tests to spoil."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import yaml

from scanpanel import Project, load_study

BRANDS, WEEKS, HOUSEHOLDS = ("Alder", "Birch", "Cedar"), 20, 30
FIRST_DAY = date(2024, 1, 1)
PRODUCTS = pl.DataFrame(
    {
        "product": ["0101", "0201", "0301", "0901"],
        "category": ["jam", "jam", "jam", "milk"],
        "brand": [*BRANDS, "Dairy"],
        "size": "16 OZ",
    }
)
IS_LATE = pl.col("date") >= FIRST_DAY + timedelta(weeks=WEEKS // 2)
LOGIT = {"type": "mnl", "utility": ["intercept", "price"]}


@cache
def sales():
    """Each household buys milk once a week, and jam too on half of those trips."""
    rng = np.random.default_rng(0)
    prices = rng.choice([2.0, 2.5, 3.0], (WEEKS, 2, len(BRANDS)))
    lines = []
    for week, household in np.ndindex(WEEKS, HOUSEHOLDS):
        store = household % 2
        trip = {
            "household": f"h{household:02}",
            "trip": f"t{week}_{household}",
            "date": FIRST_DAY + timedelta(weeks=week, days=household % 7),
            "store": ("north", "south")[store],
        }
        lines.append(trip | {"product": "0901", "units": 1, "spend": 1.0})
        if rng.random() < 0.5:
            brand = np.argmax(rng.gumbel(size=len(BRANDS)) - 1.5 * prices[week, store])
            product, spend = PRODUCTS["product"][int(brand)], prices[week, store, brand]
            lines.append(trip | {"product": product, "units": 1, "spend": spend})
    return pl.DataFrame(lines)


def grocer(folder, files=None, data=None, **sections):
    """Write the files, by default the sales and the products, and return a project for them."""
    files = {"purchases.csv": sales()} if files is None else files
    for name, table in ({"products.csv": PRODUCTS} | files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if table is not None:
            table.write_csv(folder / name)
    data = {"purchases": "purchases.csv", "products": "products.csv"} | (data or {})
    study = {
        "version": 2,
        "data": {key: value for key, value in data.items() if value is not None},
        "categories": {"jam": {}},
        "models": {"m": LOGIT},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study | sections))
    return Project(load_study(folder / "study.yaml"))
