"""The tuned kernel of Chintagunta's model. `kernel.py` has the method and the notation.

R is a constant. A purchase's inputs are ψ = (φ_1, φ_2, φ_3, s) itself, then its spend and the
basket's. So ∂x/∂ψ is an identity matrix beside two columns of zeros.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.consumption.kernel import PurchaseInputs, PurchaseKernel
from scanpanel.modelling.data.observations import Observations
from scanpanel.models.chintagunta import (
    RESERVATION_PRICE,
    Chintagunta,
    log_brand_probability,
    log_error_density,
    log_incidence_probabilities,
    mean_spend,
)


class ChintaguntaKernel(PurchaseKernel):
    """The kernel whose purchases have the density of their spend (equation 34)."""

    def __init__(
        self, model: Chintagunta, data: Observations, random: Sequence[int], draws: int
    ) -> None:
        super().__init__(model, data, random, draws)
        spends = np.stack([model.observed_spend(data), data.columns[model.category]["trip_spend"]])
        self._spends = [spends[:, part.purchase_rows] for part in self.purchase_shards]

    def log_purchase(self, inputs: jax.Array, mu: jax.Array, value: jax.Array) -> jax.Array:
        *phi, scale, spend, trip_spend = inputs
        log_purchase, _ = log_incidence_probabilities(jnp.asarray(RESERVATION_PRICE), value)
        error = spend - mean_spend(tuple(phi), trip_spend, value)
        return log_purchase + log_brand_probability(mu, value) + log_error_density(error, scale)

    def inputs(self, shard: int, extra: np.ndarray) -> PurchaseInputs:
        spends, count = self._spends[shard], len(extra)
        prices = np.zeros((1 + count, *self.purchase_shards[shard].blocks.rows.shape))
        prices[0] = RESERVATION_PRICE
        inputs = np.zeros((1 + count, count + len(spends), spends.shape[1]))
        inputs[0, :count], inputs[0, count:] = extra[:, None], spends
        inputs[1:, :count] = np.eye(count)[..., None]
        return PurchaseInputs(prices, inputs)


def chintagunta_kernel(
    model: Chintagunta, data: Observations, random: Sequence[int], draws: int
) -> ChintaguntaKernel | None:
    """The tuned kernel, or None where a coefficient other than an intercept is random."""
    if not PurchaseKernel.can_do(model, random):
        return None
    return ChintaguntaKernel(model, data, random, draws)
