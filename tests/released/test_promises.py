"""What a release offered still works, and what it stored still opens."""

import json
import tarfile

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from scanpanel import Fit, Panel, Project
from scanpanel.analyse.predict import predictions
from tests.released.freeze import ANSWERED, RELEASED, contract

VERSIONS = sorted(path.stem for path in RELEASED.glob("*.txt"))
pytestmark = pytest.mark.parametrize("version", VERSIONS)


@pytest.fixture
def folder(version, tmp_path):
    with tarfile.open(RELEASED / f"{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_no_command_option_key_or_name_is_gone(version):
    assert set((RELEASED / f"{version}.txt").read_text().splitlines()) - contract() == set()


def test_stored_fits_on_stored_panels_predict_as_they_did(folder):
    panels = {path.name: Panel.load(path) for path in folder.glob("out/panels/*")}
    fits = [Fit.load(path) for path in folder.glob("out/models/*")]
    assert len(fits) == len(Project(folder / "study.yaml").study.models)
    for fit in fits:
        expected = pl.read_parquet(folder / f"{fit.name}.parquet")
        found = predictions(fit, panels, 0, True).select(expected.columns).head(expected.height)
        assert_frame_equal(found, expected, abs_tol=1e-5)


def columns_of(output):
    found = set()
    for path in output.rglob("*"):
        name = path.relative_to(output)
        if path.suffix == ".json" and not name.name.startswith(".") and "store" not in name.parts:
            found |= {(name, key) for key in json.loads(path.read_bytes())}
        elif path.suffix in (".csv", ".parquet") and "store" not in name.parts:
            scan = pl.scan_csv if path.suffix == ".csv" else pl.scan_parquet
            found |= {(name, column) for column in scan(path).collect_schema()}
    return found


def test_a_run_goes_on_in_its_output_folder_and_keeps_its_columns(folder):
    project, before = Project(folder / "study.yaml"), columns_of(folder / "out")
    old = Fit.load(folder / "out/models/plain").values
    results = project.run(ANSWERED, through="compare", force=True)
    assert results.fits["plain"].values == pytest.approx(old, abs=1e-3)
    assert before - columns_of(folder / "out") == set()
    assert [entry["outcome"] for entry in project.history()] == ["done"] * 3
