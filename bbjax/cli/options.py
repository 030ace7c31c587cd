"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

_BRIDGE = "Bridge: each a number, a list 1,5,10 or a range start:stop:count"


def _bridge(flag: str, text: str, default: str) -> object:
    return Option(
        flag,
        help=f"{text} The default is {default}.",
        show_default=False,
        metavar="VALUES",
        rich_help_panel=_BRIDGE,
    )


def _in(panel: str, flag: str, text: str, metavar: str | None = None) -> object:
    return Option(flag, help=text, show_default=False, metavar=metavar, rich_help_panel=panel)


PinTime = Annotated[str | None, _bridge("--T", "The pinning time.", "1")]
Sigma = Annotated[str | None, _bridge("--sigma", "The volatility of the log-price.", "1")]
Pin = Annotated[str | None, _bridge("--pin", "The log-price at T.", "0")]
Rate = Annotated[str | None, _bridge("--rate", "The discount rate.", "0")]
Time = Annotated[str | None, _bridge("--t", "The time now.", "0")]
LogPrice = Annotated[str | None, _bridge("--x", "The log-price now.", "0")]

_SOLVERS = "spectral (the default), picard, backward or finite-difference."
Solver = Annotated[str | None, _in("Solver", "--solver", _SOLVERS, "NAME")]
Steps = Annotated[int | None, _in("Solver", "--n", "Time steps.")]
Tolerance = Annotated[float | None, _in("Solver", "--tol", "Picard's tolerance.")]
MaxSteps = Annotated[int | None, _in("Solver", "--max-steps", "Picard's limit on iterations.")]
Points = Annotated[int | None, _in("Solver", "--points", "Space steps, for finite-difference.")]

Json = Annotated[bool, _in("Output", "--json", "Print JSON instead of a table.")]
Out = Annotated[Path | None, _in("Output", "--out", "Write a .csv, .tsv or .parquet.", "FILE")]
Plot = Annotated[Path | None, _in("Output", "--plot", "Draw a .png, .pdf or .svg.", "FILE")]

Encoding = Annotated[str | None, _in("Input", "--encoding", "The text encoding.", "NAME")]
Decimal = Annotated[str | None, _in("Input", "--decimal", "The decimal mark.", "point|comma")]
Sheet = Annotated[str | None, _in("Input", "--sheet", "The sheet of a workbook.", "NAME")]
