"""From a study's `type` to its model, whose file is imported only when a study uses it."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from scanpanel.config.models.base import ModelSpec
from scanpanel.config.models.plugins import model_types, parse_spec, plugin
from scanpanel.errors import ConfigError
from scanpanel.modelling.data.layout import CategoryLayout, layout_of
from scanpanel.modelling.data.shelf import usual_values
from scanpanel.modelling.interface import LikelihoodModel, SampledModel
from scanpanel.prepare.panel import Panel

MODELS = {
    "mnl": "logit:Logit",
    "nmnl": "nested_logit:NestedLogit",
    "price_consideration": "price_consideration:PriceConsideration",
    "van_oest": "van_oest:VanOest",
    "chintagunta": "chintagunta:Chintagunta",
    "bivariate_logit": "bivariate_logit:BivariateLogit",
    "multivariate_probit": "multivariate_probit:MultivariateProbit",
    "incidence_brand_probit": "incidence_brand_probit:IncidenceBrandProbit",
}


def model_class(name: str) -> type[LikelihoodModel] | type[SampledModel]:
    """The class that a `type` names, whether it is one of ours or comes from outside."""
    found = plugin(name)
    return found.model_class if found else resolve_name(f"scanpanel.models.{MODELS[name]}")


def model_for(spec: ModelSpec, panels: Mapping[str, Panel]) -> LikelihoodModel | SampledModel:
    """The model that `spec` describes, shaped to these panels."""
    categories = spec.named_categories() or list(panels)[:1]
    layout, kind = layout_of([panels[name] for name in categories]), model_class(spec.type)
    if kind.reads_absent_goods:
        layout = {
            name: shape.model_copy(update={"usual": usual_values(panels[name], shape)})
            for name, shape in layout.items()
        }
    return kind(spec, layout)


def stored_model(spec: dict[str, Any], layout: Mapping[str, Any]) -> LikelihoodModel | SampledModel:
    """The model of a stored fit, from its `Fit.spec` and `Fit.layout`."""
    if spec["type"] not in model_types():
        raise ConfigError(
            f"the fit is of `type: {spec['type']}`, which is not one of scanpanel's. Install the "
            "package that offers it, or call `register_model`."
        )
    shapes = {name: CategoryLayout.model_validate(shape) for name, shape in layout.items()}
    return model_class(spec["type"])(parse_spec(spec), shapes)
