"""A package with a model of its own: a logit whose utility is scaled by a constant."""

import importlib
import sys

from scanpanel.config.models import plugins
from tests.runner.runs import PLAIN

SCALED = PLAIN | {"type": "scaled"}
MODEL = """
from scaled_logit.equations import scaled
from scanpanel.models.logit import Logit

class Scaled(Logit):
    def utility(self, theta, columns):
        return scaled(super().utility(theta, columns))
"""


def write_package(folder, scale="2.0"):
    """Give each `scale` another length: Python knows an edit by the file's size and second."""
    package = folder / "scaled_logit"
    package.mkdir(parents=True, exist_ok=True)
    (package / "__init__.py").touch()
    (package / "model.py").write_text(MODEL)
    (package / "equations.py").write_text(f"def scaled(utility):\n    return {scale} * utility\n")


class OutsidePackage:
    def __init__(self, folder):
        self.folder, self._info = folder, folder / "scaled_logit-1.dist-info"
        write_package(folder)
        self._info.mkdir()
        entry = "[scanpanel.models]\nscaled = scaled_logit.model:Scaled\n"
        (self._info / "entry_points.txt").write_text(entry)
        self.set_version("1")

    def set_version(self, version):
        (self._info / "METADATA").write_text(f"Name: scaled-logit\nVersion: {version}\n")

    def forget(self):
        """Leave this process as a new one would be."""
        for name in [name for name in sys.modules if name.startswith("scaled_logit")]:
            del sys.modules[name]
        importlib.invalidate_caches()
        plugins._entry_points.cache_clear()

    def imported(self):
        """The model's module, imported afresh."""
        self.forget()
        return importlib.import_module("scaled_logit.model")
