"""What each household's purchases in each week add to the score.

A *cell* is one household's week. Its part ψ is the household's score with that week, less its score
without. If households don't differ, that is the sum of its rows' gradients. If they do, the week
also moves the household's posterior, which absorbs much of a shock to its intercepts:

    ψ = Σ_c w_c S_c − Σ_c v_c (S_c − g_c),    where v_c ∝ w_c / P_c

c is a class or a posterior draw, with the weight w_c. S_c is the household's gradient there, and
P_c and g_c are the cell's probability and gradient.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from scanpanel.engines.batches import Batch, make_batches
from scanpanel.engines.kernel import draw_weights
from scanpanel.estimate.maximum_likelihood.clusters import WeekScores
from scanpanel.estimate.maximum_likelihood.likelihood import Likelihood
from scanpanel.runtime.stopping import stop_if_asked
from scanpanel.runtime.threads import in_threads

LEAST_DRAWS, DRAWS_FOR_EACH = 32, 8
# The batches are summed in so many groups, whatever the number of CPUs.
GROUPS = 4
# A batch narrows in proportion once the model has more coefficients than this.
USUAL_COEFFICIENTS = 8
LARGEST = 1e12
EDGE_WEEKS, WEEKS_FOR_EACH_SHAPE = 4, 6

Scorer = Callable[[Batch, np.ndarray], list[tuple[np.ndarray, np.ndarray]]]
"""A function from a batch and its deviations to what a `RowScorer` returns, for each class."""


class _BatchRows(NamedTuple):
    """A batch's rows, at each class or draw."""

    in_week: np.ndarray
    """1 where a row is in a week, [width, weeks, occasions]."""

    gradients: np.ndarray
    """g of each row, [width, occasions, draws, coefficients]."""

    shifts: np.ndarray
    """w − v of each cell, [width, weeks, draws]."""

    without_week: np.ndarray
    """v of each row's cell, [width, occasions, draws]."""

    def parts(self) -> np.ndarray:
        """ψ in the coefficients, [width, weeks, coefficients]."""
        direct = (self.without_week[:, :, None] @ self.gradients)[:, :, 0]
        return self.shifts @ self.gradients.sum(axis=1) + self.in_week @ direct


