import shutil

import pytest
from hypothesis import settings

from tests.studies import WORKED

settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """Commands keep their compiled code out of the user's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def worked(tmp_path):
    """A copy of the worked panel's files, to change."""
    return shutil.copytree(WORKED, tmp_path / "worked", ignore=shutil.ignore_patterns("expected"))
