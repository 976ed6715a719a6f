"""From a model's type to its code, which is imported only when a study uses it."""

from collections.abc import Mapping
from pkgutil import resolve_name

from scanpanel.config.models.base import ModelSpec
from scanpanel.models.interface import LikelihoodModel
from scanpanel.models.layout import Layout, layout_of
from scanpanel.models.sampler import SampledModel
from scanpanel.models.shelf import usual_values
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
