"""The panel of choice data that came already prepared."""

import polars as pl

from scanpanel.config.study import CHOICES, Study
from scanpanel.errors import ConfigError, listing
from scanpanel.ingest.tables import ChoiceTables, Tally
from scanpanel.prepare.finish import finished_panel
from scanpanel.prepare.panel import BRAND_HEADERS, Panel, PanelRules
from scanpanel.prepare.sample import Funnel, apply_rules, held_out, sample_column
from scanpanel.prepare.weights import household_weight


def choice_panel(tables: ChoiceTables, study: Study) -> Panel:
    """Return the panel of prepared choice data, to which only the sample and holdout apply."""
    _refuse_raw_settings(study)
    given = tables.occasions
    visits = given.select(
        "household", "choice", visit=pl.col("occasion").cast(pl.String), initial=False
    )
    purchases = {CHOICES: visits.drop_nulls("choice")}
    funnel = Funnel.of(visits)
    for sample in (study.sample, *(category.sample for category in study.categories.values())):
        funnel = apply_rules(funnel, sample, visits, purchases, tables.households, study.seed)
    held = held_out(study.holdout, funnel.kept["household"], visits, study.seed)
    bought = pl.col("choice").is_not_null()
    made = visits.with_columns(
        sample_column(held),
        quantity=bought.cast(pl.Float64),
        bought_last=bought.shift(fill_value=False).over("household").cast(pl.Int8),
        counted=True,
        continues=False,
    ).drop("household", "choice", "initial")
    tally = Tally()
    follows_last = "bought_last" not in tables.brands.columns
    if "bought_last" in given.columns:
        agrees = given["bought_last"].cast(pl.Float64, strict=False).eq_missing(made["bought_last"])
        follows_last &= (agrees | given["household"].is_first_distinct()).all()
        follows_last &= tables.has_outcomes
        made = made.drop("bought_last")
    for name in (*given.columns, *tables.brands.columns):
        if name.casefold() in ("loyalty", "initial_loyalty"):
            tally.notes.append(
                f"the term `{name.casefold()}` is the file's own column. For the built-in term, "
                "give that column another name under `data.choices.columns`."
            )
    kept = pl.col("household").is_in(funnel.kept["household"].implode())
    weight = pl.col("weight") * household_weight(
        study.sample.weights, tables.households, funnel.kept["household"], tally
    )
    occasions = given.with_columns(made).filter(kept).with_columns(weight)
    rules = PanelRules(
        from_raw=False,
        follows_last=follows_last,
        selected_by=funnel.outcome_rules,
        has_outcomes=tables.has_outcomes,
        has_households=tables.has_households,
        has_brand_labels=tables.has_brand_labels,
    )
    described = {"funnel": pl.DataFrame(funnel.steps)}
    if tables.brand_headers:
        rows = [(header, *place) for header, place in tables.brand_headers.items()]
        described[BRAND_HEADERS] = pl.DataFrame(rows, ["header", "column", "brand"], orient="row")
    return finished_panel(
        CHOICES,
        tuple(tables.brands["brand"].unique().sort()),
        [(occasions, tables.brands.filter(kept))],
        tables,
        rules,
        tally,
        described,
    )


def _refuse_raw_settings(study: Study) -> None:
    """Refuse the settings that apply only to raw data, so that none seems to have an effect."""
    keys = [f"prepare.{key}" for key in study.changed_preparation]
    for name, category in study.categories.items():
        changed = category.model_dump(exclude_defaults=True, exclude={"sample"})
        keys += [f"categories.{name}.{key}" for key in changed]
    if study.sample.stores:
        keys.append("sample.stores")
    if study.holdout and study.holdout.last_weeks:
        keys.append("holdout.last_weeks")
    if keys:
        raise ConfigError(f"{listing(keys)}: this applies to raw data, not `choices`. Remove it.")
