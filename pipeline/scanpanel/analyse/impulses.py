"""Sales week by week under promotions and without, from the same random numbers."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.levers import Changes, changed
from scanpanel.analyse.promotions import Promotion
from scanpanel.models import history
from scanpanel.models.history import Carry
from scanpanel.models.interface import Occasion
from scanpanel.models.walk import Lanes, Place, Stretch
from scanpanel.prepare.impute import FLAGS

# Keeps the chance of a feature or a display apart from the outcome's noise.
_SUPPORT_STREAM = np.uint64(0xD1B54A32D192ED03)


class Impulses:
    """History is as observed up to the first promoted week, and simulated from there on."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.model = fitted, fitted.model

    def _observed(self, place: Place, carry: Carry, occasion: Occasion, _: None) -> Any:
        carry = history.arrived(self.model, place.theta, carry, occasion)[0]
        return history.left(self.model, place.theta, carry, occasion), ()

    def _promoted(self, place: Place, carry: Carry, occasion: Occasion, arguments: Any) -> Any:
        """Its output is [purchases, packs, and the money cut off each; goods], all expected."""
        (live, is_on, changes, chances), model = arguments, self.model
        carry, occasion = history.arrived(model, place.theta, carry, occasion)
        lucky = history.uniforms(place.key ^ _SUPPORT_STREAM, place.number, len(FLAGS)) < chances
        switches = dict(zip(FLAGS, lucky & is_on[place.row], strict=True))
        now = {
            category: {
                name: change._replace(
                    factor=jnp.where(is_on[place.row], change.factor, 1.0),
                    is_set=change.is_set & switches.get(name, False),
                )
                for name, change in own.items()
            }
            for category, own in changes.items()
        }
        offered = changed(model, occasion, now)
        demand = self.fitted.demand_of(place.theta, carry, offered)
        price = "price" if self.fitted.has_brands else "category_price"
        cuts = [
            occasion[c].get(price, 0.0)
            - offered[c].get(price, 0.0)
            + jnp.zeros(self.fitted.of_category(c).sum())
            for c in model.layout
        ]
        noise = history.uniforms(place.key, place.number, model.noise_size)
        offered = history.with_outcome(model, place.theta, carry, offered, noise, live[place.row])
        outputs = jnp.concatenate([demand, demand * jnp.concatenate(cuts)])
        return history.left(model, place.theta, carry, offered), outputs

    def _changes(self, promotion: Promotion) -> Changes:
        own = dict(self.fitted.unchanged[promotion.category])
        brands = self.model.layout[promotion.category].brands
        mask = np.array([promotion.brand in (None, brand) for brand in brands])
        for name in own.keys() & {*FLAGS}:
            own[name] = own[name]._replace(is_set=mask, value=1.0 * mask)
        if "price" in own:
            own["price"] = own["price"]._replace(factor=1 - promotion.price_cut * mask)
        return self.fitted.unchanged | {promotion.category: own}

    def sales(self, lanes: Lanes, promotions: Sequence[Promotion], weeks: range) -> np.ndarray:
        """[baseline then each promotion, groups, weeks, outputs, goods]"""
        fitted, data, walker = self.fitted, self.fitted.data, self.fitted.walker
        inside = (fitted.weeks >= weeks.start) & (fitted.weeks < weeks.stop)
        slots = np.where(inside & fitted.explained, fitted.weeks - weeks.start, -1)
        starts, stops = (
            data.offsets[:-1] + data.by_household(fitted.weeks < edge).astype(int)
            for edge in (weeks.start, weeks.stop)
        )
        baseline = promotions[0]._replace(price_cut=0.0, feature=0.0, display=0.0)
        cases = [
            jax.device_put(
                (
                    fitted.explained,
                    np.isin(fitted.weeks, p.weeks),
                    self._changes(p),
                    np.array([p.feature, p.display]),
                )
            )
            for p in (baseline, *promotions)
        ]

        def walks(batch: Lanes) -> Iterator[Stretch]:
            first, start, stop = (edges[batch.household] for edges in (data.offsets, starts, stops))
            carry = walker.walk(self._observed, batch, span=(first, start)).carry
            for case in cases:
                yield walker.walk(self._promoted, batch, case, (start, stop), carry)

        return fitted.summed(walks, lanes, slots, data.weights, (len(cases), len(weeks), 4))
