from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from scanpanel import DataError, Project
from scanpanel.config.load import study_from
from scanpanel.ingest.presets import PRESETS, erim, nielsen
from scanpanel.ingest.presets.canonical import SCHEMAS
from tests.ingest import layouts
from tests.studies import assert_same_panel, rewrite

MODEL = {"type": "mnl", "utility": ["intercept", "price", "feature", "display"], "no_purchase": []}


def project(folder, preset, **data):
    document = {
        "data": {"preset": preset, "folder": ".", **data},
        "categories": {"soup": {}},
        "prepare": {"impute": {"ladder": ["store_week", "market_week"]}},
        "models": {"m": MODEL},
    }
    return Project(study_from(document, folder / "study.yaml"))


def written(folder, preset):
    folder.mkdir(exist_ok=True)
    layouts.WRITERS[preset](folder)
    return project(folder, preset)


@pytest.mark.parametrize("preset", ["nielsen", "iri", "erim", "dunnhumby"])
def test_one_panel_gives_the_same_estimates_in_every_layout(tmp_path, preset):
    plain, vendor = written(tmp_path / "plain", "canonical"), written(tmp_path / "vendor", preset)
    if preset == "dunnhumby":  # It has no store prices.
        rewrite(tmp_path / "plain" / "store_weeks.csv", lambda table: table.drop("price"))
    found, expected = (p.prepare()["soup"] for p in (vendor, plain))
    shelf = ["household", "occasion", "brand", "price", "feature", "display"]
    assert_frame_equal(found.brands[shelf], expected.brands[shelf], rel_tol=1e-12)
    same = ["choice", "quantity", "store"]
    same += ["purchase_gap"] * (preset != "erim") + ["trip_spend"] * (preset != "dunnhumby")
    assert_frame_equal(found.occasions[same], expected.occasions[same])
    estimates = vendor.fit().estimates
    assert_frame_equal(estimates, plain.fit().estimates, rel_tol=1e-6)
    price = estimates.filter(parameter="utility.price").row(0, named=True)
    assert abs(price["estimate"] - layouts.PRICE_EFFECT) < 3 * price["std_error"]


def test_every_column_of_a_vendor_says_what_it_is_read_as():
    listed = [item for preset in PRESETS.values() for item in preset.schemas.items()]
    listed += [("purchases", nielsen.LAYOUT["purchases"]), ("products", nielsen.PRODUCTDESC)]
    listed += [("products", erim.UPCS), ("store_weeks", erim.STORE_SALES)]
    for table, schema in listed:
        is_canonical = table in SCHEMAS and set(schema.kinds) == set(SCHEMAS[table].kinds)
        assert is_canonical or not set(schema.kinds) - set(schema.meanings), schema


def test_nielsen_unknown_stores_years_and_orphan_lines(tmp_path):
    study = written(tmp_path, "nielsen")
    path = next(tmp_path.rglob("trips_2003.tsv"))
    trips = pl.read_csv(path, separator="\t").with_columns(store_code_uc=0)
    lost = layouts.panel()[2].filter(pl.col("week") < 8)["trip"][0]
    trips.filter(pl.col("trip_code_uc") != lost).write_csv(path, separator="\t")
    tables = study.tables
    assert set(tables.trips["store"]) == {"retailer 3", "7", "8"}
    assert set(tables.households["members"]) == {4}
    assert set(tables.products["size"]) == {16}
    assert tables.set_aside.select("reason", "row").rows() == [("lines_of_unknown_trips", 2)]


def test_nielsen_files_saved_again_with_quotes_and_floats(tmp_path):
    expected = written(tmp_path, "nielsen").prepare()["soup"]
    for path in tmp_path.rglob("*_200?.tsv"):
        table = pl.read_csv(path, separator="\t").with_columns(pl.col(pl.Int64).cast(pl.Float64))
        table.write_csv(path, separator="\t", quote_style="always")
    assert_same_panel(project(tmp_path, "nielsen").prepare()["soup"], expected)


def test_iri_without_minutes_has_only_weeks(tmp_path):
    study = written(tmp_path, "iri")
    rewrite(next(tmp_path.glob("Year2/*GR*")), lambda table: table.drop("MINUTE"))
    assert not study.tables.has_days
    assert study.tables.trips["date"].min() == date(2001, 1, 1)
    assert study.tables.trips.height == layouts.panel()[1].height


def test_erim_purchases_alone_keep_their_days(tmp_path):
    study = written(tmp_path, "erim")
    (tmp_path / "trips.dat").unlink()
    days = layouts.panel()[2].select(layouts.dated(date(1985, 11, 18))).to_series()
    assert sorted(study.tables.trips["date"]) == sorted(days)


def test_a_vendors_column_can_be_renamed(tmp_path):
    before = written(tmp_path, "dunnhumby").tables.purchases
    rewrite(tmp_path / "transaction_data.csv", lambda table: table.rename({"QUANTITY": "n"}))
    source = {"path": "transaction_data.csv", "columns": {"QUANTITY": "n"}}
    assert_frame_equal(project(tmp_path, "dunnhumby", purchases=source).tables.purchases, before)


