"""Preparing three categories of the full Complete Journey, against only reading its files."""

import json
import sys
import tempfile
from pathlib import Path

import yaml

from benchmarks.measure import SCANPANEL, complete_journey_folder, measure, print_table

CATEGORIES = {
    "ketchup": ("CATSUP", [131, 69, 499], 24),
    "peanut_butter": ("PEANUT BUTTER", [69, 1266, 1107, 1179], 18),
    "yogurt": ("YOGURT NOT MULTI-PACKS", [69, 1487, 759], 6),
}
READ_WHOLE = "import sys, polars; tables = [polars.read_parquet(path) for path in sys.argv[1:]]"


def main() -> None:
    data = complete_journey_folder()
    terms = ["intercept", "price", "feature", "display"]
    document = {
        "data": {"preset": "complete_journey", "folder": str(data)},
        "categories": {
            name: {"where": {"product_type": kind}, "brands": brands, "reference_size": size}
            for name, (kind, brands, size) in CATEGORIES.items()
        },
        "models": {
            name: {"type": "mnl", "category": name, "utility": terms} for name in CATEGORIES
        },
    }
    tables = ("transactions", "products", "promotions", "demographics")
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch) / "study.yaml"
        study.write_text(yaml.safe_dump(document))
        runs = {
            "polars reads": measure(
                [sys.executable, "-c", READ_WHOLE, *(data / f"{t}.parquet" for t in tables)]
            ),
            "scanpanel covariates": measure([SCANPANEL, "covariates", study, "--force", "--quiet"]),
        }
        results = json.loads(measure([SCANPANEL, "fit", study, "--force", "--json"]).stdout)
    rows = [{"run": name, "seconds": r.seconds, "peak GB": r.peak_gb} for name, r in runs.items()]
    print_table(
        f"Preparation (allowed: {max(10, 5 * runs['polars reads'].seconds):.1f} s, 2 GB)", rows
    )
    rows = [
        {
            "category": name,
            "fill error": f"{panel['fill_error']:.3f}",
            "Keane's": f"{panel['fill_error_keane']:.3f}",
            "price coefficient": row["estimate"],
        }
        for name, panel in results["panels"].items()
        for row in results["models"][name]["estimates"]
        if row["parameter"] == "utility.price"
    ]
    print_table("With default settings", rows)


if __name__ == "__main__":
    main()
