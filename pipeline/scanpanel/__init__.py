"""From raw household scanner-panel files to fitted models of buying."""

from pkgutil import resolve_name
from typing import Any

from scanpanel.errors import ConfigError, DataError, EstimationError, LockedError, ScanpanelError
from scanpanel.version import __version__

# Imported on first use, so that the command starts at once.
_LAZY = {
    "Fit": "estimate.result",
    "Panel": "prepare.panel",
    "Project": "runner.project",
    "load_study": "config.load",
}
__all__ = [
    "ConfigError",
    "DataError",
    "EstimationError",
    "Fit",
    "LockedError",
    "Panel",
    "Project",
    "ScanpanelError",
    "__version__",
    "load_study",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'scanpanel' has no attribute '{name}'")
    return resolve_name(f"scanpanel.{_LAZY[name]}:{name}")
