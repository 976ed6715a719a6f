"""The stores and their chains, from the `stores` table and the `chain` of trips or purchases."""

from collections.abc import Mapping

import polars as pl

from scanpanel.errors import listing
from scanpanel.ingest.checks.keys import without_places
from scanpanel.ingest.checks.labels import in_one_spelling, respelled, warn_of_near_misses
from scanpanel.ingest.formats.grid import ROW
from scanpanel.ingest.parsing.reader import FILE, place_of
from scanpanel.ingest.table_files import TableFiles
from scanpanel.ingest.tables import Tally

MENTIONS = pl.Schema(
    {
        "store": pl.String(),
        "chain": pl.String(),
        "date": pl.Datetime("us"),
        "rows": pl.UInt32(),
        "table": pl.String(),
        FILE: pl.Int32(),
        ROW: pl.UInt32(),
    }
)
"""A mention is a store and a chain that some `rows` of a `table` name together. Its date and its
place are those of the latest of these rows."""


def chain_mentions(rows: pl.DataFrame, table: str) -> pl.DataFrame:
    """Return the mentions in some rows of trips or purchases, with the columns of `MENTIONS`."""
    if "chain" not in rows:
        return pl.DataFrame(schema=MENTIONS)
    return (
        rows.group_by("store", "chain")
        .agg(pl.col("date", FILE, ROW).get(pl.col("date").arg_max()), rows=pl.len())
        .drop_nulls("chain")
        .with_columns(table=pl.lit(table))
        .select(pl.col(name).cast(dtype) for name, dtype in MENTIONS.items())
    )


def latest_of_each_store(history: pl.DataFrame, files: TableFiles, tally: Tally) -> pl.DataFrame:
    """Return each store's last row, among those with a chain if it has any.

    `history` is a vendor's list of stores in time order, with a row for each store and period.
    """
    ranked = history.sort(pl.col("chain").is_not_null(), maintain_order=True)
    latest = ranked.unique("store", keep="last", maintain_order=True)
    former = history.drop_nulls("chain").join(
        latest, on=["store", "chain"], how="anti", maintain_order="left"
    )
    warning = None
    if former.height:
        old = former.row(0, named=True)
        new = latest.row(by_predicate=pl.col("store") == old["store"], named=True)
        warning = (
            "[store has|stores have] changed chain, and [it|each] takes its last: store "
            f"{new['store']} is of {new['chain']} ({place_of(new, files)}), not {old['chain']} "
            f"({place_of(old, files)})."
        )
    tally.note("stores_that_changed_chain", former["store"].n_unique(), warning, is_routine=True)
    tally.note("stores_of_earlier_periods", history.height - latest.height)
    return latest


def stores_with_chains(
    listed: pl.DataFrame | None,
    mentions: pl.DataFrame,
    visited: pl.Series,
    store_weeks: pl.DataFrame | None,
    files: Mapping[str, TableFiles],
    tally: Tally,
) -> pl.DataFrame | None:
    """Return a row for each store that is `visited` or `listed`, or None if no table describes any.

    `listed` is the `stores` table, with one row for each store.
    """
    if listed is None and mentions.is_empty():
        return None
    stores = visited.to_frame("store")
    if listed is not None:
        listed = _respelled_stores(listed, visited, store_weeks, tally)
        if not listed["store"].is_in(visited.implode()).any():
            tally.warnings.append(
                f"no store of {files['stores']} is among those of the trips, such as "
                f"{visited.min()!s}. Check that it writes them as the other tables do."
            )
        if "chain" in listed:
            mentions = respelled(mentions, "chain", listed["chain"], "trips", tally)
            stated = listed.select("store", "chain", FILE, ROW, table=pl.lit("stores"))
            mentions = pl.concat([mentions, stated.drop_nulls("chain")], how="diagonal_relaxed")
        described = without_places(listed).drop("chain", strict=False)
        stores = stores.join(described, on="store", how="full", coalesce=True)
    chains = _one_chain_each(in_one_spelling(mentions, "chain", "stores", tally), files, tally)
    warn_of_near_misses(chains["chain"], tally)
    stores = stores.join(chains, on="store", how="left").sort("store")
    _count_chains(stores.filter(pl.col("store").is_in(visited.implode())), tally)
    return stores.select("store", "chain", pl.exclude("store", "chain"))


def warn_of_unused_chains(
    listed: pl.DataFrame | None,
    mentions: pl.DataFrame,
    files: Mapping[str, TableFiles],
    tally: Tally,
) -> None:
    """Warn that what the tables say of stores is of no use, since the trips have none."""
    if listed is not None:
        tally.warnings.append(f"{files['stores']}: it is not used, since the trips have no store.")
    for table in mentions["table"].unique().sort():
        column = files[table].source.columns.get("chain", "chain")
        tally.warnings.append(
            f"{files[table]}: '{column}' is not used, since the trips have no store. To treat each "
            f"chain as one store, add `store: {column}` to `data.{table}.columns`."
        )


def _respelled_stores(
    listed: pl.DataFrame, visited: pl.Series, store_weeks: pl.DataFrame | None, tally: Tally
) -> pl.DataFrame:
    """Return `listed` with visited stores spelled as in trips, and others as in `store_weeks`."""
    listed = respelled(listed, "store", visited, "stores", tally)
    if store_weeks is None:
        return listed
    is_visited = pl.col("store").is_in(visited.implode())
    unvisited = store_weeks.select(pl.col("store").unique()).filter(~is_visited)["store"]
    others = respelled(listed.filter(~is_visited), "store", unvisited, "stores", tally)
    return pl.concat([listed.filter(is_visited), others])


def _one_chain_each(
    mentions: pl.DataFrame, files: Mapping[str, TableFiles], tally: Tally
) -> pl.DataFrame:
    """Return each store's chain: the `stores` table's, else the latest, else the most frequent."""
    ranked = mentions.sort(
        pl.col("table") == "stores",
        "date",
        pl.col("rows").sum().over("store", "chain"),
        *("chain", "table", FILE, ROW),
        descending=True,
    )
    chosen = ranked.unique("store", keep="first", maintain_order=True)
    overruled = ranked.join(chosen, on=["store", "chain"], how="anti", maintain_order="left")
    warning = None
    if overruled.height:
        loser = overruled.row(0, named=True)
        winner = chosen.row(by_predicate=pl.col("store") == loser["store"], named=True)
        warning = (
            "[store is|stores are] given more than one chain. Each takes that of the stores "
            f"table, or else of its latest trips: store {winner['store']} is of {winner['chain']} "
            f"({place_of(winner, files[winner['table']])}), not {loser['chain']} "
            f"({place_of(loser, files[loser['table']])})."
        )
    tally.note("stores_with_several_chains", overruled["store"].n_unique(), warning)
    return chosen.select("store", "chain")


def _count_chains(visited: pl.DataFrame, tally: Tally) -> None:
    tally.note("chains", visited["chain"].drop_nulls().n_unique())
    if visited["chain"].count():
        lacking = visited.filter(pl.col("chain").is_null())["store"]
        tally.note(
            "stores_without_chain",
            len(lacking),
            f"store[|s] of the trips [has|have] no chain ({listing(lacking)}), though others have "
            "one. Give [it its chain|them theirs] in `data.stores`.",
        )
