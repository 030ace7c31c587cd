"""A table as read from a file, and its columns as numbers or dates. Nothing here guesses."""

import dataclasses
import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bbjax.tables.dates import DAY_FIRST, MONTH_FIRST, YEAR_FIRST, read_date
from bbjax.tables.numbers import is_gap, is_number, read_number, shown_mark

SAMPLE = 200
"""How many rows are enough to tell what a column holds."""


def normal_name(name: str) -> str:
    """A header in lower case, with single spaces between its words."""
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


@dataclasses.dataclass
class Table:
    """Named columns of raw cells, with each row's number in the file, for messages."""

    source: str
    names: list[str]
    columns: list[Any]
    rows: Sequence[int]
    delimiter: str | None = None
    decimal: str | None = None
    """The decimal mark, if the user gave it."""
    notes: list[str] = dataclasses.field(default_factory=list)

    def error(self, index: int, cause: str) -> ValueError:
        """An error about the row at `index`."""
        return ValueError(f"{self.source}, row {self.rows[index]}: {cause}")

    def find(self, name: str, *, exact: bool = False) -> int | None:
        """The column with this name. Its case and spacing matter only to tell two apart."""
        found = [i for i, other in enumerate(self.names) if other == name]
        if not found and not exact:
            found = [
                i for i, other in enumerate(self.names) if normal_name(other) == normal_name(name)
            ]
        if len(found) > 1:
            raise ValueError(f"{self.source} has {len(found)} columns named {name!r}; rename one")
        return found[0] if found else None

    def require(self, name: str, hint: str = "") -> int:
        """Like `find`, for a column that must be there."""
        column = self.find(name)
        if column is None:
            raise ValueError(f"{self.source} has no column {name!r}{hint}; it has {self.listed()}")
        return column

    def listed(self, columns: Sequence[int] | None = None) -> str:
        """Some columns' names, for a message."""
        return ", ".join(repr(self.names[i]) for i in columns or range(len(self.names)))

    def sample(self, column: int) -> list[Any]:
        """The first cells of a column that are not gaps."""
        cells = (cell for cell in self.columns[column] if not is_gap(cell))
        return list(itertools.islice(cells, SAMPLE))

    def without_gaps(self, column: int) -> "Table":
        """The rows that have a value in this column, with a note of how many did not."""
        keep = [not is_gap(cell) for cell in self.columns[column]]
        skipped = keep.count(False)
        if not skipped:
            return self
        columns = [list(itertools.compress(cells, keep)) for cells in self.columns]
        note = f"skipped {skipped} row{'s' * (skipped > 1)} with no {self.names[column]!r}"
        rows = list(itertools.compress(self.rows, keep))
        return dataclasses.replace(self, columns=columns, rows=rows, notes=[*self.notes, note])

    def numbers(
        self, column: int, plausible: Callable[[np.ndarray], bool] | None = None
    ) -> np.ndarray:
        """A column as floats.

        1,234 is ambiguous. The mark is the user's, or else the one that the column shows, or that
        the rest of the file shows, or that alone makes the values `plausible`.
        """
        cells, name = self.columns[column], self.names[column]
        if isinstance(cells, np.ndarray) and np.isfinite(cells).all():
            return cells.astype(float)
        readings = {
            mark: np.array([read_number(cell, mark) for cell in cells], dtype=float)
            for mark in self.decimal or ".,"
        }
        bad = {mark: np.isnan(values) for mark, values in readings.items()}
        if (hopeless := np.logical_and.reduce(list(bad.values()))).any():
            cell = cells[index := int(hopeless.argmax())]
            problem = "is empty" if is_gap(cell) else f"is {str(cell)!r:.60}, which is not a number"
            raise self.error(index, f"{name!r} {problem}")
        marks = [mark for mark in readings if not bad[mark].any()]
        if not marks:
            first, second = sorted(int(failed.argmax()) for failed in bad.values())
            raise self.error(
                second,
                f"{cells[second]!r} and row {self.rows[first]}'s {cells[first]!r} use different "
                f"decimal marks; make {name!r} consistent",
            )
        differ = readings[marks[0]] != readings[marks[-1]]
        if not differ.any():
            return readings[marks[0]]
        samples = (cells[:SAMPLE] for cells in self.columns)
        shown = {shown_mark(cell) for sample in samples for cell in sample}
        marks = [mark for mark in readings if mark in shown]
        if len(marks) != 1 and plausible:
            marks = [mark for mark in readings if plausible(readings[mark])]
        cell = cells[index := int(differ.argmax())]
        if len(marks) != 1 and "." in cell and self.delimiter != ";":
            marks = ["."]  # Files that group thousands with points are separated by semicolons.
        if len(marks) != 1:
            either = " or ".join(f"{values[index]:g}" for values in readings.values())
            raise self.error(
                index, f"{cell!r} could be {either}; pass --decimal point or --decimal comma"
            )
        return readings[marks[0]]

    def dates(self, column: int, form: str | None) -> np.ndarray:
        """A column as dates, in the given form or the only one that fits all of it."""
        cells = self.columns[column]
        certain = [read_date(cell, form) for cell in cells]
        if None not in certain:
            return _as_days(certain)
        readings = {
            order: [
                date or read_date(cell, order) for date, cell in zip(certain, cells, strict=True)
            ]
            for order in ([form] if form else [DAY_FIRST, MONTH_FIRST, YEAR_FIRST])
        }
        for index, dates in enumerate(zip(*readings.values(), strict=True)):
            if not any(dates):
                shown = "an empty cell" if is_gap(cells[index]) else f"{str(cells[index])!r:.60}"
                wanted = f" as --date-format {form} reads one" if form else ""
                serial = not form and is_number(cells[index])
                advice = "--date-format excel" if serial else "a --date-format that fits"
                raise self.error(
                    index,
                    f"{shown} in {self.names[column]!r} is not a date{wanted}; "
                    f"mend or remove the row, or pass {advice}",
                )
        whole = {order: _as_days(dates) for order, dates in readings.items() if None not in dates}
        if not whole:
            first, second = sorted(
                readings[order].index(None) for order in (DAY_FIRST, MONTH_FIRST)
            )
            raise self.error(
                second,
                f"{cells[second]!r} and row {self.rows[first]}'s {cells[first]!r} "
                "fit no one order of "
                "day and month; make the dates consistent, or pass --date-format",
            )
        # Nearly any 01/09/23 can be read year first. That rare order is a candidate only if it
        # puts the rows in sequence and no other does.
        in_sequence = [order for order, dates in whole.items() if _is_monotonic(dates)]
        if len(whole) > 1 and in_sequence != [YEAR_FIRST]:
            whole.pop(YEAR_FIRST, None)
        (order, chosen), *others = whole.items()
        for other, rival in others:
            if (differ := chosen != rival).any():
                index = int(differ.argmax())
                raise self.error(
                    index,
                    f"the dates read both ways throughout: {cells[index]!r} "
                    f"could be {chosen[index]} "
                    f"or {rival[index]}; pass --date-format {order} or --date-format {other}",
                )
        return chosen


def _as_days(dates: list[Any]) -> np.ndarray:
    ordinals = np.array([date.toordinal() for date in dates], dtype=np.int64)
    return (ordinals - datetime.date(1970, 1, 1).toordinal()).astype("datetime64[D]")


def _is_monotonic(dates: np.ndarray) -> bool:
    return bool(np.all(dates[1:] >= dates[:-1]) or np.all(dates[1:] <= dates[:-1]))
