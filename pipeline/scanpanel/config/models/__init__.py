"""The study-file keys of each model type. They load without JAX."""

from scanpanel.config.models.base import ModelSpec
from scanpanel.config.models.basket import BivariateLogitSpec
from scanpanel.config.models.consumption import ChintaguntaSpec, VanOestSpec
from scanpanel.config.models.logit import MnlSpec, NmnlSpec, PriceConsiderationSpec
from scanpanel.config.models.probit import IncidenceBrandProbitSpec, MultivariateProbitSpec

SPECS: dict[str, type[ModelSpec]] = {
    "mnl": MnlSpec,
    "nmnl": NmnlSpec,
    "price_consideration": PriceConsiderationSpec,
    "van_oest": VanOestSpec,
    "chintagunta": ChintaguntaSpec,
    "bivariate_logit": BivariateLogitSpec,
    "multivariate_probit": MultivariateProbitSpec,
    "incidence_brand_probit": IncidenceBrandProbitSpec,
}
