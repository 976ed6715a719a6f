"""A tuned engine serves only the equations that it was written for."""

import shutil
import subprocess
import sys

import pytest

from scanpanel.engines.choose import CHECKSUMS, TUNED, checksum, equation_files, kernel_for
from scanpanel.engines.logit import kernel
from scanpanel.estimate.fit import Problem
from scanpanel.models.registry import MODELS, model_class, model_for
from tests.panels import random_panel
from tests.studies import ROOT, spec_of


def test_every_file_of_equations_is_as_its_tuned_engine_knows_it():
    """If this fails, see the note on CHECKSUMS: until then the model gets the reference engine."""
    assert {name.replace(":", ".") for name in MODELS.values()} == TUNED.keys()
    files = {file for kind in MODELS for file in equation_files(model_class(kind))}
    files |= {file for tuned in TUNED.values() for file in tuned.borrowed}
    assert {file: checksum(file) for file in files} == CHECKSUMS


def test_only_a_large_logit_with_random_intercepts_is_compiled(monkeypatch):
    panels = {"soup": random_panel()}
    model = model_for(spec_of(type="mnl", utility=["intercept", "price"]), panels)
    data, intercept, price = model.read(panels).scoring("estimation"), [0], [2]
    assert kernel_for(model, data, intercept, 4).engine == "numpy"
    monkeypatch.setattr(kernel, "CELLS_WORTH_COMPILING", 0)
    assert [kernel_for(model, data, r, 4).engine for r in (intercept, price)] == ["jax", "numpy"]


def test_an_equation_that_is_edited_in_its_file_is_the_one_that_is_fitted(tmp_path):
    package = shutil.copytree(ROOT / "pipeline" / "scanpanel", tmp_path / "scanpanel")
    path, printed = package / "models" / "logit.py", "terms.index(theta, columns), UNAVAILABLE"
    text = path.read_text(encoding="utf-8")
    path.write_text(text.replace(printed, f"2 * {printed}"), encoding="utf-8")
    script = f"""
import sys
sys.path[:0] = [{str(tmp_path)!r}, {str(ROOT)!r}]
from scanpanel.estimate.fit import Problem
from tests.panels import random_panel
from tests.studies import spec_of
fit = Problem(spec_of(type="mnl", utility=["price"]), {{"soup": random_panel()}}).fit("m")
print(fit.values["utility.price"], fit.summary["engine"], *fit.summary["warnings"], sep="\\n")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    estimate, engine, warning = done.stdout.splitlines()
    unedited = Problem(spec_of(type="mnl", utility=["price"]), {"soup": random_panel()}).fit("m")
    assert 2 * float(estimate) == pytest.approx(unedited.values["utility.price"], abs=1e-3)
    assert engine == "reference" and "edits to models/logit.py" in warning
