"""Every file and column is accounted for, and every warning is said once."""

import json

import polars as pl
import pytest
from typer.testing import CliRunner

from scanpanel_cli.main import app
from tests.grocer import IS_LATE, LOGIT, PRODUCTS, grocer, sales

FOLDER = {"folder": ".", "purchases": None, "products": None}
PEOPLE = sales().select(pl.col("household").unique().sort()).with_row_index("income")
TRIPS = sales().select("household", "trip", "date", "store").unique(maintain_order=True)


def warnings_of(project):
    return project.check().accounts.summary["warnings"]


def test_check_lists_each_file_and_column_with_its_use(tmp_path):
    files = {
        "purchases.csv": sales().rename({"spend": "paid"}).with_columns(till=3),
        "households.csv": PEOPLE.with_columns(pets=1),
        "archive/codes.csv": PRODUCTS,
    }
    data = FOLDER | {"purchases": {"path": "purchases.csv", "columns": {"spend": "paid"}}}
    grocer(tmp_path, files, data, models={"m": LOGIT | {"no_purchase": ["income"]}}).run(
        target="fit"
    )
    done = CliRunner().invoke(app, ["check", str(tmp_path / "study.yaml"), "--json"])
    found = json.loads(done.stdout)
    assert {row["file"]: row["use"] for row in found["files"]} == {
        "purchases.csv": "purchases",
        "products.csv": "products",
        "households.csv": "households",
        "archive/codes.csv": "unused",
        "study.yaml": "unused",
    }
    uses = {(row["table"], row["column"]): row["use"] for row in found["columns"]}
    assert len(uses) == 8 + 4 + 3
    assert (uses["purchases", "paid"], uses["purchases", "till"]) == ("spend", "unused")
    assert (uses["households", "income"], uses["households", "pets"]) == ("income", "unused")
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("name", "data", "table"),
    [
        ("purchases_2025.csv", FOLDER, "purchases"),
        ("2025/purchases.csv.zip", FOLDER, "purchases"),
        ("Trips (1).csv", FOLDER, "trips"),
        ("trips.csv", {}, "trips"),
        ("P_2.CSV", {"purchases": "p_*.csv"}, "purchases"),
        ("p_feb.txt", {"purchases": "p_*.csv"}, "purchases"),
        ("2025/p_1.csv", {"purchases": "p_*.csv"}, "purchases"),
        ("2025/P_1.txt", {"purchases": "**/p_*.csv"}, "purchases"),
    ],
)
def test_an_unread_file_that_may_matter_is_warned_of(tmp_path, name, data, table):
    first = "p_1.csv" if "*" in str(data) else "purchases.csv"
    [warning] = warnings_of(grocer(tmp_path, {first: sales(), name: sales()}, data))
    assert f"{name} looks like {table}, but is not read. List it under `data.{table}`" in warning
    assert warnings_of(grocer(tmp_path, {}, data | {"ignore_files": [name]})) == []


def test_a_table_in_another_format_and_the_results_are_no_further_data(tmp_path):
    sales().write_parquet(tmp_path / "purchases.parquet")
    files = {"purchases.csv": sales(), "out/purchases_1.csv": sales()}
    assert warnings_of(grocer(tmp_path, files, {"folder": "."})) == []


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("feature_desc", "feature"),
        ("OnDisplay", "display"),
        ("promo", "feature"),
        ("banner", "chain"),
    ],
)
def test_an_unread_column_that_may_matter_is_warned_of_once(tmp_path, header, name):
    lines = sales().with_columns(pl.lit(0).alias(header), store_visits=1)
    files = {"p_1.csv": lines.filter(~IS_LATE), "p_2.csv": lines.filter(IS_LATE)}
    [warning] = warnings_of(grocer(tmp_path, files, {"purchases": "p_*.csv"}))
    assert f"add `{name}: {header}` to `data.purchases.columns`" in warning
    data = {"purchases": "p_*.csv", "ignore_columns": [header.lower()]}
    assert warnings_of(grocer(tmp_path, {}, data)) == []


