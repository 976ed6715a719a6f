"""The references that are written from the code, or must keep up with it."""

import dataclasses
import json
import re

import pytest
import yaml
from jsonschema import Draft7Validator

import scanpanel
from scanpanel.config.models import SPECS
from scripts.study_reference import PAGE, SCHEMA, page
from scripts.study_schema import schema_text
from tests.docs.pages import DOCS, prose_of
from tests.studies import ROOT, WORKED

STUDIES = sorted([*(ROOT / "configs").glob("*.yaml"), *WORKED.glob("*.yaml")])


@pytest.fixture(scope="module")
def editor():
    shipped = json.loads(SCHEMA.read_bytes())
    Draft7Validator.check_schema(shipped)
    return Draft7Validator(shipped)


def faults(editor, text):
    return [error.message for error in editor.iter_errors(yaml.safe_load(text))]


def test_the_study_reference_and_the_schema_are_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "make docs"
    assert SCHEMA.read_text(encoding="utf-8") == schema_text(), "make docs"


@pytest.mark.parametrize("study", STUDIES, ids=lambda path: path.name)
def test_the_schema_accepts_a_shipped_study(editor, study):
    assert faults(editor, study.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "text",
    [
        "data: {purchases: [a.csv, b.csv], products: {path: c.csv}}",
        "data: {choices: cracker.csv}",
        "categories: {ketchup: , eggs: {where: {size: 12, brand: [69, Elm]}}}",
        "models: {m: {type: mnl, utility: [price], base: 69, bounds: {utility.price: [null, 0]}}}",
        "prepare:\nmodels:",
    ],
)
def test_the_schema_accepts_the_short_forms(editor, text):
    assert faults(editor, text) == []


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("prepare: {perod: week}", "'perod' was unexpected"),
        ("prepare: {period: month}", "'month' is not one of"),
        ("models: {m: {utility: [price]}}", "'type' is a required property"),
        ("models: {m: {type: logit}}", "'logit' is not one of"),
        ("models: {m: {type: van_oest}}", "'utility' is a required property"),
        ("models: {m: {type: mnl, utility: [price], mcmc: {}}}", "'mcmc' was unexpected"),
    ],
)
def test_the_schema_finds_the_one_fault(editor, text, fault):
    (found,) = faults(editor, text)
    assert fault in found


@pytest.mark.parametrize("kind", SPECS)
def test_the_schema_has_each_model_types_own_keys(editor, kind):
    (found, *_) = faults(editor, f"models: {{m: {{type: {kind}, unknown: 1}}}}")
    assert "'unknown' was unexpected" in found


def test_the_python_page_names_the_whole_interface():
    names = set(scanpanel.__all__) - {"__version__"}
    for exported in (getattr(scanpanel, name) for name in sorted(names)):
        if exported is scanpanel.Project or dataclasses.is_dataclass(exported):
            members = {*dir(exported), *getattr(exported, "__dataclass_fields__", ())}
            names |= {member for member in members if not member.startswith("_")}
    assert names - set(re.findall(r"[`.](\w+)[`(]", prose_of(DOCS / "python.md"))) == set()


def test_the_citation_file_credits_five_papers_and_the_data():
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_bytes())["references"]
    assert [work["type"] == "data" for work in cited] == [False] * 5 + [True]
    assert all(work["title"] and work["authors"] for work in cited)
