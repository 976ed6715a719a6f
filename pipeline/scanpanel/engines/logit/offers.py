"""The multinomial logit with random slopes, where the same prices and flags come again and again.

An offer is a distinct row of the random terms within a block. A draw multiplies an offer's worth by
one factor, so each offer needs one exponential and the rest is products of small matrices.
"""

from typing import NamedTuple

import numpy as np

from scanpanel.engines.blocks import BLOCK, Blocks
from scanpanel.engines.kernel import draw_weights
from scanpanel.engines.logit.arrays import Form, Indices, RowScores
from scanpanel.engines.logit.multinomial import alternatives, groups_of, row_scores

# Up to this no factor overflows, and none can revive a worth that has underflowed.
LARGEST_SHIFT = 300.0


class _Group(NamedTuple):
    """Blocks that are worked on together, without the padding that they all have."""

    blocks: np.ndarray
    owner: np.ndarray
    rows: int
    terms: np.ndarray
    """[blocks, offers, random]"""


class Distinct(NamedTuple):
    """Each block's cells (an alternative on an occasion), by their offers."""

    terms: np.ndarray
    """[blocks, offers, random], against the first offer, whose factor is then 1."""

    first: np.ndarray
    offer: np.ndarray
    """[blocks, cells]"""

    counts: np.ndarray

    @classmethod
    def of(cls, design: np.ndarray) -> "Distinct":
        """`design` is [alternatives, blocks, BLOCK, random]."""
        count, size = design.shape[1], design.shape[-1]
        cells = design.swapaxes(0, 1).reshape(count, -1, size)
        order = np.argsort(cells @ np.sqrt(np.arange(size) + np.pi), axis=1, kind="stable")
        ranked = np.take_along_axis(cells, order[..., None], axis=1)
        is_new = (ranked[:, 1:] != ranked[:, :-1]).any(axis=-1)
        numbers = np.insert(is_new, 0, False, axis=1).cumsum(axis=1)
        offer = np.empty_like(numbers)
        np.put_along_axis(offer, order, numbers, axis=1)
        terms = np.zeros((count, numbers.max() + 1, size))
        terms[np.arange(count)[:, None], numbers] = ranked - ranked[:, :1]
        return cls(terms, ranked[:, :1], offer, numbers[:, -1] + 1)

    def are_few(self, blocks: Blocks) -> bool:
        """Whether this path is quicker than an exponential for each rival."""
        rivals = self.offer.shape[1] // BLOCK - 1
        return self.counts.sum() < 0.6 * rivals * np.count_nonzero(blocks.scored)


class Offers:
    def __init__(
        self, found: Distinct, chosen: np.ndarray, blocks: Blocks, draws: int, needs_cells: bool
    ) -> None:
        """`chosen` is [blocks, BLOCK, random]: the terms of what was chosen.

        Cells take a second pass, and only the scores of coefficients that are not random need them.
        """
        self._needs_cells, self._blocks = needs_cells, blocks
        count, most = found.terms.shape[:2]
        bought = (chosen - found.first) * blocks.scored[..., None]
        self._bought = blocks.sum_by_household(bought.sum(axis=1))
        self._shape = (count, BLOCK, most)
        firsts = np.arange(count * BLOCK).reshape(count, BLOCK) * most
        self._places = firsts + found.offer.reshape(count, -1, BLOCK).swapaxes(0, 1)
        lengths = np.count_nonzero(blocks.scored, axis=1).clip(min=1)
        alike = np.lexsort((lengths, found.counts))
        self._groups = [
            _Group(own, blocks.owner[own], lengths[own].max(), terms)
            for own in (alike[part] for part in groups_of(count, BLOCK * draws))
            for terms in [found.terms[own, : found.counts[own].max()]]
        ]

    def evaluate(
        self, form: Form, rows: Indices, deviations: np.ndarray, log_weights: np.ndarray
    ) -> tuple[np.ndarray, RowScores | None, np.ndarray] | None:
        """As `multinomial.factorised`; None if the deviations are too large for it."""
        utility, is_chosen = alternatives(form, rows)
        utility -= utility.max(axis=0)
        own_worth = np.exp(utility) * rows.scored
        worth = np.bincount(self._places.ravel(), own_worth.ravel(), np.prod(self._shape))
        worth = worth.reshape(self._shape)
        worth[..., 0] += 1 - rows.scored  # Padding buys the first offer.

        constant = ((utility * is_chosen).sum(axis=0) * rows.scored).sum(axis=1, keepdims=True)
        log_likelihoods = self._blocks.sum_by_household(constant) + log_weights
        log_likelihoods += (self._bought[:, None] @ deviations)[:, 0]
        d_deviation, kept = np.repeat(self._bought[..., None], deviations.shape[-1], axis=-1), []
        for group in self._groups:
            factors = group.terms @ deviations[group.owner]
            reach = max(factors.max(), -factors.min())
            if not reach < LARGEST_SHIFT:
                return None
            np.exp(factors, out=factors)
            own = worth[group.blocks, : group.rows, : factors.shape[1]]
            totals = own @ factors
            is_safe = reach < form.safe_deviation
            logs = np.log(totals.prod(1)) if is_safe else np.log(totals).sum(1)
            inverses = np.reciprocal(totals, out=totals)
            sold = own.swapaxes(1, 2) @ inverses
            sold *= factors
            expected = group.terms.swapaxes(1, 2) @ sold
            for block, household in enumerate(group.owner.tolist()):  # While they are in the cache.
                log_likelihoods[household] -= logs[block]
                d_deviation[household] -= expected[block]
            kept += [(group, factors, inverses)] * self._needs_cells
        weights = draw_weights(log_likelihoods)[1][:, None]
        d_deviation *= weights
        if not self._needs_cells:
            return log_likelihoods, None, d_deviation

        shares = np.zeros(self._shape)
        for group, factors, inverses in kept:
            factors *= weights[group.owner]
            shares[group.blocks, : group.rows, : factors.shape[1]] = inverses @ factors.mT
        d_alternative = is_chosen * rows.scored - own_worth * shares.take(self._places)
        return log_likelihoods, row_scores(rows, d_alternative), d_deviation
