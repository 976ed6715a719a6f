"""The part of `summary.json` that every fit shares, however it was estimated."""

import math
from collections.abc import Sequence
from typing import Any

from scanpanel.errors import DataError
from scanpanel.modelling.data.observations import Observations
from scanpanel.modelling.data.shelf import is_stocked
from scanpanel.modelling.interface import Model


def estimation_sample(model: Model, data: Observations) -> Observations:
    """The data with the estimation occasions scored. It raises `DataError` if there are none."""
    if not (data.counted & data.in_sample("estimation") & (data.weights > 0)).any():
        raise DataError(
            f"no occasion of {', '.join(model.categories)} is left to estimate on. Loosen the "
            "sample rules, or shorten the initial weeks or the holdout."
        )
    return data.scoring("estimation")


def summarise(
    model: Model,
    data: Observations,
    *,
    log_likelihood: float | None,
    parameters: int,
    seed: int,
    problems: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> dict[str, Any]:
    """The summary of a fit with k free `parameters` to the estimation sample `data`.

        AIC = 2k − 2 ln L
        BIC = k ln n − 2 ln L,  where n is the sum of the occasions' weights

    The fit has converged if there are no `problems`. `Problem.fit` adds `seconds` and
    `empty_shelves`.
    """
    occasions = int((data.scored > 0).sum())
    if log_likelihood is None or not math.isfinite(log_likelihood):
        log_likelihood = aic = bic = None
    else:
        aic = 2 * parameters - 2 * log_likelihood
        bic = parameters * math.log(data.weights[data.scored > 0].sum()) - 2 * log_likelihood
    return {
        "type": model.spec.type,
        "categories": model.categories,
        "outcome": model.outcome,
        "converged": not problems,
        "log_likelihood": log_likelihood,
        "parameters": parameters,
        "households": len(data.households),
        "occasions": occasions,
        "aic": aic,
        "bic": bic,
        "seed": seed,
        "sample_hash": data.sample_hash(),
        "column_hashes": data.column_hashes(model.columns_used),
        "warm_start": False,
        "problems": list(problems),
        "warnings": list(warnings),
    }


def empty_shelves(data: Observations) -> dict[str, Any]:
    """The summary's count, by category, of the estimation occasions with no brand on the shelf.

    It is there only if some category has any.
    """
    rows = data.in_sample("estimation")
    counts = {
        name: int((rows & ~is_stocked(columns)).sum()) for name, columns in data.columns.items()
    }
    return {"occasions_without_brands": counts} if any(counts.values()) else {}


def stored_description(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's entry and its layout, as `Fit.spec` and `Fit.layout` store them."""
    layout = {name: shape.model_dump(mode="json") for name, shape in model.layout.items()}
    return model.spec.model_dump(mode="json"), layout
