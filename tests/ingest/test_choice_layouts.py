"""Choice data as other packages write them."""

import numpy as np
import polars as pl
import pytest

from scanpanel import ConfigError, DataError
from scanpanel.ingest.choices.wide_headers import guess_labels, split_headers
from scanpanel.ingest.tables import ColumnUse
from tests.ingest.choice_files import (
    AVAILABLE,
    CHOICE,
    OCCASIONS,
    PRICE,
    X,
    assert_is_the_maximum,
    long,
    project,
    warnings_of,
    wide,
)

col = pl.col
DESIGN = {"utility.price": PRICE, "utility.x": X}
MODES = ("TRAIN", "SM", "CAR")


@pytest.mark.parametrize(
    ("table", "source"),
    [
        *((wide(form), {}) for form in ("{stem}_{brand}", "{stem}{brand}", "{brand}_{stem}")),
        (wide("{brand}.{stem}", ("car", "carpool", "bus")), {}),
        (wide("{stem}{brand}", ("1", "2", "11")), {}),
        (wide("{stem}{brand}", "123", ["choice1", "choice2", "choice3"]), {}),
        (wide("{brand}_{stem}", MODES, [1, 2, 3]), {"brands": dict(enumerate(MODES, 1))}),
        (wide("{stem}{brand}", "123"), {"brands": dict(enumerate(MODES, 1))}),
        (
            wide("{stem}{brand}", ("pier", "boat", "beach"), p=PRICE, x=X),
            {"columns": {"price": "p"}},
        ),
        (wide("{stem}({brand})"), {"columns": {"price": "price({brand})", "x": "X({brand})"}}),
        (wide().drop("household", "occasion"), {}),
        (long().drop("brand"), {}),
        (long().drop("household", "occasion", "brand"), {"brands": list(MODES)}),
        (long().drop("household").with_columns(occasion=pl.int_range(pl.len()) // 3), {}),
        (long().drop("occasion").with_columns(household=pl.int_range(pl.len()) // 3), {}),
        (long().with_columns(col("chosen").replace_strict({0: "no", 1: "yes"})), {}),
        (long().with_columns(col("chosen") == 1), {}),
    ],
)
def test_every_layout_gives_the_same_maximum(tmp_path, table, source):
    study = project(tmp_path, table, **source)
    assert_is_the_maximum(study.fit(), DESIGN)
    assert warnings_of(study) == ""


@pytest.mark.parametrize(
    ("headers", "labels", "stems", "brands"),
    [
        ("price1 price2 price3 hsg2", "1 2", ["price"], "1 2 3"),
        ("price.car price.bus has_bus_pass car_owner", "car bus", ["price"], "bus car"),
        ("CAR_TT SM_TT SM_SEATS has_car", "CAR SM", ["TT", "SEATS"], "CAR SM"),
        ("price.A price.B A_size B_size A_age", "A B", ["price", "size"], "A B"),
        ("income income1 income2 price.1 price.2", "1 2", ["price"], "1 2"),
        ("ich.gc ich.gcc icca", "gc gcc", ["ich"], "gc gcc"),
        ("A_price B_price unit_price", "A B", ["price"], "A B"),
    ],
)
def test_a_chance_match_is_no_brands_column(headers, labels, stems, brands):
    found = split_headers(headers.split(), labels.split())
    assert (list(found.stems), found.brands) == (stems, brands.split())


@pytest.mark.parametrize(
    "headers", ["price.1 price.2 price_oz_1", "1_price 2_price", "id tt1 tt2 co1 co2 hsg2"]
)
def test_labels_are_guessed_without_choices(headers):
    assert guess_labels(headers.split()) == ["1", "2"]


def test_a_header_that_only_looks_like_a_brands_is_still_a_term(tmp_path):
    table = wide(labels="123").with_columns(kids1=X[:, 0], kids2=X[:, 1], kids3=X[:, 2])
    fit = project(tmp_path, table, ["price", "intercept:kids2"]).fit()
    design = {f"utility.intercept:kids2[{j + 1}]": np.outer(X[:, 1], np.eye(3)[j]) for j in (1, 2)}
    assert_is_the_maximum(fit, {"utility.price": PRICE} | design)


@pytest.mark.parametrize(
    ("table", "stem"),
    [
        (wide("{stem}_{brand}", price=PRICE, x=X, av=AVAILABLE), "av"),
        (wide("{brand}_{stem}", MODES, price=PRICE, x=X, AV=AVAILABLE), "AV"),
        (wide().with_columns(A_avail=AVAILABLE[:, 0], B_avail=AVAILABLE[:, 1]), "avail"),
        (long(price=PRICE, x=X, av=AVAILABLE), "av"),
        (long(price=PRICE, x=X, in_stock=AVAILABLE), "in_stock"),
    ],
)
def test_availability_is_warned_of_until_it_is_mapped(tmp_path, table, stem):
    assert warnings_of(project(tmp_path, table)).count(f"`available: {stem}`") == 1
    study = project(tmp_path, table, columns={"available": stem})
    assert_is_the_maximum(study.fit(), DESIGN, AVAILABLE)
    assert warnings_of(study) == ""


@pytest.mark.parametrize(
    ("table", "source", "text"),
    [
        (wide("{brand}_{stem}", MODES, [1, 2, 3]), {}, "`data.choices.brands"),
        (wide(cost=PRICE).with_columns(pl.lit(1).alias("cost.D")), {}, "nobody chose D"),
        (wide().drop("occasion").rename({"household": "id"}), {}, "`household: id`"),
        (wide(available=AVAILABLE).with_columns(av_optout=1), {}, "'av_optout' is not read as av"),
        (long().rename({"brand": "alt"}), {}, "`brand: alt`"),
        (long().rename({"chosen": "choice"}).drop("occasion"), {}, "`data.choices.layout: long`"),
        (wide(), {"where": {"choice": ["A", "B", "D"]}}, "names 'D', which no row has"),
    ],
)
def test_what_may_be_misread_is_warned_of(tmp_path, table, source, text):
    assert text in warnings_of(project(tmp_path, table, **source))


@pytest.mark.parametrize(
    ("table", "source", "message"),
    [
        (wide(), {"columns": {"available": "av"}}, "no column 'av', nor one that joins it"),
        (wide(), {"where": {"prize.A": 1}}, "no column 'prize.A'.*'price.A'"),
        (wide(), {"where": {"choice": "D"}}, "leaves none of its 90 rows"),
        (wide(), {"brands": ["A", "B"]}, r"row \d+: the choice 'C' is not among"),
        (long().drop("brand")[1:], {"brands": list(MODES)}, "row 2: .* is 2"),
        (long().drop("occasion"), {}, "no column 'occasion'"),
        (long().rename({"household": "person"}), {}, "no column 'household'"),
        (wide().rename({"household": "person"}), {}, "no column 'household'"),
        (long().drop("chosen"), {"layout": "long"}, "can only be predicted"),
        (wide().with_columns(col("choice").shift()), {}, "row 2: the cell in column choice is emp"),
        (wide().with_columns(col("x.C").shift()), {}, "'x' is missing on 1 occasion of 1 house"),
        (long().with_columns(col("x").shift()), {}, "missing .* household 10, occasion 2"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, table, source, message):
    with pytest.raises(DataError, match=message):
        project(tmp_path, table, **source).fit()


@pytest.mark.parametrize("term", ["intercept", "loyalty"])
def test_numbered_alternatives_have_no_term_of_a_brand(tmp_path, term):
    with pytest.raises(ConfigError, match=f"'{term}' needs brands"):
        project(tmp_path, long().drop("brand"), ["price", term]).fit()


@pytest.mark.parametrize(
    "table", [wide().drop("x.A"), long().with_columns(x=pl.when(col("brand") != "A").then("x"))]
)
def test_an_attribute_is_0_for_the_brands_without_it(tmp_path, table):
    study = project(tmp_path, table)
    assert_is_the_maximum(study.fit(), DESIGN | {"utility.x": X * [0, 1, 1]})
    assert warnings_of(study).count("taken to be 0: 'x' for A.") == 1


IS_FREE = np.arange(OCCASIONS) % 3 > 0
WITH_NONE = np.where(IS_FREE & (np.arange(OCCASIONS) % 4 == 0), 3, CHOICE)
WIDE_WITH_NONE = wide().with_columns(choice=np.array([*"ABC", "none"])[WITH_NONE], av_none=IS_FREE)


def long_with_none():
    brands = long().with_columns(chosen=np.eye(4, dtype=int)[WITH_NONE, :3].ravel(), available=True)
    none = brands[::3].with_columns(
        brand=pl.lit("None"), chosen=1 * (WITH_NONE == 3), available=IS_FREE
    )
    return pl.concat([brands, none])


@pytest.mark.parametrize(
    ("table", "source"),
    [
        (WIDE_WITH_NONE, {"columns": {"available": "av"}}),
        (long_with_none(), {}),
        (long_with_none().filter("available").drop("available"), {}),
    ],
)
def test_not_buying_may_be_unavailable(tmp_path, table, source):
    fit = project(tmp_path, table, model={"no_purchase": ["intercept"]}, **source).fit()
    design = {name: np.pad(values, [(0, 0), (0, 1)]) for name, values in DESIGN.items()}
    design["no_purchase.intercept"] = np.tile([0, 0, 0, 1], (OCCASIONS, 1))
    available = np.column_stack([np.ones((OCCASIONS, 3), bool), IS_FREE])
    assert_is_the_maximum(fit, design, available, WITH_NONE)


def test_a_nested_logit_sells_a_brand_where_not_buying_is_unavailable(tmp_path):
    fixed = {"utility.price": -1, "utility.x": 1, "no_purchase.intercept": -1, "nest.rho": 0.5}
    model = {"type": "nmnl", "no_purchase": ["intercept"], "fixed": fixed}
    study = project(tmp_path, long_with_none(), model=model)
    total = np.exp(X - PRICE).sum(axis=1, keepdims=True)
    buys = np.where(IS_FREE[:, None], total**0.5 / (total**0.5 + np.exp(-1)), 1)
    expected = np.hstack([buys * np.exp(X - PRICE) / total, 1 - buys])
    fit = study.fit()
    assert fit.log_likelihood == pytest.approx(np.log(expected[range(OCCASIONS), WITH_NONE]).sum())
    assert study.predict(fit)["probability"].to_numpy() == pytest.approx(expected[:, :3].ravel())


def test_an_unavailable_none_cannot_be_chosen(tmp_path):
    table = WIDE_WITH_NONE.with_columns(av_none=False)
    with pytest.raises(DataError, match="row 6: household 10 chose none, which is marked unavail"):
        project(tmp_path, table, columns={"available": "av"}).fit()


@pytest.mark.parametrize(
    ("table", "where", "kept", "rows"),
    [
        (wide(), {"occasion": {"exclude": [2, 3]}}, np.arange(OCCASIONS) % 9 > 1, 1),
        (wide().with_columns(ok=X[:, 0] > 0), {"OK": True}, X[:, 0] > 0, 1),
        (
            wide().with_columns(col("choice").shift().shift(-1)),
            {"choice": {"exclude": ""}},
            np.arange(OCCASIONS) < 89,
            1,
        ),
        (long(), {"household": [10, 11, 12]}, np.arange(OCCASIONS) < 27, 3),
    ],
)
def test_where_leaves_out_rows_and_lists_them(tmp_path, table, where, kept, rows):
    study = project(tmp_path, table, where=where)
    design = {name: values[kept] for name, values in DESIGN.items()}
    assert_is_the_maximum(study.fit(), design, choice=CHOICE[kept])
    listed = study.tables.set_aside["row"].to_list()
    assert listed == (np.flatnonzero(np.repeat(~kept, rows)) + 2).tolist()
    assert study.tables.summary["choices_left_out"] == len(listed)


def test_an_occasion_goes_with_its_chosen_row(tmp_path):
    fit = project(tmp_path, long(), where={"brand": {"exclude": "C"}}).fit()
    design = {name: values[CHOICE < 2, :2] for name, values in DESIGN.items()}
    assert_is_the_maximum(fit, design, choice=CHOICE[CHOICE < 2])


@pytest.mark.parametrize("table", [wide(), long()])
@pytest.mark.parametrize(
    "labels",
    [
        [f"2020.{month}" for month in (1, 2, 3, 4, 8, 9, 10, 11, 12)],
        ["0.1", "0.25", "0.3", "1", "1.5", "2", "9", "10", "10.5"],
    ],
)
def test_occasions_keep_their_labels_and_their_order(tmp_path, table, labels):
    table = table.with_columns(col("occasion").replace_strict(range(2, 11), labels)).reverse()
    occasions = project(tmp_path, table).prepare()["choices"].occasions
    assert occasions["occasion_label"].to_list() == labels * 10


def test_an_ignored_column_gets_no_warning(tmp_path):
    data = {"data": {"choices": "c.csv", "ignore_columns": ["av.A", "av.B", "av.C"]}}
    assert warnings_of(project(tmp_path, wide(price=PRICE, av=AVAILABLE), study=data)) == ""


def test_a_text_attribute_has_one_spelling(tmp_path):
    makes = np.array([["Elm", "Oak", "Elm"], ["oak", "Elm", "Oak"]])[np.arange(OCCASIONS) % 2]
    table = long(price=PRICE, make=makes).rename({"brand": "alt", "make": "brand"})
    fit = project(tmp_path, table, ["price", "brand"], columns={"brand": "alt"}).fit()
    assert_is_the_maximum(fit, {"utility.price": PRICE, "utility.brand[Oak]": makes != "Elm"})


def test_every_header_is_accounted_for(tmp_path):
    table = wide("{stem}_{brand}", cost=PRICE, av=AVAILABLE).rename({"choice": "y"})
    table = table.with_columns(wave=1, quantity=2, price=3, choice=4)
    columns = {"choice": "y", "price": "cost", "available": "av"}
    uses = project(tmp_path, table, columns=columns, where={"wave": 1}).tables.columns["choices"]
    assert list(uses) == table.columns
    assert [uses[h] for h in ("y", "cost_A", "av_B", "wave", "quantity", "price", "choice")] == [
        ColumnUse("choice"),
        ColumnUse("price of A", if_named="price"),
        ColumnUse("availability of B"),
        ColumnUse("wave, and a filter on rows"),
        ColumnUse("quantity", if_named="quantity"),
        ColumnUse("occasion_price", if_named="occasion_price"),
        ColumnUse("choice", if_named="choice"),
    ]
