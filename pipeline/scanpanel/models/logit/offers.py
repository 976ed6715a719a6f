"""The multinomial logit with random slopes, where the same prices and flags come again and again.

An offer is a distinct row of the random terms within a block. A draw multiplies an offer's worth by
one factor, so each offer needs one exponential and the rest is products of small matrices.
"""

from typing import NamedTuple

import numpy as np

from scanpanel.models.blocks import BLOCK, Blocks
from scanpanel.models.kernel import draw_weights
from scanpanel.models.logit.arrays import Cell, Form, Indices
from scanpanel.models.logit.multinomial import alternatives, cell_of, groups_of

# Up to this no factor overflows, and none can revive a worth that has underflowed.
LARGEST_SHIFT = 300.0


class _Group(NamedTuple):
    """Blocks that are worked on together, without the padding that they all have."""

    blocks: np.ndarray
    owner: np.ndarray
    rows: int
    terms: np.ndarray
    """[blocks, offers, random]"""


class Offers:
    def __init__(
        self, design: np.ndarray, chosen: np.ndarray, blocks: Blocks, draws: int, needs_cells: bool
    ) -> None:
        """`design` is [alternatives, blocks, BLOCK, random], and `chosen` marks its first three.

        Cells take a second pass, and only the scores of coefficients that are not random need them.
        """
        self._needs_cells = needs_cells
        count, size = len(blocks.owner), design.shape[-1]
        cells = design.swapaxes(0, 1).reshape(count, -1, size)
        order = np.argsort(cells @ np.sqrt(np.arange(size) + np.pi), axis=1, kind="stable")
        ranked = np.take_along_axis(cells, order[..., None], axis=1)
        is_new = (ranked[:, 1:] != ranked[:, :-1]).any(axis=-1)
        numbers = np.insert(is_new, 0, False, axis=1).cumsum(axis=1)
        offer = np.empty_like(numbers)
        np.put_along_axis(offer, order, numbers, axis=1)
        counts, lengths = numbers[:, -1] + 1, np.count_nonzero(blocks.scored, axis=1)

        # Terms are taken against the first offer, whose factor is then 1. Padding buys it.
        terms = np.zeros((count, counts.max(), size))
        terms[np.arange(count)[:, None], numbers] = ranked - ranked[:, :1]
        bought = (design - ranked[:, :1]) * (chosen * blocks.scored)[..., None]
        self._bought = blocks.by_household(bought.sum(axis=(0, 2)))
        self._blocks, self._shape = blocks, (count, BLOCK, counts.max())
        firsts = np.arange(count * BLOCK).reshape(count, BLOCK) * counts.max()
        self._places = firsts + offer.reshape(count, -1, BLOCK).swapaxes(0, 1)
        alike = np.lexsort((lengths, counts))
        self._groups = [
            _Group(
                own, blocks.owner[own], max(1, lengths[own].max()), terms[own, : counts[own].max()]
            )
            for own in (alike[part] for part in groups_of(count, BLOCK * draws))
        ]
        self.are_few = counts.sum() < lengths.sum() * (len(design) - 1) * 0.6
        """Whether this path is quicker than an exponential for each rival."""

    def evaluate(
        self, form: Form, rows: Indices, deviations: np.ndarray, log_weights: np.ndarray
    ) -> tuple[np.ndarray, Cell | None, np.ndarray] | None:
        """As `multinomial.factorised`; None if the deviations are too large for it."""
        utility, is_chosen = alternatives(form, rows)
        utility -= utility.max(axis=0)
        own_worth = np.exp(utility) * rows.scored
        worth = np.bincount(self._places.ravel(), own_worth.ravel(), np.prod(self._shape))
        worth = worth.reshape(self._shape)
        worth[..., 0] += 1 - rows.scored

        count, size, draws = len(worth), *deviations.shape[1:]
        sums, kept = np.empty((count, 1 + size, draws)), []
        for group in self._groups:
            factors = group.terms @ deviations[group.owner]
            reach = max(factors.max(), -factors.min())
            if not reach < LARGEST_SHIFT:
                return None
            np.exp(factors, out=factors)
            own = worth[group.blocks, : group.rows, : factors.shape[1]]
            totals = own @ factors
            is_safe = reach < form.safe_deviation
            sums[group.blocks, 0] = np.log(totals.prod(1)) if is_safe else np.log(totals).sum(1)
            inverses = np.reciprocal(totals, out=totals)
            sold = own.swapaxes(1, 2) @ inverses
            sold *= factors
            sums[group.blocks, 1:] = group.terms.swapaxes(1, 2) @ sold
            kept += [(group, factors, inverses)] * self._needs_cells
        sums = self._blocks.by_household(sums)
        constant = ((utility * is_chosen).sum(axis=0) * rows.scored).sum(axis=1, keepdims=True)
        log_likelihoods = self._blocks.by_household(constant) - sums[:, 0] + log_weights
        log_likelihoods += (self._bought[:, None] @ deviations)[:, 0]
        weights = draw_weights(log_likelihoods)[1][:, None]
        by_deviation = (self._bought[..., None] - sums[:, 1:]) * weights
        if not self._needs_cells:
            return log_likelihoods, None, by_deviation

        shares = np.zeros(self._shape)
        for group, factors, inverses in kept:
            factors *= weights[group.owner]
            shares[group.blocks, : group.rows, : factors.shape[1]] = inverses @ factors.swapaxes(
                1, 2
            )
        by_alternative = is_chosen * rows.scored - own_worth * shares.take(self._places)
        return log_likelihoods, cell_of(rows, np.zeros(()), by_alternative), by_deviation