def test_an_unused_weight_is_warned_of(tmp_path):
    files = {"purchases.csv": sales(), "households.csv": PEOPLE.with_columns(Projection_Factor=9)}
    [warning] = warnings_of(grocer(tmp_path, files, FOLDER))
    assert "add `weights: Projection_Factor` to `sample`" in warning
    assert warnings_of(grocer(tmp_path, {}, FOLDER, sample={"weights": "Projection_Factor"})) == []


def test_a_column_whose_name_is_taken_keeps_its_values(tmp_path):
    trips = TRIPS.with_columns(inventory=pl.int_range(pl.len()) % 5)
    products = PRODUCTS.rename({"brand": "maker"}).with_columns(brand=pl.lit("National"))
    project = grocer(
        tmp_path,
        {"purchases.csv": sales(), "trips.csv": trips, "products.csv": products},
        {"trips": "trips.csv", "products": {"path": "products.csv", "columns": {"brand": "maker"}}},
        categories={"jam": {"where": {"category": "jam", "product_brand": "National"}}},
        models={"m": LOGIT | {"no_purchase": ["inventory", "trip_inventory"]}},
    )
    occasions = project.prepare()["jam"].occasions
    expected = trips.sort("household", "date")["inventory"]
    assert occasions["trip_inventory"].to_list() == expected.to_list()
    [warning] = warnings_of(project)
    assert "name the term `trip_inventory`" in warning


def test_a_warning_that_models_share_is_said_once(tmp_path, caplog):
    model = LOGIT | {"no_purchase": []}
    only_jam = {
        "purchases.csv": sales().filter(pl.col("product") != "0901").vstack(sales().head(9))
    }
    models = {"a": model, "b": model, "c": LOGIT}
    grocer(tmp_path, only_jam, models=models).run(target="fit")
    [said] = [text for text in caplog.messages if "trips without a purchase" in text]
    assert said.startswith("a, b: nearly every trip")


def test_a_clean_run_is_silent_and_notes_its_returns(tmp_path):
    returned = sales().head(1).with_columns(-pl.col("units", "spend"))
    grocer(tmp_path, {"purchases.csv": pl.concat([sales(), returned])}, FOLDER)
    study = str(tmp_path / "study.yaml")
    for _ in range(2):
        done = CliRunner().invoke(app, ["fit", study, "--quiet"])
        assert (done.exit_code, done.output) == (0, "")
    noted = CliRunner().invoke(app, ["check", study]).stdout
    assert "note: 1 purchase line has zero or negative units, and is set aside." in noted


@pytest.mark.parametrize(
    ("extra", "text"),
    [
        ({"stock_A": [1, 1, 0, 1], "stock_B": [1, 0, 1, 1]}, "add `available: stock`"),
        ({"oos_A": [0, 0, 1, 0], "oos_B": [0, 1, 0, 0]}, "with a 'oos' of 1"),
        ({"sample_weight": [1, 2, 1, 2]}, "add `weight: sample_weight`"),
        ({"date": ["16/01/2024", "15/01/2024", "14/01/2024", "13/01/2024"]}, "an earlier date"),
    ],
)
def test_a_column_of_choices_that_may_matter_is_warned_of(tmp_path, extra, text):
    rows = {"choice": [*"AABB"], "price_A": [1, 2, 3, 1], "price_B": [2, 1, 1, 3]}
    table = pl.DataFrame({"household": range(30)}).join(pl.DataFrame(rows | extra), how="cross")
    data = {"choices": "c.csv", "purchases": None, "products": None}
    [warning] = warnings_of(grocer(tmp_path, {"c.csv": table}, data, categories={}))
    assert text in warning


def test_a_quiet_run_repeats_a_warning_only_with_new_results(tmp_path):
    def warned(*options):
        done = CliRunner().invoke(app, ["fit", str(tmp_path / "study.yaml"), *options])
        return [word for word in ("promo", "trips.csv") if word in done.stderr]

    grocer(tmp_path, {"purchases.csv": sales().with_columns(promo=0)})
    assert [warned("--quiet") for _ in range(3)] == [["promo"], [], []]
    assert warned() == warned("--quiet", "--force") == ["promo"]
    TRIPS.write_csv(tmp_path / "trips.csv")
    assert [warned("--quiet") for _ in range(2)] == [["trips.csv"], []]
