"""Small files of choices in any layout, and a logit's likelihood to hold their fits against."""

import numpy as np
import polars as pl
import pytest
from scipy.special import logsumexp

from scanpanel import Project
from scanpanel.config.load import study_from

OCCASIONS, BRANDS = 90, ("A", "B", "C")
_rng = np.random.default_rng(3)
PRICE = _rng.uniform(1, 3, (OCCASIONS, 3)).round(2)
X = _rng.normal(size=(OCCASIONS, 3)).round(2)
AVAILABLE = np.column_stack([_rng.random((OCCASIONS, 2)) < 0.7, np.ones(OCCASIONS, bool)])
CHOICE = np.where(AVAILABLE, X - PRICE + _rng.gumbel(size=X.shape), -np.inf).argmax(axis=1)
KEYS = {"household": np.arange(OCCASIONS) // 9 + 10, "occasion": np.arange(OCCASIONS) % 9 + 2}


def wide(form="{stem}.{brand}", labels=BRANDS, choices=None, **stems):
    """A wide table whose headers have this form, with `price` and `x` unless others are given."""
    columns = {
        form.format(stem=stem, brand=brand): values[:, j] * 1
        for stem, values in (stems or {"price": PRICE, "x": X}).items()
        for j, brand in enumerate(labels)
    }
    return pl.DataFrame(KEYS | columns | {"choice": np.array([*(choices or labels)])[CHOICE]})


def long(**columns):
    return pl.DataFrame(
        {name: np.repeat(values, 3) for name, values in KEYS.items()}
        | {"brand": np.tile(BRANDS, OCCASIONS), "chosen": np.eye(3, dtype=int)[CHOICE].ravel()}
        | {name: values.ravel() for name, values in (columns or {"price": PRICE, "x": X}).items()}
    )


def project(folder, table, utility=("price", "x"), model=None, study=None, **source):
    """A study of the table, which is taken to be long if it has `chosen`."""
    table.write_csv(folder / "c.csv")
    source = {"path": "c.csv", "layout": "long" if "chosen" in table else "wide"} | source
    models = {"m": {"type": "mnl", "utility": list(utility)} | (model or {})}
    document = {"data": {"choices": source}, "models": models} | (study or {})
    return Project(study_from(document, folder / "study.yaml"))


def assert_is_the_maximum(fit, design, available=True, choice=CHOICE):
    """`design` has each parameter's values, [occasions, alternatives]."""
    assert set(fit.values) == set(design)
    terms = np.stack(list(design.values()), axis=-1)
    utility = np.where(available, terms @ [fit.values[name] for name in design], -np.inf)
    logs = utility - logsumexp(utility, axis=1, keepdims=True)
    rows = np.arange(len(choice))
    assert fit.log_likelihood == pytest.approx(logs[rows, choice].sum(), abs=1e-8)
    gradient = (terms[rows, choice] - (np.exp(logs)[..., None] * terms).sum(axis=1)).sum(axis=0)
    assert gradient == pytest.approx(0, abs=1e-2)


def warnings_of(study):
    return "\n".join(study.tables.summary["warnings"])
