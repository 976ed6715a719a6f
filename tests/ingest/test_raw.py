import gzip
import shutil
import tempfile
from datetime import date, datetime
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scanpanel import DataError
from scanpanel.ingest.cells.sizes import parse_sizes
from tests import studies
from tests.studies import assert_same_panel, rewrite, set_cell, worked_panels, worked_with

DATA = studies.worked_document("trips")["data"]


def assert_as_worked(folder, **tables):
    panel = worked_with(folder=folder, data=DATA | tables)["bacon"]
    assert_same_panel(panel, worked_panels("trips")["bacon"])
    return panel


def test_formats_globs_overlaps_and_renames(worked):
    lines = pl.read_csv(worked / "purchases.csv", infer_schema=False).sort("trip")
    lines = lines.rename({"household": "HH"})
    cuts = [lines["trip"] < "t00200", lines["trip"].is_between(pl.lit("t00150"), pl.lit("t00500"))]
    lines.filter(cuts[0]).write_parquet(worked / "drop_1.parquet")
    text = lines.filter(cuts[1]).write_csv(separator="\t")
    (worked / "drop_2.tsv.gz").write_bytes(gzip.compress(text.encode()))
    text = lines.filter(pl.col("trip") > "t00500").write_csv(separator=";", line_terminator="\r\n")
    (worked / "drop_3.csv").write_bytes(text.encode("utf-16"))
    panel = assert_as_worked(worked, purchases={"path": "drop_*", "columns": {"household": "hh"}})
    assert panel.summary["data"]["purchases_replaced_by_later_file"] > 0


@given(seed=st.integers(0, 1000))
def test_row_order_changes_nothing(seed):
    with tempfile.TemporaryDirectory() as scratch:
        for name in DATA.values():
            path = Path(shutil.copy(studies.WORKED / name, scratch))
            rewrite(path, lambda table: table.sample(fraction=1, shuffle=True, seed=seed))
        assert_as_worked(Path(scratch))


def test_labels_that_lost_their_zeros_are_matched_and_reported(worked):
    rewrite(worked / "products.csv", lambda t: t.with_columns(pl.col("product").cast(pl.Int64)))
    assert "0101 is taken for 101" in str(assert_as_worked(worked).summary["data"]["warnings"])


@pytest.mark.parametrize(
    ("file", "column", "value", "message"),
    [
        ("purchases", "spend", "two", r"purchases.csv, row 5, column spend: 'two' is not a number"),
        ("purchases", "date", "soon", r"row 5, column date: 'soon' is not a date"),
        ("purchases", "feature", "7", r"'7' is not a flag"),
        ("purchases", "store", "", r"row 5, column store: the cell is empty"),
        ("purchases", "date", "2204-01-01", r"row 5, column date: .* year outside 1900 to 2200"),
        ("purchases", "household", "h012", r"trip t00230 has the household"),
        ("trips", "trip", "t00757", r"trips.csv, row 5: trip t00757 has the household h679 here"),
        ("products", "product", "0101", r"product 0101 has the brand Birch here, but Alder"),
        ("households", "income", "1O", r"'1O' is not a number"),
    ],
)
def test_a_bad_cell_is_named(worked, file, column, value, message):
    set_cell(worked / f"{file}.csv", column, 3, value)
    with pytest.raises(DataError, match=message):
        worked_with(folder=worked)


def test_missing_things_are_named_with_the_nearest(worked):
    with pytest.raises(DataError, match=r"no file matches .*Did you mean 'trips.csv'"):
        worked_with(data=DATA | {"trips": "trip.csv"})
    with pytest.raises(
        DataError, match=r"no product has the category 'bacn'. Did you mean 'bacon'"
    ):
        worked_with(categories={"bacn": {}})
    rewrite(worked / "purchases.csv", lambda table: table.rename({"units": "unit"}))
    with pytest.raises(DataError, match=r"no column 'units'. Did you mean 'unit'"):
        worked_with(folder=worked)


def test_a_second_spelling_of_a_category_is_reported(worked):
    set_cell(worked / "products.csv", "category", 1, "Bacon")
    assert "'Bacon' is taken for 'bacon'" in str(assert_as_worked(worked).summary["data"])
    set_cell(worked / "products.csv", "category", 1, "bacon.")
    warnings = worked_with(folder=worked)["bacon"].summary["warnings"]
    assert "'bacon' and 'bacon.' are different values of category" in " ".join(warnings)


def test_bands_among_numbers_stay_text(worked):
    set_cell(worked / "households.csv", "members", 1, "5+")
    assert worked_with(folder=worked)["bacon"].households["members"].dtype == pl.String


def test_a_row_cut_short_is_refused(worked):
    path = worked / "purchases.csv"
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(DataError, match="cells, but the header has 10"):
        worked_with(folder=worked)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        *[("18 OZ", 18), ("2/40 OZ", 80), ("4 LB", 64), ("1 DZ", 12), ("2 L", 67.628045)],
        *[
            ("(600) 4 LB", 64),
            ("1/2 GAL", 64),
            ("1/12 OZ", 12),
            ("7 1/2 OZ", 7.5),
            ("16", 16),
            ("１６", 16),
            ("1.6E+01", 16),
            ("LARGE", None),
        ],
        *[("3/4 OZ", 0.75), ("6/8 OZ", 48), ("12-16 OZ", 192), ("48-54 CT", None)],
        *[("2/3 LB", 10.666667), ("12 OZ (6 PK)", None)],
    ],
)
def test_sizes(text, size):
    assert parse_sizes(pl.Series([text]))["size"][0] == size


def test_the_traps_of_complete_journey(tmp_path):
    monday_in_utc = datetime(2017, 1, 9, 2)
    keys = {"household_id": [1, 2, 3], "basket_id": [1, 2, 3], "store_id": [1, 2, 3]}
    pl.DataFrame(keys).with_columns(
        product_id=5,
        quantity=2,
        sales_value=3.0,
        coupon_disc=0.0,
        coupon_match_disc=-1.0,
        transaction_timestamp=monday_in_utc,
    ).write_parquet(tmp_path / "transactions.parquet")
    (tmp_path / "products.csv").write_text(
        "product_id,manufacturer_id,brand,product_category,package_size\n5,69,Private,soup,1 LB\n"
    )
    (tmp_path / "promotions.csv").write_text(
        "product_id,store_id,display_location,mailer_location,week\n5,1,A,0,2\n5,1,0,D,2\n9,2,3,D,2\n"
    )
    data = {"preset": "complete_journey", "folder": "."}
    panel = studies.panels_of({"data": data, "categories": {"soup": {}}}, tmp_path)["soup"]
    assert set(panel.occasions["date"]) == {date(2017, 1, 8)}
    found = panel.brands.select("brand", "price", "feature", "display").rows()
    # The third store is not in the promotions file, so its flag is filled, not taken as 0.
    assert found == [("69", 2.0, 1.0, 0.0), ("69", 2.0, 0.0, 0.0), ("69", 2.0, 0.5, 0.0)]
