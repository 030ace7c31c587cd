"""Numbers as people write them: decimal commas, thousands separators, currency signs."""

import math
import re
from decimal import Decimal
from typing import Any

_GAPS = {"", ".", "-", "--", "\u2013", "\u2014", "n/a", "na", "n.a.", "#n/a", "#n/a n/a", "nd"}
_GAPS |= {"null", "none", "nan"}

_SIGN = "[$\u00a2-\u00a5\u20a0-\u20c0]"
_CURRENCY = rf"(?:[A-Z]{{0,2}}{_SIGN}|[A-Z]{{3}}|kr\.?|z\u0142|K\u010d|Fr\.?)"
_NUMBER = re.compile(
    rf"(?P<sign>[+-]?)\s*(?:{_CURRENCY}\s*(?P<late_sign>[+-]?))?"
    r"(?P<digits>[.,]?\d(?:[\d.,'\s]*\d)?[.,]?)(?P<exponent>[eE][+-]?\d{1,3})?"
    rf"\s*(?:(?P<percent>%)|{_CURRENCY})?"
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2019": "'"})
_BY_MARK = {
    mark: re.compile(
        # Groups of three, or the Indian groups of two that end in one of three.
        rf"(\d*|[1-9]\d{{0,2}}(?:[{other}'\s]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:[{mark}](\d*))?"
    )
    for mark, other in (".,", ",.")
}


def is_gap(cell: Any) -> bool:
    """Whether a cell says that there is no value."""
    if isinstance(cell, str):
        return cell.strip().lower() in _GAPS
    return cell is None or cell != cell


def read_number(cell: Any, mark: str) -> float | None:
    """The cell's value if its decimal mark is `mark`, or None if it is then no number."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)
        return float(cell) if is_number and math.isfinite(cell) else None
    text = cell.strip().removeprefix("'")
    if text.replace(mark, "", 1).isdecimal():
        return float(text.replace(",", "."))
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
        text = "-" + text[1:-1]
    match = _NUMBER.fullmatch(text.translate(_LOOKALIKES))
    parts = match and _BY_MARK[mark].fullmatch(match["digits"])
    if not match or not parts or (match["sign"] and match["late_sign"]):
        return None
    whole = re.sub(r"\D", "", parts[1])
    exponent = int((match["exponent"] or "e0")[1:]) - 2 * bool(match["percent"])
    number = float(
        f"{match['sign'] or match['late_sign'] or ''}0{whole}.{parts[2] or 0}e{exponent}"
    )
    return number if math.isfinite(number) else None


def is_number(cell: Any) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def shown_mark(cell: Any) -> str | None:
    """The decimal mark, if the cell is a number with only one of the two."""
    if not isinstance(cell, str):
        return None
    marks = [mark for mark in ".," if read_number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None
