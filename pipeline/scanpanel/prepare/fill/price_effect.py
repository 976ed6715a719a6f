"""The price effect under each fill, which shows a bias that errors on paid prices can't."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl

from scanpanel.ingest.tables import Tally
from scanpanel.prepare.fill.ladder import Ladder, LadderFill, LadderLevels
from scanpanel.prepare.fill.pooled_logit import PooledLogit, pooled_logit
from scanpanel.prepare.fill.predicted.prediction import PREDICTED, PredictedFill
from scanpanel.prepare.fill.store_data import StoreData
from scanpanel.prepare.fill.trip_sample import TripSample

# Certainty equivalents depend on the price effect, which depends on them. The rounds end when the
# effects move by less than this, in squared standard errors.
MOST_ROUNDS, SETTLED = 6, 1.0
# A ladder gets a warning if it moves the effect by this share, and by this many standard errors.
LARGEST_SHIFT, LARGEST_SHIFT_IN_ERRORS = 0.1, 2.0
SCHEMA = {"fill": pl.String, "estimate": pl.Float64, "std_error": pl.Float64, "used": pl.Boolean}


class SampleLogit:
    """The pooled logit of a sample of trips, under one fill or another."""

    def __init__(
        self,
        sample: TripSample,
        items: Sequence[pl.DataFrame],
        variables: list[str],
        stores: StoreData,
    ) -> None:
        self._sample, self._variables = sample, variables
        self._items = [items[item] for item in sample.items]
        store_weeks = sample.trips["store_week"].to_numpy()
        self._stated = [stores.all_stated(item, variables)[:, store_weeks] for item in self._items]

    def _fit(
        self, filled: Iterable[np.ndarray], bought: np.ndarray, start: PooledLogit | None = None
    ) -> PooledLogit | None:
        """Fit each item's values, [variables, trips], with the store files' in their place."""
        if not bought.any():
            return None
        pairs = zip(self._stated, filled, strict=True)
        values = np.stack([np.where(np.isnan(stated), guess, stated) for stated, guess in pairs], 1)
        return pooled_logit(np.nan_to_num(values), self._sample.available, bought, start)

    def with_ladder(self, levels: LadderLevels, ladder: Ladder) -> PooledLogit | None:
        """Return the brands' logit on a ladder's values, or None if nothing is bought."""
        filled = LadderFill(self._items, self._variables, levels, ladder).at(self._sample.trips)
        return self._fit(
            (np.stack([*columns.values()]) for columns, _ in filled), self._sample.bought_brand
        )

    def calibrating(self, predicted: PredictedFill) -> PooledLogit | None:
        """Make the predictions certainty equivalents, and return the brands' logit on them."""
        sample, effects, found = self._sample, np.zeros(len(self._variables)), None
        predictors = [predicted.predictors(item, sample.trips) for item in sample.items]
        for _ in range(MOST_ROUNDS):
            # A price paid is weighted by its effect on that very item, not on its brand.
            values = map(predicted.values, sample.items, predictors)
            if (found := self._fit(values, sample.bought_item, found)) is None:
                break
            step, effects = found.shrunk() - effects, found.shrunk()
            if step @ found.precision @ step < SETTLED:
                break
            predicted.allow_for(effects)
        return self._fit(
            map(predicted.values, sample.items, predictors), sample.bought_brand, found
        )


def price_effects(
    logits: Mapping[str, PooledLogit | None], used: str, tally: Tally
) -> pl.DataFrame:
    """Return the price coefficient under each fill, and warn if the `used` ladder biases it."""
    found = {}
    for fill, logit in logits.items():
        # The coefficient of a price that never varies is exactly 0.
        if logit is not None and logit.effects[0]:
            error = np.sqrt(np.linalg.inv(logit.precision)[0, 0])
            found[fill] = float(f"{logit.effects[0]:.6g}"), float(f"{error:.6g}")
    tally.counts["price_effect_by_fill"] = {
        fill: {"estimate": estimate, "std_error": error}
        for fill, (estimate, error) in found.items()
    }
    if used in found and PREDICTED in found:
        (ladder, ladder_error), (predicted, error) = found[used], found[PREDICTED]
        noise = LARGEST_SHIFT_IN_ERRORS * max(error, ladder_error)
        if abs(ladder - predicted) > max(LARGEST_SHIFT * abs(predicted), noise):
            tally.warnings.append(
                f"the price fill biases the price effect: a pooled logit gives {ladder:.3g} ± "
                f"{ladder_error:.2g} with this ladder, and {predicted:.3g} ± {error:.2g} with "
                "predicted prices. Set `prepare.impute.method: predicted`."
            )
    rows = [(fill, estimate, error, fill == used) for fill, (estimate, error) in found.items()]
    return pl.DataFrame(rows, SCHEMA, orient="row")
