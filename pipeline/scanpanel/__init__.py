"""From raw household scanner-panel files to fitted models of buying."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from scanpanel.errors import ConfigError, DataError, EstimationError, LockedError, ScanpanelError
from scanpanel.version import __version__

if TYPE_CHECKING:
    from scanpanel.analyse.compare import comparison_tables
    from scanpanel.config.load import load_study
    from scanpanel.config.models.plugins import register_model
    from scanpanel.config.study import Study
    from scanpanel.estimate.result import Fit
    from scanpanel.modelling.assumptions import Assumption
    from scanpanel.modelling.coefficients import Coefficient, Theta
    from scanpanel.modelling.figures import Curve, PairMatrix
    from scanpanel.modelling.interface import Demand, LikelihoodModel, Occasion, Outcome, State
    from scanpanel.modelling.probability import Probability, binary_logit
    from scanpanel.modelling.terms import Columns
    from scanpanel.models.bivariate_logit import BivariateLogit
    from scanpanel.models.chintagunta import Chintagunta
    from scanpanel.models.incidence_brand_probit import IncidenceBrandProbit
    from scanpanel.models.logit import Incidence, Logit
    from scanpanel.models.multivariate_probit import MultivariateProbit
    from scanpanel.models.nested_logit import NestedLogit
    from scanpanel.models.price_consideration import PriceConsideration
    from scanpanel.models.van_oest import VanOest
    from scanpanel.prepare.panel import Panel
    from scanpanel.runner.cache.build import Status
    from scanpanel.runner.project import Project
    from scanpanel.runner.results import Results

# Imported on first use, so that the command starts at once.
_LAZY = {
    "BivariateLogit": "models.bivariate_logit",
    "Chintagunta": "models.chintagunta",
    "Assumption": "modelling.assumptions",
    "Coefficient": "modelling.coefficients",
    "Columns": "modelling.terms",
    "Curve": "modelling.figures",
    "Demand": "modelling.interface",
    "Fit": "estimate.result",
    "Incidence": "models.logit",
    "IncidenceBrandProbit": "models.incidence_brand_probit",
    "LikelihoodModel": "modelling.interface",
    "Logit": "models.logit",
    "MultivariateProbit": "models.multivariate_probit",
    "NestedLogit": "models.nested_logit",
    "Occasion": "modelling.interface",
    "Outcome": "modelling.interface",
    "PairMatrix": "modelling.figures",
    "Panel": "prepare.panel",
    "PriceConsideration": "models.price_consideration",
    "Probability": "modelling.probability",
    "Project": "runner.project",
    "Results": "runner.results",
    "State": "modelling.interface",
    "Status": "runner.cache.build",
    "Study": "config.study",
    "Theta": "modelling.coefficients",
    "VanOest": "models.van_oest",
    "binary_logit": "modelling.probability",
    "comparison_tables": "analyse.compare",
    "load_study": "config.load",
    "register_model": "config.models.plugins",
}
__all__ = [
    "Assumption",
    "BivariateLogit",
    "Chintagunta",
    "Coefficient",
    "Columns",
    "ConfigError",
    "Curve",
    "DataError",
    "Demand",
    "EstimationError",
    "Fit",
    "Incidence",
    "IncidenceBrandProbit",
    "LikelihoodModel",
    "LockedError",
    "Logit",
    "MultivariateProbit",
    "NestedLogit",
    "Occasion",
    "Outcome",
    "PairMatrix",
    "Panel",
    "PriceConsideration",
    "Probability",
    "Project",
    "Results",
    "ScanpanelError",
    "State",
    "Status",
    "Study",
    "Theta",
    "VanOest",
    "__version__",
    "binary_logit",
    "comparison_tables",
    "load_study",
    "register_model",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'scanpanel' has no attribute '{name}'")
    return resolve_name(f"scanpanel.{_LAZY[name]}:{name}")


def __dir__() -> list[str]:
    """So that a notebook completes the names that are not imported yet."""
    return __all__
