"""Van Oest's model at the paper's size and at ten times it, against a NumPy likelihood."""

from pathlib import Path

import numpy as np
from scipy.special import expit, logit

from benchmarks.by_hand import comparison, fit_by_hand, fit_simulated
from benchmarks.measure import print_table
from scanpanel.modelling.consumption.stock_model import DAYS, RATE

STUDY = Path(__file__).parent.parent / "configs" / "synthetic_yogurt.yaml"


def numpy_likelihood(data):
    """Vectorised over households and occasions, with loops over days and purchases only."""
    c, owner = data.columns["yogurt"], data.household_of_row
    households, brands = len(data.households), c["price"].shape[1]
    clock = np.cumsum(c[DAYS])
    day = clock - clock[data.offsets[owner]]
    arrivals = np.zeros((day.max() + 1, households))
    np.add.at(arrivals, (day, owner), c["quantity"])
    earlier = np.where(c[DAYS] == 0, np.roll(c["quantity"], 1), 0.0)
    rates, first_stock = (c[name][data.offsets[:-1]] for name in (RATE, "mean_quantity"))
    bought = c["choice"] >= 0
    so_far = np.cumsum(bought) - bought
    so_far -= so_far[data.offsets[owner]]
    picks = np.zeros((so_far.max() + 1, households, brands))
    picks[so_far[bought], owner[bought], c["choice"][bought]] = 1.0
    rows = np.flatnonzero(data.scored)
    at, buys = {name: values[rows] for name, values in c.items()}, bought[rows]
    packs, log_price = np.round(at["quantity"][buys]).clip(1, 20), np.log(at["price"])

    def log_likelihood(x):
        beta, (carryover, theta), (rho, horizon) = x[:-4], expit(x[[-4, -2]]), np.exp(x[[-3, -1]])
        nu = (1 + rho) ** (-1 / theta)

        def consumed(stock, rate):
            return stock * (1 - nu) / (1 - nu ** (horizon * stock / rate + 1))

        def utility(stock, rate):
            return np.where(stock > 0, consumed(stock, rate) ** -theta * stock / (1 - theta), 0.0)

        left, stock = np.empty_like(arrivals), first_stock
        for today, arrived in enumerate(arrivals):
            left[today] = np.maximum(stock - consumed(stock, rates), 0.0)
            stock = left[today] + arrived
        loyalty = np.full_like(picks, 1 / brands)
        for n in range(1, len(picks)):
            loyalty[n] = carryover * loyalty[n - 1] + (1 - carryover) * picks[n - 1]
        common = beta[-2] * at["consumption_rate"] + beta[-1] * at["bought_last"]
        mu = beta[:brands] + beta[-4] * loyalty[so_far[rows], owner[rows]] - log_price
        exp_mu = np.exp(mu + beta[-3] * at["promotion"] + common[:, None])
        stock, rate = left[day[rows], owner[rows]] + earlier[rows], at[RATE]
        first = utility(stock + 1, rate) - utility(stock, rate)
        total, chosen = exp_mu.sum(axis=1), exp_mu[buys, at["choice"][buys]]

        def stops(q):
            held, buyers_rate = stock[buys] + q, rate[buys]
            return np.exp(-(utility(held, buyers_rate) - utility(held - 1, buyers_rate)) * chosen)

        quantity = (stops(packs + 1) - stops(packs)) / (stops(21) - np.exp(-first[buys] * chosen))
        purchases = -np.expm1(-(first * total)[buys]) * chosen / total[buys] * quantity
        return np.log(purchases).sum() - (first * total)[~buys].sum()

    return log_likelihood


def at_size(households: int) -> dict:
    ours, summary, problem = fit_simulated(STUDY, "van_oest", households)
    sample = problem.data.scoring("estimation")
    start = problem.model.starting_point(sample).values
    start[[-4, -2]], start[-3] = logit(start[[-4, -2]]), np.log(start[-3])
    seconds, value, _ = fit_by_hand(numpy_likelihood(sample), start, summary["occasions"])
    return {"households": households} | comparison(ours, summary, seconds, value)


if __name__ == "__main__":
    print_table("Van Oest's model", [at_size(147), at_size(1_470)])
