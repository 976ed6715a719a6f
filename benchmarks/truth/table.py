"""The bias and the coverage of each key estimate, over a market's seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.truth.fits import Result
from benchmarks.truth.markets import Market


@dataclass(frozen=True)
class Replication:
    """One seed of a market: its true parameters, and its result under each fill that has one."""

    truth: dict[str, float]
    results: dict[str, Result]

    def estimate(self, fill: str, parameter: str) -> float | None:
        """Return the estimate, or None if the fit was not made, failed or lacks the parameter."""
        if fill not in self.results:
            return None
        return self.results[fill].estimates.get(parameter, {}).get("estimate")

    def covers(self, fill: str, parameter: str) -> bool:
        """Return whether the 95% interval holds the truth. A fit without an interval misses it."""
        row = self.results[fill].estimates.get(parameter, {})
        lower, upper = row.get("lower"), row.get("upper")
        return lower is not None and upper is not None and lower <= self.truth[parameter] <= upper


def market_rows(market: Market, replications: Sequence[Replication]) -> list[dict[str, str]]:
    """Return a row of the table for each of the market's key estimates.

    The intercepts are set for each seed's shelves, so their truth is a mean over the seeds too.
    """
    return [
        {
            "Market": market.title,
            "Estimate": f"`{parameter}`",
            "Truth": _number(np.mean([r.truth[parameter] for r in replications])),
            "True prices": _mean(replications, "true", parameter),
            "Version 2": _mean(replications, "version2", parameter),
            "Bias ± its error": _bias(replications, parameter),
            "Intervals that cover": _coverage(replications, parameter),
            "Version 1": _mean(replications, "version1", parameter),
        }
        for parameter in market.key_estimates
    ]


def _mean(replications: Sequence[Replication], fill: str, parameter: str) -> str:
    """Return the mean estimate under a fill, with the count of any fits that gave none."""
    tried = [r.estimate(fill, parameter) for r in replications if fill in r.results]
    estimates = [estimate for estimate in tried if estimate is not None]
    parts = [_number(np.mean(estimates))] if estimates else []
    if len(estimates) < len(tried):
        parts.append(f"({len(tried) - len(estimates)} of {len(tried)} failed)")
    if 0 < len(tried) < len(replications):
        parts.append(f"({len(replications) - len(tried)} not fitted)")
    return " ".join(parts)


def _bias(replications: Sequence[Replication], parameter: str) -> str:
    """Return version 2's bias against the true prices, over the n seeds that have both fits.

        mean(d) ± sd(d) / √n,   d = (version 2's estimate − true prices') / mean(true prices')

    So a negative percentage is a bias towards 0. An intercept, or an effect whose truth is 0, has
    no size to compare with, and its d is the plain difference.
    """
    pairs = [
        (r.estimate("true", parameter), r.estimate("version2", parameter)) for r in replications
    ]
    complete = [pair for pair in pairs if None not in pair]
    if not complete:
        return ""
    with_true_prices, with_fill = np.array(complete).T
    difference = with_fill - with_true_prices
    style = ".3f"
    if "intercept" not in parameter and replications[0].truth[parameter] != 0:
        difference, style = difference / with_true_prices.mean(), ".1%"
    text = _number(difference.mean(), f"+{style}")
    if len(difference) > 1:
        text += f" ± {difference.std(ddof=1) / np.sqrt(len(difference)):{style}}"
    return text


def _coverage(replications: Sequence[Replication], parameter: str) -> str:
    """Return how many of version 2's fits have a 95% interval that holds the truth."""
    covers = [r.covers("version2", parameter) for r in replications if "version2" in r.results]
    return f"{sum(covers)} of {len(covers)}" if covers else ""


def _number(value: float, style: str = ".3f") -> str:
    return format(value, style).replace("-", "−")
