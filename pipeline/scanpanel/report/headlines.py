"""What an analyst must know first: whether to trust each fit, which wins, and what a cut does."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import polars as pl

from scanpanel.errors import listing

# Raftery's (1995) "very strong" evidence.
DECISIVE_BIC = 10


class Verdict(NamedTuple):
    subject: str
    state: str
    notes: list[str]


def verdict(name: str, summary: Mapping[str, Any]) -> Verdict:
    if not summary.get("converged", True):
        return Verdict(name, "failed", summary["problems"])
    return Verdict(name, "caution" if summary["warnings"] else "good", summary["warnings"])


def winners(ranking: pl.DataFrame, summaries: Mapping[str, Any]) -> Iterator[str]:
    for own in ranking.partition_by("set"):
        best, *rest = own.to_dicts()
        summary = summaries[best["model"]]
        subject = f"{summary['outcome']} ({listing(summary['categories'])})"
        if not rest:
            yield f"For {subject}, {best['model']} has no rival on the same sample."
            continue
        gap, errors = rest[0]["bic_above_best"], own["simulation_error"].head(2).sum() or 0
        margin = "clearly" if gap > DECISIVE_BIC + 4 * errors else "only narrowly"
        text = f"For {subject}, {best['model']} {margin} has the best BIC: "
        text += f"{gap:,.1f} below {rest[0]['model']}."
        held = own.drop_nulls("holdout_log_likelihood").sort(
            "holdout_log_likelihood", descending=True
        )
        if held.height > 1:
            first = held["model"][0]
            text += (
                " It also predicts the holdout best."
                if first == best["model"]
                else f" But {first} predicts the holdout best."
            )
        yield text


def promotion_effects(model: str, tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    for own in (
        tables["scenario_gains"].partition_by("scenario") if "scenario_gains" in tables else ()
    ):
        parts = {row["part"]: row for row in own.to_dicts()}
        gain, name = parts["gain"], own["scenario"][0]
        text = f"{name}, by {model}: sales change by {gain['percent_of_baseline']:+.1f}%"
        if gain["upper"] is not None and gain["packs"]:
            reach = abs((gain["upper"] / gain["packs"] - 1) * gain["percent_of_baseline"])
            text += f" (± {reach:.1f})"
        if gain["packs"] > 0:
            words = {
                "expansion": "new to the category",
                "switching": "switched from other brands",
                "borrowed": "borrowed from later weeks",
            }
            shares = (
                f"{parts[k]['share_of_gain']:.0%} {word}"
                for k, word in words.items()
                if parts[k]["share_of_gain"] > 0.005
            )
            text += f". Of the gain: {', '.join(shares)}"
            if parts["borrowed"]["share_of_gain"] < -0.005:
                text += "; later weeks gain too, so nothing is borrowed"
        if "scenario_profits" in tables:
            total = tables["scenario_profits"].filter(scenario=name, part="total")["change"][-1]
            text += f". Profit from these households changes by {total:+,.2f}"
        yield text + "."
    if "promotions" in tables:
        best = tables["promotions"].row(0, named=True)
        support = (
            "no support"
            if best["support"] == "none"
            else best["support"].replace("both", "feature and display")
        )
        yield (
            f"Of {tables['promotions'].height} promotions, {model} ranks first "
            f"{best['price_cut']:.0%} off "
            f"{best['brand'] or best['category']} with {support}: "
            f"a profit of {best['profit']:+,.2f} after the dip."
            + " None of them pays."
            * (best["profit"] <= 0)
        )
