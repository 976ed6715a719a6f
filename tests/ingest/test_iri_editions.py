"""IRI's editions of the product sheets, its second store key and its feature codes."""

import polars as pl
import pytest
import xlsxwriter

from scanpanel import DataError
from tests.ingest.test_presets import project

BRANDED, PRIVATE = 10_010_000_001, 8_849_999_800_007
FOLDERS = ["", " 2007", " 2008-2011", " 2012"]


def sheet(folder, edition, brand="A", size=1.0, name="prod_soup.xlsx", sheets=("Sheet1",)):
    """The private label's size tells the edition."""
    rows = [("SOUP", brand, 0, 1, 100, 1, size), ("SOUP", "PL", 88, 4, 99998, 7, edition + 1.0)]
    table = pl.DataFrame(rows, ["L2", "L5", "SY", "GE", "VEND", "ITEM", "VOL_EQ"], orient="row")
    (home := folder / f"parsed stub files{FOLDERS[edition]}").mkdir(exist_ok=True)
    with xlsxwriter.Workbook(home / name) as book:
        for number, title in enumerate(sheets):
            table.with_columns(pl.col("VOL_EQ") + number).write_excel(book, title)


def panel(folder, *weeks, feature="NONE"):
    lines = (
        f"{k} {week} 1 2 7 {upc}\n" for week in weeks for k, upc in enumerate((BRANDED, PRIVATE))
    )
    text = "PANID WEEK UNITS DOLLARS IRI_KEY COLUPC\n" + "".join(lines)
    (folder / "soup_PANEL_GR_1_2.dat").write_text(text)
    sales = (f"7 {week} 88 4 99998 7 1 2 {feature} 0\n" for week in weeks)
    text = "IRI_KEY WEEK SY GE VEND ITEM UNITS DOLLARS F D\n" + "".join(sales)
    (folder / "soup_groc_1_2").write_text(text)


def sizes(rows, tables, brand, order):
    return rows.join(tables.products, "product").filter(brand=brand).sort(order)["size"].to_list()


@pytest.mark.parametrize(
    ("weeks", "expected"),
    [([1426], [1]), ([1479, 1686], [3, 3]), ([1426, 1427, 1478, 1479, 1687], [1, 2, 2, 3, 4])],
)
def test_each_edition_describes_its_own_weeks(tmp_path, weeks, expected):
    for edition in range(4):
        sheet(tmp_path, edition)
    panel(tmp_path, *weeks)
    tables = project(tmp_path, "iri").tables
    assert sizes(tables.purchases, tables, "PL", "row") == expected
    assert sizes(tables.store_weeks, tables, "PL", "week") == expected
    assert tables.products.filter(brand="A")["product"].to_list() == [str(BRANDED)]


def test_a_renamed_brand_stays_one_brand(tmp_path):
    sheet(tmp_path, 1, brand="OLD", size=2.0)
    sheet(tmp_path, 2)
    panel(tmp_path, 1478, 1479)
    tables = project(tmp_path, "iri").tables
    assert sizes(tables.purchases, tables, "A", "row") == [2, 1]
    assert "'OLD' is taken for 'A'" in str(tables.summary["warnings"])


def test_a_missing_edition_is_named(tmp_path):
    sheet(tmp_path, 0)
    panel(tmp_path, 1531)
    warnings = str(project(tmp_path, "iri").tables.summary["warnings"])
    assert "purchases of 2008-2011 are described by the product sheets of 2001-2006" in warnings


@pytest.mark.parametrize("data", [{}, {"products": "*/prod_soup*"}])
def test_size_files_and_further_sheets_are_no_products(tmp_path, data):
    sheet(tmp_path, 0, sheets=("Sheet1", "Sheet2", "Sheet3"))
    sheet(tmp_path, 0, size=9.0, name="prod_soup_sz.xlsx")
    panel(tmp_path, 1114)
    assert project(tmp_path, "iri", **data).tables.products["size"].to_list() == [1, 1]


def test_other_sheets_that_fit_alike_are_refused(tmp_path):
    sheet(tmp_path, 0, sheets=("soup", "beer"))
    panel(tmp_path, 1114)
    with pytest.raises(DataError, match="fit alike") as refusal:
        project(tmp_path, "iri").prepare()
    assert len(refusal.value.problems) == 1


@pytest.mark.parametrize(("code", "flag"), [("NONE", 0), ("A+", 1), ("FS-A", 1), ("none", 0)])
def test_any_code_but_none_is_a_feature(tmp_path, code, flag):
    sheet(tmp_path, 0)
    panel(tmp_path, 1114, feature=code)
    assert project(tmp_path, "iri").tables.store_weeks["feature"].to_list() == [flag]


def test_a_trip_takes_the_store_key_of_the_purchases(tmp_path):
    sheet(tmp_path, 2)
    lines = [f"1,1531,{minute},1,2,{key},{BRANDED}\n" for minute, key in ((0, 7), (1440, 8))]
    header = "PANID,WEEK,MINUTE,UNITS,DOLLARS,IRI_KEY,COLUPC\n"
    (tmp_path / "soup_PANEL_GK_1_2.DAT").write_text(header + "".join(lines))
    keys = ["8,7", "8,7", "997,7", "7,997", "5,", "5,6"]
    rows = "".join(f"1,1531,{1440 * day},{pair}\n" for day, pair in enumerate(keys))
    (tmp_path / "trips9.csv").write_text("PANID,WEEK,MINUTE,IRI_KEY,IRI_Key2\n" + rows)
    (tmp_path / "trips7.csv").write_text("PANID,WEEK,MINUTE,IRI_Key\n1,1530,0,7\n")
    tables = project(tmp_path, "iri").tables
    assert tables.trips.sort("date")["store"].to_list() == ["7", "7", "8", "7", "7", "5", "5"]
    assert "iri_key2" not in str(tables.summary["warnings"]).lower()
