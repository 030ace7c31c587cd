"""`bbjax bond`."""

import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

from typer import Argument, Option

from bbjax.cli import options as o
from bbjax.cli import output

if TYPE_CHECKING:
    from bbjax.bond import Report


def _option(panel: str, flag: str, metavar: str, text: str) -> Any:
    return Option(flag, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


_FORMATS = "day-first, month-first, year-first, excel, excel-1904, epoch, or one such as %d/%m/%Y."
_MODELS = "What has a constant volatility: the price (bridge, the default) or the yield (yield)."
_PAR = "The redemption price, by default 100. Giving it allows distressed prices."
_COUPON = "5% or 0.05. With --rate, the default is the file's."
_WINDOW = "Estimate from the last N rows."
_ID = "Take the rows or the column with this cell. May be repeated."
_ZONE = "The market's, such as Europe/Berlin."

File = Annotated[Path, Argument(help="Dates and clean prices: text, a workbook or Parquet.")]


class Settings(TypedDict):
    """The keywords of `from_file`, as they are typed."""

    maturity: Annotated[str | None, _option("Bond", "--maturity", "DATE", "By default the file's.")]
    par: Annotated[float | None, _option("Bond", "--par", "NUMBER", _PAR)]
    coupon: Annotated[str | None, _option("Bond", "--coupon", "RATE", _COUPON)]
    rate: Annotated[str | None, _option("Rule", "--rate", "RATE", "The discount rate: 5% or 0.05.")]
    goal: Annotated[str | None, _option("Rule", "--goal", "sell|buy", "The default is sell.")]
    deadline: Annotated[str | None, _option("Rule", "--deadline", "DATE", "The last day to act.")]
    as_of: Annotated[str | None, _option("Rule", "--as-of", "DATE", "Ignore the rows after it.")]
    backtest: Annotated[bool, _option("Rule", "--backtest", "", "Also walk it through the file.")]
    model: Annotated[str | None, _option("Model", "--model", "NAME", _MODELS)]
    sigma: Annotated[str | None, _option("Model", "--sigma", "NUMBER", "Use it, not the estimate.")]
    window: Annotated[int | None, _option("Model", "--window", "N", _WINDOW)]
    id: Annotated[list[str] | None, _option("Input", "--id", "TEXT", _ID)]
    date_column: Annotated[str | None, _option("Input", "--date-column", "NAME", "Its header.")]
    price_column: Annotated[str | None, _option("Input", "--price-column", "NAME", "Its header.")]
    date_format: Annotated[str | None, _option("Input", "--date-format", "FORMAT", _FORMATS)]
    timezone: Annotated[str | None, _option("Input", "--timezone", "ZONE", _ZONE)]


@o.grouped
def bond(
    file: File,
    settings: Settings,
    reading: o.Reading,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """From a bond's price history to the price at which to sell or to buy.

    This is a model's output: it leaves out default, costs and changing rates. --out writes that
    price for each day to the deadline or the maturity, and --plot draws it with the history.
    """
    from bbjax.bond import from_file
    from bbjax.cli import parsing
    from bbjax.tables.write import write_table

    parsing.use_float64()
    parsing.check_outputs(out, plot=plot, source=file)
    parsers: dict[str, Any] = dict.fromkeys(["maturity", "as_of", "deadline"], _parse_date)
    parsers |= {"rate": _parse_rate, "coupon": _parse_rate, "sigma": parsing.parse_number}
    given: dict[str, Any] = {
        name: parsers[name](f"--{name.replace('_', '-')}", value) if name in parsers else value
        for name, value in {**settings, **reading}.items()
        if value is not None
    }
    report = from_file(file, **given)
    if out:
        write_table(out, [report.advice.schedule])
    if plot:
        import bbjax.plots as plots

        decisions = report.backtest.decisions if report.backtest else {}
        with plots.figure(plot) as (ax,):
            plots.bond(ax, report.dates, report.prices, report.thresholds, decisions)
            ax.set_title(output.printable(file.name))
    for text in report.notes:
        output.note(f"{file}: {text}")
    if as_json:
        output.print_json([report.summary()])
    else:
        _print(report, estimated="sigma" not in given)
    for warning in report.advice.warnings:
        output.note(f"warning: {warning}")


def _parse_date(flag: str, text: str) -> datetime.date:
    from bbjax.tables.dates import read_date

    if date := read_date(text):
        return date
    raise ValueError(f"{flag} must be a date that reads one way, such as 2024-09-07, got {text!r}")


def _parse_rate(flag: str, text: str) -> float:
    from bbjax.cli.parsing import parse_number

    rate = parse_number(flag, text)
    if abs(rate) >= 1 and "%" not in text:
        raise ValueError(f"{flag} {text} is ambiguous: write {rate:g}% or {rate / 100:g}")
    return rate


def _print(report: "Report", estimated: bool) -> None:
    advice, past, sells = report.advice, report.backtest, report.advice.goal == "sell"
    level, low, high = (column[0] for name, column in advice.schedule.items() if name != "date")
    sigma, threshold = f"{advice.sigma:.8g}", f"{level:.4f}"
    if estimated:
        sigma += f"  (95%: {advice.sigma_low:.5g} to {advice.sigma_high:.5g})"
        threshold += f"  (95%: {low:.4f} to {high:.4f})"
    facts = {
        "Columns": f"dates from {report.date_column!r}, prices from {report.price_column!r}",
        "Observations": advice.observations,
        "Model": advice.model,
        "Sigma": sigma,
        "Noise": f"{advice.noise:.3g}" if advice.noise else None,
        "As of": advice.as_of,
        "Deadline": advice.deadline,
        "Price": f"{advice.price:.4f}",
        "Sell at or above" if sells else "Buy at or below": threshold,
        "Action": advice.action,
    }
    output.print_facts({label: fact for label, fact in facts.items() if fact is not None})
    wait = f"  {'Hold' if sells else 'Wait'} to {'the deadline' if advice.deadline else 'maturity'}"
    print(f"\nExpected {'proceeds' if sells else 'cost'}, discounted")
    worth = {
        "  Follow the rule": advice.expected_value,
        f"  {advice.goal.title()} now": advice.price,
    }
    worth[wait] = advice.hold_value
    output.print_facts({label: f"{value:.4f}" for label, value in worth.items()})
    if past:
        trade = f"did not {advice.goal}"
        if day := past.sold_on or past.bought_on:
            price = past.sale_price or past.purchase_price
            trade = f"{'sold' if sells else 'bought'} on {day} at {price:.4f}"
        print(f"\nBacktest, discounted to {past.start}")
        output.print_facts(
            {
                "  Follow the rule": f"{past.proceeds:.4f}  ({trade})",
                wait: f"{past.hold_value:.4f}",
                "  Best in hindsight": f"{past.best_value:.4f}  (on {past.best_day})",
            }
        )
