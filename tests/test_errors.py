import pytest

from scanpanel.errors import counted


@pytest.mark.parametrize(
    ("count", "expected"),
    [
        (0, "0 rows have no date in a[1].csv"),
        (1, "1 row has no date in a[1].csv"),
        (1200, "1,200 rows have no date in a[1].csv"),
    ],
)
def test_a_text_agrees_with_its_count(count, expected):
    assert counted(count, "row[|s] [has|have] no date in a[1].csv") == expected
