import pytest

from scanpanel import DataError
from tests.studies import assert_same_panel, panels_of

WIDE = """\
household,choice,price.0,price_b,available.b,shelf_life,weight
9,0,1.0,2.0,1,5,2
3,none,1.5,,0,6,1
9,b,1.1,2.1,1,7,2
"""
LONG = """\
household,occasion,brand,chosen,price,shelf_life,weight
9,10,0,0,1.1,7,2
9,10,b,1,2.1,7,2
3,2,0,0,1.5,6,1
3,2,none,1,,6,1
9,2,0,1,1.0,5,2
9,2,b,0,2.0,5,2
"""


def read(tmp_path, layout, text):
    (tmp_path / "c.csv").write_text(text)
    return panels_of({"data": {"choices": {"path": "c.csv", "layout": layout}}}, tmp_path)[
        "choices"
    ]


@pytest.mark.parametrize(("layout", "text"), [("wide", WIDE), ("long", LONG)])
def test_both_layouts_give_the_same_panel(tmp_path, layout, text):
    panel = read(tmp_path, layout, text)
    assert panel.occasions["household", "occasion", "choice", "weight", "shelf_life"].rows() == [
        ("3", 1, None, 1, 6),
        ("9", 1, "0", 2, 5),
        ("9", 2, "b", 2, 7),
    ]
    assert panel.brands["price"].to_list() == [1.5, None, 1.0, 2.0, 1.1, 2.1]
    assert panel.brands["available"].to_list() == [True, False, True, True, True, True]


@pytest.mark.parametrize(
    ("layout", "text", "message"),
    [
        ("wide", WIDE.replace("3,none", "3,b"), "row 3: household 3 chose b, which is marked unav"),
        ("wide", WIDE.replace("3,none", "3,c"), "row 3: the choice 'c' has no column"),
        ("wide", WIDE.replace("1.1,", "free,"), "row 4: 'free' in price.0 is not a number"),
        ("long", LONG.replace("9,10,0,0", "9,10,0,1"), "household 9, occasion 10 has two chosen"),
        ("long", LONG.replace("9,10,b,1", "9,10,b,0"), "occasion 10 has no chosen row"),
        ("long", LONG + "9,2,b,0,2.0,5,2\n", "row 8: .* a second row for b"),
    ],
)
def test_an_impossible_occasion_is_named(tmp_path, layout, text, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, layout, text)


def test_wide_headers_match_the_choices_in_any_case(tmp_path):
    shouted = read(tmp_path, "wide", WIDE.replace("price_b,available.b", "Price_B,AVAILABLE.B"))
    assert_same_panel(shouted, read(tmp_path, "wide", WIDE))
