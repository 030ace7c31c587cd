import datetime

import pytest

from bbjax.tables.dates import read_date
from bbjax.tables.numbers import read_number

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("97.68", 97.68, None),
        (" 97,68 € ", None, 97.68),
        ("1,234", 1234, 1.234),
        ("0,234", None, 0.234),
        ("$1,234.50", 1234.5, None),
        ("1.234,50 EUR", None, 1234.5),
        ("1\u202f234,5", None, 1234.5),
        ("CHF 1’234.5", 1234.5, None),
        ("₹1,23,456.5", 123456.5, None),
        ("(£5.5)", -5.5, None),
        ("−1e-3", -0.001, -0.001),
        ("5.1%", 0.051, None),
        ("-.5", -0.5, None),
        ("12,34.5", None, None),
        ("99-16", None, None),
        ("99 16", None, None),
        ("1e999", None, None),
        ("inf", None, None),
        (True, None, None),
    ],
)
def test_numbers(text, with_point, with_comma):
    assert (read_number(text, "."), read_number(text, ",")) == (with_point, with_comma)


def test_every_double_reads_back(rng):
    for number in (rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)).tolist():
        assert read_number(repr(number), ".") == number


@pytest.mark.parametrize(
    ("text", "form"),
    [
        ("2023-09-01", None),
        ("2023/9/1 16:30", None),
        ("2023-09-01T23:30:00.123-05:00", None),
        ("2023-09-01 00:00:00 UTC", None),
        (20230901, None),
        ("1 Sept 2023", None),
        ("01-SEP-23", None),
        ("Friday, September 1st, 2023", None),
        ("01.09.2023", "day-first"),
        ("9/1/23 4:00 PM", "month-first"),
        ("23-09-01", "year-first"),
        (45170.5, "excel"),
        ("2023 244", "%Y %j"),
    ],
)
def test_dates(text, form):
    assert read_date(text, form) == datetime.date(2023, 9, 1)


@pytest.mark.parametrize("text", ["01/09/2023", "2023-02-30", "Sep 2023", "45170", "97.68", None])
def test_what_is_not_surely_a_date(text):
    assert read_date(text) is None
