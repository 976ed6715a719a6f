"""Sales week by week under promotions and without, from the same random numbers."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.analyse.fitted import Fitted
from scanpanel.analyse.marketing import Change, category_weights, changed
from scanpanel.analyse.promotions.scenarios import Promotion
from scanpanel.modelling.data.money import EXPECTED_PRICE
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.interface import Occasion
from scanpanel.modelling.terms import Columns
from scanpanel.prepare.lines import FLAGS
from scanpanel.simulation import history
from scanpanel.simulation.history import Carry
from scanpanel.simulation.walk import Lanes, Place, Stretch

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
        luck = history.uniforms(place.key ^ _SUPPORT_STREAM, place.number, len(FLAGS))
        now = {
            category: {
                name: change._replace(
                    factor=jnp.where(is_on[place.row], change.factor, 1.0),
                    is_set=change.is_set & is_on[place.row] & switches.get(name, False),
                )
                for name, change in own.items()
            }
            for category, own in changes.items()
            for switches in [dict(zip(FLAGS, luck < chances[category], strict=True))]
        }
        offered = changed(model, occasion, now)
        demand = self.fitted.demand_of(place.theta, carry, offered)
        cuts = [
            self._money(occasion[c])
            - self._money(offered[c])
            + jnp.zeros(self.fitted.of_category(c).sum())
            for c in model.layout
        ]
        noise = history.uniforms(place.key, place.number, model.noise_size)
        offered = history.with_outcome(model, place.theta, carry, offered, noise, live[place.row])
        outputs = jnp.concatenate([demand, demand * jnp.concatenate(cuts)])
        return history.left(model, place.theta, carry, offered), outputs

    def _money(self, columns: Columns) -> Any:
        """What a buyer pays for a reference pack of each brand, or of the category as a whole."""
        if EXPECTED_PRICE not in columns:
            return columns.get("price" if self.fitted.has_brands else "category_price", 0.0)
        if self.fitted.has_brands:
            return columns[EXPECTED_PRICE]
        return category_weights(columns) @ (columns[EXPECTED_PRICE] * columns["available"])

    def _changes(self, promotion: Promotion) -> dict[str, Change]:
        own = dict(self.fitted.unchanged[promotion.category])
        brands = self.model.layout[promotion.category].brands
        mask = np.array([promotion.brand in (None, brand) for brand in brands])
        for name in own.keys() & {*FLAGS}:
            own[name] = own[name]._replace(is_set=mask, value=1.0 * mask)
        if "price" in own:
            own["price"] = own["price"]._replace(factor=1 - promotion.price_cut * mask)
        return own

    def _case(self, promotions: list[Promotion], weeks: tuple[int, ...]) -> Any:
        """The arguments of `_promoted`, for promotions of different categories."""
        fitted = self.fitted
        changes = fitted.unchanged | {p.category: self._changes(p) for p in promotions}
        chances = dict.fromkeys(changes, np.zeros(len(FLAGS)))
        chances |= {p.category: np.array([p.feature, p.display]) for p in promotions}
        return jax.device_put((fitted.explained, np.isin(fitted.weeks, weeks), changes, chances))

    def sales(self, lanes: Lanes, promotions: Sequence[Promotion], weeks: range) -> np.ndarray:
        """[baseline then each promotion, groups, weeks, outputs, goods]. They share their weeks."""
        fitted, data, walker = self.fitted, self.fitted.data, self.fitted.walker
        inside = (fitted.weeks >= weeks.start) & (fitted.weeks < weeks.stop)
        slots = np.where(inside & fitted.explained, fitted.weeks - weeks.start, -1)
        starts, stops = (
            data.offsets[:-1] + data.sum_by_household(fitted.weeks < edge).astype(int)
            for edge in (weeks.start, weeks.stop)
        )
        turns = fitted.turns(promotion.category for promotion in promotions)
        cases = [
            self._case([promotions[k] for k in turn], promotions[0].weeks) for turn in [[], *turns]
        ]

        def walks(batch: Lanes) -> Iterator[Stretch]:
            first, start, stop = (edges[batch.household] for edges in (data.offsets, starts, stops))
            carry = walker.walk(self._observed, batch, span=(first, start)).carry
            for case in cases:
                yield walker.walk(self._promoted, batch, case, (start, stop), carry)

        baseline, *sums = fitted.summed(
            walks, lanes, slots, data.weights, (len(cases), len(weeks), 4)
        )
        sales = np.empty((1 + len(promotions), *baseline.shape))
        sales[0] = baseline
        for turn, own in zip(turns, sums, strict=True):
            for k in turn:
                sales[1 + k] = fitted.only_in(promotions[k].category, own, baseline)
        if "quantity" not in self.model.explains:
            sales[..., 1::2, :] *= [self._usual_packs[category] for category, _ in fitted.goods]
        return sales

    @cached_property
    def _usual_packs(self) -> dict[str, float]:
        """In a purchase, by category."""
        data, found = self.fitted.data, {}
        for category, columns in data.columns.items():
            weights = data.weights * self.fitted.explained * (columns["choice"] != NO_PURCHASE)
            found[category] = (
                weights @ columns["quantity"] / weights.sum() if weights.any() else 1.0
            )
        return found
