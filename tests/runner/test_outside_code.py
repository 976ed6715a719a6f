"""A model from outside the package, in the cache and in the commands."""

import time
import traceback

import polars as pl
import pytest
from typer.testing import CliRunner

from scanpanel import ConfigError, Fit, Project
from scanpanel.config.models.plugins import register_model
from scanpanel.models.logit import Logit
from scanpanel_cli.main import app
from tests.runner.outside import SCALED, write_package
from tests.runner.runs import project, results

USE_IT = f"models.a={SCALED}"
CHANGED = "changed: the code of type scaled"
# With every parameter held, a fit only evaluates.
HELD = f"models.a={SCALED | {'utility': ['price'], 'fixed': {'utility.price': -2}}}"


def scanpanel(name, study, *options, model=USE_IT):
    return CliRunner().invoke(app, [name, str(study), "--set", model, *map(str, options)])


def reasons(study, stage, model=USE_IT):
    return next(s.reasons for s in project(study, model).status() if s.stage == stage)


def test_an_edited_equation_is_fitted_again(study, outside):
    plain = Fit.load(study.parent / "out/models/a").values

    def assert_fitted_with(scale):
        run = project(study, USE_IT).run(target="fit")
        assert run.made == ["models/a", "changes"]
        expected = {name: value / scale for name, value in plain.items()}
        assert run.fits["a"].values == pytest.approx(expected, abs=1e-3)

    assert_fitted_with(2)
    outside.forget()
    assert reasons(study, "models/a") == ()

    write_package(outside.folder, scale="4.00")
    assert reasons(study, "models/a") == ()  # This process still runs the old equation.
    outside.forget()
    assert (reasons(study, "models/a"), reasons(study, "models/b")) == ((CHANGED,), ())
    refused = scanpanel("predict", study, "--model", "a")
    assert (refused.exit_code, "its code changed since" in refused.stderr) == (2, True)
    assert_fitted_with(4)

    outside.set_version("2")
    assert reasons(study, "models/a") == (CHANGED,)


def test_a_fit_of_code_that_was_edited_after_its_import_is_not_the_new_codes(study, outside):
    outside.imported()
    time.sleep(0.05)  # A file's clock is coarse.
    write_package(outside.folder, scale="4.00")
    project(study, HELD).run(["a"], target="fit")
    outside.forget()
    assert reasons(study, "models/a", HELD) == (CHANGED,)


def test_answers_go_with_the_old_code_even_if_the_estimates_are_the_same(study, outside):
    register_model("scaled", model_class := outside.imported().Scaled)
    project(study, HELD).run(["a"], target="elasticities")
    assert reasons(study, "models/a/elasticities", HELD) == ()
    register_model("scaled", model_class)
    assert CHANGED in reasons(study, "models/a/elasticities", HELD)
    assert project(study, HELD).run(["a"], target="fit").made == ["models/a"]
    assert not (study.parent / "out/models/a/elasticities.csv").exists()


def test_a_project_in_memory_follows_a_new_registration(study, outside):
    register_model("scaled", Logit)
    opened = project(study, HELD)
    opened.check()
    register_model("scaled", outside.imported().Scaled)
    plain = project(study, "models.a.utility=[price]", "models.a.fixed={utility.price: -4}")
    assert opened.fit("a").log_likelihood == pytest.approx(plain.fit("a").log_likelihood)


def test_predict_export_and_synth_use_its_equations(study, outside, tmp_path):
    assert (
        scanpanel(
            "predict", study, "--model", "a", "--to", tmp_path / "plain.csv", model="seed=0"
        ).exit_code
        == 0
    )
    assert scanpanel("fit", study).exit_code == 0
    assert (
        scanpanel("predict", study, "--model", "a", "--to", tmp_path / "scaled.csv").exit_code == 0
    )
    plain, scaled = (pl.read_csv(tmp_path / f"{n}.csv")["probability"] for n in ("plain", "scaled"))
    assert scaled.to_list() == pytest.approx(plain.to_list(), abs=1e-3)
    assert scanpanel("export", study).exit_code == 0

    market = ("--set", "synth.households=600", "--set", "categories.bacon.brands=[x, y, z]")
    done = scanpanel(
        "synth", study, "--model", "a", "--output", tmp_path / "s", *market, model=HELD
    )
    assert done.exit_code == 0, done.output
    again = Project(tmp_path / "s/study.yaml").fit()
    (price,) = again.estimates.to_dicts()
    assert again.summary["type"] == "scaled"
    assert abs(price["estimate"] + 2) < 3 * price["std_error"] < 0.7


@pytest.mark.parametrize("fault", ["1 / 0", "int('x')", "len(open('absent').read())"])
def test_an_error_in_an_equation_shows_its_traceback_and_publishes_nothing(study, outside, fault):
    before = results(study)
    write_package(outside.folder, scale=fault)
    done = scanpanel("fit", study)
    assert done.exit_code == 1
    assert "equations.py" in "".join(traceback.format_exception(done.exception))
    assert results(study) == before
    assert project(study).history()[-1]["outcome"] == "error"


def test_a_class_that_no_worker_could_import_is_refused(study, outside):
    class Local(Logit):
        pass

    register_model("scaled", Local)
    with pytest.raises(ConfigError, match="'scaled' can't be sent to workers"):
        project(study, USE_IT).run(workers=2)
