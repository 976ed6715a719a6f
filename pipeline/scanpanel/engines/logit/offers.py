"""The multinomial logit with random slopes, where the same prices and flags come again and again.

An *offer* is a distinct row of the random terms within a block, such as "brand A at $1.99 with no
feature". A draw multiplies exp(V) of every alternative that makes one offer by the same factor,
exp(offer · deviations). So each offer needs one exponential, and the rest is products of small
matrices.
"""

from typing import NamedTuple, Self

import numpy as np

from scanpanel.engines.blocks import BLOCK, Blocks
from scanpanel.engines.kernel import draw_weights
from scanpanel.engines.logit.arrays import Form, Indices, RowScores
from scanpanel.engines.logit.multinomial import alternatives, groups_of, row_scores

# Up to this no factor overflows, and none can revive an exp(V) that has underflowed.
LARGEST_LOG_FACTOR = 300.0
# The general path takes an exponential for each unchosen alternative, and has less overhead.
MOST_OFFERS_PER_RIVAL = 0.6


class Offers(NamedTuple):
    """The distinct offers of each block, and which of them each alternative makes on each row."""

    terms: np.ndarray
    """Each offer's random terms less the block's first offer's, [blocks, offers, random]."""

    first: np.ndarray
    """The random terms of each block's first offer, [blocks, 1, random]."""

    made_by: np.ndarray
    """The position of each alternative's offer, [blocks, alternatives × BLOCK]."""

    counts: np.ndarray
    """The number of offers in each block."""

    @classmethod
    def of(cls, design: np.ndarray) -> Self:
        """The offers in the random terms' `design`, [alternatives, blocks, BLOCK, random]."""
        blocks, random = design.shape[1], design.shape[-1]
        rows = design.swapaxes(0, 1).reshape(blocks, -1, random)
        # Sorting by an irrational mix of the terms puts equal rows side by side.
        order = np.argsort(rows @ np.sqrt(np.arange(random) + np.pi), axis=1, kind="stable")
        ranked = np.take_along_axis(rows, order[..., None], axis=1)
        is_new = (ranked[:, 1:] != ranked[:, :-1]).any(axis=-1)
        numbers = np.insert(is_new, 0, False, axis=1).cumsum(axis=1)
        made_by = np.empty_like(numbers)
        np.put_along_axis(made_by, order, numbers, axis=1)
        terms = np.zeros((blocks, numbers.max() + 1, random))
        terms[np.arange(blocks)[:, None], numbers] = ranked - ranked[:, :1]
        return cls(terms, ranked[:, :1], made_by, numbers[:, -1] + 1)

    def are_few(self, blocks: Blocks) -> bool:
        """Whether `OfferPath` is quicker than the general path."""
        rivals = self.made_by.shape[1] // BLOCK - 1
        return self.counts.sum() < MOST_OFFERS_PER_RIVAL * rivals * np.count_nonzero(blocks.scored)


class _Group(NamedTuple):
    """Blocks that are worked on together, cut to the most rows and offers that any of them has."""

    blocks: np.ndarray
    owner: np.ndarray
    rows: int
    terms: np.ndarray
    """Their `Offers.terms`."""


class OfferPath:
    """A shard's likelihood, summed over its offers."""

    def __init__(
        self, offers: Offers, chosen: np.ndarray, blocks: Blocks, draws: int, all_random: bool
    ) -> None:
        """`chosen` holds the random terms of what was chosen, [blocks, BLOCK, random].

        The rows' scores take a second pass, which is spared where all the coefficients are random.
        """
        self._all_random, self._blocks = all_random, blocks
        count, most = offers.terms.shape[:2]
        bought = (chosen - offers.first) * blocks.scored[..., None]
        self._bought = blocks.sum_by_household(bought.sum(axis=1))
        self._shape = (count, BLOCK, most)
        row_starts = np.arange(count * BLOCK).reshape(count, BLOCK) * most
        self._places = row_starts + offers.made_by.reshape(count, -1, BLOCK).swapaxes(0, 1)
        lengths = np.count_nonzero(blocks.scored, axis=1).clip(min=1)
        by_size = np.lexsort((lengths, offers.counts))
        self._groups = []
        for part in groups_of(count, BLOCK * draws):
            members = by_size[part]
            terms = offers.terms[members, : offers.counts[members].max()]
            group = _Group(members, blocks.owner[members], lengths[members].max(), terms)
            self._groups.append(group)

    def evaluate(
        self, form: Form, rows: Indices, deviations: np.ndarray, log_weights: np.ndarray
    ) -> tuple[np.ndarray, RowScores | None, np.ndarray] | None:
        """Each draw's log-likelihood, the rows' scores if needed, and the deviations' scores.

        It returns None if the deviations are too large for this path.
        """
        utility, is_chosen = alternatives(form, rows)
        utility -= utility.max(axis=0)
        exp_utility = np.exp(utility) * rows.scored
        # The sum of exp(V) over the alternatives that make each offer, [blocks, BLOCK, offers].
        offered = np.bincount(self._places.ravel(), exp_utility.ravel(), np.prod(self._shape))
        offered = offered.reshape(self._shape)
        offered[..., 0] += 1 - rows.scored  # Padding buys the first offer.

        constant = ((utility * is_chosen).sum(axis=0) * rows.scored).sum(axis=1, keepdims=True)
        log_likelihoods = self._blocks.sum_by_household(constant) + log_weights
        log_likelihoods += (self._bought[:, None] @ deviations)[:, 0]
        d_deviations = np.repeat(self._bought[..., None], deviations.shape[-1], axis=-1)
        for_second_pass = []
        for group in self._groups:
            factors = group.terms @ deviations[group.owner]
            largest = max(factors.max(), -factors.min())
            if not largest < LARGEST_LOG_FACTOR:
                return None
            np.exp(factors, out=factors)
            of_group = offered[group.blocks, : group.rows, : factors.shape[1]]
            denominators = of_group @ factors
            if largest < form.safe_deviation:
                logs = np.log(denominators.prod(axis=1))
            else:
                logs = np.log(denominators).sum(axis=1)
            inverses = np.reciprocal(denominators, out=denominators)
            expected_sales = of_group.mT @ inverses
            expected_sales *= factors
            expected_terms = group.terms.mT @ expected_sales
            for block, household in enumerate(group.owner.tolist()):  # While they are in the cache.
                log_likelihoods[household] -= logs[block]
                d_deviations[household] -= expected_terms[block]
            if not self._all_random:
                for_second_pass.append((group, factors, inverses))
        weights = draw_weights(log_likelihoods)[1][:, None]
        d_deviations *= weights
        if self._all_random:
            return log_likelihoods, None, d_deviations

        shares = np.zeros(self._shape)
        for group, factors, inverses in for_second_pass:
            factors *= weights[group.owner]
            shares[group.blocks, : group.rows, : factors.shape[1]] = inverses @ factors.mT
        d_alternative = is_chosen * rows.scored - exp_utility * shares.take(self._places)
        return log_likelihoods, row_scores(rows, d_alternative), d_deviations
