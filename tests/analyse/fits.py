"""Fits at the worked panel's fixed values, for every family."""

from functools import cache

from scanpanel.analyse.fitted import Fitted
from scanpanel.estimate.fit import Problem
from tests.studies import spec_of, worked_panels, worked_spec

PROBITS = {
    "basket_probit": {
        "type": "multivariate_probit",
        "categories": ["bacon", "eggs"],
        "terms": ["price", "feature"],
        "fixed": {"incidence.intercept": 0.2, "incidence.price": -0.3, "incidence.feature": 0.5}
        | {"corr": 0.3, "sd.household": 0.4},
    },
    "brand_probit": {
        "type": "incidence_brand_probit",
        "category": "bacon",
        "incidence": ["intercept", "price"],
        "utility": ["intercept", "price"],
        "fixed": {"incidence.intercept": 0.5, "incidence.price": -0.1, "utility.intercept": -0.3}
        | {"utility.price": -0.6, "error.covariance": 0.2, "error.variance": 0.8, "corr": 0}
        | {"sd.incidence.intercept": 0.3, "sd.incidence.price": 0.02}
        | {"sd.utility.intercept": 0.3, "sd.utility.price": 0.1},
    },
}


@cache
def fitted(study, name):
    panels = worked_panels(study)
    spec = spec_of(**PROBITS[name]) if name in PROBITS else worked_spec(study, name)
    return Fitted(Problem(spec, panels).fit(name), panels, 0)
