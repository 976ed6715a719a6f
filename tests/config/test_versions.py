from operator import attrgetter
from pathlib import Path

import pytest

from scanpanel import ConfigError, Study
from scanpanel.config.load import study_from
from scanpanel.config.versions import DEFAULTS
from tests.studies import panels_of


def study(**keys):
    return study_from({"categories": {"c": {}}, **keys}, Path("study.yaml"))


@pytest.mark.parametrize(("key", "defaults"), DEFAULTS.items())
def test_a_version_chooses_defaults_and_every_key_works_in_both(key, defaults):
    value_of = attrgetter(key)
    assert (value_of(study()), value_of(study(version="2"))) == defaults
    assert value_of(Study(version=2)) == defaults[1]
    for version, other in zip((1, 2), reversed(defaults), strict=True):
        document = other
        for name in reversed(key.split(".")):
            document = {name: document}
        assert value_of(study(version=version, **document)) == other


def test_naming_a_ladder_selects_it_unless_a_method_is_named_too():
    def method(**impute):
        return study(version=2, prepare={"impute": impute}).prepare.impute.method

    assert [method(), method(by="product"), method(ladder="auto")] == [*["predicted"] * 2, "ladder"]
    assert method(ladder="keane", method="predicted") == "predicted"


def test_prepared_choices_take_version_2_but_none_of_its_keys(tmp_path):
    (tmp_path / "c.csv").write_text("household,choice,price.A,price.B\n1,A,1,2\n1,B,2,1\n")
    document = {"version": 2, "data": {"choices": "c.csv"}}
    assert panels_of(document, tmp_path)["choices"].summary["occasions"] == 2
    with pytest.raises(ConfigError, match=r"prepare\.availability: this applies to raw data"):
        panels_of(document | {"prepare": {"availability": "given"}}, tmp_path)
