"""The figures that a report of logits does not show."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from scanpanel.estimate.result import DRAWS
from scanpanel.modelling.figures import PairMatrix
from scanpanel.report import plots
from tests.analyse.fits import fitted


def test_each_correlation_stands_at_its_pair_of_categories():
    values = {"corr.error[a,b]": 0.1, "corr.error[a,c]": -0.2, "corr.error[b,c]": 0.3}
    names = {(a, b): f"corr.error[{a},{b}]" for a, b in combinations("abc", 2)}
    plots.pair_matrices(figure := Figure(), [PairMatrix("Errors", names)], list("abc"), values)
    [axes] = figure.axes
    columns, rows = (
        [t.get_text() for t in axis.get_ticklabels()] for axis in (axes.xaxis, axes.yaxis)
    )
    shown = {
        f"corr.error[{columns[int(x)]},{rows[int(y)]}]": float(text.get_text())
        for text in axes.texts
        for x, y in [text.get_position()]
    }
    assert shown == values


def test_traces_show_every_chain_of_the_slowest_parameters():
    fit = fitted("basket", "basket_probit").fit
    estimates = pl.DataFrame(
        {"parameter": ["quick", "slow"], "ess": [900, 9], "r_hat": [1, 1.2]}, strict=False
    )
    chain, draw = np.divmod(np.arange(30), 10)
    draws = pl.DataFrame({"chain": chain, "draw": draw, "quick": draw, "slow": chain})
    plots.traces(figure := Figure(), replace(fit, estimates=estimates, tables={DRAWS: draws}))
    slow, quick = figure.axes
    assert slow.get_title("left").startswith("slow") and quick.get_title("left").startswith("quick")
    assert [set(line.get_ydata()) for line in slow.lines] == [{0}, {1}, {2}]


def test_elasticities_that_may_be_zero_are_in_brackets():
    totals = pl.DataFrame(
        {"changed": list("aabb"), "of": list("baba"), "elasticity": [0.1, -2, -1, 0.5]}
    ).with_columns(lower=pl.col("elasticity") - 0.3, upper=pl.col("elasticity") + 0.3)
    plots.elasticity_map(figure := Figure(), totals, None, plots.Colours())
    assert [text.get_text() for text in figure.axes[0].texts] == [
        "-2.00",
        "(0.10)",
        "0.50",
        "-1.00",
    ]


def test_own_elasticities_stand_by_their_names_with_or_without_intervals():
    rows = pl.DataFrame({"of": ["a", "b"], "elasticity": [-1.0, 0.5], "upper": [-0.8, None]})
    plots.own_elasticities(figure := Figure(), rows)
    [axes] = figure.axes
    assert axes.lines[0].get_xydata().tolist() == [[-1, 0], [0.5, 1]]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a", "b"]


def test_a_name_keeps_its_colour_unless_it_would_clash_in_a_figure():
    colours = plots.Colours()
    first = colours.of("abcdefgh")
    assert colours.of("hb") == {"h": first["h"], "b": first["b"]}
    crowded = colours.of("aijbk")  # The ninth name's usual colour is the first's.
    assert len(set(crowded.values())) == 5
    assert crowded["a"] == first["a"]
