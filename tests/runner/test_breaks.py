"""Each drop, held against the data before it."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from scanpanel import DataError
from tests.grocer import FIRST_DAY, IS_LATE, PRODUCTS, grocer, sales

THRESHOLDS = {"min_trips_ratio": 0.7, "max_price_ratio": 3}
DROPS = {"purchases": "p_*.csv"}
EARLY, LATE = sales().filter(~IS_LATE), sales().filter(IS_LATE)
LAST_EARLY_WEEK = EARLY.filter(pl.col("date") > pl.col("date").max() - timedelta(7))
IS_JAM = pl.col("product") != "0901"


def marked(column):
    return (pl.lit("x") + pl.col(column)).alias(column)


BREAKS = {
    "households": (LATE.with_columns(marked("household")), "min_known_share", "have a household"),
    "stores": (LATE.with_columns(marked("store")), "min_known_share", "have a store that"),
    "products": (
        LATE.with_columns(pl.when(IS_JAM).then(marked("product")).otherwise("product")),
        "max_lost_share",
        "that the products table lacks",
    ),
    "no jam": (LATE.filter(~IS_JAM), "max_lost_share", "nobody buys jam"),
    "no spend": (LATE.with_columns(spend=None), "max_lost_share", "reveal no price"),
    "no units": (
        LATE.with_columns(pl.col("units") * IS_JAM),
        "max_lost_share",
        "are set aside for their units",
    ),
    "no cards": (
        LATE.with_columns(pl.when(pl.col("store") == "north").then("household")),
        "max_lost_share",
        "have no household",
    ),
    "a week again": (
        pl.concat([LAST_EARLY_WEEK.with_columns(marked("trip")), LATE]),
        "max_repeated_share",
        "30 trips repeat others under new labels",
    ),
    "cents": (LATE.with_columns(pl.col("spend") * 100), "max_price_ratio", "times the usual ones"),
    "a third": (LATE.filter(pl.col("household") < "h10"), "min_trips_ratio", "the usual trips"),
}
each_break = pytest.mark.parametrize(("drop", "key", "text"), BREAKS.values(), ids=BREAKS)


def ingest(project):
    return project.run(target="ingest").accounts.summary["warnings"]


@each_break
def test_a_break_between_the_files_of_a_first_run(tmp_path, drop, key, text):
    files = {"p_1.csv": EARLY, "p_2.csv": drop}
    with pytest.raises(DataError, match=f"thresholds.{key}: .*{text}.*p_2.csv"):
        ingest(grocer(tmp_path, files, DROPS, thresholds=THRESHOLDS))
    [warning] = [found for found in ingest(grocer(tmp_path, {}, DROPS)) if text in found]
    assert warning.endswith("p_2.csv.")
    # Once accepted, it is still told, but refuses no later drop.
    files = {"p_3.csv": LATE.head(0)}
    assert warning in ingest(grocer(tmp_path, files, DROPS, thresholds=THRESHOLDS))


@each_break
@pytest.mark.parametrize("is_one_file", [False, True], ids=["a new file", "a file that grows"])
def test_a_break_keeps_the_old_results(tmp_path, drop, key, text, is_one_file):
    grocer(tmp_path, {"p_1.csv": EARLY}, DROPS, thresholds=THRESHOLDS).run(target="ingest")
    before = (tmp_path / "out" / "manifest.json").read_bytes()
    name = "p_1.csv" if is_one_file else "p_2.csv"
    rows = pl.concat([EARLY, drop], how="vertical_relaxed") if is_one_file else drop
    project = grocer(tmp_path, {name: rows}, DROPS, thresholds=THRESHOLDS)
    for attempt in (project.check, project.run):
        with pytest.raises(DataError, match=f"thresholds.{key}: .*{text}.*{name}"):
            attempt()
    assert (tmp_path / "out" / "manifest.json").read_bytes() == before


@pytest.mark.parametrize(
    ("files", "text"),
    [
        ({"purchases.csv": sales().with_columns(spend=None)}, "reveal no price"),
        ({"purchases.csv": sales().with_columns(marked("household"))}, "have a household"),
        ({"products.csv": PRODUCTS.slice(2)}, "that the products table lacks"),
    ],
)
def test_a_restated_file_is_held_against_the_accepted_one(tmp_path, files, text):
    ingest(grocer(tmp_path, thresholds=THRESHOLDS))
    with pytest.raises(DataError, match=text):
        ingest(grocer(tmp_path, files, thresholds=THRESHOLDS))


def test_a_store_file_that_stops_before_the_drop(tmp_path):
    shelf = EARLY.select("store", "product", week=pl.col("date").dt.truncate("1w"), price="spend")
    files = {"p_1.csv": EARLY, "p_2.csv": LATE, "shelf.csv": shelf}
    [warning] = ingest(grocer(tmp_path, files, DROPS | {"store_weeks": "shelf.csv"}))
    assert "100% of the trips" in warning
    assert "`store_weeks` has no price" in warning


def rare_buyers():
    """Many households that come seldom, so that most in each week's file are new."""
    rng = np.random.default_rng(1)
    trips = sales().select(pl.col("trip").unique(maintain_order=True))
    trips = trips.with_columns(household=rng.integers(400, size=trips.height))
    return sales().drop("household").join(trips, on="trip")


