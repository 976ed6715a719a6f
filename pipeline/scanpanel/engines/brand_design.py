"""The utility of each brand over a shard's rows, and scores from its derivatives, in NumPy."""

from dataclasses import replace

import numpy as np

from scanpanel.engines.blocks import Blocks
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.loyalty import LoyaltyPaths, LoyaltyRule
from scanpanel.modelling.terms import LOYALTY_COLUMNS, Terms

Paths = dict[str, np.ndarray]


def columns_at(data: Observations, terms: Terms, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that the terms read, on these rows, flattened. Loyalty is 1."""
    own = data.columns[terms.category]
    names = {"choice"} | {factor.column for term in terms for factor in term.factors}
    return {name: own[name][rows.ravel()] for name in names if name in own} | dict.fromkeys(
        LOYALTY_COLUMNS, np.ones(1)
    )


def full_design(
    data: Observations, terms: Terms, rule: LoyaltyRule | None, carryover: float, rows: np.ndarray
) -> np.ndarray:
    """[rows, brands, terms], with loyalty at this carry-over."""
    columns = columns_at(data, terms, rows)
    if rule:
        paths = LoyaltyPaths(rule, data, terms.category, rows)(carryover, LOYALTY_COLUMNS)
        columns |= {name: path[0] for name, path in paths.items()}
    return terms.matrix(columns)


class BrandDesign:
    """Arrays are [blocks, BLOCK, brands]. Intercepts take no memory, however many brands."""

    def __init__(
        self, terms: Terms, rule: LoyaltyRule | None, data: Observations, blocks: Blocks
    ) -> None:
        self.size, self.shape = len(terms), (*blocks.rows.shape, terms.brand_count or 0)
        columns, listed = columns_at(data, terms, blocks.rows), list(enumerate(terms))
        self.intercepts = {k: term.brand or 0 for k, term in listed if not term.factors}
        self._slopes = [k for k, term in listed if term.factors and not term.loyalty]
        slopes = replace(terms, terms=tuple(terms.terms[k] for k in self._slopes))
        by_term = np.moveaxis(slopes.matrix(columns), -1, 0).reshape(
            -1, len(blocks.rows), np.prod(self.shape[1:])
        )
        self._design = np.ascontiguousarray(by_term.swapaxes(0, 1))
        # What multiplies loyalty in each term that has it.
        self.loyal = {}
        for k, term in listed:
            if term.loyalty:
                others = terms.value(term, columns)
                others = others.reshape(*self.shape[:2], -1) if others.ndim == 2 else others
                self.loyal[k] = (term.loyalty, others)
        self._paths = rule and LoyaltyPaths(rule, data, terms.category, blocks.rows)

    def values(self, term: int) -> np.ndarray:
        """Of a term without loyalty."""
        if term in self.intercepts:
            return np.broadcast_to(np.eye(self.shape[-1])[self.intercepts[term]], self.shape)
        return self._design[:, self._slopes.index(term)].reshape(self.shape)

    def utility(self, beta: np.ndarray, carryover: float) -> tuple[np.ndarray, Paths]:
        utility = (beta[self._slopes] @ self._design).reshape(self.shape)
        intercepts = np.zeros(self.shape[-1])
        intercepts[list(self.intercepts.values())] = beta[list(self.intercepts)]
        utility += intercepts
        names = {name for name, _ in self.loyal.values()}
        paths = self._paths(carryover, names) if self._paths else {}
        for k, (name, others) in self.loyal.items():
            utility += beta[k] * others * paths[name][0]
        return utility, paths

    def scores(self, by_utility: np.ndarray, beta: np.ndarray, paths: Paths) -> np.ndarray:
        """[blocks, terms + 1]: the last is the carry-over's."""
        flat = by_utility.reshape(self.shape[0], -1)
        scores = np.zeros((self.shape[0], self.size + 1))
        scores[:, self._slopes] = np.vecdot(self._design, flat[:, None])
        by_brand = np.ones(self.shape[1]) @ by_utility
        scores[:, list(self.intercepts)] = by_brand[:, list(self.intercepts.values())]
        for k, (name, others) in self.loyal.items():
            pull = (by_utility * others).reshape(flat.shape)
            scores[:, k], by_carryover = np.vecdot(paths[name].reshape(2, *flat.shape), pull)
            scores[:, -1] += beta[k] * by_carryover
        return scores

    def jacobian(self, beta: np.ndarray, paths: Paths) -> np.ndarray:
        """[blocks, terms + 1 + loyal, BLOCK, brands]: derivatives in each term, in the
        carry-over, and in the carry-over for each unit of a `loyal` term's coefficient."""
        jacobian = np.zeros((self.shape[0], self.size + 1 + len(self.loyal), *self.shape[1:]))
        jacobian[:, self._slopes] = self._design.reshape(self.shape[0], -1, *self.shape[1:])
        for k, brand in self.intercepts.items():
            jacobian[:, k, :, brand] = 1.0
        for extra, (k, (name, others)) in enumerate(self.loyal.items(), self.size + 1):
            jacobian[:, k] = others * paths[name][0]
            jacobian[:, extra] = others * paths[name][1]
            jacobian[:, self.size] += beta[k] * jacobian[:, extra]
        return jacobian
