"""Raw files simulated from known parameters, and how well the whole command recovers them.

Nothing here imports scanpanel, so that a mistake in it can't cancel itself. `python -m
benchmarks.truth` runs the study. A single, smaller case is written like this:

    market = dataclasses.replace(MARKETS["national"], households=500, weeks=26)
    simulation = simulate(market, seed=0)
    study = write_study(simulation, folder)

To add a market, add an entry to `markets.MARKETS`. To add a model, subclass `shoppers.Shoppers`.
"""

from benchmarks.truth.files import shelf_table, write_study
from benchmarks.truth.fits import Result, fit_study
from benchmarks.truth.markets import MARKETS, Market
from benchmarks.truth.simulation import Simulation, simulate

__all__ = [
    "MARKETS",
    "Market",
    "Result",
    "Simulation",
    "fit_study",
    "shelf_table",
    "simulate",
    "write_study",
]
