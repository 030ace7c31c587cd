"""Cells from workbooks: xlsx through openpyxl, and xls, xlsb and ods through calamine."""

import contextlib
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from bbjax.tables.containers import ZIP
from bbjax.tables.grid import Page, Row
from bbjax.tables.number_formats import as_shown

_XLS = b"\xd0\xcf\x11\xe0"
_XLSX_PART, _XLSB_PART, _ODS_PART = "xl/workbook.xml", "xl/workbook.bin", "content.xml"
_MARKS_OF_1904 = {
    _XLSX_PART: rb"""\sdate1904=["'](1|true)""",
    _ODS_PART: rb""":null-date\s[^<>]*["']1904-01-01""",
}
_XLSB_RECORD = re.compile(rb"([\x80-\xff]?[\0-\x7f])([\x80-\xff]{0,3}[\0-\x7f])")
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


def is_workbook(data: bytes) -> bool:
    """Whether unpacked data is a workbook."""
    return data.startswith((ZIP, _XLS))


@contextlib.contextmanager
def _refusing_damage(source: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles, which are not read.
            yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A reader can fail anywhere, and Rust's panic is no Exception.
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(f"{source} is not a readable {kind} workbook: {cause}") from error


def _xlsx_pages(source: str, data: bytes) -> list[Page]:
    # calamine is faster, but it drops number formats, and reads a cell with an error as empty.
    import openpyxl

    def value(cell: Any) -> Any:
        is_number = type(cell.value) in (int, float)
        return as_shown(cell.value, cell.number_format) if is_number else cell.value

    def rows(sheet: Any) -> Iterator[Row]:
        with _refusing_damage(source, "xlsx"):
            sheet.reset_dimensions()  # Some writers record a wrong size, which would cut the data.
            for number, cells in enumerate(sheet.iter_rows(), 1):
                yield number, list(map(value, cells))

    with _refusing_damage(source, "xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        return [
            Page(
                sheet.title,
                functools.partial(rows, sheet),
                is_hidden=sheet.sheet_state != "visible",
                from_1904=book.epoch.year == 1904,
            )
            for sheet in book.worksheets
        ]


def _other_pages(source: str, data: bytes) -> list[Page]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum, load_workbook

    def page(sheet: Any) -> Page:
        rows = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
        is_hidden = sheet.visible != SheetVisibleEnum.Visible
        return Page(
            sheet.name, list(enumerate(rows, 1)).copy, is_hidden=is_hidden, from_1904=from_1904
        )

    with _refusing_damage(source, "Excel or ods"):
        book, from_1904 = load_workbook(io.BytesIO(data)), _counts_from_1904(data)
        return [page(s) for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]


def _counts_from_1904(data: bytes) -> bool:
    """A workbook's date system, which calamine keeps to itself."""
    if data.startswith(_XLS):
        # [MS-XLS] 2.4.77: the record Date1904, which CalcPrecision follows.
        record = re.search(rb"\x22\0\x02\0([\0\x01])\0\x0e\0\x02\0", data)
        return record is not None and record[1] == b"\x01"
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for part, mark in _MARKS_OF_1904.items():
            if part in archive.namelist():
                return bool(re.search(mark, archive.read(part)))
        records, at = archive.read(_XLSB_PART), 0
    # [MS-XLSB] 2.1.4: a record starts with its type and its size, each in groups of seven bits.
    while start := _XLSB_RECORD.match(records, at):
        if start[1] == b"\x99\x01":  # BrtWbProp, whose first bit is f1904.
            return bool(records[start.end()] & 1)
        at = start.end() + sum((byte & 127) << 7 * k for k, byte in enumerate(start[2]))
    return False


def _transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict Open XML workbook under the usual namespaces, which alone openpyxl knows."""
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, _STRICT.sub(_TRANSITIONAL, archive.read(name)))
    return data.getvalue()


def workbook_pages(source: str, data: bytes) -> list[Page]:
    """A page for each sheet of cells. A formula is read as the value last saved with it."""
    if data.startswith(_XLS):
        return _other_pages(source, data)
    with _refusing_damage(source, "xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        is_strict = _XLSX_PART in names and _STRICT.search(archive.read(_XLSX_PART))
        usual = _transitional(archive) if is_strict else data
    if is_strict:
        # Strict differs in more than its names. If openpyxl trips on the rest, calamine reads it.
        with contextlib.suppress(ValueError):
            return _xlsx_pages(source, usual)
    elif {_ODS_PART, _XLSB_PART}.isdisjoint(names):
        return _xlsx_pages(source, data)
    return _other_pages(source, data)
