"""Simulated histories against the data: shares, purchases by last choice, spells and hazards."""

from functools import partial
from typing import Any

import jax
import numpy as np
import polars as pl

from scanpanel.analyse.evaluation.groups import Grouping
from scanpanel.analyse.fitted import Fitted
from scanpanel.modelling.interface import Model
from scanpanel.simulation.walk import Lanes, simulated_step

LONGEST_SPELL = 52
NONE = "(none)"
Counts = dict[tuple[int, str, str], np.ndarray]


def _choices(model: Model, *step: Any) -> Any:
    carry, occasion = simulated_step(model, *step)
    return carry, {
        category: columns["choice"].astype("int16") for category, columns in occasion.items()
    }


def dynamics_tables(
    fitted: Fitted, groups: list[Grouping], histories: int | None
) -> dict[str, pl.DataFrame]:
    data, live, step = fitted.data, fitted.explained, partial(_choices, fitted.model)
    on_device = jax.device_put(live)
    households = fitted.households_with(live)
    in_history = live | (fitted.unexplained_purchases & data.rows_of(households))
    rows = np.flatnonzero(in_history)
    choices = {category: columns["choice"][rows] for category, columns in data.columns.items()}
    seen = _counts(fitted, groups, rows, data.household_of_row[rows], np.ones(len(rows)), choices)

    def of_batch(batch: Lanes) -> Counts:
        stretch = fitted.walker.walk(step, batch, on_device)
        kept = (stretch.real & in_history[stretch.rows]).T
        lane = np.repeat(np.arange(len(kept)), kept.sum(axis=1))
        choices = {category: drawn.T[kept] for category, drawn in stretch.outputs.items()}
        return _counts(fitted, groups, stretch.rows.T[kept], lane, batch.weight[lane], choices)

    copies = histories or fitted.draws_within(5e6, np.ones(len(data)), 8, 200)
    simulated = {key: np.zeros_like(counts) for key, counts in seen.items()}
    # A part of the households at a time, so that their copies' coefficients stay small.
    for part in np.array_split(households, 1 + len(households) * copies // 100_000):
        lanes = fitted.lanes(part, copies, repeat=True)
        for counts in fitted.walker.in_batches(of_batch, lanes):
            for key, values in counts.items():
                simulated[key] += values
    return _tables(fitted, groups, seen, simulated)


def _counts(
    fitted: Fitted,
    groups: list[Grouping],
    rows: np.ndarray,
    path: np.ndarray,
    weights: np.ndarray,
    choices: dict[str, np.ndarray],
) -> Counts:
    """Weighted counts over rows in time order; `path` tells one history from the next."""
    counts, data = {}, fitted.data
    weights = weights * data.weights[rows]
    lasts = np.flatnonzero(np.append(path[1:] != path[:-1], True))
    for category, choice in choices.items():
        is_explained = fitted.decisions[category][rows]
        explained = slice(None) if is_explained.all() else is_explained
        size = int(fitted.of_category(category).sum()) + 1
        outcome = np.minimum(choice + 1, size - 1).astype(np.int32)
        previous = np.roll(outcome, 1)
        previous[0] = previous[lasts[:-1] + 1] = size  # A first occasion has no last choice.
        buys = np.flatnonzero(outcome)
        last, following = lasts[np.searchsorted(lasts, buys)], np.append(buys[1:], len(rows))
        length = fitted.weeks[rows[np.minimum(following, last)]] - fitted.weeks[rows[buys]]
        spells = (following <= last) * (LONGEST_SPELL + 2) + np.minimum(length, LONGEST_SPELL + 1)
        kinds: dict[str, Any] = {
            "moves": ((previous * size + outcome)[explained], (size + 1, size), explained),
            "spells": (spells, (2, LONGEST_SPELL + 2), buys),
        }
        for number, grouping in enumerate(groups):
            for name, (cells, shape, own) in kinds.items():
                width, count = shape[0] * shape[1], len(grouping.labels)
                if count > 1:
                    cells = cells + width * grouping.of_household[data.household_of_row[rows[own]]]
                sums = np.bincount(cells, weights[own], count * width)
                counts[number, category, name] = sums.reshape(count, *shape).astype(float)
    return counts


def _tables(
    fitted: Fitted, groups: list[Grouping], seen: Counts, simulated: Counts
) -> dict[str, pl.DataFrame]:
    parts: dict[str, list[pl.DataFrame]] = {"choice_shares": [], "last_choice": [], "spells": []}
    for (number, category, kind), observed in seen.items():
        names = np.array([NONE, *(brand or category for c, brand in fitted.goods if c == category)])
        for code, label in enumerate(groups[number].labels):
            both = np.stack([observed[code], simulated[number, category, kind][code]])
            keys = {"by": groups[number].column, "group": label, "category": category}
            if not both[0].any() or (kind == "spells" and "incidence" not in fitted.model.explains):
                continue
            with np.errstate(invalid="ignore"):
                made = _spells(both) if kind == "spells" else _shares(both, names)
            for name, columns in made.items():
                parts[name].append(pl.DataFrame(keys | columns))
    tables = {name: pl.concat(frames).fill_nan(None) for name, frames in parts.items() if frames}
    if "incidence" not in fitted.model.explains:
        tables = {
            name: table.filter(pl.all_horizontal(pl.col("^(last_)?choice$") != NONE))
            for name, table in tables.items()
        }
    return tables


def _shares(moves: np.ndarray, names: np.ndarray) -> dict[str, dict[str, Any]]:
    shares = moves.sum(axis=1) / moves.sum(axis=(1, 2))[:, None]
    rates = (moves / moves.sum(axis=2, keepdims=True))[:, :-1].reshape(2, -1)
    pairs = {"last_choice": names.repeat(len(names)), "choice": np.tile(names, len(names))}
    return {
        "choice_shares": {"choice": names, "observed": shares[0], "simulated": shares[1]},
        "last_choice": pairs | {"observed": rates[0], "simulated": rates[1]},
    }


def _spells(spells: np.ndarray) -> dict[str, dict[str, Any]]:
    """A spell cut off by a household's last occasion is at risk up to that week."""
    ended = spells[:, 1, 1:]
    at_risk = spells.sum(axis=1)[:, :0:-1].cumsum(axis=1)[:, ::-1]
    shares, hazards = ended / ended.sum(axis=1, keepdims=True), ended / at_risk
    shown = np.flatnonzero(at_risk[0, :-1])
    columns = {"weeks": shown + 1, "at_risk": at_risk[0, shown]}
    for name, values in {"share": shares, "hazard": hazards}.items():
        columns |= {f"observed_{name}": values[0, shown], f"simulated_{name}": values[1, shown]}
    return {"spells": columns}
