"""The built-in terms month, quarter, weekday, trend and season."""

import numpy as np
import polars as pl
import pytest

from scanpanel.errors import ConfigError, DataError
from scanpanel.estimate.fit import Problem
from tests.prepare.seasons import logit, project_of, write_market
from tests.studies import spec_of, worked_document, worked_panels, worked_spec

TERMS = ("month", "quarter", "trend", "season")


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    return write_market(tmp_path_factory.mktemp("market"))


@pytest.mark.parametrize("period", ["trip", "week"])
def test_the_terms_against_a_plain_loop(market, period):
    panels = project_of(market, prepare={"period": period, "initial_weeks": 5}).prepare()
    problem = Problem(spec_of(**logit(*TERMS, utility=["price:season"])), panels)
    names = [name.removeprefix("no_purchase.") for name in problem.model.no_purchase_terms.names]
    assert names[:5] == ["month[Mar]", "month[Apr]", "month[May]", "quarter[Q2]", "trend"]
    assert "utility.price:season[cos2]" in problem.model.coefficient_names
    design = problem.model.no_purchase_terms.matrix(problem.data.columns["c"])
    for row in np.flatnonzero(problem.data.explained):
        start = np.datetime64(problem.data.keys["date" if period == "trip" else "week"][int(row)])
        day = (start + (0 if period == "trip" else 3)).item()
        angle = 2 * np.pi * (day.timetuple().tm_yday - 1) / 366
        expected = [day.month == 3, day.month == 4, day.month == 5, day.month > 3]
        expected.append((start - np.datetime64("2024-01-01")).astype(int) / 365.25)
        expected += [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)]
        np.testing.assert_allclose(design[row], expected, atol=1e-12)


def test_every_list_of_terms_takes_them():
    for study in ("trips", "weekly", "basket"):
        for name, entry in worked_document(study)["models"].items():
            keys = entry.keys() & {"no_purchase", "consideration", "incidence", "terms"}
            changes = {key: [*entry[key], "season", "trend"] for key in keys}
            if "utility" in entry:
                changes["utility"] = [*entry["utility"], "intercept:trend", "price:season"]
            panels = worked_panels(study)
            problem = Problem(worked_spec(study, name, **changes, fixed={}), panels)
            assert any("season[sin1]" in name for name in problem.model.coefficient_names)


def test_what_the_dates_cannot_give_is_refused(market, tmp_path):
    with pytest.raises(ConfigError, match="'weekday' has no meaning where an occasion is a week"):
        project_of(market, logit("weekday"), prepare={"period": "week"}).check()
    with pytest.raises(DataError, match=r"no coefficient for May.*Use the smooth `season`"):
        project_of(market, logit("month"), holdout={"last_weeks": 4}).check()

    def weekly(table):
        return table.with_columns(week=pl.col("date").dt.truncate("1w")).drop("date")

    write_market(tmp_path, trips=weekly, purchases=weekly)
    with pytest.raises(ConfigError, match="'weekday' needs each trip's date"):
        project_of(tmp_path, logit("weekday")).check()


def test_prepared_choices_need_dates(tmp_path):
    table = pl.DataFrame({"household": 1, "choice": ["a", "b"], "price.a": 1, "price.b": 2})
    sections = {"data": {"choices": "choices.csv"}, "categories": {}}
    model = logit("weekday", "trend")
    table.write_csv(tmp_path / "choices.csv")
    with pytest.raises(ConfigError, match="'weekday' needs each occasion's date"):
        project_of(tmp_path, model, **sections).check()
    dated = table.with_columns(date=pl.Series(["2024-01-07", "2024-01-09"]))
    dated.write_csv(tmp_path / "choices.csv")
    problem = Problem(spec_of(**model), project_of(tmp_path, **sections).prepare())
    assert "no_purchase.weekday[Sun]" in problem.model.coefficient_names
    assert problem.data.columns["choices"]["trend"].tolist() == [0, 2 / 365.25]
