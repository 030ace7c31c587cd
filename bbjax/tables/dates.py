"""Dates as people write them. A time of day is dropped, and no time zone is converted."""

import datetime
import re
from typing import Any

DAY_FIRST, MONTH_FIRST, YEAR_FIRST, EXCEL = "day-first", "month-first", "year-first", "excel"
NAMED_FORMATS = (DAY_FIRST, MONTH_FIRST, YEAR_FIRST, EXCEL)

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_DAY = r"(?P<d>\d{1,2})(?:st|nd|rd|th)?"
_NAME = r"(?P<m>[a-z]{3,9})"
_YEAR = r"(?P<y>\d{4}|\d{2})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_TIME = (
    r"(?:(?:t|,?\s+(?:at\s+)?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?"
    r"\s*(?:[a-z]{1,4})?\s*(?:[+-]\d\d(?::?\d\d)?)?)?"
)


def _pattern(*fields: str, between: str) -> re.Pattern[str]:
    return re.compile(_WEEKDAY + between.join(fields) + r"\.?" + _TIME)


_CERTAIN = (
    _pattern(r"(?P<y>\d{4})", r"(?P<m>\d{1,2}|[a-z]{3,9})", _DAY, between=r"[-/. ]\s?"),
    _pattern(r"(?P<y>(?:19|2\d)\d\d)", r"(?P<m>\d\d)", r"(?P<d>\d\d)", between=""),
    _pattern(_DAY, _NAME, _YEAR, between=r"[-/.,\s]*"),
    _pattern(_NAME, _DAY, _YEAR, between=r"[-/.,\s]+"),
)
_BY_ORDER = {
    DAY_FIRST: _pattern(_DAY, r"(?P<m>\d{1,2})", _YEAR, between=r"[-/. ]\s?"),
    MONTH_FIRST: _pattern(r"(?P<m>\d{1,2})", _DAY, _YEAR, between=r"[-/. ]\s?"),
    YEAR_FIRST: _pattern(r"(?P<y>\d\d)", r"(?P<m>\d{1,2})", _DAY, between=r"[-/. ]\s?"),
}
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


def read_date(cell: Any, form: str | None = None) -> datetime.date | None:
    """The cell's date, or None if it has none.

    `form` is one of `NAMED_FORMATS` or a `strptime` format. Without one, only dates that cannot
    be misread are accepted: a four-digit year first, or a month's name.
    """
    if isinstance(cell, datetime.date):
        return cell.date() if isinstance(cell, datetime.datetime) else cell
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = str(cell).strip().removeprefix("'")
    try:
        if form == EXCEL:
            return _EXCEL_EPOCH + datetime.timedelta(int(float(text.replace(",", "."))))
        if form is not None and form not in _BY_ORDER:
            return datetime.datetime.strptime(text, form).date()
        text = text.lower()
        for pattern in (_BY_ORDER[form], *_CERTAIN) if form else _CERTAIN:
            if match := pattern.fullmatch(text):
                year = int(match["y"])
                if len(match["y"]) == 2:
                    year += 1900 if year >= 69 else 2000
                return datetime.date(
                    year, _MONTHS.get(match["m"]) or int(match["m"]), int(match["d"])
                )
    except (ValueError, OverflowError, re.error):
        pass
    return None


def is_date(cell: Any) -> bool:
    """Whether a cell is a date in any order."""
    return any(read_date(cell, form) for form in _BY_ORDER)
