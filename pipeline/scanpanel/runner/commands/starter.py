"""A folder that is ready to run: the quick-start study and the sample data."""

import shutil
from pathlib import Path

from scanpanel.errors import ConfigError

_PACKAGE = Path(__file__).parents[2]


def _shipped(name: str) -> Path:
    """Return a shipped file's path: in the package if from a wheel, else at the checkout's root."""
    return _PACKAGE / name if (_PACKAGE / name).exists() else _PACKAGE.parent.parent / name


def write_starter(folder: Path) -> Path:
    """Write the quick-start study and the sample data into `folder`; return the study's path."""
    study = folder / "study.yaml"
    for taken in (study, folder / "data"):
        if taken.exists():
            raise ConfigError(f"{taken} exists already. Name a new folder.")
    shutil.copytree(_shipped("data_samples"), folder / "data", copy_function=shutil.copyfile)
    text = _shipped("configs/quickstart.yaml").read_text(encoding="utf-8")
    text = text.replace("../data_samples", "data").replace("../out/quickstart", "out")
    study.write_text(text, encoding="utf-8")
    return study
