"""How a model's state moves through a household's rows, some of which may share a trip."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.interface import Model, Occasion, State


class TripStates(NamedTuple):
    """A trip on which several brands were bought may be several rows, all with one state."""

    seen: State
    """The state that the current trip began with, on which each of its choices depends."""

    latest: State
    """The state with every purchase so far in it."""

    @classmethod
    def initial(cls, model: Model, theta: Theta, first: Occasion) -> TripStates:
        state = model.initial_state(theta, first)
        return cls(state, state)

    def before(self, model: Model, theta: Theta, occasion: Occasion) -> TripStates:
        """The states when the household meets this row's prices."""
        latest = _typed_like(self.latest, model.before_occasion(theta, self.latest, occasion))
        continues = next(iter(occasion.values()))["continues"]
        return TripStates(jax.tree.map(partial(jnp.where, continues), self.seen, latest), latest)

    def after(self, model: Model, theta: Theta, occasion: Occasion) -> TripStates:
        """The states once this row's outcome is known."""
        latest = model.after_occasion(theta, self.latest, occasion)
        return TripStates(self.seen, _typed_like(self.latest, latest))

    def through(self, model: Model, theta: Theta, rows: Occasion) -> tuple[TripStates, State]:
        """The states after these observed rows, and the state that each row saw, [rows, ...]."""

        def step(states: TripStates, occasion: Occasion) -> tuple[TripStates, State]:
            states = states.before(model, theta, occasion)
            return states.after(model, theta, occasion), states.seen

        return jax.lax.scan(step, self, rows)


def _typed_like(old: State, new: State) -> State:
    """The new state with the old one's kinds of integer, which a loop in JAX must keep."""

    def typed(before: jax.Array, after: jax.Array) -> jax.Array:
        kinds = jnp.result_type(before), jnp.result_type(after)
        are_integers = all(jnp.issubdtype(kind, jnp.integer) for kind in kinds)
        return jnp.asarray(after, kinds[0]) if are_integers else after

    if old.keys() != new.keys():
        raise ValueError(f"`initial_state` has {[*old]}, but a later state has {[*new]}.")
    return jax.tree.map(typed, old, new)
