"""ERIM's numbered files, and its weeks."""

from datetime import date, timedelta

import pytest

from tests.ingest.test_presets import project

UPC = "0001300000124"


def delivery(folder, weeks, upcs=6, sales=10):
    def write(number, rows):
        (folder / f"soup_f{number}.dat").write_text("".join(f"{row}\r\n" for row in rows))

    amounts = f"{100:5}{250:7}{16000:7}  0  0    0  0    0{1000:11}   1{'N' * 10}   "
    write(1, (f" 1 1{week}11{5:8}{UPC}   71{amounts}" for week in weeks))
    for half, some in (("a", weeks[:1]), ("b", weeks[1:])):
        write(f"2{half}", (f" 1   71{5:8}{week}{900:7}" for week in some))
    write(3, ["other things"])
    listed = [(UPC, "HEINZ KT", 1), ("0002700000555", "HUNTS KT", 2)]
    write(upcs, (f"{upc}{name:30}0132 OZ 0032000{n:03}{1:011}0001" for upc, name, n in listed))
    write(
        sales, (f" 1{w}   7{UPC}{4:5}{1000:9}{0:7}{0:7}{0:5}{0:11}   1NNYNNNNNN  " for w in weeks)
    )


@pytest.mark.parametrize(("upcs", "sales"), [(5, 7), (6, 10), (7, 10)])
def test_the_numbered_files_are_told_apart_by_their_lines(tmp_path, upcs, sales):
    delivery(tmp_path, [198601, 198602], upcs, sales)
    tables = project(tmp_path, "erim").tables
    assert tables.trips["spend"].to_list() == [9, 9]
    described = tables.products["category", "brand", "size"].rows()
    assert described == [("soup", "HEINZ", 32), ("soup", "HUNTS", None)]
    assert tables.store_weeks["price", "feature", "display"].rows() == [(2.5, 0, 1)] * 2
    assert "first word" in str(tables.summary["warnings"])


@pytest.mark.parametrize("long_year", [1988, 1987])
def test_the_weeks_run_on_across_every_new_year(tmp_path, long_year):
    """ERIM's year of 53 weeks is 1988. Files in which it is 1987 have ISO weeks."""
    weeks = [100 * y + n for y in range(1985, 1990) for n in range(1, 53 + (y == long_year))]
    delivery(tmp_path, weeks)
    tables = project(tmp_path, "erim").tables
    mondays = [date(1984, 12, 31) + timedelta(weeks=n) for n in range(len(weeks))]
    assert sorted(tables.trips["date"]) == sorted(tables.store_weeks["week"]) == mondays
