"""Workbooks as spreadsheets save them."""

import datetime
import io
import struct
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from bbjax.bond.files.read import read_prices

pytestmark = pytest.mark.quick

DATES = [datetime.date(2024, 1, day) for day in (11, 12, 15, 16)]
PRICES = [99.25, 100.0, 99.5, 100.125]
MATURITY = datetime.date(2030, 1, 1)
ROWS = [("Maturity", MATURITY), ("Date", "Price"), *zip(DATES, PRICES, strict=True)]


@pytest.fixture
def read(tmp_path):
    def checked_notes(data, **options):
        (path := tmp_path / "prices").write_bytes(data)
        found = read_prices(path, **options)
        assert found.history.dates.tolist() == DATES
        assert found.history.prices.tolist() == pytest.approx(PRICES, rel=1e-15)
        assert found.history.maturity == MATURITY
        return "\n".join(found.notes)

    return checked_notes


def serial_rows(year):
    zero = datetime.date(1904, 1, 1) if year == 1904 else datetime.date(1899, 12, 30)
    return [[(c - zero).days if isinstance(c, datetime.date) else c for c in row] for row in ROWS]


def xlsx(sheets, hidden=(), percent=False, year=1900):
    book = openpyxl.Workbook(iso_dates=True)
    book.remove(book.active)
    if year == 1904:
        book.epoch = MAC_EPOCH
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for _, cell in sheet.iter_rows(min_row=3) if percent else ():
            cell.value, cell.number_format = cell.value / 100, "0.00%"
    book.save(data := io.BytesIO())
    return data.getvalue()


def zipped(parts):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return data.getvalue()


def edited(data, replacements):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for old, new in replacements.items():
        assert any(old.encode() in part for part in parts.values())
        parts = {name: part.replace(old.encode(), new.encode()) for name, part in parts.items()}
    return zipped(parts)


def strict(data):
    usual, own = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
    names = {f"{usual}/{n}/2006/": f"{own}/{n}/" for n in ("spreadsheetml", "officeDocument")}
    return edited(data, names | {"<workbook ": '<workbook conformance="strict" '})


def xlsb(rows, year=1900):
    """A sheet and a chart sheet, in the records of [MS-XLSB]."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128]) + (
            bytes([len(body)]) + body
        )

    def text(string):
        return struct.pack("<I", len(string)) + string.encode("utf-16-le")

    def cell(column, value):
        start = struct.pack("<II", column, 0)
        if isinstance(value, str):
            return record(6, start + text(value))
        return record(5, start + struct.pack("<d", value))

    kinds = ["worksheet", "chartsheet"]
    book = [record(131), record(128, b"\x99\x01\x01\x01" * 4)]
    book += [record(153, struct.pack("<III", year == 1904, 0, 0)), record(143)]
    book += [record(156, struct.pack("<II", 0, k) + 2 * text(n)) for k, n in enumerate(kinds, 1)]
    sheet = [record(129), record(148, struct.pack("<4I", 0, len(rows) - 1, 0, 1)), record(145)]
    for index, row in enumerate(rows):
        sheet += [record(0, struct.pack("<I13x", index)), *map(cell, range(2), row)]
    space = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = "".join(
        f'<Relationship Id="{n}" Type="{space}/{n}" Target="{n}s/sheet1.bin"/>' for n in kinds
    )
    root = f'<Relationship Id="a" Type="{space}/officeDocument" Target="xl/workbook.bin"/>'
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": f"<Relationships>{root}</Relationships>",
            "xl/_rels/workbook.bin.rels": f"<Relationships>{links}</Relationships>",
            "xl/workbook.bin": b"".join([*book, record(144), record(157, bytes(26)), record(132)]),
            "xl/worksheets/sheet1.bin": b"".join([*sheet, record(146), record(130)]),
            "xl/chartsheets/sheet1.bin": record(129) + record(130),
        }
    )


def xls(rows, year):
    """One sheet in the records of [MS-XLS], as the only stream of a compound file."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def cell(row, column, value):
        start = struct.pack("<3H", row, column, 0)
        if isinstance(value, str):
            return record(0x204, start + struct.pack("<HB", len(value), 0) + value.encode())
        return record(0x203, start + struct.pack("<d", value))

    def entry(name, kind, child, start, size):
        name = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiQ", name, len(name), kind, 1, -1, -1, child, start, size)

    book = record(0x809, struct.pack("<HH12x", 0x600, 5))
    book += record(0x22, struct.pack("<H", year == 1904)) + record(0x0E, b"\1\0")
    book += record(0x85, struct.pack("<IHBB", len(book) + 17, 0, 1, 0) + b"A") + record(0x0A)
    book += record(0x809, struct.pack("<HH12x", 0x600, 16))
    book += b"".join(cell(r, c, v) for r, row in enumerate(rows) for c, v in enumerate(row))
    fields = 62, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0
    head = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack("<16x5H10x9i", *fields)
    chains = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    sectors = head.ljust(512, b"\xff") + chains.ljust(512, b"\xff") + folder.ljust(512, b"\0")
    return sectors + (book + record(0x0A)).ljust(4096, b"\0")


