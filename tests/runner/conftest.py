import pytest

from scanpanel.config.models import plugins
from tests.runner.outside import OutsidePackage
from tests.runner.runs import TWO_PLAIN, copied, new_study, project


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    study = new_study(tmp_path_factory.mktemp("finished") / "study", TWO_PLAIN)
    project(study).run()
    return study


@pytest.fixture
def study(finished, tmp_path):
    """A study with two models whose results are up to date."""
    return copied(finished, tmp_path / "study")


@pytest.fixture
def outside(tmp_path, monkeypatch):
    """An installed package that offers `type: scaled`."""
    package = OutsidePackage(tmp_path / "site")
    monkeypatch.syspath_prepend(package.folder)
    monkeypatch.setattr(plugins, "_registered", {})
    package.forget()
    yield package
    package.forget()
