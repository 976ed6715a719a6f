"""From a model's type to its code, which is imported only when a study uses it."""

from collections.abc import Mapping
from pkgutil import resolve_name

from scanpanel.config.models.base import ModelSpec
from scanpanel.models.interface import LikelihoodModel
from scanpanel.models.layout import Layout, layout_of
from scanpanel.models.sampler import SampledModel
from scanpanel.prepare.panel import Panel

MODELS = {
    "mnl": "logit.model:Logit",
    "nmnl": "logit.model:Logit",
    "price_consideration": "logit.model:Logit",
    "van_oest": "consumption.van_oest:VanOest",
    "chintagunta": "consumption.chintagunta:Chintagunta",
    "bivariate_logit": "basket.model:BasketLogit",
    "multivariate_probit": "probit.basket:BasketProbit",
    "incidence_brand_probit": "probit.brand:BrandProbit",
}


def build_model(spec: ModelSpec, layout: Layout) -> LikelihoodModel | SampledModel:
    return resolve_name(f"scanpanel.models.{MODELS[spec.type]}")(spec, layout)


def model_for(spec: ModelSpec, panels: Mapping[str, Panel]) -> LikelihoodModel | SampledModel:
    """The model that `spec` describes, shaped to these panels."""
    categories = spec.named_categories() or list(panels)[:1]
    return build_model(spec, layout_of([panels[name] for name in categories]))
