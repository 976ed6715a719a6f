import gc
import os
import shutil
import tomllib

import pytest
from hypothesis import settings

from scanpanel.config.models import plugins
from scanpanel.lazy_jax import jax
from scanpanel.runner.cache.compiled import MOST_BYTES
from scanpanel.runtime.cpus import available_cpus, thread_settings
from tests.studies import ROOT, WORKED

# For the processes that run the tests: idle BLAS threads spin, and take the others' time.
os.environ.update(thread_settings(available_cpus()))
gc.set_threshold(200_000)  # As the command does: tracing makes many objects, and few cycles.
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


@pytest.fixture
def no_outside_models(monkeypatch):
    """What the test registers or installs is forgotten afterwards."""
    monkeypatch.setattr(plugins, "_registered", {})
    plugins._entry_points.cache_clear()
    yield
    plugins._entry_points.cache_clear()


@pytest.fixture
def example_installed(no_outside_models, tmp_path, monkeypatch):
    """The manual's package of a model, with the record that pip would leave of it."""
    package, record = ROOT / "examples" / "reference_price", tmp_path / "site" / "ex-1.dist-info"
    project = tomllib.loads((package / "pyproject.toml").read_text())["project"]
    [(group, entries)] = project["entry-points"].items()
    record.mkdir(parents=True)
    (record / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    lines = [f"[{group}]", *(f"{name} = {value}" for name, value in entries.items())]
    (record / "entry_points.txt").write_text("\n".join(lines))
    for folder in (package, record.parent):
        monkeypatch.syspath_prepend(folder)
