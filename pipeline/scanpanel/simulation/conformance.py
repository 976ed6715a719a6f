"""Whether a model's likelihood, demand and simulation tell one story.

Estimates come from `log_probability`, elasticities from `demand` and simulated histories from
`draw`. If a changed equation reaches only some of them, the answers are not those of the model
that was fitted.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.interface import Demand, Model, Occasion, Outcome, SampledModel, State
from scanpanel.modelling.states import TripStates

OCCASIONS = 4
DRAWS = 2_000
MOST_STANDARD_ERRORS = 5.0
ROUNDING = 1e-6
# A probit's probabilities are themselves simulated, those of `demand` from a few points.
SIMULATION_ERROR = 0.03


class Trial(NamedTuple):
    """What a model says of one occasion: its demand, and `DRAWS` outcomes that it draws."""

    demand: dict[str, Demand]
    outcomes: dict[str, Outcome]
    log_probabilities: Any
    """The model's `log_probability` of each drawn outcome, [DRAWS]."""


def conformance_problems(model: Model, data: Observations, theta: np.ndarray) -> list[str]:
    """A message for each way in which the model contradicts itself at these coefficients.

    It is tried on a few occasions of the household with the most, after its observed history.
    """
    household = data.sum_by_household(data.explained).argmax()
    rows = np.arange(*data.offsets[household : household + 2])
    explained = np.flatnonzero(data.explained[rows])
    tried = explained[np.linspace(0, len(explained) - 1, OCCASIONS).astype(int)]
    history = jax.tree.map(lambda column: column[rows], data.columns)
    noise = np.random.default_rng(0).uniform(size=(DRAWS, model.noise_size))
    trials = jax.jit(partial(_trials, model))(theta, history, tried, noise)
    problems: dict[str, int] = {}
    for k, row in enumerate(rows[tried]):
        trial = jax.tree.map(lambda values, k=k: np.asarray(values[k]), trials)
        available = {name: columns["available"][row] for name, columns in data.columns.items()}
        for problem in _contradictions(model, trial, available):
            problems.setdefault(problem, row)
    return [f"{text}, as at {data.describe_row(row)}" for text, row in problems.items()]


def _trials(
    model: Model, vector: jax.Array, history: Occasion, tried: jax.Array, noise: jax.Array
) -> Trial:
    theta = model.named(vector)

    def drawn(state: State, occasion: Occasion, uniforms: jax.Array) -> tuple[Any, jax.Array]:
        outcomes = {
            category: Outcome(choice, jnp.where(choice == NO_PURCHASE, 0.0, quantity))
            for category, (choice, quantity) in model.draw(theta, state, occasion, uniforms).items()
        }
        happened = {name: {**occasion[name], **outcomes[name]._asdict()} for name in occasion}
        return outcomes, model.log_probability(theta, state, happened)

    def trial(situation: tuple[State, Occasion]) -> Trial:
        return Trial(model.demand(theta, *situation), *jax.vmap(partial(drawn, *situation))(noise))

    first = TripStates.initial(model, theta, jax.tree.map(lambda column: column[0], history))
    seen = first.through(model, theta, history)[1]
    return jax.lax.map(trial, jax.tree.map(lambda values: values[tried], (seen, history)))


def _contradictions(model: Model, trial: Trial, available: dict[str, np.ndarray]) -> Iterator[str]:
    if not all(np.isfinite(values).all() for values in jax.tree.leaves(trial)):
        yield "`demand`, `draw` or `log_probability` gives a number that is not finite"
        return
    slack = SIMULATION_ERROR if isinstance(model, SampledModel) else ROUNDING
    every = np.column_stack(jax.tree.leaves(trial.outcomes))
    _, distinct, counts = np.unique(every, axis=0, return_index=True, return_counts=True)
    probabilities = np.exp(trial.log_probabilities[distinct])
    undrawn = 1 - probabilities.sum()
    # The share of outcomes that were drawn just once estimates that probability (Good 1953).
    most_undrawn = 2 * (np.count_nonzero(counts == 1) + MOST_STANDARD_ERRORS) / DRAWS
    if not model.has_density and not -slack <= undrawn <= slack + most_undrawn:
        yield "the outcomes' probabilities under `log_probability` don't sum to 1"

    for category, (expected, packs) in trial.demand.items():
        choice, quantity = trial.outcomes[category]
        is_bought = choice[:, None] == np.arange(len(expected))
        shelf = available[category]
        is_absent = ~shelf if "brand" in model.explains else ~shelf.any(keepdims=True)
        if expected[is_absent].any() or is_bought[:, is_absent].any():
            yield "what is not on the shelf is bought"
        if _differs(is_bought, expected, np.sqrt(np.abs(expected * (1 - expected))), slack):
            yield "`draw` and `demand` disagree on the probabilities"
        if model.has_density:
            continue
        gaps = expected - probabilities @ is_bought[distinct]
        if gaps.min() < -slack or gaps.max() > slack + max(undrawn, 0.0):
            yield "`demand` and `log_probability` disagree"
        drawn_packs = is_bought * quantity[:, None]
        largest = max(quantity.max(), 1.0)
        spread = np.maximum(drawn_packs.std(axis=0), np.sqrt(np.abs(packs) * largest))
        if "quantity" in model.explains and _differs(drawn_packs, packs, spread, slack):
            yield "`draw` and `demand` disagree on the quantities"


def _differs(drawn: Any, expected: Any, spread: np.ndarray, slack: float) -> bool:
    """Whether the means of the draws [DRAWS, goods] are too far from their expected values."""
    # The second term allows for the few draws of a rare outcome, which are far from normal.
    allowed = MOST_STANDARD_ERRORS * (spread / np.sqrt(DRAWS) + drawn.max() / DRAWS) + slack
    return bool((np.abs(drawn.mean(axis=0) - expected) > allowed).any())
