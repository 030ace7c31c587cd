"""The options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypedDict, get_type_hints, is_typeddict

from typer import Option

_NUMBERS = "Numbers: each a number, a list 1,5,10 or a range start:stop:count"


def _in(panel: str, flag: str, text: str, metavar: str | None = None) -> object:
    return Option(flag, help=text, show_default=False, metavar=metavar, rich_help_panel=panel)


def _numbers(flag: str, text: str, default: str) -> object:
    return _in(_NUMBERS, flag, f"{text} The default is {default}.", "VALUES")


_PROCESSES = (
    "bridge (the default), alpha, power, ou, gauss-markov; random, whose pin is not known; or "
    "motion, which has none. With gauss-markov, --sigma, --pull and --mean may be formulas in t, "
    "such as `steps(0.2, 0.5, 0.4)`: a value, a time, a value."
)
_GAINS = "exp (the default), linear, or a formula in x such as `max(100 - exp(x), 0)`."
_LISTS = "Lists: one for the whole grid, such as 0.25,0.5,1 or 0.25:1:4"


def _list(flag: str, text: str) -> object:
    return _in(_LISTS, flag, text, "LIST")


class Problem(TypedDict):
    """The process and the goal."""

    process: Annotated[str | None, _in("Problem", "--process", _PROCESSES, "NAME")]
    goal: Annotated[
        str | None, _in("Problem", "--goal", "sell (the default), buy or round-trip.", "NAME")
    ]
    gain: Annotated[str | None, _in("Problem", "--gain", _GAINS, "GAIN")]
    T: Annotated[str | None, _numbers("--T", "The pinning time.", "1")]
    sigma: Annotated[str | None, _numbers("--sigma", "The volatility of the log-price.", "1")]
    pin: Annotated[str | None, _numbers("--pin", "The log-price at T.", "0")]
    rate: Annotated[str | None, _numbers("--rate", "The discount rate.", "0")]
    alpha: Annotated[str | None, _numbers("--alpha", "For alpha, the pull to the pin.", "1")]
    power: Annotated[
        str | None, _numbers("--power", "For power, the volatility's power of T - t.", "0")
    ]
    pull: Annotated[
        str | None,
        _numbers("--pull", "The pull to the mean.", "1 for ou, and 0 for gauss-markov"),
    ]
    mean: Annotated[str | None, _numbers("--mean", "For ou and gauss-markov, the mean.", "0")]
    spread: Annotated[str | None, _numbers("--spread", "For random, the pin's deviation.", "0")]
    start: Annotated[str | None, _numbers("--start", "For random, the log-price at time 0.", "0")]
    drift: Annotated[str | None, _numbers("--drift", "For motion, the log-price's drift.", "0")]
    cost: Annotated[str | None, _numbers("--cost", "For round-trip, the cost of a trade.", "0")]
    deadline: Annotated[str | None, _numbers("--deadline", "The last time to stop.", "T")]
    offsets: Annotated[str | None, _list("--offsets", "For random: one is added to the pin.")]
    chances: Annotated[str | None, _list("--chances", "Those of the offsets, if not equal.")]
    dates: Annotated[str | None, _list("--dates", "For sell and buy, the only times to stop.")]


class Point(TypedDict):
    """Where the process stands."""

    t: Annotated[str | None, _numbers("--t", "The time now.", "0")]
    x: Annotated[str | None, _numbers("--x", "The log-price now.", "0")]


_SOLVERS = (
    "spectral, lattice, picard, backward or finite-difference. "
    "The default is spectral, or lattice where there may be no single boundary."
)
_NODES = "Raise spectral's limit of work to so many panels. It never lowers the limit."
_TOL = "The error that spectral aims at, 1e-8 by default; or picard's tolerance, 1e-6."


class Method(TypedDict):
    """The solver and its fields."""

    solver: Annotated[str | None, _in("Solver", "--solver", _SOLVERS, "NAME")]
    n: Annotated[int | None, _in("Solver", "--n", "Time steps, or lattice's dates.")]
    nodes: Annotated[int | None, _in("Solver", "--nodes", _NODES)]
    tol: Annotated[float | None, _in("Solver", "--tol", _TOL)]
    max_steps: Annotated[int | None, _in("Solver", "--max-steps", "Picard's limit on iterations.")]
    points: Annotated[int | None, _in("Solver", "--points", "Space steps, for finite-difference.")]


Json = Annotated[bool, _in("Output", "--json", "Print JSON instead of a table.")]
Out = Annotated[Path | None, _in("Output", "--out", "Write a .csv, .tsv or .parquet.", "FILE")]
Plot = Annotated[Path | None, _in("Output", "--plot", "Draw a .png, .pdf or .svg.", "FILE")]

Encoding = Annotated[str | None, _in("Input", "--encoding", "The text encoding.", "NAME")]
Decimal = Annotated[str | None, _in("Input", "--decimal", "The decimal mark.", "point|comma")]
Sheet = Annotated[str | None, _in("Input", "--sheet", "The sheet of a workbook.", "NAME")]


class Reading(TypedDict):
    """What a file leaves open."""

    encoding: Encoding
    decimal: Decimal
    sheet: Sheet


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the options inside each parameter that is a `TypedDict`. They default to None."""
    groups, shown = {}, []
    for parameter in inspect.signature(command).parameters.values():
        parameter = parameter.replace(kind=parameter.KEYWORD_ONLY)
        if is_typeddict(parameter.annotation):
            hints = get_type_hints(parameter.annotation, include_extras=True)
            groups[parameter.name] = list(hints)
            shown += [parameter.replace(name=n, annotation=hints[n], default=None) for n in hints]
        else:
            shown.append(parameter)

    @functools.wraps(command)
    def flat(**options: Any) -> None:
        packed = {group: {key: options.pop(key) for key in keys} for group, keys in groups.items()}
        command(**packed, **options)

    flat.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return flat
