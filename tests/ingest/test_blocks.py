"""Data read and prepared in many small blocks give what they give in one."""

import pickle

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from scanpanel import DataError
from scanpanel.ingest import row_blocks, tables
from scanpanel.prepare.describe import joint_purchases
from scanpanel.prepare.panel import Panel
from tests.ingest.test_forms import FORMS, parsed
from tests.ingest.test_presets import written
from tests.ingest.test_raw import DATA, assert_as_worked
from tests.studies import assert_same_panel, rewrite, worked_panels, worked_with


@pytest.fixture
def shrink(monkeypatch):
    worked_panels("trips")

    def set_sizes(rows=400, size=9_000):
        monkeypatch.setattr(row_blocks, "BLOCK_ROWS", rows)
        monkeypatch.setattr(row_blocks, "BLOCK_BYTES", size)

    return set_sizes


def assert_same_panels(found, expected):
    for name, panel in expected.items():
        assert_same_panel(found[name], panel)
        actual, other = ({**p.summary, "data": {**p.summary["data"]}} for p in (found[name], panel))
        for summary in (actual, other, actual["data"], other["data"]):
            summary["warnings"] = sorted(summary["warnings"])
        assert actual == other
        for key, table in panel.tables.items():
            assert_frame_equal(found[name].tables[key], table)


@pytest.mark.parametrize("study", ["trips", "weekly", "basket"])
def test_the_worked_panels(shrink, tmp_path, study):
    whole = worked_panels(study)
    shrink(rows=2_000)
    found = worked_with(study)
    if len(found) > 1:
        assert_frame_equal(joint_purchases(found), joint_purchases(whole))
    for name, panel in found.items():
        panel.save(tmp_path / name)
        for copy in (panel, Panel.load(tmp_path / name)):
            assert_same_panel(pickle.loads(pickle.dumps(copy)), whole[name])
    assert_same_panels(found, whole)


@pytest.mark.parametrize("preset", ["nielsen", "iri", "erim", "dunnhumby"])
def test_vendor_layouts(shrink, tmp_path, preset):
    whole = written(tmp_path, preset).tables
    shrink()
    found = written(tmp_path, preset).tables
    for name in ("purchases", "trips", "set_aside"):
        assert_frame_equal(getattr(found, name), getattr(whole, name), check_row_order=False)
    assert found.summary | {"warnings": []} == whole.summary | {"warnings": []}


@pytest.mark.parametrize("form", ["decimal commas", "dollars", "floats", "old line ends", "titles"])
def test_text_in_other_forms(shrink, worked, form):
    table = pl.read_csv(worked / "purchases.csv", infer_schema=False)
    (worked / "purchases.csv").write_bytes(FORMS[form](table).encode("utf-16"))
    shrink()
    assert_as_worked(worked)


def test_rows_set_aside_are_all_counted(shrink, worked, monkeypatch):
    rewrite(worked / "products.csv", lambda table: table.filter(category="bacon"))
    keys = {"folder": worked, "data": DATA, "categories": {"bacon": {}}}
    whole = worked_with(**keys)["bacon"].summary["data"]
    shrink()
    monkeypatch.setattr(tables, "MOST_ROWS_LISTED", 10)
    found = worked_with(**keys)["bacon"].summary["data"]
    assert found["lines_of_unknown_products"] == whole["lines_of_unknown_products"] > 10
    assert any(
        f"{text} Only the first 10 are listed." in found["warnings"] for text in whole["warnings"]
    )


@pytest.mark.parametrize(
    ("usual", "telling", "kind"),
    [
        ("01/02/2024", "13/02/2024", "time"),
        ("1.234", "1,5", "number"),
        ("1.0", "1.5", "label"),
        ("1.0", "2.0", "label"),
        ("NA", "EU", "label"),
        ("NA", "7", "label"),
        ('"x\n;\ny"', '12" pie', "label"),
        ("Cafe", "Café", "label"),
    ],
)
@pytest.mark.parametrize("row", [0, 45, 90])
def test_one_row_tells_how_the_whole_file_is_written(shrink, tmp_path, usual, telling, kind, row):
    cells = [usual] * row + [telling] + [usual] * (90 - row)
    content = ("a;b\r\n" + "".join(f"{cell};1\r\n" for cell in cells) + "Total;9\r\n").encode(
        "cp1252"
    )
    whole = parsed(tmp_path, content, kind, others=None)
    shrink(rows=10, size=70)
    found = parsed(tmp_path, content, kind, others=None)
    assert len(found.rows.parts) > 3
    assert_frame_equal(found.rows.collect(), whole.rows.collect())
    assert_frame_equal(found.skipped, whole.skipped)
    assert [text[:57] for text in found.warnings] == [text[:57] for text in whole.warnings]


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ("x,1", r"row 32, column a: 'x' is not a number.* 1 more row is like it, such as row 63"),
        ("€1,1", r"row 32, column a: '€1' is in another currency"),
        ("1,1,1", r"row 32: it has 3 cells"),
        ('"1,1', r"row 32: a quotation mark"),
    ],
)
def test_a_fault_keeps_its_row(shrink, tmp_path, odd, message):
    shrink(rows=10, size=40)
    with pytest.raises(DataError, match=message):
        parsed(tmp_path, "a,b\n" + ("$1,1\n" * 30 + f"{odd}\n") * 2, "number", others=None)
