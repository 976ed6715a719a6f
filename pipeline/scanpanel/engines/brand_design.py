"""The utility of each brand over a shard's rows, and scores from its derivatives, in NumPy."""

from dataclasses import replace

import numpy as np

from scanpanel.engines.blocks import Blocks
from scanpanel.modelling.brands.design import columns_at
from scanpanel.modelling.brands.loyalty import LoyaltyRule
from scanpanel.modelling.brands.loyalty_paths import LoyaltyPaths
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.terms import Terms

Loyalties = dict[str, np.ndarray]
"""Each loyalty column, then its derivative in the carry-over: [2, blocks, BLOCK, brands]."""


class BrandDesign:
    """The terms of utility on a shard. Intercepts take no memory, however many brands there are."""

    def __init__(
        self, terms: Terms, loyalty: LoyaltyRule | None, data: Observations, blocks: Blocks
    ) -> None:
        self.size = len(terms)
        self.shape = (*blocks.rows.shape, terms.brand_count or 0)
        """The shape of a utility: [blocks, BLOCK, brands]."""
        columns, listed = columns_at(data, terms, blocks.rows), list(enumerate(terms))
        self.intercepts = {k: term.brand or 0 for k, term in listed if not term.factors}
        """The brand of each intercept, by the term's position."""
        self._slopes = [k for k, term in listed if term.factors and not term.loyalty]
        slopes = replace(terms, terms=tuple(terms.terms[k] for k in self._slopes))
        design = np.moveaxis(slopes.matrix(columns), -1, 0)
        design = design.reshape(-1, len(blocks.rows), np.prod(self.shape[1:]))
        self._design = np.ascontiguousarray(design.swapaxes(0, 1))
        self.loyalty_terms = {}
        """For each term with loyalty, by position: its loyalty column, and its other factors."""
        for k, term in listed:
            if term.loyalty:
                others = terms.value(term, columns)
                others = others.reshape(*self.shape[:2], -1) if others.ndim == 2 else others
                self.loyalty_terms[k] = (term.loyalty, others)
        self._paths = loyalty and LoyaltyPaths(loyalty, data, terms.category, blocks.rows)

    def values(self, term: int) -> np.ndarray:
        """The values of a term without loyalty, in the shape of a utility."""
        if term in self.intercepts:
            return np.broadcast_to(np.eye(self.shape[-1])[self.intercepts[term]], self.shape)
        return self._design[:, self._slopes.index(term)].reshape(self.shape)

    def utility(self, beta: np.ndarray, carryover: float) -> tuple[np.ndarray, Loyalties]:
        """The utility at the terms' coefficients `beta`, and the loyalties that went into it."""
        utility = (beta[self._slopes] @ self._design).reshape(self.shape)
        intercepts = np.zeros(self.shape[-1])
        intercepts[list(self.intercepts.values())] = beta[list(self.intercepts)]
        utility += intercepts
        names = {name for name, _ in self.loyalty_terms.values()}
        loyalties = self._paths(carryover, names) if self._paths else {}
        for k, (name, others) in self.loyalty_terms.items():
            utility += beta[k] * others * loyalties[name][0]
        return utility, loyalties

    def scores(self, d_utility: np.ndarray, beta: np.ndarray, loyalties: Loyalties) -> np.ndarray:
        """Each block's scores of the terms and then the carry-over, [blocks, terms + 1].

        `d_utility` is the derivative of the log-likelihood in each utility.
        """
        flat = d_utility.reshape(self.shape[0], -1)
        scores = np.zeros((self.shape[0], self.size + 1))
        scores[:, self._slopes] = np.vecdot(self._design, flat[:, None])
        brand_sums = np.ones(self.shape[1]) @ d_utility
        scores[:, list(self.intercepts)] = brand_sums[:, list(self.intercepts.values())]
        for k, (name, others) in self.loyalty_terms.items():
            d_loyalty = (d_utility * others).reshape(flat.shape)
            scores[:, k], d_carryover = np.vecdot(
                loyalties[name].reshape(2, *flat.shape), d_loyalty
            )
            scores[:, -1] += beta[k] * d_carryover
        return scores

    def jacobian(self, beta: np.ndarray, loyalties: Loyalties) -> np.ndarray:
        """The utility's derivatives, [blocks, terms + 1 + loyalty terms, BLOCK, brands].

        They are in each term's coefficient, in the carry-over, and then in the carry-over for each
        unit of each of the `loyalty_terms`' coefficients, which a random one needs.
        """
        count = self.size + 1 + len(self.loyalty_terms)
        jacobian = np.zeros((self.shape[0], count, *self.shape[1:]))
        jacobian[:, self._slopes] = self._design.reshape(self.shape[0], -1, *self.shape[1:])
        for k, brand in self.intercepts.items():
            jacobian[:, k, :, brand] = 1.0
        for extra, (k, (name, others)) in enumerate(self.loyalty_terms.items(), self.size + 1):
            jacobian[:, k] = others * loyalties[name][0]
            jacobian[:, extra] = others * loyalties[name][1]
            jacobian[:, self.size] += beta[k] * jacobian[:, extra]
        return jacobian
