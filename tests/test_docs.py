from scripts import study_reference


def test_the_study_reference_is_current():
    assert study_reference.PAGE.read_text(encoding="utf-8") == study_reference.page(), "make docs"
