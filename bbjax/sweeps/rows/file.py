"""The rows of a user's file: which of its columns are inputs, and which are carried through."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from bbjax.bridge import PROCESSES
from bbjax.sweeps.columns import ON_REQUEST
from bbjax.sweeps.rows.grids import Records
from bbjax.tables.numbers import is_number
from bbjax.tables.read import Expected
from bbjax.tables.table import Table
from bbjax.tables.words import normal_name

_PAPER_INPUTS = ("T", "sigma", "pin", "rate", "t", "x")
_GOAL_INPUTS = ("cost", "deadline")
_FIELDS = dict.fromkeys(name for kind in PROCESSES.values() for name in kind().numbers())
PROBLEM_INPUTS = (*_FIELDS, *_GOAL_INPUTS)
"""The columns that tell one problem from another."""

_USUAL_NAMES = {
    "T": "maturity, time to maturity, years to maturity, ttm, tenor, term, expiry, horizon, years, "
    "pinning time",
    "sigma": "σ, sig, vol, volatility, implied vol, implied volatility, iv, annual vol, "
    "annual volatility, sd, std, stdev, stddev, std dev, standard deviation",
    "pin": "pinning point, pinning level, pinning value, pinned value, terminal value",
    "rate": "r, rf, interest, interest rate, discount, discount rate, risk free, risk free rate",
    "alpha": "α",
    "pull": "κ, kappa, mean reversion, reversion speed",
    "mean": "long run mean, long term mean",
    "t": "time, t0, time now, current time",
    "x": "x0, log price, logprice",
}
_INPUT_OF = {other: name for name, others in _USUAL_NAMES.items() for other in others.split(", ")}
_TELLING_WORDS = {
    "sigma": ("sigma", "σ", "vol", "vola", "volatilit", "volatilidad", "stdev", "variance"),
    "rate": ("interest rate", "discount rate", "risk free"),
}
_LIKELY_PERCENT = {"sigma": 5, "rate": 1}


def bridge_header(inputs: Sequence[str]) -> Expected:
    """Whether a cell names one of these inputs of a sweep."""
    names = {name.lower() for name in inputs}
    names |= {other for other, name in _INPUT_OF.items() if name in inputs}
    return lambda cell: normal_name(cell) in names


def _holds_numbers(table: Table, column: int) -> bool:
    return any(map(is_number, table.sample(column)))


def _by_usual_name(table: Table, name: str) -> int | None:
    """The column of numbers that has another usual name for this input."""
    found = [
        column
        for column, header in enumerate(table.names)
        if _INPUT_OF.get(normal_name(header)) == name and _holds_numbers(table, column)
    ]
    if len(found) > 1:
        raise ValueError(
            f"{table.source} has several columns that could be {name}: {table.listed(found)}; "
            f"name one {name}, or pass --{name}"
        )
    return found[0] if found else None


def _input_columns(table: Table, given: Collection[str], inputs: Sequence[str]) -> dict[str, int]:
    found = {}
    for name in inputs:
        column = table.find(name, exact=name in ("T", "t"))
        if column is None and name not in given:
            column = _by_usual_name(table, name)
        if column is not None and (name not in _GOAL_INPUTS or _holds_numbers(table, column)):
            found[name] = column
    if "T" not in found and "T" not in given:
        # T has to come from somewhere, so a lone t is T in lower case.
        lone = table.require("T", ", and no --T was given")
        found = {"T": lone} | {name: column for name, column in found.items() if column != lone}
    for name, column in found.items():
        header = table.names[column]
        if name in given:
            raise ValueError(f"{name} is both a column of {table.source} and --{name}; drop one")
        if "%" in header:
            raise _in_percent(table, header, name)
        if header != name and (name == "T" or normal_name(header) != name):
            table.notes.append(f"read {header!r} as {'the pinning time ' * (name == 'T')}{name}")
    return found


def _in_percent(table: Table, header: str, name: str) -> ValueError:
    return ValueError(
        f"{table.source} has a column {header!r} that may be in percent; "
        f"name it {name}, and write its cells as 5% or 0.05"
    )


def _resembles(table: Table, column: int, name: str) -> bool:
    """Whether a column is probably this input in other units, or under a longer name."""
    header = normal_name(table.names[column])
    if name not in ("T", "t", "x", "start", *_GOAL_INPUTS) and header.split()[:1] == [name]:
        return True
    words = f" {header} "
    # A stem of several syllables also matches its endings, as in other languages.
    tells = (f" {word}{' ' * (len(word) < 8)}" in words for word in _TELLING_WORDS.get(name, ()))
    return any(tells) and _holds_numbers(table, column)


def _check_unread(table: Table, column: int, inputs: Sequence[str], unset: list[str]) -> None:
    """Carrying an input's column through would leave that input at its default, unnoticed."""
    header = table.names[column]
    plain = normal_name(header)
    is_twin = plain not in _GOAL_INPUTS and plain in {name.lower() for name in inputs}
    if is_twin or any(_resembles(table, column, name) for name in unset):
        raise ValueError(
            f"{table.source} has a column {header!r}, which looks like an input but is not read "
            f"as one; give it another name, or exactly one of {', '.join(inputs)}"
        )
    if (name := _INPUT_OF.get(plain, plain)) in PROBLEM_INPUTS and name not in inputs:
        option = "--goal" if name in _GOAL_INPUTS else "--process"
        table.notes.append(f"warning: {header!r} is not used: this {option} has no {name}")


def read_bridges(
    table: Table, given: Collection[str], inputs: Sequence[str], is_output: Callable[[str], bool]
) -> Records:
    """A row for each bridge, with its other columns.

    `inputs` names the problem's inputs, and options supply those in `given`. `is_output` says
    whether a name is that of a computed column.
    """
    found = _input_columns(table, given, inputs)
    others = [column for column in range(len(table.names)) if column not in found.values()]
    unset = [name for name in inputs if name not in found and name not in given]
    for column in others:
        _check_unread(table, column, inputs, unset)
    columns = {name: table.numbers(column) for name, column in found.items()}
    for name, limit in _LIKELY_PERCENT.items():
        header = table.names[found[name]] if name in found else name
        if normal_name(header) != name and np.abs(columns[name]).max() >= limit:
            raise _in_percent(table, header, name)

    names = {"t" if name == "time" else name for name in table.names}
    is_sweep = names.issuperset(_PAPER_INPUTS)  # Then its old results are replaced.
    stale = ON_REQUEST if is_sweep else ()
    for column in others:
        name = table.names[column]
        if is_sweep and is_output(name):
            continue
        while name in inputs or is_output(name) or name in columns or name in stale:
            name = f"input_{name}"
        columns[name] = _carried(table.columns[column])
    if kept := [name for name in columns if name not in found]:
        table.notes.append(f"carried through {', '.join(map(repr, kept))}")
    if any(normal_name(str(cells[-1])) in ("total", "totals", "sum") for cells in table.columns):
        table.notes.append(f"warning: row {table.rows[-1]} looks like a total, but was swept too")
    return Records(columns, len(table.rows))


def _carried(cells: np.ndarray) -> np.ndarray:
    if cells.dtype != object:
        return cells
    return np.array(["" if cell is None else str(cell) for cell in cells], dtype=object)