@pytest.mark.parametrize(
    ("lines", "by"),
    [
        (sales(), pl.col("date").dt.week()),
        (sales(), pl.col("date").dt.ordinal_day() // 3),
        (sales(), pl.col("date").dt.strftime("%B")),
        (sales(), pl.col("store")),
        (sales(), IS_JAM),
        (sales(), pl.format("{}_{}", pl.col("date").dt.month(), "store")),
        (rare_buyers(), pl.col("date").dt.week()),
    ],
    ids=["weeks", "days", "months by name", "stores", "categories", "both", "a young panel"],
)
def test_sound_files_have_no_break_however_they_are_divided(tmp_path, lines, by):
    parts = lines.with_columns(part=by).partition_by("part", as_dict=True, include_key=False)
    files = {f"p_{name}.csv": part for (name,), part in parts.items()}
    assert ingest(grocer(tmp_path, files, DROPS, thresholds=THRESHOLDS)) == []


def test_overlapping_drops_are_taken_one_by_one(tmp_path):
    for number in range(4):
        start = FIRST_DAY + timedelta(weeks=4 * number)
        rows = sales().filter(pl.col("date").is_between(start, start + timedelta(weeks=6)))
        project = grocer(tmp_path, {f"p_{number}.csv": rows}, DROPS, thresholds=THRESHOLDS)
        assert ingest(project) == []


def test_other_brands_are_a_warning_and_may_be_refused(tmp_path):
    def project(files, top=2, **thresholds):
        categories = {"jam": {"brands": {"top": top}}}
        return grocer(tmp_path, files, DROPS, categories=categories, thresholds=thresholds)

    def warnings():
        return json.loads((tmp_path / "out" / "changes.json").read_text())["warnings"]

    product = pl.col("product")
    early = EARLY.filter((product != "0101") | (pl.col("household") < "h05"))
    late = LATE.with_columns(product.replace("0301", "0101"))
    project({"p_1.csv": early}).run(target="fit")
    guarded = project({"p_2.csv": late}, same_brands=True)
    for attempt in (guarded.check, guarded.run):
        with pytest.raises(DataError, match=r"same_brands: .* gained Alder and lost Cedar"):
            attempt()
    project({}, **THRESHOLDS).run(target="fit")
    [warning] = warnings()
    assert "`other` holds other brands" in warning
    assert "that is now Alder, not Birch" in warning
    assert warning.endswith("p_2.csv.")
    project({}, top=3, same_brands=True).run(target="fit")
    assert warnings() == []


def test_a_late_receipt_does_not_hide_a_break(tmp_path):
    late = pl.concat([EARLY.head(1), LATE]).with_columns(pl.col("spend") * 100)
    files = {"p_1.csv": EARLY.slice(1), "p_2.csv": late}
    with pytest.raises(DataError, match="max_price_ratio"):
        ingest(grocer(tmp_path, files, DROPS, thresholds=THRESHOLDS))


def test_a_break_in_a_file_that_grew_is_remembered(tmp_path):
    rows = pl.concat([EARLY, LATE.with_columns(spend=pl.lit(None, pl.Float64))])
    ingest(grocer(tmp_path, {"purchases.csv": EARLY}))
    [warning] = ingest(grocer(tmp_path, {"purchases.csv": rows}))
    project = grocer(tmp_path, {}, thresholds=THRESHOLDS)
    assert project.run(target="ingest", force=True).accounts.summary["warnings"] == [warning]


def test_what_may_be_innocent_is_never_refused(tmp_path):
    week = pl.col("date").dt.week()
    lines = sales().filter((week != 5) | (pl.col("household") < "h07"))
    lines = pl.concat([lines, lines.with_columns(marked("household"), marked("trip"))])
    lines = lines.with_columns(feature=(IS_JAM & ~IS_LATE).cast(pl.Int8), part=week.clip(4, 11))
    parts = lines.partition_by("part", as_dict=True, include_key=False)
    files = {f"p_{number}.csv": part for (number,), part in parts.items()}
    lull, flag = ingest(grocer(tmp_path, files, DROPS, thresholds=THRESHOLDS))
    assert "have 0.23 times the usual trips" in lull
    assert "the feature of jam in purchases is never on" in flag


def test_a_region_that_joins_late_is_no_break(tmp_path):
    south = LATE.with_columns(marked("household"), marked("trip"), marked("store"))
    files = {"p_north_1.csv": EARLY, "p_north_2.csv": LATE, "p_south_2.csv": south}
    assert ingest(grocer(tmp_path, files, DROPS, thresholds=THRESHOLDS)) == []


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (marked("store"), "only 0% of the stores"),
        (marked("product"), "only 0% of the products"),
        (pl.col("price") * 100, "the prices of jam in store_weeks"),
    ],
)
def test_a_break_between_store_files(tmp_path, change, text):
    early, late = (
        rows.select("store", "product", week=pl.col("date").dt.truncate("1w"), price="spend")
        for rows in (EARLY, LATE)
    )
    files = {"purchases.csv": sales(), "s_1.csv": early, "s_2.csv": late}
    data = {"store_weeks": "s_*.csv"}
    assert ingest(grocer(tmp_path / "sound", files, data, thresholds=THRESHOLDS)) == []
    files["s_2.csv"] = late.with_columns(change)
    with pytest.raises(DataError, match=f"{text}.*s_2.csv"):
        ingest(grocer(tmp_path, files, data, thresholds=THRESHOLDS))


def test_a_break_between_files_of_choices(tmp_path):
    rng = np.random.default_rng(2)
    prices = {f"price.{brand}": rng.choice([2.0, 2.5, 3.0], 400) for brand in "AB"}
    rows = pl.DataFrame(
        {"household": np.arange(400) % 20, "choice": rng.choice([*"AB"], 400)} | prices
    )
    first, second = rows.head(360), rows.tail(40)

    def after(drop):
        data = {"choices": "c_*.csv", "purchases": None, "products": None}
        files = {"c_1.csv": first, "c_2.csv": drop}
        return grocer(tmp_path, files, data, categories={}, thresholds=THRESHOLDS).check()

    assert after(second).accounts.summary["warnings"] == []
    with pytest.raises(DataError, match=r"max_price_ratio: a file's prices are \d+"):
        after(second.with_columns(pl.col(*prices) * 100))
    with pytest.raises(DataError, match="max_repeated_share: 360 rows repeat"):
        after(first)
