"""The labels of households and brands, and what stands in for those that a file lacks."""

from difflib import get_close_matches

import polars as pl

from scanpanel.ingest.checks.labels import in_one_spelling, warn_of_near_misses
from scanpanel.ingest.choices.file_columns import ChoiceFile
from scanpanel.ingest.choices.wide_headers import NONE
from scanpanel.ingest.parsing.synonyms import likely_column, likely_household


def with_households(table: pl.DataFrame, file: ChoiceFile) -> pl.DataFrame:
    """Return the table with `household`. If the file has none, each occasion is a household.

    That household's label is the occasion's, or else the row's position.
    """
    if "household" in table.columns:
        warn_of_near_misses(table["household"], file.tally)
        return table
    if _has_repeated_occasions(table, file):
        raise file.lacking("household", " Without one, no two occasions may have the same label.")
    position = pl.int_range(1, pl.len() + 1).cast(pl.String)
    table = table.with_columns(household="occasion" if "occasion" in table.columns else position)
    text = "there is no column `household`, so each occasion is taken for a household of its own."
    header = likely_header("household", table, file)
    if header and table[header].n_unique() < table["household"].n_unique():
        file.tally.warnings.append(
            f"{text} If '{header}' is the household, add `household: {header}` to "
            "`data.choices.columns`."
        )
    else:
        file.tally.notes.append(text)
    return table


def _has_repeated_occasions(table: pl.DataFrame, file: ChoiceFile) -> bool:
    """Return whether most occasions' labels are used again, as if they restart in households."""
    if "occasion" not in file.keys:
        return False
    if file.source.layout == "wide":
        uses = pl.len()
    elif "brand" in file.keys:
        uses = pl.len() / pl.col("brand").n_unique()
    else:
        uses = pl.col("chosen").sum() if "chosen" in file.keys else pl.lit(1)
    repeated = table.group_by("occasion").agg(uses=uses).filter(pl.col("uses") > 1)
    return 2 * repeated.height > table["occasion"].n_unique()


def likely_header(name: str, table: pl.DataFrame, file: ChoiceFile) -> str | None:
    """Return the covariate that may be meant as the column `name`, by a synonym or a slip."""
    headers = [header for header in file.covariates(table) if not file.ignores(header)]
    alike = (h for h in headers if get_close_matches(h.lower(), [name], cutoff=0.8))
    likely = likely_household(headers) if name == "household" else likely_column(name, headers)
    return likely or next(alike, None)


def with_brand_names(table: pl.DataFrame, column: str, file: ChoiceFile) -> pl.DataFrame:
    """Return the table with the brands in `column` decoded, and each spelled in one way."""
    table = in_one_spelling(table, column, "choices", file.tally)
    names = {name: name for name in (*file.source.listed_brands, *file.source.codes.values())}
    names = {label.lower(): name for label, name in (names | brand_codes(file)).items()}
    labels = table[column].drop_nulls().unique()
    decoded = labels.str.to_lowercase().replace_strict(names | {NONE: NONE}, default=labels)
    if decoded.equals(labels):
        return table
    return table.with_columns(pl.col(column).replace(labels, decoded))


def brand_codes(file: ChoiceFile) -> dict[str, str]:
    """Return the brand of each code that the study gives, with not buying spelled as `NONE`."""
    codes = file.source.codes
    return {code: NONE if name.lower() == NONE else name for code, name in codes.items()}
