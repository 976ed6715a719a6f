"""A file as people save it gives the clean file's panel, or a message that names the cause."""

from datetime import date

import polars as pl
import pyreadstat
import pytest
import xlsxwriter

from scanpanel import DataError
from scanpanel.config.load import study_from
from scanpanel.config.source import Source
from scanpanel.ingest.parsing.reader import Schema, parse_file
from scanpanel.ingest.table_files import TableFiles
from tests.ingest.test_raw import DATA, assert_as_worked
from tests.studies import rewrite, set_cell, tables_of, worked_with

col = pl.col


def dates(pattern):
    return lambda t: t.with_columns(col("date").str.to_date().dt.strftime(pattern)).write_csv()


def cells(*changes, **options):
    return lambda table: table.with_columns(*changes).write_csv(**options)


FORMS = {
    "decimal commas": cells(col("spend", "coupon").str.replace(r"\.", ",") + " €", separator=";"),
    "dollars": cells("$" + col("spend"), quote_style="always"),
    "words": cells(col("feature", "display").replace({"0": "No", "1": "YES"})),
    "spaces": lambda t: t.rename(str.upper).write_csv().replace(",", " , "),
    "capitals": cells(col("store", "household").str.to_uppercase()),
    "floats": cells(col("product").cast(pl.Float64)),
    "old line ends": lambda t: t.write_csv(line_terminator="\r"),
    "titles": lambda t: "Purchases; 2024\nsep=,\n\n" + t.write_csv() + "\nSource: the panel\n",
    "headers": lambda t: t.head(50).write_csv() + ",,,,,,,,,\n\n\ufeff" + t.slice(50).write_csv(),
    "totals": lambda t: t.write_csv() + 'Grand Total,,,,,900,"2,345.10"\n',
    **{form: dates(form) for form in ("%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%y", "%B %d, %Y")},
    "times": dates("%m/%d/%Y 12:00:00 AM"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_text_file_in_another_form(worked, form):
    table = pl.read_csv(worked / "purchases.csv", infer_schema=False)
    (worked / "purchases.csv").write_bytes(FORMS[form](table).encode())
    assert_as_worked(worked)


def test_a_workbook_with_titles_totals_and_other_sheets(worked):
    with xlsxwriter.Workbook(worked / "all.xlsx") as book:
        for name in ("products", "purchases"):
            table = pl.read_csv(worked / f"{name}.csv", try_parse_dates=True)
            table.write_excel(book, name, position="B3")
            book.get_worksheet_by_name(name).write("A1", "Panel of 2024")
        book.get_worksheet_by_name("purchases").write_row(table.height + 3, 1, ["Total", None, 9])
    panel = assert_as_worked(worked, purchases="all.xlsx", products="all.xlsx")
    assert panel.summary["data"]["purchases_rows_not_data"] == 2
    with pytest.raises(DataError, match=r"no sheet 'Product'. Did you mean 'products'"):
        worked_with(
            folder=worked, data=DATA | {"products": {"path": "all.xlsx", "sheet": "Product"}}
        )


@pytest.mark.parametrize("version", [10, 15])
def test_a_stata_file_with_value_labels(worked, version):
    table = pl.read_csv(worked / "purchases.csv", try_parse_dates=True)
    stores = dict(enumerate(table["store"].unique()))
    table = table.with_columns(col("store").replace_strict({v: k for k, v in stores.items()}))
    labels = {"store": stores, "feature": {0: "not featured", 1: "featured"}}
    pyreadstat.write_dta(table, worked / "p.dta", version=version, variable_value_labels=labels)
    assert_as_worked(worked, purchases="p.dta")


def parsed(tmp_path, content, kind, others="any", **keys):
    path = tmp_path / "t.xlsx"
    if isinstance(content, pl.DataFrame):
        content.write_excel(path) if kind == "any" else content.write_parquet(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    files = TableFiles("trips", Source(path="t", **keys), (path,), (None,))
    return parse_file(path, files, Schema({"a": kind}, others=others))


@pytest.mark.parametrize(
    ("text", "kind", "keys", "values"),
    [
        ('a\n"1,234.5"\n"$2,000"\n(3.5)\nNA\n.', "number", {}, [1234.5, 2000, -3.5, None, None]),
        ("a;b\n1.234;1,5\n12 345;2", "number", {}, [1234, 12345]),
        ("a;b\n1.234;1.5", "number", {}, [1.234]),
        ("a;b\n1.234;1", "number", {"decimal": ","}, [1234]),
        ("a;b\n1.000 G;1,5", "size", {}, ["1000.0 G"]),
        ("a\n1.0\n20.0", "label", {}, ["1", "20"]),
        ("a\n1.0\n1.5", "label", {}, ["1.0", "1.5"]),
        ("a,b\n1,0\nNA,0", "label", {}, ["1", None]),
        ("a,b\nEU,0\nNA,0", "label", {}, ["EU", "NA"]),
        ("a,b\nTotal,1\nKix,2\nTotal,3", "label", {}, ["Total", "Kix", "Total"]),
        ('a,b\n12" pie,1\n"x,\ny", "2"\n9" pie,3', "label", {}, ['12" pie', "x,\ny", '9" pie']),
        ('a,b\n"x,1\ny,2', "label", {"quotes": False}, ['"x', "y"]),
        ("a\nCafé".encode("cp1252"), "label", {}, ["Café"]),
        ("a\nСок".encode("cp1251"), "label", {"encoding": "cp1251"}, ["Сок"]),
        (" 1x\n22y", "number", {"widths": {"a": 2, "b": 1}}, [1, 22]),
        (pl.DataFrame({"a": [2.49]}, {"a": pl.Float32}), "number", {}, [2.49]),
        (pl.DataFrame({"a": [1e-12, 1 / 8e5]}), "any", {}, [1e-12, 1 / 8e5]),
    ],
)
def test_cells(tmp_path, text, kind, keys, values):
    assert parsed(tmp_path, text, kind, **keys).rows.collect()["a"].to_list() == values


@pytest.mark.parametrize(
    ("cell", "kind", "form"),
    [("45292", "time", "excel"), ("01/01/24", "time", "%d/%m/%y"), ("2024-W01", "week", None)],
)
def test_dates(tmp_path, cell, kind, form):
    table = parsed(tmp_path, f"a\n{cell}", kind, date_format=form).rows.collect()
    assert table["a"][0].date() == date(2024, 1, 1)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ('a\n"1,234"\n5', "number", r"row 2, column a: '1,234' could have .* `decimal"),
        ("a;b\n45.000;1", "number", r"'45.000' could have a decimal mark or a thousands"),
        ("a;b\n1.5;1\n2.5;1\n1,5;1", "number", r"row 4.* where '.' is the decimal mark"),
        ('a\n"12,34.5"', "number", r"is not a number"),
        ("a\n$1\n€2", "number", r"row 3.* another currency"),
        ("a\n01/02/2024", "time", r"day or the month first.*date_format"),
        ("a\n45292", "time", r"date_format: excel"),
        ("a\n2024-01-01 25:00", "time", r"is not a date"),
        ("a\n1.23E+11", "label", r"a spreadsheet has rounded"),
        (pl.DataFrame({"a": [3e7]}, {"a": pl.Float32}), "label", r"too long for its type"),
        ('a,b\nx,1\n"y,2\nz,3', "label", r"row 3: a quotation mark .* `quotes: false`"),
        ("Title\na,b\n1,2\n1,2,3", "label", r"row 4: it has 3 cells, but the header has 2"),
        ("A,A \n1,2", "label", r"two columns are called 'A'"),
        ("a\nСок".encode("cp1251"), "label", r"row 2: the text is not UTF-8.*`encoding`"),
        (b"PK\x03\x04 cut short", "label", r"can't be read as text, Parquet, Excel or Stata"),
        (b"<stata_dta><head", "label", r"can't be read as text, Parquet, Excel or Stata"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(tmp_path, text, kind, message):
    with pytest.raises(DataError, match=message):
        parsed(tmp_path, text, kind)


def test_what_is_judged_is_reported(tmp_path):
    assert "Windows-1252" in parsed(tmp_path, "a\nCafé".encode("cp1252"), "label").warnings[0]
    assert "1.0 is read as 1" in parsed(tmp_path, "a\n1.0", "label").warnings[0]
    assert "'NA', which is read as a label" in parsed(tmp_path, "a\nNA\nEU", "label").warnings[0]
    with xlsxwriter.Workbook(tmp_path / "e.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column("A1", ["a", 1])
        sheet.write_formula("A3", "=1/0", value="#DIV/0!")
    assert (
        "A3 hold errors" in parsed(tmp_path, (tmp_path / "e.xlsx").read_bytes(), "any").warnings[0]
    )


def test_every_problem_is_reported_at_once_with_examples(worked):
    rewrite(worked / "purchases.csv", lambda t: t.with_columns(units=pl.lit("x"), date=pl.lit("y")))
    set_cell(worked / "trips.csv", "spend", 0, "lots")
    (worked / "shelves.csv").write_text("store,week,product,price\nwest,2024-01-01,0101,dear\n")
    with pytest.raises(DataError) as caught:
        worked_with(folder=worked, data=DATA | {"store_weeks": "shelves.csv"})
    assert len(caught.value.problems) == 4
    assert "812 more rows are like it, such as row 3 ('x'), row 4" in str(caught.value)


def test_the_rows_set_aside_are_listed(worked):
    path = worked / "purchases.csv"
    set_cell(path, "units", 0, "-1")
    set_cell(path, "product", 1, "nothing")
    path.write_text("Spring panel\n" + path.read_text())
    rows = tables_of(study_from({"data": DATA, "categories": {"bacon": {}}}, path)).set_aside
    assert set(rows["file"]) == {str(path)}
    assert rows.filter(col("row") < 5)["reason", "row"].rows() == [
        ("title_row", 1),
        ("lines_without_units", 3),
        ("lines_of_unknown_products", 4),
    ]
    assert "product=nothing" in rows.filter(row=4)["cells"][0]