@pytest.mark.parametrize(
    ("preset", "file", "old", "new", "message"),
    [
        ("erim", "soup_purchases.dat", "N   \n", "\n", r"row 1: it has 100 characters.*`widths`"),
        ("erim", "trips.dat", "198547", "198553", r"row 1, column week: '198553' is not a week"),
        ("iri", "Year1/soup_groc_1114_1121", "NONE   0", "NONE   7", r"'7' is not one of 0, 1, 2"),
        ("dunnhumby", "transaction_data.csv", ",0931,2,", ",0931,1,", r"weeks have seven days"),
    ],
)
def test_a_file_that_breaks_its_layout_is_refused(tmp_path, preset, file, old, new, message):
    study = written(tmp_path, preset)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new, 1))
    with pytest.raises(DataError, match=message):
        study.prepare()


def test_nielsen_chains_come_from_trips_and_scanner_stores(tmp_path):
    study = written(tmp_path, "nielsen")
    path = next(tmp_path.rglob("trips_2003.tsv"))
    trips = pl.read_csv(path, separator="\t").with_columns(
        store_code_uc=0, retailer_code=pl.lit("05")
    )
    trips.write_csv(path, separator="\t")
    header = "store_code_uc\tyear\tparent_code\tretailer_code\tchannel_code\tdma_code\n"
    for year, rows in {
        2003: "7\t2003\t1\t\tF\t602\n20\t2003\t1\t4\tF\t602\n21\t2003\t1\t4\tD\t501\n",
        2004: "7\t2004\t1\t\tF\t602\n20\t2004\t1\t3\tF\t602\n21\t2004\t1\t\tD\t501\n",
    }.items():
        (tmp_path / "RMS" / str(year) / f"stores_{year}.tsv").write_text(header + rows)
    tables = study.tables
    assert tables.stores["store", "chain", "dma_code"].rows() == [
        ("20", "3", "602"),
        ("21", "4", "501"),
        ("7", "3", "602"),
        ("8", "3", None),
        ("retailer 5", "5", None),
    ]
    assert tables.summary["stores_that_changed_chain"] == 1
    assert "stores_2004.tsv, row 3), not 4" in str(tables.summary["notes"])


def write_delivery_stores(folder, *rows):
    """Each row is a store, its first week and its masked chain."""
    header = f"IRI_KEY OU EST_ACV  {'Market_Name':25}Open Clsd MskdName\r\n"
    lines = (
        f"{key:7} GR 12.34999 {'EAU CLAIRE':25}{week:4} 9998 {chain:8}\r\n"
        for key, week, chain in rows
    )
    folder.mkdir(exist_ok=True)
    (folder / "Delivery_Stores").write_bytes((header + "".join(lines)).encode())


def test_iri_chains_are_linked_across_years(tmp_path):
    study = written(tmp_path, "iri")
    for category in ("soup", "beer"):
        first = [(7, 500, "Chain1"), (8, 500, "Chain1"), (9, 500, "Chain2"), (10, 500, "Chain3")]
        write_delivery_stores(tmp_path / "Year1" / category, *first)
    second = [(7, 500, "Chain2"), (10, 1125, "Chain2"), (10, 500, "Chain9"), (11, 500, "")]
    write_delivery_stores(tmp_path / "Year2", *second)
    stores = study.tables.stores
    assert dict(stores["store", "chain"].rows()) == {
        **dict.fromkeys(("7", "8", "10"), "Chain2"),
        "9": "Chain2 of list 1",
        "11": None,
    }
    assert stores.row(0) == ("10", "Chain2", "GR", "EAU CLAIRE", 12.34999)
    assert "Delivery_Stores, row 3), not Chain9" in str(study.tables.summary["notes"])


@pytest.mark.parametrize("text", ["", "IRI_KEY OU MskdName\n7 GR Chain1\n", "a,b\n1,2\n"])
def test_iri_goes_on_without_an_odd_list_of_stores(tmp_path, text):
    study = written(tmp_path, "iri")
    (tmp_path / "Year2" / "Delivery_Stores").write_text(text)
    assert study.tables.stores is None
    assert "is not used" in str(study.tables.summary["warnings"])
    write_delivery_stores(tmp_path / "Year1", (7, 500, "Chain1"))
    tables = project(tmp_path, "iri").tables
    assert (layouts.has_chains(tables), tables.summary["store_lists_not_read"]) == (True, 1)
    with pytest.raises(DataError, match="Year2/Delivery_Stores"):
        project(tmp_path, "iri", stores="*/Delivery_Stores").prepare()


@pytest.mark.parametrize(
    ("preset", "store", "chain"),
    [("iri", "IRI_KEY", "MskdName"), ("nielsen", "store_code_uc", "retailer_code")],
)
def test_a_preset_takes_the_users_own_stores(tmp_path, preset, store, chain):
    written(tmp_path, preset)
    (tmp_path / "own.csv").write_text("shop,banner,area\n7,Acme,2\n8,Best,3\n")
    source = {"path": "own.csv", "columns": {store: "shop", chain: "banner"}}
    stores = project(tmp_path, preset, stores=source).tables.stores
    assert stores.rows() == [("7", "Acme", 2), ("8", "Best", 3)]
