from datetime import date, datetime, time

import polars as pl
import pyreadstat
import pytest

from scanpanel import DataError
from scanpanel.config.source import Source
from scanpanel.ingest.parsing.reader import parse_file
from scanpanel.ingest.presets.canonical import SCHEMAS
from scanpanel.ingest.table_files import TableFiles

DAY = (date(2021, 3, 1) - date(1960, 1, 1)).days
MILLISECONDS = DAY * 86_400_000


def read(folder, **columns):
    """Each column is a Stata format and a value."""
    table = pl.DataFrame({"household": ["h"]} | {n: [float(v)] for n, (_, v) in columns.items()})
    path = folder / "trips.dta"
    pyreadstat.write_dta(table, path, variable_format={n: f for n, (f, _) in columns.items()})
    files = TableFiles("trips", Source(path=[str(path)]), (path,), (None,))
    return parse_file(path, files, SCHEMAS["trips"]).rows.collect().row(0, named=True)


@pytest.mark.parametrize(
    ("form", "value", "expected"),
    [
        *((form, DAY, datetime(2021, 3, 1)) for form in ("%td", "%tdnn/dd/CCYY", "%-td", "%d")),
        *((form, DAY + 0.9, datetime(2021, 3, 1)) for form in ("%dD_m_Y", "%-dCY-N-D")),
        ("%td", 20210301, datetime(2021, 3, 1)),
        ("%tc", MILLISECONDS + 60_000, datetime(2021, 3, 1, 0, 1)),
        ("%-tcCCYY-NN-DD_HH:MM", MILLISECONDS, datetime(2021, 3, 1)),
        ("%tcHH:MM", MILLISECONDS, datetime(2021, 3, 1)),
        ("%tC", MILLISECONDS + 27_000, datetime(2021, 3, 1)),
        ("%tCDDmonCCYY", MILLISECONDS + 26_000, datetime(2021, 2, 28, 23, 59, 59)),
    ],
)
def test_every_format_of_days_and_times_is_a_date(tmp_path, form, value, expected):
    assert read(tmp_path, date=(form, value))["date"] == expected


def test_a_time_of_day_keeps_its_meaning(tmp_path):
    row = read(tmp_path, date=("%td", DAY), time=("%tcHH:MM", 34_200_000))
    assert (row["date"] + row["time"]).time() == time(9, 30)


@pytest.mark.parametrize("column", ["date", "week"])
@pytest.mark.parametrize(
    ("form", "value"),
    [("%tw", 3180), ("%tm", 734), ("%tq", 244), ("%th", 122), ("%ty", 2021), ("%9.0g", DAY)],
)
def test_a_count_that_names_no_day_is_refused(tmp_path, column, form, value):
    with pytest.raises(DataError, match=f"column {column}: its format {form} .* format %td"):
        read(tmp_path, **{column: (form, value)})


def test_such_a_count_does_no_harm_beside_a_date(tmp_path):
    row = read(tmp_path, date=("%td", DAY), week=("%tw", 3180), month=("%tm", 734))
    assert row["date"] == datetime(2021, 3, 1)
