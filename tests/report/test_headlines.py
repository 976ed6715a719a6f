import polars as pl
import pytest

from scanpanel.report import headlines


@pytest.mark.parametrize(
    ("reach", "borrowed", "ending"),
    [
        (
            0.5,
            0.1,
            "category, 30% switched from other brands, 10% borrowed from later weeks.",
        ),
        (
            1,
            -0.2,
            ": 70% new to the category, 30% switched from other brands. Later weeks add 20% more.",
        ),
        (3, 0.1, "later weeks. The later weeks' part is unsure (± 30% of the gain)."),
        (12, 0.1, "+10.0% (± 12.0), which may be no change."),
    ],
)
def test_a_gains_sources_add_up_and_are_withheld_when_it_is_unsure(reach, borrowed, ending):
    shares = {"gain": 1.0, "switching": 0.3, "borrowed": borrowed, "expansion": 0.7 - borrowed}
    gains = pl.DataFrame(
        {"part": list(shares), "share_of_gain": list(shares.values())}
    ).with_columns(
        scenario=pl.lit("cut"), packs=10, lower=10 - reach, upper=10 + reach, percent_of_baseline=10
    )
    [text] = headlines.promotion_effects({"scenario_gains": gains})
    assert text.endswith(ending)


def test_a_model_that_fits_worse_than_its_special_case_is_a_caution():
    tests = pl.DataFrame({"restricted": list("ab"), "full": list("xy"), "p_value": [None, 0.4]})
    [text] = headlines.poor_optima("x", {"tests": tests})
    assert text.startswith("it fits worse than its special case a,")
    assert not headlines.poor_optima("y", {"tests": tests})


def test_demand_that_clearly_rises_with_its_price_is_a_caution():
    table = pl.DataFrame(
        {"changed": list("aabb"), "of": list("abab"), "lower": [0.1, 1, 1, -0.1]}, strict=False
    )
    table = table.with_columns(variable=pl.lit("price"), response=pl.lit("total"))
    [text] = headlines.wrong_signs({"elasticities": table})
    assert text.startswith("sales of a rise with their price")


def test_a_negative_source_of_a_gain_is_stated():
    shares = {"gain": 1.0, "switching": 0.6, "borrowed": 0.7, "expansion": -0.3}
    gains = pl.DataFrame({"part": list(shares), "share_of_gain": list(shares.values())})
    gains = gains.with_columns(scenario=0, packs=10, lower=9, upper=11, percent_of_baseline=10)
    [text] = headlines.promotion_effects({"scenario_gains": gains})
    assert text.endswith("70% borrowed from later weeks, less 30% lost to the category.")
