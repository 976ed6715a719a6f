"""The probit of incidence and brand choice, `type: incidence_brand_probit`, of Chib, Seetharaman
and Strijnev (2004).

On each trip a household buys in the category if the category's utility is positive, and then takes
the brand with the highest utility. The two decisions have coefficients of their own, so a display
may draw a household to the category without deciding its brand. They are linked through their
errors, and through the way that households differ.

    The paper             Here
    z_ht − ν_ht           `category_utility`
    u_htj − η_htj         `brand_utility`, [brands]
    u†_htj                `differences`: each other brand's utility less the base's, [brands − 1]
    (z_ht, u†_ht)         the latents, [brands]
    Brand 1               the study's `base`, which may stand at any position
    γ_h                   incidence.intercept, incidence.price[Pepsi], incidence.inventory, ...
    α_hj, δ_h             utility.intercept[Pepsi], utility.price, ...
    σ_jj                  error.variance[Pepsi]
    ρ_1j                  error.covariance[Pepsi]
    Ω†                    `joint_error_covariance`
    y_ht, y*_ht           `buys`, `best_brand`; together they are a `choice`
    β, D                  the estimates of γ, α and δ; their `sd.…` and `corr.…`

The equations are one household's, so `theta` holds β_h. Its distribution (equations 9 and 10), the
terms and the priors are set up in `modelling/probit/incidence_brand_setup.py`. The probability of
an outcome (equation A3) is `Probit.log_probability`.
"""

from __future__ import annotations

from scanpanel.lazy_jax import jax, jnp
from scanpanel.modelling.coefficients import Theta
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.interface import Demand, Occasion, State
from scanpanel.modelling.probit.ghk import log_orthant
from scanpanel.modelling.probit.incidence_brand_setup import IncidenceBrandSetup
from scanpanel.modelling.probit.probit_model import Region
from scanpanel.modelling.terms import UNAVAILABLE, Columns, Terms

GHK_POINTS_FOR_SHARES = 16


def category_utility(theta: Theta, terms: Terms, columns: Columns) -> jax.Array:
    """The category's utility without its error, a scalar (equation 1).

        z_ht − ν_ht = γ_1h + Σ_j (γ_Pjh P_htj + γ_Djh D_htj + γ_Fjh F_htj) + γ_Ih I_ht

    P, D and F are brand j's price, display and feature, and I is the household's inventory. The
    study lists the `terms`, and their index is the sum of each times its coefficient.
    """
    return terms.index(theta, columns)


def buys(z: jax.Array, available: jax.Array) -> jax.Array:
    """Whether the household buys in the category (equation 2).

        y_ht = I[z_ht > 0]

    `available` is [brands]. With no brand on the shelf nothing is bought.
    """
    return (z > 0) & available.any()


def brand_utility(theta: Theta, terms: Terms, columns: Columns) -> jax.Array:
    """Each brand's utility without its error, [brands] (equation 3).

        u_htj − η_htj = α_hj + δ_2h P_htj + δ_3h D_htj + δ_4h F_htj

    The study lists the `terms`. The base brand has no intercept α.
    """
    return terms.index(theta, columns)


def utility_differences(utility: jax.Array, base: int) -> jax.Array:
    """Each other brand's utility less the base brand's, [brands − 1] (equation 4).

        u†_htj = u_htj − u_ht1

    `utility` is u, [brands], and `base` is the position of the paper's brand 1.
    """
    return jnp.concatenate([utility[:base], utility[base + 1 :]]) - utility[base]


def difference_covariance(variances: jax.Array) -> jax.Array:
    """The covariance Σ† of the differences' errors, [brands − 1, brands − 1] (equation 5).

        Σ† = diag(σ_22, ..., σ_JJ) + 11'

    `variances` is σ_jj, [brands − 1]. The differences share the base's error, whose variance is 1.
    """
    return jnp.diag(variances) + 1.0


def with_base(differences: jax.Array, base: int) -> jax.Array:
    """The differences, [brands − 1, ...], with the base brand's 0 in its place, [brands, ...]."""
    return jnp.concatenate(
        [differences[:base], jnp.zeros_like(differences[:1]), differences[base:]]
    )


def best_brand(differences: jax.Array, base: int, available: jax.Array) -> jax.Array:
    """The position of the brand that a buyer takes (equation 6).

        y*_ht = j  if  u†_htj > u†_htk for every other brand k,  with u†_ht1 = 0

    `differences` is u†, [brands − 1]. Only the brands that are `available` compete.
    """
    return jnp.where(available, with_base(differences, base), UNAVAILABLE).argmax()


def joint_error_covariance(rho: jax.Array, of_differences: jax.Array) -> jax.Array:
    """The covariance Ω† of the errors (ν, η†), [brands, brands] (equations 7 and 8).

        Ω† = | 1   ρ' |
             | ρ   Σ† |

    `rho` is ρ_1j = Cov(ν, η†_j), [brands − 1], and `of_differences` is Σ†. A positive ρ_1j means
    that whatever prompts a purchase also favours brand j over the base.
    """
    return jnp.vstack([jnp.append(1.0, rho), jnp.column_stack([rho, of_differences])])


