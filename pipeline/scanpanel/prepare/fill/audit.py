"""The audit of a fill: each line's price, predicted from the other households' lines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from scanpanel.config.prepare import Impute
from scanpanel.errors import listing
from scanpanel.ingest.tables import Tally
from scanpanel.prepare.fill.ladder import (
    CANDIDATES,
    CHAIN_CANDIDATES,
    KEANE,
    KnownValues,
    Ladder,
    LadderLevels,
)

# A fill that misses by this share of the mean price, or by twice the best ladder, gets a warning.
POOR_ERROR = 0.1
POOR_AGAINST_BEST = 2.0
ALL = "all"
SCHEMA = {"ladder": str, "chosen": bool, "level": str, "lines": int, "error": float}


class FillErrors(NamedTuple):
    """A fill's absolute error in price, `miss`, on purchase lines. The arrays are all [rows].

    Each row has its `item`, and the `level` that filled it as a position in `levels`.
    """

    levels: Sequence[str]
    item: np.ndarray
    level: np.ndarray
    miss: np.ndarray
    lines: np.ndarray
    """How many purchase lines each row stands for."""

    def mean(self, rows: np.ndarray | slice = slice(None)) -> float | None:
        """Return the mean absolute error over these rows' lines, or None if there are none."""
        lines = self.lines[rows]
        return float(self.miss[rows] @ lines / lines.sum()) if len(lines) else None

    def by_level(self) -> dict[str, tuple[int, float | None]]:
        """Return the number of lines and the mean error at each level, and over `ALL`."""
        rows = {name: self.level == position for position, name in enumerate(self.levels)}
        rows[ALL] = np.ones(len(self.level), bool)
        return {
            name: (int(self.lines[at_level].sum()), self.mean(at_level))
            for name, at_level in rows.items()
        }


class LadderAudit:
    """Scores the candidate ladders by their errors, and chooses the one that `impute` asks for.

    `best` has the least error of all, `auto` the least of those that `ladder: auto` may take, and
    `chosen` is the one to use.
    """

    def __init__(self, items: Sequence[pl.DataFrame], levels: LadderLevels, impute: Impute) -> None:
        given = impute.ladder
        self.named = (
            tuple(given) if isinstance(given, list) else {"auto": (), "keane": KEANE}[given]
        )
        plain = [levels.supported(ladder) for ladder in CANDIDATES]
        with_chains = [levels.supported(ladder) for ladder in CHAIN_CANDIDATES if levels.has_chains]
        named = [levels.supported(self.named)] if self.named else []
        ladders = list(dict.fromkeys([*plain, *with_chains, *named]))
        evidence = [KnownValues.of(item, "price") for item in items]
        prices = np.concatenate([lines.value for lines in evidence])
        self._item = np.repeat(np.arange(len(items)), [len(lines.value) for lines in evidence])
        self._misses = {
            level: np.abs(np.concatenate([levels.from_others(level, e) for e in evidence]) - prices)
            for level in {level for ladder in ladders for level in ladder}
        }
        self.by_level = {ladder: self.errors(ladder).by_level() for ladder in ladders}
        self.keane, self.best = plain[0], self._least(ladders)
        self.auto = self._least(plain + with_chains if impute.chain_levels else plain)
        self.chosen = named[0] if named else self.auto
        self._wanted = (
            self.named or (*CANDIDATES, *CHAIN_CANDIDATES)[(plain + with_chains).index(self.auto)]
        )
        self._levels = levels

    def _least(self, ladders: list[Ladder]) -> Ladder:
        """Return the ladder with the least mean error, or the earliest such on a tie."""
        return min(ladders, key=lambda ladder: round(self.by_level[ladder][ALL][1] or 0.0, 12))

    def errors(self, ladder: Ladder) -> FillErrors:
        """Return the misses at the first level that answers for each line."""
        level, miss = np.full(len(self._item), -1), np.full(len(self._item), np.nan)
        for position, name in enumerate(ladder):
            answered = np.isnan(miss) & ~np.isnan(self._misses[name])
            level[answered], miss[answered] = position, self._misses[name][answered]
        known = level >= 0
        return FillErrors(
            ladder, self._item[known], level[known], miss[known], np.ones(known.sum(), int)
        )

    def report(self, predicted: FillErrors | None, tally: Tally) -> pl.DataFrame:
        """Record the errors of the fill in use, which is `predicted` if that is given.

        Return every fill's errors, by level and over all.
        """
        by_fill = {" > ".join(ladder): errors for ladder, errors in self.by_level.items()}
        used = " > ".join(self.chosen)
        if predicted is None:
            self._warn_of_skipped_levels(tally)
        else:
            by_fill[used := "predicted"] = predicted.by_level()
        by_level = {level: found for level, found in by_fill[used].items() if level != ALL}
        tally.counts |= {
            "fill_method": "ladder" if predicted is None else "predicted",
            "ladder": list(self.chosen[:-1] if self.chosen[-1] == "market" else self.chosen),
            "ladder_chosen_by": "study" if self.named else "auto",
            "fill_error": by_fill[used][ALL][1],
            "fill_error_keane": self.by_level[self.keane][ALL][1],
            "fill_error_by_level": {level: found[1] for level, found in by_level.items()},
            "audited_lines": by_fill[used][ALL][0],
            "audited_lines_by_level": {level: found[0] for level, found in by_level.items()},
        }
        rows = [
            (fill, fill == used, level, *found)
            for fill, result in by_fill.items()
            for level, found in result.items()
        ]
        return pl.DataFrame(rows, schema=SCHEMA, orient="row")

    def _warn_of_skipped_levels(self, tally: Tally) -> None:
        if skipped := [level for level in self._wanted if level not in self.chosen]:
            tally.counts["ladder_levels_skipped"] = skipped
            tally.warnings.append(
                f"the data have no {' or '.join(self._levels.lacking(skipped))}, so the price fill "
                f"skips {listing(skipped)} and uses {listing(self.chosen)}."
            )


def poor_fill_warning(
    errors: FillErrors,
    auto: FillErrors | None,
    items: Sequence[int],
    filled_share: float,
    price: float,
) -> str | None:
    """Return a warning if the fill's errors matter to the brands' prices.

    Those are made of `items`, whose mean is `price`, and all but `filled_share` of them are stated
    by the store files. `auto` is the alternative to a ladder, and None if prices are predicted.
    """
    if not filled_share:
        return None
    if auto is not None and not len(errors.item):
        return "the price fill can't be audited: no two households priced one item."
    if (error := errors.mean(np.isin(errors.item, items))) is None:
        return None
    least = None if auto is None else auto.mean(np.isin(auto.item, items))
    if least is not None and filled_share * (error - POOR_AGAINST_BEST * least) > 0.005 * price:
        return (
            f"the price fill is too poor to trust: it misses by {error:.3g} on average, against "
            f"{least:.3g} with `ladder: auto`. That can reverse the sign of the price effect."
        )
    if filled_share * error <= POOR_ERROR * price:
        return None
    verdict = (
        "is too poor to trust" if auto else "has little to go on, so price effects are uncertain"
    )
    return (
        f"the price fill {verdict}: it misses by {error:.3g} on average, {error / price:.0%} of "
        "the mean price. Add `store_weeks` or the stores' `chain`, set `max_price`, narrow the "
        "category, or try `impute: {by: product}`."
    )
