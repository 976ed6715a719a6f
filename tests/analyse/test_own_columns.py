"""The user's columns and labels, from a file to the answers, whatever names we use ourselves."""

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

from scanpanel import DataError
from scanpanel.prepare.export import flat_table, write_dta
from scanpanel.prepare.panel import occasion_labels
from tests.ingest.choice_files import (
    KEYS,
    OCCASIONS,
    PRICE,
    X,
    assert_is_the_maximum,
    long,
    project,
    wide,
)
from tests.studies import WORKED, worked_panels

NAMES = [
    *("loyalty", "Loyalty", "initial_loyalty", "time", "week", "date", "quantity", "sample"),
    *("visit", "counted", "continues", "store", "inventory", "opening", "price_source", "month"),
    *("category_weight", "row_quantity", "bought_last", "occasion_label", "occasions"),
]


@pytest.mark.parametrize("name", [*NAMES, "brand", "weight", "choice", "chosen", "household"])
def test_a_brands_column_is_the_term_of_its_name(tmp_path, name):
    term = name.lower()
    study = project(tmp_path, wide(price=PRICE, **{name: X}), ["price", term])
    assert_is_the_maximum(study.fit(), {"utility.price": PRICE, f"utility.{term}": X})
    assert flat_table(study.prepare()["choices"], "wide")[f"{name}.B"].to_list() == [*X[:, 1]]


@pytest.mark.parametrize("name", [*NAMES, "choice"])
def test_an_occasions_column_is_the_term_of_its_name(tmp_path, name):
    values = X[:, :1].repeat(3, axis=1)
    study = project(tmp_path, long(price=PRICE, **{name: values}), [f"price:{name}"])
    assert_is_the_maximum(study.fit(), {f"utility.price:{name}": PRICE * values})
    exported = flat_table(study.prepare()["choices"], "long")
    assert exported["file:choice" if name == "choice" else name].to_list() == [*values.ravel()]


@pytest.mark.parametrize(
    ("name", "term"),
    [("time", "time"), ("opening", "opening"), ("week", "week"), ("sample", "household_sample")],
)
def test_a_households_column_is_never_replaced(tmp_path, name, term):
    pl.DataFrame({"household": range(10, 20), name: X[:10, 0]}).write_csv(tmp_path / "h.csv")
    data = {"data": {"choices": "c.csv", "households": "h.csv"}}
    fit = project(tmp_path, wide(), [f"price:{term}"], study=data).fit()
    assert_is_the_maximum(fit, {f"utility.price:{term}": PRICE * X[:10, :1].repeat(9, axis=0)})


def test_a_weight_that_differs_between_brands_is_an_attribute(tmp_path):
    fit = project(tmp_path, long(price=PRICE, weight=X), ["price", "weight"]).fit()
    assert_is_the_maximum(fit, {"utility.price": PRICE, "utility.weight": X})


def test_the_answers_use_the_files_own_column(tmp_path):
    study = project(tmp_path, long(price=PRICE, loyalty=X), ["price", "loyalty"])
    fit = study.fit()
    shares = softmax(fit.values["utility.price"] * PRICE + fit.values["utility.loyalty"] * X, 1)
    predicted = study.predict(fit)
    assert predicted["probability"].to_numpy() == pytest.approx(shares.ravel())
    assert predicted["occasion_label"].to_list() == [*KEYS["occasion"].repeat(3).astype(str)]
    assert set(study.elasticities(fit)["elasticities"]["variable"]) == {"price", "loyalty"}


@pytest.mark.parametrize(
    ("table", "layout"),
    [(long().drop("chosen"), "long"), (wide("{stem}{brand}").with_columns(choice=None), "wide")],
)
def test_a_prediction_needs_no_outcome(tmp_path, table, layout):
    fit = project(tmp_path, long()).fit()
    shares = softmax(fit.values["utility.price"] * PRICE + fit.values["utility.x"] * X, axis=1)
    predicted = project(tmp_path, table, layout=layout).predict(fit)
    assert predicted["probability"].to_numpy() == pytest.approx(shares.ravel())


def test_a_new_file_may_give_all_brands_one_value_but_not_the_reverse(tmp_path):
    alike = long(price=PRICE, x=X[:, :1].repeat(3, axis=1))
    fit = project(tmp_path, long()).fit()
    found = project(tmp_path, alike).predict(fit)["probability"].to_numpy()
    assert found == pytest.approx(softmax(fit.values["utility.price"] * PRICE, axis=1).ravel())
    fit = project(tmp_path, alike, ["price:x"]).fit()
    with pytest.raises(DataError, match="'x' differs between brands"):
        project(tmp_path, long()).predict(fit)


def test_a_term_of_history_needs_the_outcomes(tmp_path):
    model = {"fixed": {"loyalty.carryover": 0.5}}
    fit = project(tmp_path, long(), ["price", "loyalty"], model).fit()
    with pytest.raises(DataError, match="follows each household's earlier choices"):
        project(tmp_path, long().drop("chosen"), layout="long").predict(fit)


def test_a_filter_leaves_the_rows_their_labels(tmp_path):
    table = wide().drop("occasion").with_columns(wave=np.arange(OCCASIONS) % 9)
    panel = project(tmp_path, table, where={"wave": [3, 5]}).prepare()["choices"]
    assert occasion_labels(panel).to_list() == ["4", "6"] * 10


@pytest.mark.parametrize("study", ["trips", "weekly"])
def test_an_export_of_raw_data_names_each_occasions_trip(study):
    exported = flat_table(next(iter(worked_panels(study).values())), "wide")
    trips = pl.read_csv(WORKED / "trips.csv", infer_schema=False)
    found = exported.select("trip").join(trips, on="trip", maintain_order="left")
    keys = ["household", "date", "store"]
    assert found[keys].equals(exported[keys].cast(pl.String))


def test_a_stata_file_is_of_the_release_that_every_stata_opens(tmp_path):
    write_dta(wide(), tmp_path / "c.dta")
    assert b"<release>118</release>" in (tmp_path / "c.dta").read_bytes()[:60]
