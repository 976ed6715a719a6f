"""From raw household scanner-panel files to fitted models of buying."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from scanpanel.errors import ConfigError, DataError, EstimationError, LockedError, ScanpanelError
from scanpanel.version import __version__

if TYPE_CHECKING:
    from scanpanel.analyse.compare import comparison_tables
    from scanpanel.config.load import load_study
    from scanpanel.config.study import Study
    from scanpanel.estimate.result import Fit
    from scanpanel.prepare.panel import Panel
    from scanpanel.runner.build import Status
    from scanpanel.runner.project import Project
    from scanpanel.runner.results import Results

# Imported on first use, so that the command starts at once.
_LAZY = {
    "Fit": "estimate.result",
    "Panel": "prepare.panel",
    "Project": "runner.project",
    "Results": "runner.results",
    "Status": "runner.build",
    "Study": "config.study",
    "comparison_tables": "analyse.compare",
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
    "Results",
    "ScanpanelError",
    "Status",
    "Study",
    "__version__",
    "comparison_tables",
    "load_study",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'scanpanel' has no attribute '{name}'")
    return resolve_name(f"scanpanel.{_LAZY[name]}:{name}")


def __dir__() -> list[str]:
    """So that a notebook completes the names that are not imported yet."""
    return __all__
