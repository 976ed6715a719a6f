"""The data of the probit of incidence and brand, packed for its tuned sampler."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from scanpanel.engines.blocks import Blocks, one_shard
from scanpanel.modelling.data.observations import NO_PURCHASE, Observations
from scanpanel.modelling.identification import term_scales
from scanpanel.models.incidence_brand_probit import IncidenceBrandProbit


def brand_loadings(model: IncidenceBrandProbit) -> np.ndarray:
    """The matrix from the differences u† to all the brands' utilities, [brands, brands − 1]."""
    return np.delete(np.eye(len(model.brands)), model.base_position, axis=1)


class IncidenceBlocks(NamedTuple):
    """Blocks of occasions, with the terms of incidence. Padding is 0."""

    design: Any
    """[blocks, terms, rows]"""

    real: Any
    """1 on a row that is no padding, [blocks, rows]."""

    owner: Any
    """Each block's household, [blocks]."""

    cross_products: Any
    """Each household's cross-products of the terms, [households, terms, terms]."""

    @classmethod
    def of(cls, design: np.ndarray, blocks: Blocks) -> Self:
        """The rows of `design`, which is [occasions, terms], that lie in these blocks."""
        packed = (design[blocks.rows] * blocks.scored[..., None]).swapaxes(1, 2).copy()
        cross_products = blocks.sum_by_household(packed @ packed.swapaxes(1, 2))
        return cls(packed, blocks.scored.astype(np.float32), blocks.owner, cross_products)


class PurchaseShelf(NamedTuple):
    """Which brands are available on the purchases."""

    has_base: Any
    """[rows]"""

    has_others: Any
    """[other brands, rows]"""

    is_free: Any
    """True for a brand that is not on the shelf, or is alone there, [latents, rows]."""

    @classmethod
    def of(cls, available: np.ndarray, base: int) -> Self:
        """The shelves of `available`, which is [rows, brands], with the base at this position."""
        has_others = np.delete(available, base, axis=1).T.copy()
        is_free = ~has_others | (available.sum(axis=1) == 1)
        return cls(available[:, base], has_others, np.pad(is_free, [(1, 0), (0, 0)]))

    def best_rival(self, brand: jax.Array, latents: jax.Array) -> jax.Array:
        """The highest utility on the shelf but that of the other brand in this position, [rows].

        `latents` is [other brands, rows], and the base brand's utility is 0.
        """
        best = jnp.where(self.has_base, 0, -jnp.inf).astype(latents.dtype)
        for k, latent in enumerate(latents):
            best = jnp.where(self.has_others[k] & (brand != k), jnp.maximum(best, latent), best)
        return best


class BrandChainData(NamedTuple):
    """The scored occasions, with the purchases apart from the others."""

    no_purchases: IncidenceBlocks
    purchases: IncidenceBlocks
    brand_design: Any
    """The terms' differences from the base's on purchases, [blocks, terms, other brands, rows]."""

    signs: Any
    """1 for the category and the chosen brand, and otherwise −1, [latents, rows of purchases]."""

    scale: Any
    """A change in each coefficient that moves a utility by about 1, or less."""

    shelf: PurchaseShelf | None
    """None where every brand is always available."""

    @classmethod
    def of(cls, model: IncidenceBrandProbit, data: Observations) -> Self:
        columns, loadings = data.columns[model.category], brand_loadings(model)
        scored, bought = data.scored > 0, columns["choice"] != NO_PURCHASE
        incidence, utility = (terms.matrix(columns) for terms in model.terms)
        differences = (loadings.T - np.eye(len(loadings))[model.base_position]) @ utility
        purchases = one_shard(data.counting(bought))
        rows = purchases.rows.ravel()

        brand_design = differences[purchases.rows] * purchases.scored[..., None, None]
        signs_of_brands = np.insert(2 * loadings - 1, 0, 1, axis=1)
        designs = (incidence[scored], differences[scored].reshape(-1, differences.shape[-1]))
        shelf = None
        if not columns["available"][scored].all():
            shelf = PurchaseShelf.of(columns["available"][rows], model.base_position)
        return cls(
            no_purchases=IncidenceBlocks.of(incidence, one_shard(data.counting(~bought))),
            purchases=IncidenceBlocks.of(incidence, purchases),
            brand_design=brand_design.swapaxes(1, 3).copy(),
            signs=signs_of_brands[columns["choice"][rows]].T.astype(np.float32, order="C"),
            scale=np.concatenate([*map(term_scales, designs)]).clip(max=1.0),
            shelf=shelf,
        )
