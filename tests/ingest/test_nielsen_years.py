"""NielsenIQ's UPC versions, and its layout from 2021."""

import polars as pl
import pytest

from scanpanel import DataError
from scanpanel.ingest.recognise import recognise
from scanpanel.ingest.table_files import input_files
from tests.ingest.test_presets import project

LINE = "trip_code_uc upc upc_ver_uc quantity total_price_paid coupon_value"
NEW_LINE = (
    "trip_code_uc upc quantity total_price_paid coupon_value product_module_code_hms "
    "brand_descr_hms multi_hms size1_amount_hms size1_unit_hms"
)
TRIP = "trip_code_uc household_code purchase_date retailer_code store_code_uc total_spent"
MASTER = (
    "upc upc_ver_uc product_module_code product_module_descr product_group_descr brand_descr "
    "multi size1_amount size1_units"
)
SALES = "store_code_uc upc week_end prmult price"


def tsv(path, *rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(row.replace(" ", "\t") + "\n" for row in rows))


def trips(year):
    return [TRIP, *(f"{year}{k} {k} {year}-06-01 3 7 20" for k in (1, 2))]


def old_year(folder, year, version):
    lines = [f"{year}1 0011 {version} 1 3 0", f"{year}2 0022 1 1 2 0"]
    tsv(folder / f"purchases_{year}.tsv", LINE, *lines)
    tsv(folder / f"trips_{year}.tsv", *trips(year))
    saturday = {2019: "20190601", 2020: "20200606"}[year]
    tsv(folder / f"1290_{year}.tsv", SALES, f"7 0011 {saturday} 1 3", f"7 0022 {saturday} 1 2")


def new_year(folder, year, ounces, brand="A"):
    annual = folder / str(year) / "Annual_Files"
    lines = [
        f"{year}1 0011 1 3 0 1290 {brand} 1 00{ounces}000 OZ",
        f"{year}2 0033 1 2 0 1290 C 0 0032000 OZ",
    ]
    tsv(annual / "purchase.tsv", NEW_LINE, *lines)
    tsv(annual / "trip.tsv", *trips(year))
    header = "upc product_module_code product_module_descr year"
    tsv(annual / "productdesc.tsv", header, f"0011 1290 SOUP {year}", f"0033 DEFA DEFERRED {year}")
    tsv(annual / "retailer.tsv", "retailer_code channel_type", "3 Grocery")
    return annual


@pytest.fixture
def delivery(tmp_path):
    """The pack of UPC 11 shrinks from 32 to 24 ounces in 2020."""
    versions = ["0011 1 {} A 1 32 OZ", "0011 2 {} A 1 24 OZ", "0022 1 {} B 1 32 OZ"]
    tsv(tmp_path / "products.tsv", MASTER, *(row.format("1290 SOUP CANS") for row in versions))
    old_year(tmp_path, 2019, 1)
    old_year(tmp_path, 2020, 2)
    return tmp_path


def shelves(tables):
    return sorted(tables.store_weeks.select("product", pl.col("week").dt.year()).rows())


def bought(tables):
    lines = tables.purchases.join(tables.products, "product").sort("trip")
    return lines["product", "brand", "size"].rows()


@pytest.mark.parametrize("is_stated", [True, False])
def test_a_pack_that_shrank_is_priced_at_the_size_of_its_year(delivery, is_stated):
    for year, version in ((2019, 1), (2020, 2)) if is_stated else ():
        rows = ["upc upc_ver_uc panel_year", f"0011 {version} {year}"]
        tsv(delivery / f"rms_versions_{year}.tsv", *rows)
    study = project(delivery, "nielsen")
    assert ("rms_versions" in input_files(study.study.data, delivery)) == is_stated
    assert shelves(study.tables) == [("11-1", 2019), ("11-2", 2020), ("22-1", 2019), ("22-1", 2020)]
    prices = study.prepare()["soup"].brands.filter(brand="A").sort("household", "occasion")
    assert prices["price"].to_list() == pytest.approx([3, 3 * 32 / 24] * 2)


