"""From the text of options to checked problems, grids and solvers. Importing this loads JAX."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from bbjax.bridge import PROCESSES
from bbjax.checks import ElementError
from bbjax.cli.output import note
from bbjax.gains import GAINS
from bbjax.goals import GOALS
from bbjax.numerics.expressions import Expression, parse
from bbjax.reports.cases import Case, each_case
from bbjax.solvers.problem import Problem
from bbjax.solvers.solve import SOLVERS, as_solver, with_able_solver
from bbjax.solvers.solver import Solver
from bbjax.sweeps.inputs import LONGEST_LISTS, check_rows, input_names
from bbjax.sweeps.rows.grids import Factor, Grid, Range, Records, Values
from bbjax.tables.write import check_table_name, check_writable

if TYPE_CHECKING:
    from bbjax.tables.table import Table

MAX_CASES = 1000
"""The largest grid for the commands that take their bridges one at a time."""

_Found = TypeVar("_Found")


def use_float64() -> None:
    """Precision is the caller's, and here the caller is the command line."""
    jax.config.update("jax_enable_x64", True)


def parse_number(flag: str, text: str) -> float:
    """A finite number, or a percentage."""
    digits = text.strip()
    try:
        number = float(Decimal(digits[:-1]) / 100) if digits.endswith("%") else float(digits)
    except (ValueError, ArithmeticError):
        raise ValueError(f"{flag} must be a number, got {text!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{flag} must be finite, got {digits}")
    return number


def parse_factor(name: str, text: str) -> Factor:
    """A number, a list `1,5,10` or a range `start:stop:count`."""
    flag = f"--{name}"
    if ":" not in text:
        return Values(name, [parse_number(flag, item) for item in text.split(",")])
    try:
        first, last, count_text = text.split(":")
        start, stop, count = (parse_number(flag, part) for part in (first, last, count_text))
    except ValueError:
        raise ValueError(f"{flag} has a malformed range {text!r}: write start:stop:count") from None
    if count == 1 and start == stop:
        return Values(name, [start])
    if count < 2 or not count.is_integer():
        raise ValueError(
            f"{flag} has a malformed range {text!r}: its count must be a whole number from 2 up"
        )
    return Range(name, start, stop, int(count))


def check_size(grid: Grid, limit: int, advice: str = "") -> Grid:
    """Refuse a grid past its limit, before any of it is made."""
    if grid.rows > limit:
        raise ValueError(
            f"the grid has {Decimal(grid.rows):,.9g} rows, and the limit is {limit:,}{advice}"
        )
    return grid


@contextlib.contextmanager
def blaming(table: "Table | None" = None, axes: int = 1) -> Iterator[None]:
    """Name a bad element by its row in `table`, not by its index in an array.

    The table's rows run along the first of `axes` axes. An index with fewer is an option's.
    """
    try:
        yield
    except ElementError as error:
        if table is not None and len(error.index) == axes:
            raise table.error(error.index[0], error.cause) from None
        raise ValueError(error.cause) from None


def _choose(flag: str, name: str | None, kinds: Mapping[str, Any]) -> Any:
    """The class that an option names. The first is the default."""

    def letters(text: str) -> str:
        return text.lower().replace("_", "").replace("-", "")

    for known, kind in kinds.items():
        if name is None or letters(name) == letters(known):
            return kind
    raise ValueError(f"{flag} must be one of {', '.join(kinds)}, got {name!r}")


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _refuse_foreign(given: Mapping[str, Any], flag: str, kind: Any, kinds: Mapping) -> None:
    """Refuse an option that only another of the `kinds` has."""
    for option in given:
        owners = [name for name, other in kinds.items() if option in _fields(other)]
        if owners and option not in _fields(kind):
            raise ValueError(f"--{option.replace('_', '-')} needs {flag} {' or '.join(owners)}")


def parse_solver(problem: Problem, solver: str | None, **options: Any) -> Solver:
    """The solver of `--solver`, or else the problem's default, with the options that were given."""
    kind = _choose("--solver", as_solver(None, problem).name if solver is None else solver, SOLVERS)
    given = {option: value for option, value in options.items() if value is not None}
    _refuse_foreign(given, "--solver", kind, SOLVERS)
    return kind(**given)


def with_solver(
    work: Callable[[Solver], _Found], problem: Problem, grid: Grid, method: Mapping[str, Any]
) -> _Found:
    """`work` with the options' solver. If none was chosen, a refused gain goes to the lattice."""
    solver = parse_solver(problem, **method)
    if method["solver"] is not None:
        return work(solver)

    def announce(solver: Solver, reason: str) -> None:
        check_rows(problem, grid, solver, value="", whole=False)
        note(f"using --solver {solver.name}, since for spectral {reason}")

    settings = {name: value for name, value in method.items() if value is not None}
    return with_able_solver(work, problem, settings, announce)


