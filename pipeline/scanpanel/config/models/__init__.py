"""The study-file keys of each model type. They load without JAX."""

from scanpanel.config.models.base import ModelSpec
from scanpanel.config.models.logit import MnlSpec, NmnlSpec, PriceConsiderationSpec

SPECS: dict[str, type[ModelSpec]] = {
    "mnl": MnlSpec,
    "nmnl": NmnlSpec,
    "price_consideration": PriceConsiderationSpec,
}
