"""The multivariate probit, `type: multivariate_probit`, of Chib, Seetharaman and Strijnev (2002).

On each trip a household has a utility for each of J categories, and buys every category whose
utility is positive. Categories land in one basket for two reasons: some households always buy more
of both, and what else happens on a trip moves both utilities at once.

    The paper             Here
    Z_ht                  the latents: each category's utility, [categories]
    X_ht                  `covariates`, [categories, terms]
    β_j                   incidence[bacon].intercept, incidence[bacon].price, ...
    Σ, σ_jk               `error_correlations`, corr.error[bacon,eggs]
    y_ht                  `purchases`, `bought`
    B_hjt                 `purchase_region`
    b_h + c_hj            the household's intercept in category j, less the mean intercept
    C + d·11'             sd.household[bacon], corr.household[bacon,eggs]

The equations are one household's, so the intercepts in `theta` include b_h + c_hj. In equation 6,
the inner integral is `Probit.log_probability`, and the outer one, over the households' effects,
is taken by estimation. The terms and the priors (section 4) are set up in
`modelling/probit/multivariate_setup.py`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.interface import Demand, Occasion, State
from scanpanel.modelling.probit.multivariate_setup import MultivariateSetup
from scanpanel.modelling.probit.probit_model import Region
from scanpanel.modelling.terms import Terms


def covariates(category_terms: Sequence[Terms], occasion: Occasion) -> jax.Array:
    """Each category's covariates on one occasion, [categories, terms] (equation 1).

        X_ht = diag(X'_ht1, ..., X'_htJ)

    Only the diagonal blocks are kept, so row j is X'_htj. Its first entry is the intercept's 1.
    """
    return jnp.array(
        [
            [terms.value(term, occasion[terms.category]) for term in terms]
            for terms in category_terms
        ]
    )


def mean_utilities(x: jax.Array, beta: jax.Array) -> jax.Array:
    """Each category's utility without its error, [categories] (equations 2 and 4).

        Z_htj − ε_htj = X'_htj β_j + b_h + c_hj

    `x` is X and `beta` is the household's β, both [categories, terms]. Its intercepts include
    b_h + c_hj.
    """
    return (beta * x).sum(axis=1)


def error_correlations(sigma: jax.Array, size: int) -> jax.Array:
    """The covariance Σ of the errors ε_ht of `size` categories, [size, size] (equation 3).

        Σ_jj = 1,    Σ_jk = Σ_kj = σ_jk

    `sigma` is (σ_12, σ_13, ..., σ_(J−1)J). Purchases don't reveal the scale of a utility, so each
    variance is 1.
    """
    rows, columns = np.triu_indices(size, 1)
    position = np.zeros((size, size), int)
    position[rows, columns] = position[columns, rows] = 1 + np.arange(len(rows))
    return jnp.append(1.0, sigma)[position]


def purchases(utilities: jax.Array, stocked: jax.Array) -> jax.Array:
    """Whether each category is bought, [categories] (equation 5).

        y_htj = I[Z_htj > 0]

    `utilities` is Z. A category that is not `stocked` is not bought, whatever its utility.
    """
    return (utilities > 0) & stocked


def purchase_region(bought: jax.Array, stocked: jax.Array) -> Region:
    """The utilities that give the basket `bought`, [categories] (the limits of equation 6).

        B_hjt = (0, ∞) if y_htj = 1,    (−∞, 0) if y_htj = 0

    The utility of a category that is not `stocked` may be anything.
    """
    return Region(contrasts=jnp.diag(jnp.where(bought, 1.0, -1.0)), is_binding=stocked)


def purchase_probabilities(means: jax.Array, sds: jax.Array, stocked: jax.Array) -> jax.Array:
    """The probability of buying each category, [categories], from equations 2 and 5.

        P(y_htj = 1) = Φ((X'_htj β_j + b_h + c_hj) / √Σ_jj)

    `means` is the numerator and `sds` the denominator, which is 1 under equation 3.
    """
    return jnp.where(stocked, jax.scipy.special.ndtr(means / sds), 0.0)


class MultivariateProbit(MultivariateSetup):
    """The multivariate probit of which categories a household buys on a trip."""

    is_separable = True

    def latent_means(self, theta: Theta, occasion: Occasion) -> jax.Array:
        """Z − ε, each category's utility without its error, [categories]."""
        beta = theta.vector(self.beta_names).reshape(len(self.categories), -1)
        return mean_utilities(covariates(self.terms, occasion), beta)

    def error_covariance(self, theta: Theta) -> jax.Array:
        """Σ, [categories, categories]."""
        if not self.spec.correlated:
            return jnp.eye(len(self.categories))
        sigma = theta.vector(list(self.correlation_names.values()))
        return error_correlations(sigma, len(self.categories))

    def choices(self, latents: jax.Array, occasion: Occasion) -> jax.Array:
        """0 for each category that these utilities buy, and NO_PURCHASE for the others."""
        return jnp.where(purchases(latents, self.stocked(occasion)), 0, NO_PURCHASE)

    def region(self, choices: jax.Array, occasion: Occasion) -> Region:
        """The utilities that lead to these choices."""
        return purchase_region(choices != NO_PURCHASE, self.stocked(occasion))

    def demand(self, theta: Theta, state: State, occasion: Occasion) -> dict[str, Demand]:
        """The probability of buying each category, whatever else is bought."""
        means = self.latent_means(theta, occasion)
        buys = purchase_probabilities(means, state["error_sds"], self.stocked(occasion))[:, None]
        return {category: Demand(buys[j], buys[j]) for j, category in enumerate(self.categories)}
