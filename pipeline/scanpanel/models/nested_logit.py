"""The nested logit, `type: nmnl`, as Ching, Erdem and Keane (2007) state it.

A household decides whether to buy from the attraction of the brands as a whole, and then chooses
among them. The utilities (equations 24 and 26), the brands' shares (27) and the inclusive value
(28) are the multinomial logit's, in `logit.py`.

    The paper     Here
    I             `inclusive_value`
    ρ             nest.rho
"""

from __future__ import annotations

from scanpanel.config.models.logit import NmnlSpec
from scanpanel.lazy_jax import jax
from scanpanel.modelling.coefficients import Coefficient, Theta
from scanpanel.modelling.probability import binary_logit
from scanpanel.modelling.terms import Columns
from scanpanel.models.logit import Incidence, Logit, inclusive_value

# Outside its bounds the probabilities are still proper, though no longer those of a best utility.
RHO = Coefficient("nest.rho", lower=0.001, upper=1.0, start=0.9, scale=0.3, null=1.0, strict=False)


def nested_purchase_log_odds(utility: jax.Array, outside: jax.Array, rho: jax.Array) -> jax.Array:
    """The log odds of buying any brand, ρ I − V_0 (equation 29).

        P(buy) = exp(ρ I) / (exp(V_0) + exp(ρ I))

    `utility` is V, [brands], and `outside` is V_0. At ρ = 1 this is the multinomial logit. The
    nearer ρ is to 0, the more of a promotion's gain is switching between brands.
    """
    return rho * inclusive_value(utility) - outside


class NestedLogit(Logit):
    """The logit with all the brands in one nest, apart from not buying."""

    spec_class = NmnlSpec
    extra_coefficients = (RHO,)
    nests = (Logit,)
    has_linear_utility = True

    def incidence(self, theta: Theta, columns: Columns, utility: jax.Array) -> Incidence:
        outside = self.outside_utility(theta, columns)
        log_odds = nested_purchase_log_odds(utility, outside, theta[RHO.name])
        return Incidence(*binary_logit(log_odds))

    def simpler_model(self) -> Logit:
        return Logit(self.spec, self.layout)
