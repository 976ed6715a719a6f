import shutil

import pytest
from hypothesis import settings

from tests.studies import WORKED

settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def worked(tmp_path):
    """A copy of the worked panel's files, to change."""
    return shutil.copytree(WORKED, tmp_path / "worked", ignore=shutil.ignore_patterns("expected"))