def test_store_rows_of_an_unknown_version_are_set_aside(delivery):
    tsv(delivery / "1290_2018.tsv", SALES, "7 0011 20180602 1 3")
    tables = project(delivery, "nielsen").tables
    assert tables.set_aside["reason"].to_list() == ["store_weeks_of_unknown_versions"]
    assert "`data.rms_versions`" in str(tables.summary["warnings"])
    tsv(delivery / "own.tsv", "upc upc_ver_uc panel_year", "11 1 2018")
    assert ("11-1", 2018) in shelves(project(delivery, "nielsen", rms_versions="own.tsv").tables)


def test_both_layouts_are_read_together(delivery):
    annual = new_year(delivery, 2021, 24, brand="A_LTD")
    new_year(delivery, 2022, 20)
    sales = delivery / "2022_File_Select_Supercategory_MovementData" / "SOUP.tsv"
    tsv(sales, SALES, "7 0011 2022-06-04 1 3")
    tsv(delivery / "panelists_2020.tsv", "Household_Cd Panel_Year Race", "1 2020 x", "2 2020 x")
    tsv(annual / "panelist.tsv", "household_code panel_year race", "1 2021 y")
    study = project(delivery, "nielsen")
    tables, files = study.tables, input_files(study.study.data, delivery)
    assert bought(tables)[4:] == [
        *[("11-2", "A", 24), ("33-2021", "C", 32)],
        *[("11-2022", "A", 20), ("33-2021", "C", 32)],
    ]
    assert tables.products["category", "product_group_descr"].unique().rows() == [("SOUP", "CANS")]
    assert "'A_LTD' is taken for 'A'" in str(tables.summary["warnings"])
    assert ("11-2022", 2022) in shelves(tables)
    assert sorted(tables.households["household", "Race"].rows()) == [("1", "y"), ("2", "x")]
    assert "earlier year" in str(tables.summary["notes"])
    assert [path.name[:6] for path in files["trips"].paths] == ["trips_"] * 2 + ["trip.t"] * 2
    assert [path.name for path in files["products"].paths].count("productdesc.tsv") == 2


def test_the_new_layout_needs_no_master_file(tmp_path):
    annual = new_year(tmp_path, 2021, 24)
    assert recognise(tmp_path).data["preset"] == "nielsen"
    assert bought(project(tmp_path, "nielsen").tables) == [
        ("11-2021", "A", 24),
        ("33-2021", "C", 32),
    ]
    tsv(annual / "purchase.tsv", LINE.replace(" upc_ver_uc", ""), "20211 0011 1 3 0")
    with pytest.raises(DataError, match=r"purchase.tsv: .* no brands.*brand_descr_hms"):
        project(tmp_path, "nielsen").prepare()


def test_a_line_of_an_unknown_module_takes_that_of_productdesc(tmp_path):
    path = new_year(tmp_path, 2021, 24) / "purchase.tsv"
    path.write_text(path.read_text().replace("1290", "9", 1))
    assert project(tmp_path, "nielsen").tables.products["category"].to_list() == ["SOUP"] * 2


def test_a_upc_may_have_two_sizes_in_one_year(tmp_path):
    path = new_year(tmp_path, 2021, 24) / "purchase.tsv"
    path.write_text(path.read_text().replace("0033\t", "0011\t").replace("\tC\t", "\tA\t"))
    lines = bought(project(tmp_path, "nielsen").tables)
    assert sorted(size for *_, size in lines) == [24, 32]
    assert {product for product, *_ in lines} == {"11-2021", "11-2021-2"}


def test_lines_without_descriptions_take_the_last_version(delivery):
    annual = new_year(delivery, 2021, 24)
    tsv(annual / "purchase.tsv", LINE.replace(" upc_ver_uc", ""), "20211 0011 1 3 0")
    tables = project(delivery, "nielsen").tables
    assert bought(tables)[-1] == ("11-2", "A", 24)
    assert "1 UPC has no brand or size" in str(tables.summary["warnings"])


@pytest.mark.parametrize(("lost", "left"), [("purchase", "trip"), ("trip", "purchase")])
def test_half_a_year_is_refused(delivery, lost, left):
    (new_year(delivery, 2021, 24) / f"{lost}.tsv").unlink()
    with pytest.raises(DataError, match=f"{left}.tsv: there is no file of {lost}s .* 2021"):
        project(delivery, "nielsen").prepare()


def test_purchases_of_the_old_years_do_not_bring_in_the_new_trips(delivery):
    new_year(delivery, 2021, 24)
    assert project(delivery, "nielsen", purchases="purchases_*.tsv").tables.trips.height == 4
