"""What each command makes, and what becomes of the published results that it doesn't make."""

import json

import pytest
from typer.testing import CliRunner

from scanpanel import ConfigError
from scanpanel_cli.main import app
from tests.runner.runs import project, results, scale_prices

PANELS = {"ingest", "set_aside", "panels/bacon", "panels/eggs", "joint_purchases"}
FITS = PANELS | {"models/a", "models/b", "changes"}
REFIT = ("--set", "models.a.utility=[price]")


def answers(*analyses):
    return {f"models/{model}/{analysis}" for model in "ab" for analysis in analyses}


def scanpanel(name, study, *options, exit_code=0):
    done = CliRunner().invoke(app, [name, str(study), "--json", *options], catch_exceptions=False)
    assert done.exit_code == exit_code, done.stderr
    return json.loads(done.stdout or "{}")


def published(study):
    """The content of each derived result that is there."""
    out = study.parent / "out"
    tables = ["fit_measures.csv", "elasticities.csv", "scenario_paths.csv"]
    names = ["report.html", "comparison/fit.csv", "joint_purchases.csv"]
    names += (f"models/{model}/{table}" for model in "ab" for table in tables)
    return {name: (out / name).read_bytes() for name in names if (out / name).exists()}


def not_up_to_date(study, *overrides):
    return {s.stage: s.state for s in project(study, *overrides).status() if s.reasons}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ingest", {"ingest", "set_aside"}),
        ("impute", PANELS),
        ("fit", FITS),
        ("evaluate", FITS | answers("evaluate")),
        ("elasticities", FITS | answers("elasticities")),
        ("simulate", FITS | answers("simulate")),
        ("compare", FITS | answers("evaluate") | {"compare"}),
        ("report", FITS | answers("evaluate", "elasticities", "simulate") | {"compare", "report"}),
    ],
)
def test_a_command_covers_its_step_and_what_that_needs(finished, name, expected):
    assert {row["stage"] for row in scanpanel(name, finished, "--dry-run")["stages"]} == expected


def test_through_still_covers_every_earlier_step(study):
    stages = project(study).run(through="compare").stages
    assert stages.keys() > answers("evaluate", "elasticities", "simulate") | {"joint_purchases"}
    with pytest.raises(ConfigError, match="give one"):
        project(study).run(through="fit", target="fit")
    with pytest.raises(ConfigError, match="target: there is no step 'comprae'"):
        project(study).status(target="comprae")


def test_without_a_refit_nothing_is_withdrawn(study):
    before = published(study)
    assert scanpanel("simulate", study)["made"] == []
    made = scanpanel("compare", study, "--set", "evaluate.histories=3")["made"]
    assert {*made} == answers("evaluate") | {"compare"}
    assert published(study).keys() == before.keys()
    assert not_up_to_date(study, "evaluate.histories=3") == {"report": "stale"}


@pytest.mark.parametrize(
    ("name", "made", "withdrawn"),
    [
        ("compare", {"models/a/evaluate", "compare"}, {"models/a/scenario_paths.csv"}),
        ("simulate", {"models/a/simulate"}, {"models/a/fit_measures.csv"}),
    ],
)
def test_a_refit_withdraws_the_old_fits_answers(study, name, made, withdrawn):
    before = published(study)
    assert {*scanpanel(name, study, *REFIT)["made"]} == made | {"models/a", "changes"}
    after = published(study)
    assert before.keys() - after.keys() == withdrawn | {"models/a/elasticities.csv"}
    kept = ("models/b", "joint", "report") + (("comparison",) if name == "simulate" else ())
    for path, content in after.items():
        assert (content == before[path]) == path.startswith(kept), path
    assert not_up_to_date(study, REFIT[1])["report"] == "stale"
    changes = json.loads((study.parent / "out/changes.json").read_text())
    assert changes["models"]["a"]["parameters_removed"]


def test_answers_outlive_a_refit_that_comes_out_the_same(study):
    before = results(study)
    (study.parent / "out/models/a/estimates.csv").unlink()
    assert {*scanpanel("fit", study)["made"]} - {"changes"} == {"models/a"}
    assert results(study) == before
    assert not_up_to_date(study).keys() <= {"compare", "report"}


def test_new_data_meet_the_thresholds(study):
    before = published(study)
    scale_prices(study, 1.5)
    scanpanel("compare", study, "--set", "thresholds.max_price_ratio=1.2", exit_code=3)
    assert published(study) == before
    scanpanel("fit", study)
    assert published(study).keys() == {"report.html", "comparison/fit.csv", "joint_purchases.csv"}
