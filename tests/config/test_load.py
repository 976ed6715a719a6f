import pytest

from scanpanel import ConfigError, load_study

STUDY = """\
data: {purchases: p.csv, products: q.csv}
categories:
  soup:
    brands: [No, 007, 1.10]
models:
  m:
    type: mnl
    utility: [price]
    fixed: {utility.price: 1e-3}
"""


def load(tmp_path, text, *overrides, encoding="utf-8"):
    (tmp_path / "s.yaml").write_text(text, encoding=encoding)
    return load_study(tmp_path / "s.yaml", overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_labels_stay_text_and_numbers_are_numbers(tmp_path, encoding):
    study = load(tmp_path, STUDY, encoding=encoding)
    assert study.categories["soup"].brands == ["No", "007", "1.10"]
    assert study.models["m"].fixed == {"utility.price": 0.001}


def test_overrides_reach_dotted_parameter_names(tmp_path):
    study = load(tmp_path, STUDY, "models.m.fixed.loyalty.carryover=0.5", "prepare.period=week")
    assert study.models["m"].fixed["loyalty.carryover"] == 0.5
    assert study.prepare.period == "week"


def test_aliases_and_size_are_limited(tmp_path):
    rows = [f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]" for k in range(1, 12)]
    with pytest.raises(ConfigError, match="100,000 values once its aliases are expanded"):
        load(tmp_path, "\n".join(["a0: &a0 x", *rows]))
    with pytest.raises(ConfigError, match="may have 1,000,000 bytes"):
        load(tmp_path, STUDY + "#" * 1_000_000)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("utility:", "utilty:", r"line 8: models.m.utilty: unknown key.*Did you mean 'utility'"),
        ("[No, 007, 1.10]", "{tpo: 3}", r"line 4: .*unknown key 'tpo'. Did you mean 'top'"),
        ("models:", "prepare: {period: day}\nmodels:", r"line 5: prepare.period: .*not 'day'"),
        ("type: mnl", "type: nml", r"unknown model type 'nml'. Did you mean"),
        ("type: mnl", "type: mnl\n    category: suop", r"no category 'suop'. Did you mean 'soup'"),
        ("type: mnl", "type: mnl\n    type: mnl", r"line 8: the key 'type' is given twice"),
        ("    type", "\ttype", r"line 7: .*Use spaces, not tabs"),
        ("  m:", "  ../m:", r"will name a folder"),
        ("type: mnl", "type: mnl\n    draws: 1000000000", r"draws: .*limit of 100,000"),
        ("[price]", "&a [*a]", r"an alias refers to itself"),
    ],
)
def test_a_fault_names_its_line_and_fix(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, STUDY.replace(old, new))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("simulate.scenarios.x.price_cutt=0.1", "Did you mean 'price_cut'"),
        ("categories.soup.sample.min_trip=1", "Did you mean 'min_trips'"),
        ("version=3", "Upgrade scanpanel"),
        ("sample.categories=soup", "needs a rule on purchases"),
    ],
)
def test_a_faulty_override_is_explained(tmp_path, override, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, STUDY, override)