def ods(rows, year):
    def cell(value):
        if isinstance(value, str):
            kind = f'"string" office:string-value="{value}"'
        else:
            kind = f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={kind}/>"

    zero = "1904-01-01" if year == 1904 else "1899-12-30"
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    content = (
        f'<office:spreadsheet><table:null-date table:date-value="{zero}"/>'
        f'<table:table table:name="A">{body}</table:table></office:spreadsheet>'
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": content})


def xml_2003(sheets, hidden=(), year=1900):
    def sheet(title, rows):
        cells = ("".join(f"<Cell><Data>{cell}</Data></Cell>" for cell in row) for row in rows)
        table = "".join(f"<Row>{row}</Row>" for row in cells)
        options = "<Visible>SheetHidden</Visible>" * (title in hidden)
        return (
            f'<Worksheet ss:Name="{title}"><Table>{table}</Table>'
            f"<WorksheetOptions>{options}</WorksheetOptions></Worksheet>"
        )

    settings = f"<ExcelWorkbook>{'<Date1904/>' * (year == 1904)}</ExcelWorkbook>"
    body = "".join(map(sheet, sheets, sheets.values()))
    return f'<?xml version="1.0"?><Workbook>{settings}{body}</Workbook>'.encode()


def strict_xlsx(*arguments, **options):
    return strict(xlsx(*arguments, **options))


def odd_strict_xlsx(*arguments, **options):
    """One that only calamine reads."""
    return edited(strict_xlsx(*arguments, **options), {"<fonts": "<fonts odd='1'"})


@pytest.mark.parametrize("save", [xlsx, strict_xlsx])
def test_a_price_of_exactly_100_percent(read, save):
    assert "percent of par" in read(save({"A": ROWS}, percent=True))


@pytest.mark.parametrize("save", [xlsx, strict_xlsx, odd_strict_xlsx, xml_2003])
def test_a_visible_sheet_is_preferred_to_a_hidden_one(read, save):
    stale = [*ROWS[:2], *((date, 90.0 + date.day) for date in DATES)]
    notes = read(save({"Old": stale, "New": ROWS}, hidden=["Old"]))
    assert "read the sheet 'New', and not the hidden 'Old'" in notes
    read(save({"Old": ROWS, "New": stale}, hidden=["Old"]), sheet="Old")
    notes = read(save({"Data": ROWS, "Cover": [["Notes"]]}, hidden=["Data"]))
    assert "read the hidden sheet 'Data'" in notes


def test_a_chart_sheet_is_passed_over(read):
    read(xlsb([[str(cell) for cell in row] for row in ROWS]))


@pytest.mark.parametrize("year", [1900, 1904])
@pytest.mark.parametrize("save", [xlsx, strict_xlsx, odd_strict_xlsx, xml_2003, xlsb, xls, ods])
def test_serial_dates_follow_the_workbooks_system(read, save, year):
    rows = serial_rows(year)
    data = save(rows if save in (xlsb, xls, ods) else {"A": rows}, year=year)
    assert ("1904" in read(data, date_format="excel")) == (year == 1904)


def test_text_can_be_said_to_count_from_1904(read):
    text = "\n".join(f"{date},{price}" for date, price in serial_rows(1904))
    read(text.encode(), date_format="excel-1904")
