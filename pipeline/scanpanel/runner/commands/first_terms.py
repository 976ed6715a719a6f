"""The terms of a first model of prepared choices: the attributes that can be estimated."""

import re
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np
import polars as pl

from scanpanel.errors import listing
from scanpanel.ingest.choices.rows import KEY
from scanpanel.ingest.own_names import BOOKKEEPING, plain_name, stored_name
from scanpanel.ingest.recognise.choice_names import is_row_label
from scanpanel.ingest.tables import ChoiceTables
from scanpanel.modelling.identification import dependence_problems, separation_problems

MOST_LEVELS = 12
"""Text with more values than this is taken for names, and not for an attribute."""

LEAST_ROWS_NEVER_CHOSEN = 20
"""With fewer rows than this, it may be chance that none of them was chosen."""

NEARLY_COLLINEAR = 0.9
"""The share of an attribute's variance that the others must explain for it to be remarked on."""

PREDICTION = re.compile(r"prob(ability)?|pred(icted|iction)?|fitted|p_?hat|utility", re.I)
MARKETING = ("price", "feature", "display")
OF_AN_EXPORT = ("price_source", stored_name("sample"))
"""These columns show a file to be an exported panel, many of whose columns follow from choices."""


@dataclass
class FirstTerms:
    utility: list[str]
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


class ChoiceSets:
    """The brands that were on offer on the occasions with a purchase, a row for each."""

    def __init__(self, tables: ChoiceTables) -> None:
        bought = tables.occasions.drop_nulls("choice").select(*KEY, "choice")
        self.rows = tables.brands.filter("available").join(bought, on=KEY).sort(*KEY, "brand")
        self.is_chosen = (self.rows["brand"] == self.rows["choice"]).to_numpy()
        self._occasion = self.rows.select(pl.struct(KEY).rle_id()).to_series().to_numpy()

    def advantages(self, cells: pl.Series) -> np.ndarray:
        """Return the chosen brand's value less each rejected one's, as [pairs, columns].

        Text has a column for each of its values but the first.
        """
        if cells.dtype == pl.String:
            values = cells.to_dummies().to_numpy()[:, 1:].astype(float)
        else:
            values = cells.cast(pl.Float64).to_numpy()[:, None]
        return (values[self.is_chosen][self._occasion] - values)[~self.is_chosen]

    def are_never_chosen(self, is_marked: pl.Series) -> bool:
        """Return whether many rows are marked, none was chosen, and some others were not either."""
        marked = is_marked.fill_null(False).to_numpy()
        has_rest = (~marked & ~self.is_chosen).any()
        is_many = marked.sum() >= LEAST_ROWS_NEVER_CHOSEN
        return bool(is_many and has_rest and not (marked & self.is_chosen).any())


def first_terms(tables: ChoiceTables, attributes: list[str]) -> FirstTerms:
    """Return the intercepts and those `attributes` that can be estimated beside the earlier ones.

    Each attribute that is left out gets a note with the reason.
    """
    choice_sets, found = (
        ChoiceSets(tables),
        FirstTerms(["intercept"] if tables.has_brand_labels else []),
    )
    own = (name for name in tables.brands.columns if name not in BOOKKEEPING)
    columns = {plain_name(name).lower(): choice_sets.rows[name] for name in own}
    names = sorted((n for n in attributes if n.lower() in columns), key=lambda n: n != "price")
    is_export = {*OF_AN_EXPORT} <= {*tables.brands.columns, *tables.occasions.columns}
    if is_export:
        found.notes.append(f"The file is an export, so only {listing(MARKETING)} may be terms.")
        names = [name for name in names if name in MARKETING]
    kept: dict[str, pl.Series] = {}
    design = choice_sets.advantages(choice_sets.rows["brand"])[:, : None if found.utility else 0]
    for name in names:
        cells = columns[name.lower()]
        found.doubts += _hidden_availability(name, cells, choice_sets)
        if name == "price" and cells.has_nulls():
            found.utility.append(name)  # The check of the model names the empty cells.
        elif reason := _unusable(name, cells, kept) or _inestimable(cells, design, choice_sets):
            text = f"'{name}' is no term, since {reason}."
            if name == "price":
                found.doubts.append(f"{text} The model has no price: check `data.choices.columns`.")
            else:
                found.notes.append(text)
        else:
            advantages = choice_sets.advantages(cells)
            if kept and _explained_share(advantages, design) > NEARLY_COLLINEAR:
                found.notes.append(
                    f"'{name}' is nearly a combination of {listing(kept)}, so their effects are "
                    "hard to tell apart. Consider removing one."
                )
            kept[name], design = cells, np.hstack([design, advantages])
            found.utility.append(name)
    if found.utility in ([], ["intercept"]):
        found.doubts.append(
            "no attribute of the brands can be a term, so a model could only repeat their shares. "
            "Name the price or another attribute under `data.choices.columns`, and add a model."
        )
        found.utility = []
    if not is_export:
        found.notes += _other_columns(tables, choice_sets, [*attributes, *found.utility])
    return found