def parse_problem(options: Mapping[str, Any]) -> tuple[Problem, dict[str, Factor]]:
    """The kind of problem, with its default numbers, and the inputs that the options give."""
    given = {name: text for name, text in options.items() if text is not None}
    process = _choose("--process", given.pop("process", None), PROCESSES)
    goal = _choose("--goal", given.pop("goal", None), GOALS)
    _refuse_foreign(given, "--process", process, PROCESSES)
    _refuse_foreign(given, "--goal", goal, GOALS)
    gain = given.pop("gain", "exp")
    if gain not in GAINS:
        try:
            gain = parse(gain, "x", name="--gain")
        except ValueError as error:
            raise ValueError(f"{error}; a gain is {', '.join(GAINS)} or a formula in x") from None
    factors, fields = {}, dict[str, Any]()
    for name, text in given.items():
        if name in LONGEST_LISTS:
            fields[name] = _parse_list(name, text)
        elif isinstance(found := _factor_or_formula(name, text, process), Expression):
            fields[name] = found
        else:
            factors[name] = found
    # A goal's number that is set becomes an input, whose values the grid supplies.
    fields |= {name: 1.0 for name in _fields(goal) if name in factors}
    return Problem(process(), goal(gain)).replace(**fields), factors


def _parse_list(name: str, text: str) -> np.ndarray:
    factor = parse_factor(name, text)
    if factor.count > (most := LONGEST_LISTS[name]):
        raise ValueError(f"--{name} takes at most {most:,} numbers, got {factor.count:,}")
    return factor.take(np.arange(factor.count))[name]


def _factor_or_formula(name: str, text: str, process: Any) -> Factor | Expression:
    try:
        return parse_factor(name, text)
    except ValueError as error:
        cause = str(error)
    if "(" in text:  # Then any commas part a function's arguments.
        cause = f"--{name} must be a number, got {text!r}"
    elif {",", ":"} & set(text):
        raise ValueError(cause)
    if name in process.may_vary:
        return parse(text, "t", name=f"--{name}")
    owners = " or ".join(known for known, kind in PROCESSES.items() if name in kind.may_vary)
    advice = f"; a formula in t needs --process {owners}" * bool(owners and "t" in text)
    raise ValueError(cause + advice)


def make_grid(problem: Problem, factors: Mapping[str, Factor], *first: Records) -> Grid:
    """Every combination of a file's rows and the options. Other inputs take their defaults."""
    defaults = {"t": 0.0, "x": 0.0} | problem.numbers()
    names = [n for n in input_names(problem) if not any(n in rows.columns for rows in first)]
    return Grid([*first, *(factors.get(name, Values(name, [defaults[name]])) for name in names)])


def small_grid(options: Mapping[str, Any]) -> tuple[Problem, Grid]:
    """The kind of problem and its rows, for a command that takes them one at a time."""
    problem, factors = parse_problem(options)
    return problem, check_size(make_grid(problem, factors), MAX_CASES, "; bbjax sweep takes more")


def cases_of(
    options: Mapping[str, Any], method: Mapping[str, Any], whole: bool
) -> tuple[list[Case], Solver]:
    """The rows of a small grid, checked from their t or else for the `whole` time, and a solver."""
    problem, grid = small_grid(options)

    def checked(solver: Solver) -> tuple[list[Case], Solver]:
        return each_case(problem, grid, solver, with_point=True, whole=whole), solver

    with blaming():
        found = with_solver(checked, problem, grid, method)
    note_start(grid, options["x"] is not None)
    return found


def note_start(grid: Grid, x_is_given: bool) -> None:
    """Say so if a process starts somewhere else than at the default x."""
    rows = grid.take(grid.sample(64))
    if not x_is_given and np.any((rows.get("start", 0) != 0) & (rows["t"] == 0) & (rows["x"] == 0)):
        note("x is 0, not the start; pass --x for the value at another level")


def check_outputs(*tables: Path | None, plot: Path | None, source: Path | None = None) -> None:
    """Refuse, before any work, the output files that could not or should not be written."""
    taken = [Path(os.path.realpath(source))] if source else []
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"cannot write {plot}: a plot's name must end in .png, .pdf or .svg")
    for path in filter(None, (*tables, plot)):
        check_writable(path)
        if path is not plot:
            check_table_name(path)
        if (real := Path(os.path.realpath(path))) in taken:
            raise ValueError(f"cannot write {path}: this command already reads or writes it")
        taken.append(real)


def refuse_unused(reason: str, **options: Any) -> None:
    """Refuse an option that would be ignored."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")