def choice_region(choice: jax.Array, base: int, available: jax.Array) -> Region:
    """The latents (z, u†) that lead to a `choice` of a brand or of none (equations A4 to A8).

        brand j:        z > 0,  and u†_j − u†_k > 0 for each rival k on the shelf
        no purchase:    −z > 0,  whatever u† is

    `available` is [brands]. The first inequality is of z, and the others of the rivals in order.
    """
    bought, others = choice != NO_PURCHASE, jnp.arange(len(available) - 1)
    brand = jnp.maximum(choice, 0)  # Without a purchase any brand will do, since no rival binds.
    rivals = others + (others >= brand)
    latents = jnp.eye(len(available))  # Each row picks one latent.
    z, differences = latents[0], with_base(latents[1:], base)
    return Region(
        contrasts=jnp.vstack([jnp.where(bought, z, -z), differences[brand] - differences[rivals]]),
        is_binding=jnp.append(True, bought & jnp.asarray(available)[rivals]),
    )


def purchase_probability(mean: jax.Array, sd: jax.Array, available: jax.Array) -> jax.Array:
    """The probability of buying any brand, from equations 1 and 2.

        P(y_ht = 1) = Φ((z_ht − ν_ht) / √Ω†_11)

    `mean` is the numerator and `sd` the denominator, which is 1 under equation 8.
    """
    return jnp.where(available.any(), jax.scipy.special.ndtr(mean / sd), 0.0)


class IncidenceBrandProbit(IncidenceBrandSetup):
    """The probit of whether a household buys in a category, and of which brand it takes."""

    is_separable = True

    def category_utility(self, theta: Theta, columns: Columns) -> jax.Array:
        """z − ν, the category's utility without its error."""
        return category_utility(theta, self.incidence_terms, columns)

    def brand_utility(self, theta: Theta, columns: Columns) -> jax.Array:
        """u − η, each brand's utility without its error, [brands]."""
        return brand_utility(theta, self.utility_terms, columns)

    def latent_means(self, theta: Theta, occasion: Occasion) -> jax.Array:
        """X_ht β_h, the means of (z, u†), [brands] (equation A2)."""
        columns = occasion[self.category]
        differences = utility_differences(self.brand_utility(theta, columns), self.base_position)
        return jnp.append(self.category_utility(theta, columns), differences)

    def error_covariance(self, theta: Theta) -> jax.Array:
        """Ω†, [brands, brands]. Where they are not parameters, ρ is 0 and σ is 1."""
        others = len(self.brands) - 1
        rho = theta.vector(self.covariance_names) if self.covariance_names else jnp.zeros(others)
        variances = theta.vector(self.variance_names) if self.variance_names else jnp.ones(others)
        return joint_error_covariance(rho, difference_covariance(variances))

    def choices(self, latents: jax.Array, occasion: Occasion) -> jax.Array:
        """The brand that these latents buy, or NO_PURCHASE, as an array of one."""
        available = occasion[self.category]["available"]
        brand = best_brand(latents[1:], self.base_position, available)
        return jnp.where(buys(latents[0], available), brand, NO_PURCHASE)[None]

    def region(self, choices: jax.Array, occasion: Occasion) -> Region:
        """The latents that lead to this choice."""
        return choice_region(choices[0], self.base_position, occasion[self.category]["available"])

    def demand(self, theta: Theta, state: State, occasion: Occasion) -> dict[str, Demand]:
        """The probability of each brand, as P(buy) · P(j | buy).

        P(buy) is exact. The shares P(j | buy) are those of the brands' probabilities (equation A3),
        for which a few GHK points in float32 are enough.
        """
        means, available = self.latent_means(theta, occasion), occasion[self.category]["available"]
        leads = jax.vmap(Region.contrast_means, (0, None))(self._brand_regions(occasion), means)
        logs = jax.vmap(log_orthant, (0, 0, None, None))(
            jnp.float32(leads),
            jnp.float32(state["brand_roots"]),
            self.noise_key(occasion),
            GHK_POINTS_FOR_SHARES,
        )
        shares = jax.nn.softmax(jnp.where(available, logs.astype(float), UNAVAILABLE))
        probability = purchase_probability(means[0], state["error_sds"][0], available) * shares
        return {self.category: Demand(probability, probability)}

    def initial_state(self, theta: Theta, first: Occasion) -> State:
        """The errors' factors, with the Cholesky factor of each brand's region for `demand`."""
        state, covariance = super().initial_state(theta, first), self.error_covariance(theta)
        roots = jax.vmap(Region.contrast_root, (0, None))(self._brand_regions(first), covariance)
        # With this sign, a low first uniform means a purchase in `draw`, as it does in the logits.
        error_root = state["error_root"] * jnp.ones(len(self.brands)).at[0].set(-1.0)
        return state | {"error_root": error_root, "brand_roots": roots}

    def _brand_regions(self, occasion: Occasion) -> Region:
        """The region of each brand's purchase, stacked along a first axis."""
        return jax.vmap(self.region, (0, None))(jnp.arange(len(self.brands))[:, None], occasion)
