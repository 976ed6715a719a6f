"""Sample selection and holdouts, with a funnel of what each rule removed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import polars as pl

from scanpanel.config.prepare import Holdout, HouseholdRules
from scanpanel.errors import ConfigError, DataError, counted, suggest
from scanpanel.seeds import label_keys

LEAST_SHARE_SELECTED = 0.05


@dataclass(frozen=True)
class Funnel:
    """The households that are still in the sample, and in `steps` what each rule has removed."""

    kept: pl.DataFrame
    """A row for each household, with its number of `occasions`."""

    steps: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(cls, occasions: pl.DataFrame) -> Self:
        """Return the funnel before any rule, from a table with `household` and `visit`."""
        return cls(_occasion_counts(occasions))._step("all", _occasion_counts(occasions))

    def narrowed(self, rule: str, occasions: pl.DataFrame) -> Self:
        """Return the funnel after a rule that leaves only these occasions."""
        return self._step(rule, _occasion_counts(occasions))

    def keeping(self, rule: str, households: pl.Series) -> Self:
        return self._step(rule, self.kept.filter(pl.col("household").is_in(households.implode())))

    def dropping(self, rule: str, households: pl.Series) -> Self:
        return self._step(rule, self.kept.filter(~pl.col("household").is_in(households.implode())))

    @property
    def outcome_rules(self) -> list[str]:
        """The keys of the rules that removed many households for what they bought."""
        return sorted(
            {
                step["rule"].partition(":")[0]
                for step in self.steps
                if step["rule"].startswith(("min_purchases:", "main_size_share:"))
                and step["households_removed"] > LEAST_SHARE_SELECTED * step["households"]
            }
        )

    def _step(self, rule: str, kept: pl.DataFrame) -> Self:
        if kept.is_empty():
            before = counted(self.kept.height, "household[|s]")
            raise DataError(f"the rule `{rule}` leaves none of {before}. Loosen it.")
        step = {
            "rule": rule,
            "households_removed": self.kept.height - kept.height,
            "occasions_removed": int(self.kept["occasions"].sum()) - int(kept["occasions"].sum()),
            "households": kept.height,
            "occasions": int(kept["occasions"].sum()),
        }
        return replace(self, kept=kept, steps=[*self.steps, step])


def _occasion_counts(occasions: pl.DataFrame) -> pl.DataFrame:
    counts = occasions.group_by("household").agg(occasions=pl.col("visit").n_unique())
    return counts.drop_nulls("household").sort("household")


def apply_rules(
    funnel: Funnel,
    rules: HouseholdRules,
    trips: pl.DataFrame,
    purchases: Mapping[str, pl.DataFrame],
    households: pl.DataFrame | None,
    seed: int,
) -> Funnel:
    """Return the funnel after each of the rules that is set, in the order of their keys.

    `purchases` holds the lines of each category that the rules on purchases look at.
    """

    def passing(table: pl.DataFrame, test: pl.Expr) -> pl.Series:
        return table.group_by("household").agg(passes=test).filter("passes")["household"]

    for column in rules.with_columns:
        if households is None or column not in households.columns:
            hint = (
                "Add `data.households`."
                if households is None
                else suggest(column, households.columns)
            )
            raise ConfigError(f"sample.with_columns: households have no column '{column}'. {hint}")
        described = households.filter(households[column].is_not_null())["household"]
        funnel = funnel.keeping(f"with_columns: {column}", described)

    week, visit = pl.col("week"), pl.col("visit")
    longest_gap = week.diff().dt.total_days().max().fill_null(0) // 7
    trip_rules = {
        "min_trips": pl.len() >= rules.min_trips,
        "max_weeks_between_trips": longest_gap <= (rules.max_weeks_between_trips or 0),
        "min_weeks": (week.max() - week.min()).dt.total_days() // 7 + 1 >= rules.min_weeks,
    }
    for key, test in trip_rules.items():
        if limit := getattr(rules, key):
            if key != "min_trips" and "week" not in trips.columns:
                raise ConfigError(f"sample.{key}: prepared choice data have no dates. Remove it.")
            funnel = funnel.keeping(f"{key}: {limit}", passing(trips, test))

    early, units = visit.filter("initial"), pl.col("units")
    purchase_rules = {
        "min_purchases": visit.n_unique() >= rules.min_purchases,
        "min_initial_purchases": early.n_unique() >= rules.min_initial_purchases,
        "main_size_share": units.filter("is_reference").sum() / units.sum()
        >= rules.main_size_share,
    }
    for key, test in purchase_rules.items():
        if not getattr(rules, key):
            continue
        for name, lines in purchases.items():
            if key != "min_purchases" and "week" not in lines.columns:
                raise ConfigError(f"sample.{key}: it needs raw data, not `choices`. Remove it.")
            # Held-out weeks must not decide who is in the sample.
            known = lines.filter(~pl.col("held_week")) if "held_week" in lines.columns else lines
            rule = f"{key}: {getattr(rules, key):g} ({name})"
            funnel = funnel.keeping(rule, passing(known, test))

    if rules.households:
        drawn = seeded_sample(funnel.kept["household"], rules.households, seed, "sample")
        funnel = funnel.keeping(f"households: {rules.households}", drawn)
    return funnel


def seeded_sample(labels: pl.Series, count: int, seed: int, purpose: str) -> pl.Series:
    """Return `count` of the labels at random.

    They are those with the lowest seeded keys, so a label's fate hardly depends on the others.
    """
    return labels.gather(np.argsort(label_keys(labels, seed, purpose), kind="stable")[:count])


def held_out(
    holdout: Holdout | None, households: pl.Series, visits: pl.DataFrame, seed: int
) -> pl.Expr:
    """Return an expression for whether an occasion is held out.

    `households` and `visits` are the whole study's, so that every category holds out the same.
    """
    if holdout is None:
        return pl.lit(False)
    if holdout.last_weeks:
        return pl.col("held_week")
    key = pl.col("household")
    if holdout.occasions:
        key = pl.concat_str("household", "visit", separator="\0")
        later = visits.filter(pl.col("household").is_in(households.implode()), ~pl.col("initial"))
        households = later.select(key).to_series().unique().sort()
    count = round(len(households) * (holdout.households or holdout.occasions or 0))
    if not count:
        raise DataError(f"holdout: its share of {len(households):,} comes to none. Raise it.")
    return key.is_in(seeded_sample(households, count, seed, "holdout").implode())


def sample_column(is_held_out: pl.Expr) -> pl.Expr:
    """Return the column `sample`: "initial", "holdout" or "estimation"."""
    later = pl.when(is_held_out).then(pl.lit("holdout")).otherwise(pl.lit("estimation"))
    return pl.when("initial").then(pl.lit("initial")).otherwise(later).alias("sample")
