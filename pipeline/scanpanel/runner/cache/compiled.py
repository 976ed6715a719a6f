"""JAX's compiled code, kept between runs. Setting it up imports no JAX."""

import os
import platform
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from scanpanel.runner.cache.fingerprint import digest
from scanpanel.runtime.locks import has_flock

MOST_BYTES = 500_000_000
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def keep_compiled_code(fallback: Path) -> None:
    """Have JAX keep its compiled code in the user's cache folder, or else in `fallback`.

    This has an effect only in a process that has not imported JAX yet.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    shared = _user_cache()
    folder = (shared or fallback) / f"compiled-{_processor()}"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    if shared:  # JAX locks a cache only if it has a limit, and `fallback` may have no locks.
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(MOST_BYTES))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    show = warnings.showwarning

    def mend(message: Warning | str, *place: Any, **more: Any) -> None:
        """Delete a damaged entry, of which JAX would otherwise warn in every run."""
        if not (trouble := _TROUBLE.match(str(message))):
            show(message, *place, **more)
            return
        with suppress(OSError):
            for entry in folder.iterdir():
                if entry.name.startswith(f"{trouble[2]}-"):
                    entry.unlink()

    warnings.showwarning = mend


def _user_cache() -> Path | None:
    """Return scanpanel's folder in the user's cache, or None if it can't be written or locked."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "scanpanel"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if os.access(folder, os.W_OK) and has_flock(folder / "lock") else None
    except (OSError, RuntimeError):
        return None


def _processor() -> str:
    """Return a name for this kind of CPU.

    A cluster's nodes share a home, and code for one kind of CPU can crash another.
    """
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return digest(next((line for line in lines if line.startswith(("flags", "Features"))), ""))
    return platform.machine()
