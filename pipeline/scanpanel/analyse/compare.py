"""Fits side by side. Only those of the same outcomes on the same occasions are ranked."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from scanpanel.errors import listing
from scanpanel.estimate.result import Fit

# Keys that change what a parameter means, so that equal names no longer make one model a part
# of another.
SETTINGS = ("base", "loyalty", "quantity_rule", "classes")
# At 0 these lie on a bound, or leave another parameter with no meaning; χ² then doesn't apply.
IRREGULAR = ("sd.", "loyalty.carryover", "spend.scale", "consumption.")
SHOWN = ("type", "households", "occasions", "parameters", "log_likelihood", "aic", "bic")


def comparison_tables(
    fits: Sequence[Fit], measures: Mapping[str, pl.DataFrame]
) -> dict[str, pl.DataFrame]:
    """`measures` has the `fit_measures` of the models that were evaluated."""
    sets: dict[Any, list[Fit]] = {}
    for fit in fits:
        sets.setdefault((fit.summary["outcome"], fit.summary["sample_hash"]), []).append(fit)
    rows: list[dict[str, Any]] = []
    tests: list[dict[str, Any]] = []
    for number, members in enumerate(sets.values(), 1):
        members.sort(key=lambda fit: fit.summary["bic"])
        others = [own for own in sets.values() if own is not members]
        rows += [
            {"model": fit.name, "set": number, "rank": rank if len(members) > 1 else None}
            | {key: fit.summary[key] for key in SHOWN}
            | {
                "bic_above_best": fit.summary["bic"] - members[0].summary["bic"]
                if len(members) > 1
                else None,
                "simulation_error": fit.summary.get("simulation_error"),
                "holdout_log_likelihood": _held_out(measures.get(fit.name)),
                "note": " ".join(_why_apart(fit, other) for other in others) or None,
            }
            for rank, fit in enumerate(members, 1)
        ]
        tests += filter(None, itertools.starmap(_ratio_test, itertools.permutations(members, 2)))
    estimates = pl.concat(
        fit.estimates.select(pl.lit(fit.name).alias("model"), "parameter", "estimate", "std_error")
        for fit in fits
    )
    tables = {"fit": pl.DataFrame(rows, infer_schema_length=None), "estimates": estimates}
    return tables | ({"tests": pl.DataFrame(tests, infer_schema_length=None)} if tests else {})


def _held_out(measures: pl.DataFrame | None) -> float | None:
    if measures is None:
        return None
    return measures.filter(by="all", sample="holdout", measure="log_likelihood")["value"].first()  # type: ignore[return-value]


def _why_apart(fit: Fit, others: list[Fit]) -> str:
    ours, theirs = fit.summary, others[0].summary
    if sorted(ours["categories"]) != sorted(theirs["categories"]):
        reason = "other categories"
    elif ours["outcome"] != theirs["outcome"]:
        reason = f"another outcome ({theirs['outcome']})"
    else:
        reason = f"another sample ({theirs['occasions']:,} occasions)"
    return f"Not ranked against {listing(other.name for other in others)}: {reason}."


def _ratio_test(small: Fit, large: Fit) -> dict[str, Any] | None:
    """The likelihood-ratio test, if the small model is the large one with some parameters held."""
    from scipy.special import chdtrc

    kinds = (small.spec["type"], large.spec["type"])
    if "mcmc" in large.spec or (kinds[0] != kinds[1] and kinds != ("mnl", "nmnl")):
        return None
    if any(small.spec.get(key) != large.spec.get(key) for key in SETTINGS):
        return None
    if not small.summary["column_hashes"].items() <= large.summary["column_hashes"].items():
        return None  # They are of different studies, whose columns only share their names.
    held, large_held = (
        dict(f.estimates.filter("fixed")["parameter", "estimate"].iter_rows())
        for f in (small, large)
    )
    held |= {name: 1.0 * (name == "nest.rho") for name in large.values if name not in small.values}
    freed = [name for name in held if name not in large_held]
    is_nested = small.values.keys() <= large.values.keys() and large_held.items() <= held.items()
    is_alike = (
        small.spec["random"].items() <= large.spec["random"].items()
        and small.spec["bounds"] == large.spec["bounds"]
    )
    is_irregular = any(part in name and not held[name] for name in freed for part in IRREGULAR)
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    if not (freed and is_nested and is_alike) or is_irregular:
        return None
    p, note = chdtrc(len(freed), max(statistic, 0.0)), None
    if held.get("nest.rho") == 1 and "nest.rho" in freed and "nest.rho" not in large.spec["bounds"]:
        fewer = chdtrc(len(freed) - 1, statistic) if len(freed) > 1 else 0.0
        p, note = (p + fewer) / 2 if statistic > 0 else 1.0, "ρ = 1 is on a bound: a mixture of χ²"
    if statistic < -0.01:
        p, note = None, "the larger model fits worse: a poorer optimum, or simulation error"
    return {
        "restricted": small.name,
        "full": large.name,
        "statistic": statistic,
        "df": len(freed),
        "p_value": p,
        "note": note,
    }
