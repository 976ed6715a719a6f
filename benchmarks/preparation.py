"""Preparing the full Complete Journey: its cost, and the price effect under each version."""

import json
import sys
import tempfile
from pathlib import Path

import yaml

from benchmarks.measure import SCANPANEL, complete_journey_folder, measure, print_table

TIMED = {
    "ketchup": ("CATSUP", [131, 69, 499], 24),
    "peanut_butter": ("PEANUT BUTTER", [69, 1266, 1107, 1179], 18),
    "yogurt": ("YOGURT NOT MULTI-PACKS", [69, 1487, 759], 6),
}
FITTED = {
    **{name: {"product_type": kind} for name, (kind, _, _) in TIMED.items()},
    "2-litre_soft_drinks": {"product_type": "SFT DRNK 2 LITER BTL CARB INCL"},
    "bacon": {"product_category": "BACON"},
    "butter": {"product_category": "BUTTER"},
    "coffee": {"product_category": "COFFEE"},
    "crackers": {"product_category": "CRACKERS/MISC BKD FD"},
    "detergent": {"product_category": "LAUNDRY DETERGENTS"},
    "eggs": {"product_category": "EGGS"},
    "hot_dogs": {"product_category": "HOT DOGS"},
    "ice_cream": {"product_category": "ICE CREAM/MILK/SHERBTS"},
    "sugar": {"product_category": "SUGARS/SWEETNERS"},
    "tissue": {"product_category": "BATH TISSUES"},
    "towels": {"product_category": "PAPER TOWELS"},
}
READ_WHOLE = "import sys, polars; tables = [polars.read_parquet(path) for path in sys.argv[1:]]"
VERSIONS = (1, 2)


def command(name: str, folder: Path, version: int, **sections: dict) -> list[str | Path]:
    data = {"preset": "complete_journey", "folder": str(complete_journey_folder())}
    study = folder / "study.yaml"
    study.write_text(yaml.safe_dump({"version": version, "data": data, **sections}))
    return [SCANPANEL, name, study, "--force", "--json"]


def print_cost(folder: Path) -> None:
    tables = ("transactions", "products", "promotions", "demographics")
    paths = [complete_journey_folder() / f"{table}.parquet" for table in tables]
    categories = {
        name: {"where": {"product_type": kind}, "brands": brands, "reference_size": size}
        for name, (kind, brands, size) in TIMED.items()
    }
    runs = {"polars reads": measure([sys.executable, "-c", READ_WHOLE, *paths])}
    for version in VERSIONS:
        prepare = command("covariates", folder, version, categories=categories)
        runs[f"version {version}"] = measure(prepare)
    rows = [{"run": name, "seconds": r.seconds, "peak GB": r.peak_gb} for name, r in runs.items()]
    print_table("Preparing three categories (allowed: 2 GB)", rows)


def print_price_effects(folder: Path) -> None:
    categories = {name: {"where": where, "brands": {"top": 4}} for name, where in FITTED.items()}
    terms = {"utility": ["intercept", "price", "feature", "display"], "no_purchase": []}
    models = {name: {"type": "mnl", "category": name, **terms} for name in FITTED}
    rows = {name: {"Category": name.replace("_", " ")} for name in FITTED}
    for version in VERSIONS:
        fit = command("fit", folder, version, categories=categories, models=models)
        results = json.loads(measure(fit).stdout)
        for name, row in rows.items():
            estimates = results["models"][name]["estimates"]
            [price] = [own for own in estimates if own["parameter"] == "utility.price"]
            effect = f"{price['estimate']:.2f} ± {price['std_error']:.2f}".replace("-", "−")
            row[f"Price effect, version {version}"] = effect
            row[f"Fill error, version {version}"] = f"${results['panels'][name]['fill_error']:.3f}"
    print_table("With each version's defaults", list(rows.values()))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        print_cost(Path(scratch))
    with tempfile.TemporaryDirectory() as scratch:
        print_price_effects(Path(scratch))


if __name__ == "__main__":
    main()
