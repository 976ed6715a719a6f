import os
import shutil

import pytest
from hypothesis import settings

from scanpanel.cpus import available_cpus, thread_settings
from scanpanel.lazy_jax import jax
from scanpanel.runner.compiled import MOST_BYTES
from tests.studies import WORKED

# For the processes that run the tests: idle BLAS threads spin, and take the others' time.
os.environ.update(thread_settings(available_cpus()))
settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory, request):
    """Compiled code is shared by the tests' processes, and kept out of the user's home."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if hasattr(request.config, "workerinput") else folder
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)  # With a limit, JAX locks it.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        yield


@pytest.fixture
def worked(tmp_path):
    """A copy of the worked panel's files, to change."""
    return shutil.copytree(WORKED, tmp_path / "worked", ignore=shutil.ignore_patterns("expected"))
