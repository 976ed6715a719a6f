from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from scanpanel import DataError, Project
from scanpanel.config.load import study_from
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
        ("iri", "Year1/soup_groc_1114_1121", "NONE", "X", r"'X' is not one of NONE, A, A\+"),
        ("dunnhumby", "transaction_data.csv", ",0931,2,", ",0931,1,", r"weeks have seven days"),
    ],
)
def test_a_file_that_breaks_its_layout_is_refused(tmp_path, preset, file, old, new, message):
    study = written(tmp_path, preset)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new, 1))
    with pytest.raises(DataError, match=message):
        study.prepare()
