"""A small entry for every type of model, and panels with gaps on their shelves."""

from tests.panels import random_panel, with_gaps
from tests.studies import spec_of

UTILITY = {"utility": ["intercept", "price", "feature"]}
BASKET = {"categories": ["a", "b"], "terms": ["price", "feature"]}
FAMILIES = {
    "mnl": UTILITY,
    "nmnl": UTILITY | {"no_purchase": ["any_feature"]},
    "price_consideration": UTILITY | {"no_purchase": [], "consideration": ["intercept"]},
    "van_oest": UTILITY,
    "chintagunta": UTILITY,
    "bivariate_logit": BASKET,
    "multivariate_probit": BASKET,
    "incidence_brand_probit": UTILITY | {"incidence": ["intercept", "price", "feature"]},
}


def patchy(households=4, occasions=12):
    return {
        c: with_gaps(random_panel(households, occasions, seed=ord(c), category=c)) for c in "ab"
    }


def spec_for(kind, **keys):
    return spec_of(type=kind, **FAMILIES[kind] | keys)
