"""Expected purchases and packs, with each household's history as it was observed."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.analyse.demand.copies import affordable_draws, paths_at_estimates
from scanpanel.analyse.demand.totals import Slots, slot_for_each, totals
from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.marketing_variables import Changes, changed
from scanpanel.modelling.interface import Demand, Model, Occasion
from scanpanel.simulation.step import PathPoint, PathState, begin_occasion, end_occasion
from scanpanel.simulation.walk import Paths, Walk

BUDGET = 4e6
"""As `affordable_draws` counts it."""


class ExpectedDemand(NamedTuple):
    """The demand for each good. Both fields have one shape, whose last axis is [goods]."""

    purchases: np.ndarray
    """The expected purchases: on a single occasion, the probability of one."""

    packs: np.ndarray
    """The expected reference packs, counting no purchase as 0."""


def occasion_demand(fitted: Fitted, rows: np.ndarray, conditional: bool) -> ExpectedDemand:
    """The demand on each row of a mask, [rows, goods], with heterogeneity integrated out."""
    households = fitted.households_with(rows)
    draws = affordable_draws(fitted, BUDGET, fitted.data.rows_of(households).sum(), 32, 256)
    paths = paths_at_estimates(fitted, households, draws, conditional=conditional)
    slots = slot_for_each(rows, np.ones(len(rows)))
    demand = total_demand(fitted, paths, [fitted.unchanged], slots)
    return ExpectedDemand(demand.purchases[0, 0], demand.packs[0, 0])


def total_demand(
    fitted: Fitted, paths: Paths, cases: list[Changes], slots: Slots
) -> ExpectedDemand:
    """The demand under each case's changes, summed into [cases, groups, slots, goods]."""
    on_device = jax.device_put(cases)

    def walks_of(batch: Paths) -> Iterator[Walk]:
        return (fitted.walker.walk(_demand_step, batch, changes) for changes in on_device)

    return ExpectedDemand(*totals(fitted.walker, walks_of, paths, slots))


def path_demand(model: Model, point: PathPoint, state: PathState, occasion: Occasion) -> Demand:
    """One path's demand on one occasion, with the categories joined into [goods]."""
    demand = model.demand(model.named(point.theta), state.model_states.seen, occasion)
    return Demand(
        jnp.concatenate([demand[category].probability for category in model.layout]),
        jnp.concatenate([demand[category].quantity for category in model.layout]),
    )


def _demand_step(
    model: Model, point: PathPoint, state: PathState, occasion: Occasion, changes: Changes
) -> tuple[PathState, Demand]:
    """A step that puts out the demand under the changes, but goes on from the observed outcome."""
    offered = changed(model, occasion, changes)
    demand = path_demand(model, point, begin_occasion(model, point, state, offered), offered)
    state = begin_occasion(model, point, state, occasion)
    return end_occasion(model, point, state, occasion), demand
