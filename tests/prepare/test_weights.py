"""`sample.weights`, against households that are written out several times."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from scanpanel.errors import ConfigError, DataError
from tests.prepare.seasons import logit, project_of, write_market

WEIGHTED = {"sample": {"weights": "factor"}}


def with_factor(value):
    return lambda table: table.with_columns(factor=value)


def test_a_weight_of_two_is_two_households(tmp_path):
    def copies(table):
        rows = table.with_columns(copy=pl.int_ranges(pl.col("household") % 3 + 1)).explode("copy")
        labels = pl.selectors.by_name("household", "trip", require_all=False)
        return rows.with_columns(labels + 10_000 * pl.col("copy")).drop("copy")

    model = logit("distance", "season", utility=["facings"])
    weighted = project_of(write_market(tmp_path / "weighted"), model, **WEIGHTED)
    written = write_market(tmp_path / "copied", trips=copies, purchases=copies, households=copies)
    copied = project_of(written, model)
    panel, shares = weighted.prepare()["c"], ["share_of_occasions", "share_of_purchases"]
    assert panel.summary["weights"] == {"column": "factor", "mean": 2.0}
    assert_frame_equal(
        panel.tables["shares"][shares], copied.prepare()["c"].tables["shares"][shares]
    )
    fit = weighted.fit()
    assert fit.values == pytest.approx(copied.fit().values, abs=1e-5)
    found, expected = (project.elasticities(fit)["elasticities"] for project in (weighted, copied))
    assert_frame_equal(found, expected)
    assert set(found["variable"]) == {"price", "facings"}


def test_the_scale_changes_nothing_and_zeros_are_counted(tmp_path):
    panels = []
    for scale in (1, 1234.567):
        write_market(tmp_path, households=with_factor(pl.col("household") * scale))
        panels.append(project_of(tmp_path, **WEIGHTED).prepare()["c"])
    assert panels[0].occasions.equals(panels[1].occasions)
    assert panels[0].occasions["weight"].mean() == pytest.approx(1)
    assert panels[0].summary["households_without_weight"] == 1


def test_prepared_choices_keep_their_own_weights_too(tmp_path):
    (tmp_path / "c.csv").write_text(
        "household,choice,weight,price.a,price.b\n1,a,2,1,2\n2,b,4,2,1\n"
    )
    (tmp_path / "h.csv").write_text("household,factor\n1,30\n2,10\n3,1000\n")
    data = {"choices": "c.csv", "households": "h.csv"}
    panel = project_of(tmp_path, data=data, categories={}, **WEIGHTED).prepare()["choices"]
    assert panel.occasions["weight"].to_list() == [3, 2]


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (pl.when(pl.col("household") != 4).then(1), r"household 4 has no 'factor'.*with_columns"),
        (pl.col("household") - 1, r"household 0 has the factor '-1.0', which is not a number of"),
        (pl.lit("big"), r"household 0 has the factor 'big'.*11 more households have no usable"),
        (0, "every household's 'factor' is 0"),
    ],
)
def test_an_unusable_weight_is_refused(tmp_path, factor, message):
    with pytest.raises(DataError, match=message):
        project_of(write_market(tmp_path, households=with_factor(factor)), **WEIGHTED).prepare()


def test_check_refuses_an_unknown_column_and_a_weighted_probit(tmp_path):
    with pytest.raises(ConfigError, match=r"no column 'facter'. Did you mean 'factor'"):
        project_of(write_market(tmp_path), sample={"weights": "facter"}).check()
    probit = {"type": "multivariate_probit", "categories": ["c"], "terms": ["price"]}
    with pytest.raises(DataError, match=r"takes no weights.*`sample.weights`"):
        project_of(tmp_path, probit, **WEIGHTED).check()
