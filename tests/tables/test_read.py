import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bbjax.bond.files.read import read_prices
from bbjax.tables.containers import MAX_BYTES
from bbjax.tables.grid import filled
from bbjax.tables.text import text_page

pytestmark = pytest.mark.quick

DATES = [datetime.date(2024, 1, day) for day in (11, 12, 15, 16)]
PRICES = [997.25, 1001.5, 998.125, 1000.0]


def lines(header="Date,Price", row="{d},{p}"):
    return [header] + [
        row.format(d=d, p=p, comma=str(p).replace(".", ","))
        for d, p in zip(DATES, PRICES, strict=True)
    ]


def load(path, par=1000, form=None, **options):
    maturity = datetime.date(2030, 1, 1)
    return read_prices(path, maturity=maturity, par=par, date_format=form, **options)


def assert_clean(found):
    assert (found.history.dates.tolist(), found.history.prices.tolist()) == (DATES, PRICES)


@pytest.fixture
def file(tmp_path):
    def write(rows, encoding="utf-8", end="\n"):
        (path := tmp_path / "prices.csv").write_bytes(end.join(rows).encode(encoding))
        return path

    return write


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(file, encoding, end):
    assert_clean(load(file(lines(row="{d},£{p}"), encoding, end)))


@pytest.mark.parametrize(
    "rows",
    [
        lines("Date;Price, EUR", "{d:%d.%m.%Y};{comma} €"),
        lines(" TRADE DATE \t close ", "{d:%m/%d/%y 16:00}\t{p}"),
        lines('"Date","Price"', '"{d:%b %d, %Y}","${p:,.3f}"'),
        ["Price history, by date", "Exported,2024-02-01", "", ",", *lines(), "", "Source: us"],
        ["sep=;", *lines("Datum;Kurs", "{d};{comma}")],
        [*lines()[:1], *lines()[:0:-1]],
        [*lines()[:3], *lines()[:1], *lines()[3:]],
        lines(",Date,Open,Close,Adj Close,Volume,", "0,{d},1,{p},2,3,"),
        lines("Maturity,Close of Business Date,Dirty Price,Clean Price", "07/09/2024,{d},5,{p}"),
    ],
)
def test_layouts(file, rows):
    assert_clean(load(file(rows)))


def test_gaps_are_skipped_and_counted(file):
    found = load(file(lines() + [f"2024-02-01,{gap}" for gap in ("", "N/A", "null", ".")]))
    assert_clean(found)
    assert found.notes == ("skipped 4 rows with no 'Price'",)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Gilt")
    for row in [["A title"], [], ["Date", "Price"], *zip(DATES, PRICES, strict=True)]:
        sheet.append(row)
    sheet["B5"] = "1.001,50"
    book.save(path := tmp_path / "prices.xlsx")
    assert_clean(load(path))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="choose one with --sheet"):
        load(path)
    assert_clean(load(path, sheet="Gilt"))


def test_parquet_keeps_the_local_date(tmp_path):
    index = pd.DatetimeIndex([*DATES, "2024-02-01"], name="date").tz_localize("Asia/Tokyo")
    pd.DataFrame({"price": [*PRICES, np.nan]}, index).to_parquet(path := tmp_path / "p.parquet")
    assert_clean(load(path))


def test_par_or_an_option_settles_the_decimal_mark(file):
    path = file(["Date;Price", "2024-01-11;1.002", "2024-01-12;1.003"])
    assert load(path, par=1000).history.prices.tolist() == [1002, 1003]
    assert load(path, par=1).history.prices.tolist() == [1.002, 1.003]
    with pytest.raises(ValueError, match=r"row 2: '1.002' could be 1.002 or 1002; pass --decimal"):
        load(path, par=100)
    assert load(path, par=300, decimal=",").history.prices.tolist() == [1002, 1003]


def test_dates_that_read_both_ways_need_the_option(file):
    path = file(["Date,Price", "01/01/2024,990", "01/02/2024,980"])
    with pytest.raises(ValueError, match=r"row 3: .*both ways.*--date-format day-first"):
        load(path)
    assert str(load(path, form="day-first").history.dates[1]) == "2024-02-01"
    assert str(load(path, form="%m/%d/%Y").history.dates[1]) == "2024-01-02"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "is empty"),
        (["Date,Price"], "too few rows"),
        (lines()[1:], "no header"),
        (lines(row="{d},{comma}"), "row 2: 3 cells under a header of 2"),
        ([*lines(), "2024-02-01,abc"], "row 6: 'Price' is 'abc', which is not a number"),
        ([*lines(), "2024-02-30,99"], "row 6: '2024-02-30' in 'Date' is not a date"),
        ([*lines(), '2024-02-01,"99,5"'], "row 6: .* different decimal marks"),
        ([*lines("Date,Price,Note"), '2024-02-01,9,"a', "2024-02-02,9"], "row 6: a quote is never"),
        (["Date,Price", "13/01/2024,99", "01/14/2024,98"], "row 3: .* fit no one order"),
        (["Date,Price", "23-12-30,99", "23-12-31,99", "24-01-02,98"], "--date-format year-first"),
        (["PK\x03\x04 junk"], "not a readable xlsx"),
        ([*lines(), "2024-02-01,9\0"], "row 6: a byte is not text"),
        (["Date,Price", "45170,99"], "row 2: .*--date-format excel"),
        (["PAR1 junk"], "not readable as Parquet"),
    ],
)
def test_refusals(file, rows, message):
    with pytest.raises(ValueError, match=message):
        load(file(rows))


def test_the_quick_split_agrees_with_the_csv_module(rng):
    pieces = np.array(["a", "1", " ", ",", ",", "\n", "\r\n", '"', '"b,c"', '""', "é", "\xa0"])
    compared = 0
    for _ in range(1000):
        page = text_page("", "x,y\n1,2\n" + "".join(rng.choice(pieces, 6)), str.isalpha)
        if quick := page.shortcut():
            rows = [(number, quick.row(index)) for index, number in enumerate(quick.numbers)]
            assert rows == list(filled(page.rows()))
            compared += 1
    assert compared > 200


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 512 MiB"):
        load(path)
