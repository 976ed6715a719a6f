"""Fits side by side. Only those of the same outcomes on the same occasions are ranked."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from scanpanel.errors import EstimationError, listing
from scanpanel.estimate.result import Fit
from scanpanel.modelling.names import resolve

# Keys that change what a parameter means, so that equal names no longer make one model a part
# of another.
SETTINGS = ("base", "loyalty", "quantity_rule", "classes")
# At 0 these lie on a bound, or leave another parameter with no meaning; χ² then doesn't apply.
IRREGULAR = ("sd.", "loyalty.carryover", "spend.scale", "consumption.")
RHO = "nest.rho"
SHOWN = ("type", "households", "occasions", "parameters", "log_likelihood", "aic", "bic")


def comparison_tables(
    fits: Sequence[Fit], measures: Mapping[str, pl.DataFrame]
) -> dict[str, pl.DataFrame]:
    """`measures` has the `fit_measures` of the models that were evaluated."""
    if failed := [fit.name for fit in fits if not fit.converged]:
        raise EstimationError(f"{listing(failed)} did not converge, so can't be compared.")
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
    added = [name for name in large.values if name not in small.values]
    held |= {name: 1.0 * name.endswith(RHO) for name in added}
    freed = {name: value for name, value in held.items() if name not in large_held}
    is_nested = small.values.keys() <= large.values.keys() and large_held.items() <= held.items()
    is_alike = (
        _resolved(small, "random").items() <= _resolved(large, "random").items()
        and small.spec["bounds"] == large.spec["bounds"]
    )
    df = large.summary["parameters"] - small.summary["parameters"]
    if not (df > 0 and is_nested and is_alike) or _is_irregular(freed, held, large):
        return None
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    p, note = chdtrc(df, max(statistic, 0.0)), None
    if freed.get(RHO) == 1 and RHO not in large.spec["bounds"]:
        fewer = chdtrc(df - 1, statistic) if df > 1 else 0.0
        p, note = (p + fewer) / 2 if statistic > 0 else 1.0, "ρ = 1 is on a bound: a mixture of χ²"
    if statistic < -0.01:
        p, note = None, "the larger model fits worse: a poorer optimum, or simulation error"
    return {
        "restricted": small.name,
        "full": large.name,
        "statistic": statistic,
        "df": df,
        "p_value": p,
        "note": note,
    }


def _resolved(fit: Fit, key: str) -> dict[str, Any]:
    return resolve(fit.spec[key], list(fit.values), key)


def _is_irregular(freed: Mapping[str, float], held: Mapping[str, float], large: Fit) -> bool:
    """Whether a value under test is on a bound, or leaves another parameter without meaning."""
    bounds = _resolved(large, "bounds")
    of_loyalty = [
        name for name in large.values if re.search(r"[.:](initial_)?loyalty(?![_.])", name)
    ]
    is_loyal = any(held.get(name) != 0 for name in of_loyalty)
    return any(
        (not value and any(part in name for part in IRREGULAR))
        or value in bounds.get(name, ())
        or (name.endswith("loyalty.carryover") and not is_loyal)
        or (name.endswith(f".{RHO}") and value == 1)
        for name, value in freed.items()
    )
