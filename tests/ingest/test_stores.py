"""Stores and chains, the availability flag, and the place that each row came from."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from scanpanel import DataError
from scanpanel.config.load import study_from
from scanpanel.ingest import row_blocks
from scanpanel.ingest.read import read_data
from scanpanel.ingest.table_files import input_files
from tests.ingest.layouts import has_chains
from tests.studies import rewrite

FILES = {
    "products": "product,category,brand\na,soup,A\nb,soup,B\n",
    "purchases": "household,trip,date,store,product,units,spend\n"
    "h,1,2024-01-01,7,a,1,2.5\nh,2,2024-01-02,7,b,0,3.5\nh,3,2024-01-03,8,b,1,3.5\n",
    "trips": "household,trip,date,store\n"
    "h,1,2024-01-01,7\nh,2,2024-01-02,7\nh,3,2024-01-03,8\nh,4,2024-01-04,9\n",
    "store_weeks": "store,week,product,price\n"
    "7,2024-01-01,a,2.5\n8,2024-01-01,a,2.5\n8,2024-01-01,a,3.5\n010,2024-01-01,a,2.5\n",
}


@pytest.fixture
def folder(tmp_path):
    for table, text in FILES.items():
        (tmp_path / f"{table}.csv").write_text(text)
    return tmp_path


def read(folder, cache=None, **data):
    document = {"data": {"folder": ".", **data}, "categories": {"soup": {}}}
    study = study_from(document, folder / "study.yaml")
    return read_data(study.data, input_files(study.data, folder), study.categories, cache)


def add(path, **columns):
    rewrite(path, lambda table: table.with_columns(pl.Series(*pair) for pair in columns.items()))


def chains(tables):
    return dict(tables.stores["store", "chain"].rows())


def warned(tables):
    return "\n".join(tables.summary["warnings"])


def assert_same_data(found, expected):
    for table in ("purchases", "trips", "store_weeks"):
        assert_frame_equal(getattr(found, table), getattr(expected, table), check_row_order=False)


def test_data_without_chains_have_no_stores(folder):
    tables = read(folder)
    assert (tables.stores, has_chains(tables)) == (None, False)


def test_the_stores_table_gives_chains_and_other_columns(folder):
    (folder / "stores.csv").write_text("Store,Chain,area\n007,Acme,1.5\n008,ACME,2\n0010,Best,3\n")
    rewrite(folder / "store_weeks.csv", lambda table: table.cast({"store": pl.Int64}))
    tables = read(folder)
    expected = [("10", "Best", 3), ("7", "Acme", 1.5), ("8", "Acme", 2), ("9", None, None)]
    assert (tables.stores.rows(), has_chains(tables)) == (expected, True)
    assert (tables.summary["chains"], tables.summary["stores_without_chain"]) == (1, 1)
    assert "1 store of the trips has no chain (9)" in warned(tables)


def test_a_store_that_nobody_visited_is_spelled_as_in_store_weeks(folder):
    (folder / "stores.csv").write_text("store,chain\n10,Best\n")
    tables = read(folder)
    assert (chains(tables)["010"], has_chains(tables)) == ("Best", False)
    assert "is among those of the trips, such as 7" in warned(tables)


def test_a_stores_table_needs_no_chain(folder):
    (folder / "stores.csv").write_text("store,banner\n7,Acme\n")
    tables = read(folder)
    assert tables.stores.row(0) == ("7", None, "Acme")
    assert tables.stores.schema["chain"] == pl.String
    assert "'banner' is not read as the chain" in warned(tables)
    assert chains(read(folder, stores={"path": "stores.csv", "columns": {"chain": "banner"}})) == {
        "7": "Acme",
        "8": None,
        "9": None,
    }


@pytest.mark.parametrize("block_rows", [2, 100])
def test_the_stores_table_wins_and_then_the_latest_trip(folder, monkeypatch, block_rows):
    monkeypatch.setattr(row_blocks, "BLOCK_ROWS", block_rows)
    before = read(folder)
    add(folder / "trips.csv", chain=["Zed", "New", "Best", None])
    tables = read(folder)
    assert chains(tables) == {"7": "New", "8": "Best", "9": None}
    assert tables.summary["stores_with_several_chains"] == 1
    trips = folder / "trips.csv"
    assert f"store 7 is of New ({trips}, row 3), not Zed ({trips}, row 2)" in warned(tables)
    assert_same_data(tables, before)
    (folder / "stores.csv").write_text("store,chain\n8,Acme\n9,Acme\n")
    tables = read(folder)
    assert chains(tables) == {"7": "New", "8": "Acme", "9": "Acme"}
    assert tables.summary["stores_with_several_chains"] == 2


def test_purchases_give_chains_to_stores_that_they_take_from_trips(folder):
    before = read(folder)
    add(folder / "purchases.csv", chain=["Acme", None, "Best"])
    rewrite(folder / "purchases.csv", lambda table: table.drop("store"))
    tables = read(folder)
    assert chains(tables) == {"7": "Acme", "8": "Best", "9": None}
    assert_same_data(tables, before)


def test_a_chain_in_only_some_files_is_used(folder):
    (folder / "more.csv").write_text("household,trip,date,store,chain\nh,5,2024-01-05,9,Acme\n")
    assert chains(read(folder, trips=["trips.csv", "more.csv"]))["9"] == "Acme"


def test_a_chain_is_the_store_only_if_the_study_says_so(folder):
    (folder / "store_weeks.csv").unlink()
    (folder / "stores.csv").write_text("store,chain\n7,Acme\n")
    for table in ("purchases", "trips"):
        rewrite(folder / f"{table}.csv", lambda rows: rows.rename({"store": "chain"}))
    tables = read(folder)
    assert (set(tables.trips["store"]), tables.stores) == ({"all"}, None)
    assert "add `store: chain` to `data.trips.columns`" in warned(tables)
    assert "stores.csv: it is not used, since the trips have no store" in warned(tables)
    (folder / "stores.csv").unlink()
    named = {n: {"path": f"{n}.csv", "columns": {"store": "chain"}} for n in ("purchases", "trips")}
    tables = read(folder, **named)
    assert (set(tables.trips["store"]), tables.stores) == ({"7", "8", "9"}, None)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "the file is empty"),
        ("shop,town\n7,Leeds\n", "there is no column 'store'"),
        ("store,chain\n7,Acme\n7,Best\n", "row 3: store 7 has the chain Best here"),
        ("store,chain\n7,Acme\n,Best\n", "row 3, column store: the cell is empty"),
        ("store,chain\n7,Acme,3\n", "row 2: it has 3 cells"),
    ],
)
def test_a_bad_stores_file_stops_only_a_study_that_names_it(folder, text, problem):
    before = read(folder)
    (folder / "stores.csv").write_text(text)
    tables = read(folder, cache=folder / "cache")
    assert tables.stores is None
    assert problem in warned(tables)
    assert_same_data(tables, before)
    with pytest.raises(DataError, match=problem):
        read(folder, stores="stores.csv")


def test_a_stores_file_in_two_formats_is_not_used(folder):
    for name in ("stores.csv", "stores.tsv"):
        (folder / name).write_text("store,chain\n7,Acme\n")
    tables = read(folder)
    assert (tables.stores, "several files" in warned(tables)) == (None, True)


def test_a_file_called_stores_may_be_another_table(folder):
    (folder / "store_weeks.csv").rename(folder / "stores.csv")
    tables = read(folder, store_weeks="stores.csv")
    assert (tables.stores, "stores table" in warned(tables)) == (None, False)


def test_available_merges_into_the_larger(folder):
    add(folder / "store_weeks.csv", Available=["no", "0", "0.5", None])
    found = read(folder).store_weeks.sort("store")["available"]
    assert (found.to_list(), found.dtype) == ([None, 0, 1], pl.Float64)


@pytest.mark.parametrize("block_rows", [2, 100])
@pytest.mark.parametrize(
    ("table", "column", "cells"),
    [
        ("store_weeks", "available", ["1", "0", "plenty", "1"]),
        ("store_weeks", "available", ["1", "0", "12,5", "1"]),
        ("trips", "chain", ["Acme", "Acme", "1.2E+11", "Best"]),
    ],
)
def test_an_odd_column_stops_only_a_study_that_names_it(
    folder, monkeypatch, block_rows, table, column, cells
):
    monkeypatch.setattr(row_blocks, "BLOCK_ROWS", block_rows)
    monkeypatch.setattr(row_blocks, "BLOCK_BYTES", 20 * block_rows)
    before = read(folder)
    add(folder / f"{table}.csv", **{column: cells})
    for _ in ("parsed", "cached"):
        tables = read(folder, cache=folder / "cache")
        assert_same_data(tables, before)
        assert tables.stores is None
        assert f"{table}.csv: row 4, column {column}: '{cells[2]}'" in warned(tables)
    with pytest.raises(DataError, match=f"{table}.csv, row 4, column {column}"):
        read(folder, **{table: {"path": f"{table}.csv", "columns": {column: column}}})


@pytest.mark.parametrize("cell", [pl.duration(days=1), pl.lit([1, 2]), pl.lit(b"x"), pl.lit(1e30)])
def test_a_parquet_column_of_any_type_stops_nothing(folder, cell):
    for table, column in (("trips", "chain"), ("store_weeks", "available")):
        rows = pl.read_csv(folder / f"{table}.csv").with_columns(cell.alias(column))
        rows.write_parquet(folder / f"{table}.parquet")
        (folder / f"{table}.csv").unlink()
    tables = read(folder)
    assert (tables.stores, "available" in tables.store_weeks) == (None, False)


def test_two_columns_like_the_chain_stop_nothing(folder):
    add(folder / "trips.csv", Chain=list("aabb"), CHAIN=list("ccdd"))
    tables = read(folder)
    assert (tables.stores, "could each be 'chain'" in warned(tables)) == (None, True)


def test_unmapped_columns_are_pointed_out(folder):
    add(folder / "trips.csv", retailer=list("aabb"))
    add(folder / "store_weeks.csv", in_stock=list("1101"))
    warnings = warned(read(folder))
    assert "add `chain: retailer` to `data.trips.columns`" in warnings
    assert "add `available: in_stock` to `data.store_weeks.columns`" in warnings


def test_each_row_has_its_file_and_row(folder):
    line = "h,4,2024-01-04,9,a,1,2.5\n"
    (folder / "z.csv").write_text(f"A title\n{FILES['purchases'].splitlines()[0]}\n{line}{line}")
    tables = read(folder, purchases=["z.csv", "purchases.csv"])
    first, second = str(folder / "purchases.csv"), str(folder / "z.csv")
    places = tables.purchases["file", "row"]
    assert places.rows() == [(first, 2), (first, 4), (second, 3), (second, 4)]
    assert places.dtypes == [pl.Enum([first, second]), pl.UInt32]
    assert tables.summary["lines_repeated"] == 1
    assert tables.store_weeks.sort("row")["store", "row"].rows() == [("7", 2), ("8", 3), ("010", 5)]
    assert set(tables.store_weeks["file"]) == {str(folder / "store_weeks.csv")}
