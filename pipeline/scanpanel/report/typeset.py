"""Tables as Markdown and LaTeX, in which users' names stay text."""

import re

import polars as pl

from scanpanel.report.terminal import cell_text

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"} | {"*": "{*}", "\n": " "}
_LATEX |= {"ρ": r"$\rho$", "χ": r"$\chi$", "²": "$^2$"}


def side_by_side(estimates: pl.DataFrame) -> pl.DataFrame:
    """Return a column for each model, of estimates with their standard errors in brackets.

    They are the clustered errors, where a model has any.
    """
    errors = pl.coalesce("^clustered_std_error$", "std_error")
    cells = [
        cell_text(value) + (f" ({cell_text(error)})" if error is not None else "")
        for value, error in estimates.select("estimate", errors).iter_rows()
    ]
    table = estimates.select(
        pl.col("parameter").alias(" parameter"), "model", cell=pl.Series(cells)
    )
    return table.pivot("model", index=" parameter", values="cell")


def _rows(table: pl.DataFrame) -> list[list[str]]:
    """Return the headings and then each row, as text."""
    return [
        [name.strip() for name in table.columns],
        *([*map(cell_text, row)] for row in table.iter_rows()),
    ]


def markdown(table: pl.DataFrame) -> str:
    rows = [
        [re.sub(r"([\\`*_\[\]<>|&~$!])", r"\\\1", c).replace("\n", " ") for c in row]
        for row in _rows(table)
    ]
    rows.insert(1, ["--:" if dtype.is_numeric() else ":--" for dtype in table.dtypes])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def latex(table: pl.DataFrame) -> str:
    header, *rows = (
        " & ".join("".join(_LATEX.get(sign, sign) for sign in c) for c in row) + r" \\"
        for row in _rows(table)
    )
    columns = "".join("r" if dtype.is_numeric() else "l" for dtype in table.dtypes)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])
