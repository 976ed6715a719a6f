"""Ordinary mistakes with a file of store prices."""

import polars as pl
import pytest

from scanpanel import ConfigError, Project
from scanpanel.config.load import study_from
from tests.ingest import layouts
from tests.studies import assert_same_panel, rewrite

LAST_DAY = pl.col("week").str.to_date() + pl.duration(days=6)


def prepared(folder, change=lambda table: table, **columns):
    layouts.canonical(folder)
    rewrite(folder / "store_weeks.csv", change)
    data = {"folder": ".", "store_weeks": {"path": "store_weeks.csv", "columns": columns}}
    project = Project(study_from({"data": data, "categories": {"soup": {}}}, folder / "study.yaml"))
    return project.prepare()["soup"]


def test_prices_that_agree_give_no_warning_whichever_day_names_the_week(tmp_path, caplog):
    plain = prepared(tmp_path / "a")
    ending = prepared(
        tmp_path / "b", lambda t: t.with_columns(end=LAST_DAY).drop("week"), week_ending="end"
    )
    assert_same_panel(plain, ending)
    misnamed = prepared(tmp_path / "c", lambda t: t.with_columns(week=LAST_DAY), week_ending="week")
    assert_same_panel(plain, misnamed)
    assert plain.summary["store_price_error"] == pytest.approx(0, abs=1e-12)
    assert "store" not in caplog.text


@pytest.mark.parametrize(
    ("change", "columns", "warning"),
    [
        (lambda t: t.with_columns(week=LAST_DAY), {}, "store prices of the next week"),
        (lambda t: t.with_columns(pl.col("price").cast(float) * 100), {}, "100 times the prices"),
        (lambda t: t.with_columns(pl.col("price").shuffle(1)), {}, "miss the prices paid"),
        (lambda t: t.rename({"price": "Shelf Price"}), {}, "add `price: Shelf Price`"),
        (lambda t: t.rename({"week": "Wk End"}), {"week": "Wk End"}, "Map it as `week_ending`"),
    ],
)
def test_each_mistake_is_named(tmp_path, caplog, change, columns, warning):
    prepared(tmp_path, change, **columns)
    assert warning in caplog.text


def test_a_mapping_that_is_the_wrong_way_round_is_named(tmp_path):
    with pytest.raises(ConfigError, match="Write `product: UPC`"):
        prepared(tmp_path, UPC="product")
