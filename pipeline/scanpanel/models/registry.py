"""From a model's type to its code, which is imported only when a study uses it."""

from collections.abc import Mapping
from pkgutil import resolve_name

from scanpanel.config.models.base import ModelSpec
from scanpanel.engines.sampler import SampledModel
from scanpanel.modelling.data.layout import Layout, layout_of
from scanpanel.modelling.data.shelf import usual_values
from scanpanel.modelling.interface import LikelihoodModel
from scanpanel.prepare.panel import Panel

MODELS = {
    "mnl": "logit:Logit",
    "nmnl": "logit:Logit",
    "price_consideration": "logit:Logit",
    "van_oest": "van_oest:VanOest",
    "chintagunta": "chintagunta:Chintagunta",
    "bivariate_logit": "bivariate_logit:BasketLogit",
    "multivariate_probit": "multivariate_probit:BasketProbit",
    "incidence_brand_probit": "incidence_brand_probit:BrandProbit",
}


def _class_of(spec: ModelSpec) -> type[LikelihoodModel] | type[SampledModel]:
    return resolve_name(f"scanpanel.models.{MODELS[spec.type]}")


def build_model(spec: ModelSpec, layout: Layout) -> LikelihoodModel | SampledModel:
    return _class_of(spec)(spec, layout)


def model_for(spec: ModelSpec, panels: Mapping[str, Panel]) -> LikelihoodModel | SampledModel:
    """The model that `spec` describes, shaped to these panels."""
    categories = spec.named_categories() or list(panels)[:1]
    layout = layout_of([panels[name] for name in categories])
    if _class_of(spec).reads_absent_goods:
        layout = {
            name: shape.model_copy(update={"usual": usual_values(panels[name], shape)})
            for name, shape in layout.items()
        }
    return build_model(spec, layout)
