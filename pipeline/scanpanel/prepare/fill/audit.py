"""The audit of a fill: each line's price, predicted from the other households' lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from scanpanel.config.prepare import Impute, Level
from scanpanel.errors import listing
from scanpanel.ingest.tables import RawTables, Tally
from scanpanel.prepare.fill.ladder import CANDIDATES, KEANE, Evidence, Levels, supported

# A fill that misses by this share of the mean price, or by twice the best ladder, gets a warning.
POOR_ERROR = 0.1
POOR_AGAINST_BEST = 2.0


@dataclass(frozen=True)
class Audit:
    ladder: list[Level]
    table: pl.DataFrame
    """Each ladder's lines and error, by level and over `all`."""


def audit_fill(
    items: Sequence[pl.DataFrame], levels: Levels, tables: RawTables, impute: Impute, tally: Tally
) -> Audit:
    """Choose the ladder, and record its errors."""
    given = impute.ladder
    named = tuple(given) if isinstance(given, list) else {"auto": (), "keane": KEANE}[given]
    wanted = (*CANDIDATES, *([named] if named else []))
    ladders = [supported(ladder, tables.has_days, tables.has_stores) for ladder in wanted]
    evidence = [Evidence.of(item, "price") for item in items]
    prices = np.concatenate([lines.value for lines in evidence])
    misses = {
        level: np.abs(np.concatenate([levels.from_others(level, e) for e in evidence]) - prices)
        for level in {level for ladder in ladders for level in ladder}
    }
    results = [_errors(ladder, misses) for ladder in ladders]
    overall = [round(result["all"][1] or 0.0, 12) for result in results]
    best = int(np.argmin(overall))
    chosen = len(ladders) - 1 if named else best
    lines, error = results[chosen]["all"]
    by_level = {level: found for level, found in results[chosen].items() if level != "all"}
    tally.counts |= {
        "ladder": ladders[chosen][:-1] if ladders[chosen][-1] == "market" else ladders[chosen],
        "ladder_chosen_by": "study" if named else "auto",
        "fill_error": error,
        "fill_error_keane": results[0]["all"][1],
        "fill_error_by_level": {level: found[1] for level, found in by_level.items()},
        "audited_lines": lines,
        "audited_lines_by_level": {level: found[0] for level, found in by_level.items()},
    }
    if skipped := [level for level in wanted[chosen] if level not in ladders[chosen]]:
        lacking = ["days"] * (not tables.has_days) + ["stores"] * (not tables.has_stores)
        tally.counts["ladder_levels_skipped"] = skipped
        tally.warnings.append(
            f"the data have no {' or '.join(lacking)}, so the price fill skips {listing(skipped)} "
            f"and uses {listing(ladders[chosen])}."
        )
    _warn(error, overall[best], prices, tally)
    rows = [
        (" > ".join(ladder), ladder == ladders[chosen], level, *found)
        for ladder, result in zip(ladders, results, strict=True)
        for level, found in result.items()
    ]
    schema = {"ladder": str, "chosen": bool, "level": str, "lines": int, "error": float}
    table = pl.DataFrame(rows, schema=schema, orient="row").unique(maintain_order=True)
    return Audit(ladders[chosen], table)


def _errors(
    ladder: Sequence[Level], misses: dict[Level, np.ndarray]
) -> dict[str, tuple[int, float | None]]:
    """The lines that each level answers for, and their mean absolute error."""
    unanswered = np.ones(len(misses["market"]), dtype=bool)
    found = {}
    for level in ladder:
        answered = unanswered & ~np.isnan(misses[level])
        found[str(level)] = misses[level][answered]
        unanswered &= ~answered
    found["all"] = np.concatenate(list(found.values()))
    return {name: (len(m), float(m.mean()) if len(m) else None) for name, m in found.items()}


def _warn(error: float | None, least: float, prices: np.ndarray, tally: Tally) -> None:
    if error is None:
        tally.warnings.append("the price fill can't be audited: no two households priced one item.")
    elif error > POOR_AGAINST_BEST * least + 0.005 * prices.mean():
        tally.warnings.append(
            f"the price fill is too poor to trust: it misses by {error:.3g} on average, against "
            f"{least:.3g} with `ladder: auto`. That can reverse the sign of the price effect."
        )
    elif error > POOR_ERROR * prices.mean():
        tally.warnings.append(
            f"the price fill is too poor to trust: it misses by {error:.3g} on average, "
            f"{error / prices.mean():.0%} of the mean price. Add `store_weeks`, set `max_price`, "
            "narrow the category, or try `impute: {by: product}`."
        )
