"""The multinomial logit's three paths, in NumPy.

They take up to twice as long as the compiled ones, but on most panels importing JAX and compiling
would take longer than the whole fit.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from scanpanel.engines.blocks import BLOCK, Blocks
from scanpanel.engines.kernel import draw_weights
from scanpanel.engines.logit.arrays import Cell, Form, Indices, Jacobians, Positions
from scanpanel.modelling.data.observations import NO_PURCHASE
from scanpanel.modelling.terms import UNAVAILABLE

CELLS_IN_CACHE = 80_000
# The lead of padding and of unavailable brands: any lower, and exp takes its slow path.
HOPELESS = -600.0


def alternatives(form: Form, rows: Indices) -> tuple[np.ndarray, np.ndarray]:
    """Their utilities and whether each is chosen. They lead, and not buying is the last."""
    utility = np.moveaxis(rows.utility, -1, 0)
    utility = np.concatenate([utility, rows.outside[None]] if form.has_outside else [utility])
    return utility, chosen_among(len(utility), rows.choice)


def chosen_among(count: int, choice: np.ndarray) -> np.ndarray:
    return np.where(choice == NO_PURCHASE, count - 1, choice) == np.arange(count)[:, None, None]


def cell_of(rows: Indices, log_probability: np.ndarray, by_alternative: np.ndarray) -> Cell:
    """Brands come last in its `by_utility`."""
    by_utility = np.moveaxis(by_alternative[: rows.utility.shape[-1]], 0, -1).copy()
    return Cell(log_probability, by_utility, by_alternative[-1], np.zeros(()), np.zeros(()))


def groups_of(blocks: int, cells_in_block: int) -> list[slice]:
    size = max(1, CELLS_IN_CACHE // cells_in_block)
    return [slice(first, first + size) for first in range(0, blocks, size)]


def without_draws(form: Form, rows: Indices) -> Cell:
    utility, is_chosen = alternatives(form, rows)
    utility -= utility.max(axis=0)
    worth = np.exp(utility)
    total = worth.sum(axis=0)
    values = (utility * is_chosen).sum(axis=0) - np.log(total)
    return cell_of(rows, rows.scored * values, rows.scored * (is_chosen - worth / total))


def factorised(
    form: Form,
    rows: Indices,
    blocks: Blocks,
    deviations: np.ndarray,
    log_weights: np.ndarray,
    counts: np.ndarray,
) -> tuple[np.ndarray, Cell, np.ndarray]:
    """As `random_intercepts.factorised`."""
    utility, is_chosen = alternatives(form, rows)
    utility -= utility.max(axis=0)
    # A further alternative gives padding a denominator of 1.
    worth = np.stack([*np.exp(utility) * rows.scored, 1 - rows.scored], axis=-1)
    brands, draws = deviations.shape[1:]
    factors = np.ones((len(deviations), worth.shape[-1], draws))
    factors[:, :brands] = np.exp(deviations)
    groups, owner = groups_of(len(worth), BLOCK * draws), blocks.owner
    products = np.concatenate([(worth[g] @ factors[owner[g]]).prod(axis=1) for g in groups])
    constant = ((utility * is_chosen).sum(axis=0) * rows.scored).sum(axis=1, keepdims=True)
    log_likelihoods = blocks.by_household(constant - np.log(products)) + log_weights
    log_likelihoods += (counts[:, None] @ deviations)[:, 0]

    weights = draw_weights(log_likelihoods)[1][:, None]
    weighted = (factors * weights).swapaxes(1, 2).copy()
    shares, by_factor = np.empty_like(worth), np.empty((len(worth), brands, draws))
    for g in groups:
        inverses = worth[g] @ factors[owner[g]]
        np.reciprocal(inverses, out=inverses)
        np.matmul(inverses, weighted[owner[g]], out=shares[g])
        np.matmul(worth[g, :, :brands].swapaxes(1, 2), inverses, out=by_factor[g])
    by_deviation = counts[..., None] - blocks.by_household(by_factor) * factors[:, :brands]
    by_alternative = is_chosen * rows.scored - np.moveaxis(worth * shares, -1, 0)[:-1]
    return log_likelihoods, cell_of(rows, np.zeros(()), by_alternative), by_deviation * weights


def with_draws(
    form: Form,
    random: tuple[Positions, ...],
    rows: Indices,
    jacobians: Jacobians,
    blocks: Blocks,
    deviations: np.ndarray,
) -> np.ndarray:
    """As `random_slopes.with_draws`. Utilities are taken as leads over the chosen alternative."""
    utility, is_chosen = alternatives(form, rows)
    count, terms, brands, _ = jacobians.utility.shape
    design = np.zeros((count, terms + jacobians.outside.shape[1] + 1, len(utility), BLOCK))
    design[:, :terms, :brands], design[:, -1] = jacobians.utility, utility.swapaxes(0, 1)
    design[:, terms:-1, -1] += jacobians.outside
    order = np.argsort(~is_chosen, axis=0, kind="stable").swapaxes(0, 1)
    design = np.take_along_axis(design, order[:, None], axis=2)
    leads = design[:, :, 1:] - design[:, :, :1]
    is_rival = (rows.scored[:, None] > 0) & (leads[:, -1] > UNAVAILABLE / 2)
    leads *= is_rival[:, None]
    leads[:, -1] += HOPELESS * ~is_rival
    leads = leads.swapaxes(2, 3).reshape(count, design.shape[1], -1)

    places = [*random[0], *((terms + k, d) for k, d in random[1])]
    moving = leads[:, [*(k for k, _ in places), -1]].swapaxes(1, 2).copy()
    shifts = np.insert(deviations[:, [d for _, d in places]], len(places), 1.0, axis=1)
    draws, rivals = deviations.shape[-1], len(utility) - 1
    totals = np.empty((count, design.shape[1], draws))
    lengths = np.count_nonzero(rows.scored, axis=1).clip(min=1) * rivals  # Padding comes last.
    for g in groups_of(count, rivals * BLOCK * draws):
        real = slice(lengths[g].max())
        utilities = partial(np.matmul, moving[g, real], shifts[blocks.owner[g]])
        shares, totals[g, 0] = _rivals_shares(utilities, rivals)
        np.matmul(leads[g, :-1, real], shares, out=totals[g, 1:])
    return -blocks.by_household(totals)


def _rivals_shares(leads: Callable[[], np.ndarray], rivals: int) -> tuple[np.ndarray, np.ndarray]:
    """Their probabilities, and minus the log of the chosen one's over each block."""
    shares = leads()
    by_rival = shares.reshape(len(shares), -1, rivals, shares.shape[-1]).swapaxes(1, 2)
    with np.errstate(over="ignore"):
        np.exp(shares, out=shares)
        total = by_rival.sum(axis=1, initial=1.0)
        logs = np.log(total.prod(axis=1))
    if not np.isfinite(logs).all():  # Only now is it worth taking out each row's largest lead.
        shares[:] = leads()
        top = by_rival.max(axis=1, initial=0.0)
        np.exp(by_rival - top[:, None], out=by_rival)
        total = by_rival.sum(axis=1) + np.exp(-top)
        logs = (top + np.log(total)).sum(axis=1)
    by_rival *= np.reciprocal(total, out=total)[:, None]
    return shares, logs
