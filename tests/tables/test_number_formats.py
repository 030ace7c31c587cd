"""Percent signs in a workbook's number formats."""

import datetime

import openpyxl
import pytest

from bbjax.bond.files.read import read_prices
from bbjax.tables.number_formats import as_shown
from bbjax.tables.numbers import Percentage

PLAIN = [
    *("#,##0.000_%_)", "0.000*%", '_("$"* 0.00_%', "0.0_%;(0.0%)", "[<1]0.0%;0.000", '0.0;@"%"'),
    *('"5% bond "0.00', "[Red][>100]0%;[<0]0%;0.000", '0.00";"_%', "[=0]0%;General"),
]
SCALED = [
    *("0.00%", "0.0%_)", '"up "0.0%', "[Red]0%;-0", '0.0%;-0.0%;"-";@', "[>=1]0.00;0.0%"),
    *('0.0%" of par"', '\\"0.0%', "0.0\\;%", "0__%", "0.0%;0.0\\%", "[$-409]0.00%"),
]
MARKED = [
    *('0.000"%"', "0.000\\%", '0.000" % of par"', '"%"0.000', "0.000[$%-409]", '0.0"%"_%;0%'),
    "[<1]0.0%;0.0\\%",
]


@pytest.mark.quick
@pytest.mark.parametrize("number_format", PLAIN + SCALED + MARKED)
def test_a_price_is_read_as_it_is_shown(tmp_path, number_format):
    prices, book = [96.048, 96.25, 96.125], openpyxl.Workbook()
    book.active.append(["Date", "Price"])
    for day, price in enumerate(prices, 15):
        book.active.append([datetime.date(2024, 1, day), price / 100 ** (number_format in SCALED)])
        book.active.cell(book.active.max_row, 2).number_format = number_format
    book.save(path := tmp_path / "prices.xlsx")
    found = read_prices(path, maturity=datetime.date(2030, 1, 1))
    assert found.history.prices.tolist() == pytest.approx(prices, rel=1e-15)
    assert any("percent of par" in note for note in found.notes) == (number_format not in PLAIN)


def test_the_sign_of_a_number_chooses_its_section():
    shown = [as_shown(value, '0.0;(0.0"%");0%') for value in (5.1, -5.1, 0)]
    assert [(type(x), x) for x in shown] == [(float, 5.1), (Percentage, -0.051), (Percentage, 0)]
