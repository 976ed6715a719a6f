"""Each kind of fault in a study is told in our words, and odd characters are named."""

import numpy as np
import pytest

from scanpanel import ConfigError, load_study
from scanpanel.config.synth import Synth
from scanpanel.errors import suggest
from scanpanel.synth.simulated_market import simulate_market

STUDY = """\
version: 2
data: {purchases: p.csv, products: q.csv}
categories:
  soup:
    brands: [A, B]
models:
  m:
    type: mnl
    utility: [intercept, price]
    fixed: {utility.price: -1}
  p: {type: incidence_brand_probit, utility: [price], incidence: [intercept]}
"""


def load(tmp_path, text, *overrides):
    (tmp_path / "s.yaml").write_text(text, encoding="utf-8")
    return load_study(tmp_path / "s.yaml", overrides)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("models.p.mcmc.iterations=10000000000", "is over the limit of 100,000,000. Give that or"),
        ("models.p.mcmc.warmup=10000000000", "is over the limit of 100,000,000. Give that or"),
        ("models.m.classes=21", "21 is over the limit of 20."),
        ("models.m.draws=1", "give a number of at least 2, not 1."),
        ("holdout.households=20", "give a number below 1, not 20. A share is written as 0.2"),
        ("synth.deal_rate=15", "give a number of at most 1, not 15. A share is"),
        ("synth.deal_rate=15%", "give a number, not '15%'. A share is"),
        ("synth.deal_rate=0,5", "Write it with a decimal point and no commas."),
        ("synth.trips_per_week=0", "give a number above 0, not 0."),
        ("seed=1e4", "give a whole number, not '1e4'. Write it with digits alone."),
        ("seed=[1]", "give a whole number, not a list."),
        ("models.m.draws=", "nothing is given. Remove the key, or give a whole number."),
        ("models.m.draws=–5", "not '–5'. What is written has an en dash (U+2013)."),
        ("models.m.classes=few", "give a whole number, or a list such as `[a, b]`, not 'few'."),
        ("models.m.fixed.x=inf", "give a finite number, not 'inf'."),
        ("models.m.utility=price", "give a list such as `[a, b]`, not 'price'."),
        ("models.m.utility=[]", "give at least 1 entry."),
        ("models.m.bounds.x=[1]", "the list is too short."),
        ("models.m.bounds.x=[1, 2, 3]", "3 is over the limit of 2 entries."),
        ("models.m=3", "give a mapping such as `{key: value}`, not '3'."),
        ("warm_start=perhaps", "give `true` or `false`, not 'perhaps'."),
        ("output={a: b}", "give text, not a mapping."),
        ("prepare.period=day", "give 'trip' or 'week', not 'day'."),
        ("prepare.impute.ladder=x", "give 'auto' or 'keane', or a list such as"),
        ("simulate.grid.weeks=[May]", "a whole number, or a date such as 2024-01-31, not 'May'."),
    ],
)
def test_a_faulty_value_is_told_in_our_words(tmp_path, override, message):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, STUDY, override)
    assert message in str(caught.value)


def test_a_simulated_market_that_no_memory_holds_is_refused():
    settings = Synth(households=1_000_000, weeks=1_000)
    with pytest.raises(ConfigError, match="1,000,000,000 trips, and the limit is 500,000,000"):
        simulate_market(settings, {"soup": ["A"]}, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("old", "new", "line", "name"),
    [
        ("version: 2", "version:\u00a0 2", 1, "a no-break space"),
        ("version: 2", "version:\t2", 1, "a tab"),
        ("version: 2", "version：2", 1, "a fullwidth colon"),
        ("version: 2", "version: 2\u00a0# the latest", 1, "a no-break space"),
        ("    brands", "\u00a0\u00a0\u00a0\u00a0brands", 5, "a no-break space"),
        ("    brands", "\u3000\u3000brands", 5, "an ideographic space"),
        ("    type", "\ttype", 8, "a tab"),
        ("type: mnl", "type: mnl\u200b", 8, "a zero width space"),
        ("type: mnl", "type: mnl\x0c", 8, "a control character"),
        ("type: mnl", "type: “mnl”", 8, "a left double quotation mark"),
        ("type: mnl", "type: ‘mnl’", 8, "a left single quotation mark"),
        ("models:", "\ufeffmodels:", 6, "a zero width no-break space"),
        (" [intercept, price]", "\n      – price", 10, "an en dash"),
        ("-1", "−1", 10, "a minus sign"),
    ],
)
def test_a_character_that_breaks_the_study_is_named_with_its_line(tmp_path, old, new, line, name):
    harmless = "# A comment\u00a0– with “all”\tof ‘them’：\u200b\n"
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, STUDY.replace(old, new) + harmless)
    [problem] = caught.value.problems
    assert f"line {line}: this line has {name}" in problem


@pytest.mark.parametrize(
    ("brands", "name"),
    [
        ("[A,\u00a0B]", "a no-break space"),
        ("[A，B]", "a fullwidth comma"),
        ("[“A”, B]", "a left double quotation mark"),
        ("[A\u200b, B]", "a zero width space"),
    ],
)
def test_a_character_that_changes_the_reading_is_warned_of(tmp_path, caplog, brands, name):
    load(tmp_path, STUDY.replace("[A, B]", brands))
    [warning] = caplog.messages
    assert f"line 5: {name}" in warning


def test_labels_may_hold_such_characters_and_are_not_blamed_for_other_faults(tmp_path, caplog):
    labels = ["Ben\u00a0&\u00a0Jerry’s", "A–Z", "统一（大）", "می\u200cهن", "A，B"]
    text = STUDY.replace("A, B", ", ".join([*labels[:-1], f"'{labels[-1]}'"]))
    assert load(tmp_path, text).categories["soup"].brands == labels
    assert not caplog.messages
    with pytest.raises(ConfigError, match="unknown model type 'nml'"):
        load(tmp_path, text.replace("mnl", "nml"))


def test_a_suggestion_that_looks_the_same_says_how_it_differs():
    assert "cyrillic small letter er (U+0440)" in suggest("\u0440rice", ["price"])
    assert "no-break space" in suggest("Del\u00a0Monte", ["Del Monte"])
    assert suggest("prise", ["price"]) == "Did you mean 'price'?"


def test_a_windows_path_in_double_quotes_is_explained(tmp_path):
    with pytest.raises(ConfigError, match=r"line 2: .*a backslash is special"):
        load(tmp_path, STUDY.replace("p.csv", r'"C:\Users\p.csv"'))
