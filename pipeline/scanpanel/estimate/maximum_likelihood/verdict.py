"""What a user must be told about an optimum: why it can't be used, or what to beware of."""

from typing import Any

import numpy as np

from scanpanel.errors import listing
from scanpanel.estimate.maximum_likelihood.likelihood import Households, Likelihood
from scanpanel.estimate.maximum_likelihood.search import Optimum
from scanpanel.estimate.maximum_likelihood.uncertainty import Uncertainty
from scanpanel.modelling.interface import LikelihoodModel

SAME_OPTIMUM = 0.01
# Two independent sets of draws differ by √2 times the error of one.
SHIFT_THAT_MATTERS = 0.5 * np.sqrt(2)


def problems(likelihood: Likelihood, optimum: Optimum, households: Households) -> list[str]:
    """The reasons, if any, why the fit has failed."""
    names = likelihood.coordinates.names
    if not np.isfinite(optimum.here.value):
        return ["the likelihood can't be computed at the fixed values. Change them."]
    if likelihood.coordinates.is_cornered(optimum.x):
        return [
            "the correlations reached the edge of their range, which the search can't follow while "
            "one of them or of their standard deviations is fixed. Free it, or correlate fewer."
        ]
    found = _empty_classes(likelihood, households) if names else []
    if not optimum.converged:
        slopes = np.abs(optimum.here.gradient) / np.sqrt((optimum.here.scores**2).sum(0) + 1e-300)
        steepest = listing(names[k] for k in np.argsort(-slopes)[:3])
        found.append(
            f"the optimiser did not converge in {optimum.iterations} iterations; the likelihood "
            f"is steepest in {steepest}. Raise `max_iterations`, give `start` values, or simplify "
            "the model."
        )
    if optimum.curvature is None:
        return found
    alone = [names[group[0]] for group in optimum.curvature.flat if len(group) == 1]
    if alone:
        found.append(
            f"{listing(alone)} can't be estimated: the likelihood stays level as the estimate "
            "moves away, as when a term predicts perfectly or has no effect on these data. "
            "Remove the term, or give a value under `fixed`."
        )
    return found + [
        f"{listing(names[k] for k in group)} are not identified apart: they can move together "
        "with no fall in the likelihood. Remove a term, or give one a value under `fixed`."
        for group in optimum.curvature.flat
        if len(group) > 1
    ]


def _empty_classes(likelihood: Likelihood, households: Households) -> list[str]:
    if likelihood.model.heterogeneity.classes == 1:
        return []
    return [
        f"class[{s + 1}] is empty: it holds {size:.2f} households. Use fewer `classes`."
        for s, size in enumerate(households.posterior.sum(axis=0))
        if size < 0.5
    ]


def cautions(likelihood: Likelihood, optimum: Optimum) -> list[str]:
    box, found = likelihood.coordinates, []
    values = box.values(optimum.x)
    on_bound = np.flatnonzero(optimum.curvature.on_bound if optimum.curvature else [])
    for k in on_bound:
        name = box.names[k]
        if name.startswith("sd.") and values[name] > 1.001 * box.lower[k]:
            found.append(
                f"the correlations are on the edge of their range: {name.removeprefix('sd.')} "
                "is an exact combination of the other correlated coefficients. Correlate fewer."
            )
        else:
            found.append(
                f"{name} sits on its bound, {round(values[name], 5):g}, so it has no standard "
                "error, and the other errors take it as fixed there."
                + _consequence(likelihood, name, values[name])
            )
    best = max((climb.value for climb in optimum.climbs), default=0.0)
    reached = sum(climb.value > best - SAME_OPTIMUM for climb in optimum.climbs)
    if len(optimum.climbs) > 1 and reached == 1:
        found.append(
            f"only one of {len(optimum.climbs)} starts reached the best optimum, so a better one "
            "may exist. Raise `multistart`."
        )
    if len(box) and np.abs(likelihood.data.weights[likelihood.data.scored > 0] - 1).max() > 0.01:
        found.append(
            f"the weights average {likelihood.unit_weight:.4g}, and std_error takes them "
            "as counts of occasions. If they are sampling weights, use robust_std_error."
        )
    return found


def followers(model: LikelihoodModel, name: str) -> list[str]:
    """The parameters that mean nothing by themselves when this one is on a bound."""
    return [
        prefix + c.name
        for prefix in model.heterogeneity.prefixes
        for c in model.coefficients
        if c.follows and prefix + c.follows == name
    ]


def _consequence(likelihood: Likelihood, name: str, value: float) -> str:
    if dragged := followers(likelihood.model, name):
        return f" Its bound also decides {listing(dragged)}: read derived.csv instead."
    tied = [
        c.name
        for c in likelihood.model.coefficients
        if c.smoothed_by and name.endswith(c.smoothed_by)
    ]
    if not tied or value < 0.5:
        return ""
    return f" Read {listing(tied)} only as multiplied by 1 − {value:g}: the effect of one purchase."


def simulation_check(
    likelihood: Likelihood, uncertainty: Uncertainty, households: Households, fresh: Households
) -> tuple[dict[str, Any], list[str]]:
    """Against `fresh` draws: figures for the summary, and a warning if they matter."""
    x = uncertainty.optimum.x
    again = likelihood.evaluation(x, fresh)
    if not np.isfinite(again.value):
        return {}, ["the likelihood can't be computed with fresh draws; distrust the estimates."]
    gaps = (fresh.log_likelihoods - households.log_likelihoods) * likelihood.data.household_weights
    error = float(np.sqrt((gaps**2).sum() / 2))
    figures = {
        "draws": likelihood.integrator.draws,
        "log_likelihood_fresh_draws": again.value * likelihood.unit_weight,
        "simulation_error": error,
    }
    covariance = uncertainty.covariance * likelihood.unit_weight
    jacobian = likelihood.coordinates.values_jacobian(x)
    errors = np.sqrt(np.maximum(((jacobian @ covariance) * jacobian).sum(axis=1), 0.0))
    moved = np.abs(jacobian @ covariance @ again.gradient)
    shifts = np.divide(moved, errors, out=np.zeros(len(errors)), where=errors > 0)
    figures["simulation_shift"] = float(shifts.max())
    if shifts.max() < SHIFT_THAT_MATTERS and (errors.any() or error < likelihood.unit_weight):
        return figures, []
    effect = f"the log-likelihood is {figures['log_likelihood_fresh_draws']:,.2f} (± {error:.2f})"
    if errors.any():
        name = likelihood.model.heterogeneity.names[int(shifts.argmax())]
        effect += f" and {name} would move by {shifts.max():.1f} standard errors"
    return figures, [f"the simulation error matters: with fresh draws {effect}. Raise `draws`."]