def week_scores(likelihood: Likelihood, x: np.ndarray, posterior: np.ndarray) -> WeekScores:
    """The weighted parts of the score at x, by week.

    `posterior` holds draws of each household's standard normals, [households, random, draws].
    """
    data, random = likelihood.data, likelihood.integrand.random
    count = max(LEAST_DRAWS, DRAWS_FOR_EACH * len(random)) if random else 1
    normals = posterior[..., :count].astype(float)
    weeks = data.week_of_row
    assert weeks is not None
    scorer = _scorer(likelihood, x)
    size = normals.shape[-1] * max(1, len(likelihood.model.positions) // USUAL_COEFFICIENTS)
    first, *others = make_batches(data, size)
    parts_of = partial(_parts, likelihood, x, scorer, weeks, data.week_count)

    def sums(batches: list[Batch]) -> list[np.ndarray]:
        totals, products = np.zeros((data.week_count, len(x))), np.zeros(())
        for batch in batches:
            stop_if_asked()
            parts = parts_of(batch, batch.padded(normals[batch.households]))
            parts = (parts * batch.padded(likelihood.weights[batch.households, None, None])).T
            totals, products = totals + parts.sum(axis=-1).T, products + _by_week(parts)
        return [totals, products]

    groups = [sums([first]), *in_threads(sums, [others[k::GROUPS] for k in range(GROUPS)])]
    totals, products = (reduce(np.add, of_groups) for of_groups in zip(*groups, strict=True))
    return WeekScores(_centred(likelihood, weeks, totals), products)


def _centred(likelihood: Likelihood, weeks: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The weeks' totals, less the mean that they would have without any shock.

    Where households differ, a week's purchase also tells of their tastes through later terms of
    history, so ψ has a small mean. It changes smoothly over a household's weeks, and most near both
    ends. In a large panel it would pass for shocks, so it is regressed out.
    """
    data, model = likelihood.data, likelihood.model
    is_scored, household = data.scored > 0, data.household_of_row
    shapes = [np.ones(len(data))]
    households_differ = model.heterogeneity.random or model.heterogeneity.classes > 1
    if households_differ and model.follows_history:
        first = np.minimum.reduceat(np.where(is_scored, weeks, len(totals)), data.offsets[:-1])
        last = np.maximum.reduceat(weeks, data.offsets[:-1])
        since, until = (weeks - first[household]).clip(0), last[household] - weeks
        share = since / (since + until + 1)
        shapes += [share, share**2, np.exp(-until / EDGE_WEEKS), np.exp(-since / EDGE_WEEKS)]
    weights = data.scored * likelihood.weights[household]
    shapes = shapes[: max(1, len(totals) // WEEKS_FOR_EACH_SHAPE)]
    design = np.column_stack([np.bincount(weeks, weights * shape) for shape in shapes])
    root = np.sqrt(design[:, :1])
    rest = totals - design @ np.linalg.lstsq(design / root, totals / root)[0]
    return rest * np.sqrt((len(totals) - 1) / (len(totals) - len(shapes)))


def _scorer(likelihood: Likelihood, x: np.ndarray) -> Scorer:
    """The rows' scores from the kernel if it has them, which spares a plain logit all of JAX."""
    integrand, means = likelihood.integrand, likelihood.coordinates.population(x).means
    kernel, rows = integrand.score_kernel, len(integrand.data)
    known = [] if integrand.random else [kernel.of_rows(theta, rows) for theta in means]
    if of_classes := [pair for pair in known if pair]:

        def looked_up(batch: Batch, _: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
            rows, is_real = batch.rows.T[..., None], batch.is_real.T[..., None]
            return [(logs[rows] * is_real, g[rows] * is_real[..., None]) for logs, g in of_classes]

        return looked_up
    from scanpanel.engines.row_scores import RowScorer

    scorer = RowScorer(likelihood.model, integrand.data, integrand.random)
    return lambda batch, deviations: [scorer(batch, theta, deviations) for theta in means]


def _by_week(parts: np.ndarray) -> np.ndarray:
    """Σ ψ ψ' over each week's cells, from ψ as [coordinates, weeks, width]."""
    of_weeks = np.ascontiguousarray(parts.swapaxes(0, 1))
    return of_weeks @ of_weeks.mT


def _parts(
    likelihood: Likelihood,
    x: np.ndarray,
    scorer: Scorer,
    weeks: np.ndarray,
    week_count: int,
    batch: Batch,
    normals: np.ndarray,
) -> np.ndarray:
    """ψ of a batch's cells, unweighted, [width, weeks, coordinates]."""
    population = likelihood.coordinates.population(x)
    deviations, classes = population.deviations(normals), len(population.shares)
    logs, gradients = (
        [*map(_finite, field)] for field in zip(*scorer(batch, deviations), strict=True)
    )
    in_week = 1.0 * (weeks[batch.rows.T][:, None] == np.arange(week_count)[:, None])
    of_cells = in_week @ np.concatenate(logs, axis=-1)
    log_posterior = np.zeros_like(of_cells[:, :1])  # Posterior draws weigh alike.
    if classes > 1:
        log_posterior = of_cells.sum(axis=1, keepdims=True) + np.log(population.shares)
    without_week = draw_weights(log_posterior - of_cells)[1]
    shifts = np.split(draw_weights(log_posterior)[1] - without_week, classes, axis=-1)
    of_rows = np.split(in_week.mT @ without_week, classes, axis=-1)
    rows = [_BatchRows(in_week, *each) for each in zip(gradients, shifts, of_rows, strict=True)]

    of_shares = [of_class.sum(axis=-1, keepdims=True) for of_class in shifts]
    parts = np.concatenate([*(of_class.parts() for of_class in rows), *of_shares], axis=-1)
    jacobian = likelihood.coordinates.population_jacobian(x)[: parts.shape[-1]]
    if not population.random:
        return parts @ jacobian
    of_means = gradients[0].sum(axis=1) @ jacobian[:-1]
    return parts @ jacobian + _through_draws(likelihood, x, rows[0], normals, of_means)


def _finite(values: np.ndarray) -> np.ndarray:
    """A class or draw may find a row impossible. It then has no weight, but must stay a number."""
    if values.min() > -LARGEST and values.max() < LARGEST:
        return values
    return np.nan_to_num(values).clip(-LARGEST, LARGEST)


def _through_draws(
    likelihood: Likelihood, x: np.ndarray, rows: _BatchRows, z: np.ndarray, of_means: np.ndarray
) -> np.ndarray:
    """What the random coefficients' deviations add to ψ, less the noise of having few draws.

    The gradient u of the log posterior in z has a mean of 0 with the week and without, so its ψ is
    pure noise. It serves as a control variate, with a slope for each household
    from a regression of S on u. `of_means` is S without the deviations' part,
    [width, draws, coordinates].
    """
    coordinates = likelihood.coordinates
    population = coordinates.population(x)
    deviations, steps = population.deviations(z), 1e-6 * coordinates.scale
    moved = [coordinates.population(x + step).deviations(z) for step in np.diag(steps)]
    moved += [population.deviations(z + 1e-6 * unit[:, None]) for unit in np.eye(z.shape[1])]
    # The deviations' derivatives in x and then in z, [width, draws, random, those].
    slopes = (np.stack(moved, axis=-1) - deviations[..., None]).swapaxes(1, 2)
    slopes /= np.append(steps, np.full(z.shape[1], 1e-6))

    gradients = rows.gradients[..., list(population.random)]
    width, occasions = gradients.shape[:2]
    totals = (gradients.sum(axis=1)[:, :, None] @ slopes)[:, :, 0]
    totals[..., len(x) :] -= z.mT
    weighted = (gradients * rows.without_week[..., None]).reshape(width, occasions, -1)
    direct = weighted @ slopes.reshape(width, -1, slopes.shape[-1])
    parts, noise = np.split(rows.shifts @ totals + rows.in_week @ direct, [len(x)], axis=-1)

    scores, control = totals[..., : len(x)] + of_means, totals[..., len(x) :]
    regression = np.linalg.pinv(control - control.mean(axis=1, keepdims=True), rtol=1e-3) @ scores
    return parts - noise @ regression
