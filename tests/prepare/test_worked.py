import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.studies import EXPECTED, WORKED, worked_panels


@pytest.mark.parametrize("table", ["occasions", "brands"])
@pytest.mark.parametrize("study", ["weekly", "trips", "basket"])
def test_panel_matches_the_plain_loops(study, table):
    path = WORKED / "expected" / f"{study}-bacon-{table}.csv"
    expected = pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)
    found = getattr(worked_panels(study)["bacon"], table).select(expected.columns)
    assert_frame_equal(found, expected, check_dtypes=False, abs_tol=1e-6, rel_tol=0)


def test_fill_errors():
    expected = EXPECTED["bacon"]
    keane, with_week = (worked_panels(study)["bacon"].summary for study in ("weekly", "trips"))
    assert keane["fill_error"] == pytest.approx(expected["fill_error_keane"], abs=1e-6)
    assert with_week["fill_error_keane"] == keane["fill_error"]
    assert with_week["fill_error"] == pytest.approx(
        expected["fill_error_with_market_week"], abs=1e-6
    )