def _unusable(name: str, cells: pl.Series, kept: dict[str, pl.Series]) -> str | None:
    """Return why a column should not be a term, whatever was chosen, or None."""
    if cells.has_nulls():
        return "it is empty for some brands that were on offer"
    if PREDICTION.fullmatch(name):
        return "it seems to be some model's result"
    if cells.dtype == pl.String:
        return (
            f"it is text of over {MOST_LEVELS} values" if cells.n_unique() > MOST_LEVELS else None
        )
    if not cells.dtype.is_numeric():
        return "it is neither numbers nor text"
    numbers = {n: of for n, of in kept.items() if of.dtype.is_numeric() and of.n_unique() > 2}
    for (one, above), (other, below) in permutations(numbers.items(), 2):
        if np.allclose((cells * below).head(1_000), above.head(1_000), rtol=1e-3):
            return f"it is {one} divided by {other}"
    return None


def _inestimable(cells: pl.Series, design: np.ndarray, choice_sets: ChoiceSets) -> str | None:
    """Return why a column's coefficient can't be estimated beside the `design`, or None."""
    advantages = choice_sets.advantages(cells)
    if not advantages.any():
        return "it never differs between the brands of an occasion"
    both = np.hstack([design, advantages])
    both = both[:, both.any(axis=0)]
    names = [""] * both.shape[1]
    if dependence_problems(names, both.T @ both, ""):
        return "it follows from the brand or from the terms before it"
    if separation_problems(names, advantages):
        return "it tells the choice perfectly, as a second coding of the outcome would"
    return None


def _explained_share(advantages: np.ndarray, design: np.ndarray) -> float:
    """Return the share of the columns' sum of squares that least squares on the design explains."""
    residuals = advantages - design @ np.linalg.lstsq(design, advantages)[0]
    return float(1 - (residuals**2).sum() / (advantages**2).sum())


def _hidden_availability(name: str, cells: pl.Series, choice_sets: ChoiceSets) -> list[str]:
    """Return a doubt if the column seems to mark brands that were not on offer."""
    if not cells.dtype.is_numeric():
        return []
    is_flag = cells.cast(pl.Float64).is_in([0.0, 1.0]).all()
    for value in (0, 1) if is_flag else (0,) if name == "price" else ():
        if choice_sets.are_never_chosen(cells == value):
            fix = f"add `available: {name}` to" if is_flag and not value else "add its flag to"
            return [
                f"no brand was ever chosen where '{name}' is {value}, so that may mean that it was "
                f"not on offer. If so, {fix} `data.choices.columns`; 1 means available."
            ]
    return []


def _other_columns(tables: ChoiceTables, choice_sets: ChoiceSets, seen: list[str]) -> list[str]:
    """Return notes on the columns that are no terms and were not tried as such."""
    chosen = choice_sets.rows.filter(choice_sets.is_chosen)
    bought = tables.occasions.drop_nulls("choice").sort(KEY)
    of_brands = [name for name in tables.brands.columns if name not in BOOKKEEPING]
    notes, others = [], []
    for cells in (c for c in bought.iter_columns() if c.name not in BOOKKEEPING):
        name = plain_name(cells.name)
        copied = [n for n in of_brands if cells.n_unique() > 1 and chosen[n].equals(cells)]
        codings = bought.select("choice", cells).n_unique(), bought["choice"].n_unique()
        if copied:
            notes.append(
                f"`{name}` is the chosen brand's {plain_name(copied[0])}, so never make it a term."
            )
        elif codings[0] == codings[1] == cells.n_unique():
            notes.append(f"`{name}` is the choice in other words, so never make it a term.")
        elif not is_row_label(name):
            others.append(name)
    if others:
        notes.append(
            f"Of the occasion, the model leaves out {listing(others)}. A term such as "
            f"`intercept:{others[-1]}` gives one an effect on each brand."
        )
    if rest := [
        plain_name(n) for n in of_brands if plain_name(n).lower() not in map(str.lower, seen)
    ]:
        notes.append(f"Of the brands, the model leaves out {listing(rest)}.")
    if (tables.occasions["weight"] != 1).any():
        notes.append(
            "'weight' is taken as each occasion's weight. If it is something else, give it another "
            "name under `data.choices.columns`."
        )
    return notes
