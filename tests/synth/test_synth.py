import polars as pl
import pytest

from benchmarks.recovery import PAPER_STUDY, rival
from scanpanel import ConfigError, Project, load_study
from scanpanel.synth.files import write_simulated


def simulated(folder, *overrides):
    return write_simulated(load_study(PAPER_STUDY, overrides), "pc2", folder, {})


def test_pc2_is_recovered_and_beats_the_simpler_logits(tmp_path):
    study = simulated(tmp_path, "synth.households=700")
    fit = Project(study).fit()
    both = fit.estimates.join(pl.read_csv(tmp_path / "truth.csv"), on="parameter")
    assert both.height == fit.summary["parameters"] == 35
    assert both["value"].is_between(both["lower"], both["upper"]).sum() >= 30
    for kind in ("mnl", "nmnl"):
        other = Project(load_study(study, rival(study, kind))).fit()
        assert fit.summary["bic"] < other.summary["bic"]


def test_stores_outside_the_store_file_leave_gaps_in_prices(tmp_path):
    study = simulated(tmp_path, "synth.households=40", "synth.store_coverage=0.5")
    sources = Project(study).prepare()["ketchup"].summary["prices_by_source"]
    assert 0.3 < sources["store_weeks"] / sum(sources.values()) < 0.7


def test_other_files_are_never_overwritten(tmp_path):
    (tmp_path / "purchases.csv").write_text("mine")
    with pytest.raises(ConfigError, match="holds other files"):
        simulated(tmp_path)
