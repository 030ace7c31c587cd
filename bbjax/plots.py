"""matplotlib figures. Each function draws on the Axes that it is given, and returns them."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from bbjax.tables.write import replacing

if TYPE_CHECKING:
    from bbjax.reports.regions import Regions
    from bbjax.reports.sweep import View

_ROUNDING = 1e-12  # So small a share of a column's range is no change of sign.

# Okabe and Ito's palette, which survives the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = "-", "--", ":", "-."
_STYLE: Any = {
    "axes.prop_cycle": f"cycler(color={[colour[1:] for colour in COLOURS]})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "legend.frameon": False,
    "savefig.dpi": 130,
    "text.usetex": False,
    "text.parse_math": False,  # A user's text stays text.
}


@contextlib.contextmanager
def figure(path: Path, panels: int = 1, abreast: int = 1) -> Iterator[list[Axes]]:
    """Yield Axes in rows of so many, then save them to `path`, whole or not at all."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        rows = -(-panels // abreast)
        size = (7, 2.2 + 2.2 * rows) if abreast == 1 else (4.6 * abreast, 3.5 * rows)
        drawing = Figure(figsize=size, layout="constrained")
        yield [drawing.add_subplot(rows, abreast, k + 1) for k in range(panels)]
        with replacing(path) as file:
            drawing.savefig(file, format=path.suffix[1:].lower())


def boundaries(
    ax: Axes,
    curves: Mapping[str, tuple[Any, Any]],
    fits: Sequence[Any] = (),
    formula: str = "",
    goal: str = "sell",
) -> Axes:
    """Draw labelled (t, b) curves of a `goal`, and the values of a `formula` fitted to each."""
    for label, (t, b) in curves.items():
        ax.plot(t, b, label=label, linewidth=2.2)
    for index, ((t, _), fitted) in enumerate(zip(curves.values(), fits, strict=False)):
        ax.plot(t, fitted, "k--", linewidth=1, label=None if index else formula)
    action = "selling" if goal == "sell" else "buying"
    ax.set(xlabel="time t", ylabel=f"{action} boundary b(t), log-price")
    return _legend(ax)


def _legend(ax: Axes, shaded: bool = False) -> Axes:
    long = len(ax.get_legend_handles_labels()[1]) > 5
    ax.legend(ncols=1 + long, fontsize="small" if long else None, frameon=shaded, edgecolor="none")
    return ax


def solved(ax: Axes, curves: Mapping[str, Mapping[str, Any]], goal: str) -> Axes:
    """Draw labelled curves `t` and `b`, with any `fitted` ansatz and a round trip's `b_sell`.

    Curves that come with their `regions` are drawn as those instead.
    """
    if any("regions" in lines for lines in curves.values()):
        return _shaded(ax, curves, goal)
    fits = [lines["fitted"] for lines in curves.values() if "fitted" in lines]
    pairs = {label: (lines["t"], lines["b"]) for label, lines in curves.items()}
    boundaries(ax, pairs, fits, "fitted A(1 − exp(B√u))", goal)
    if sales := [(lines["t"], lines["b_sell"]) for lines in curves.values() if "b_sell" in lines]:
        for drawn, sale in zip(list(ax.lines), sales, strict=False):
            ax.plot(*sale, ":", color=drawn.get_color(), linewidth=2.2)
        _name_trades(ax)
        ax.set(ylabel="buying and selling boundaries, log-price")
    return _legend(ax)


def _name_trades(ax: Axes) -> None:
    ax.plot([], [], "-", color="0.3", linewidth=2.2, label="first buy")
    ax.plot([], [], ":", color="0.3", linewidth=2.2, label="then sell")


def _shaded(ax: Axes, curves: Mapping[str, Mapping[str, Any]], goal: str) -> Axes:
    """A colour for each problem or, if there is only one, for each of its trades."""
    trades = {"": "first buy", "_sell": "then sell"} if goal == "round-trip" else {"": goal}
    views = [found.view() for lines in curves.values() for found in lines["regions"].values()]
    if views:
        ax.set_ylim(np.min(views), np.max(views))
    for index, (label, lines) in enumerate(curves.items()):
        for later, (suffix, found) in enumerate(lines["regions"].items()):
            if len(curves) == 1:
                region(ax, found, trades[suffix], COLOURS[later])
            else:
                name, style = ("", ":") if suffix else (label, "-")
                region(ax, found, name, COLOURS[index], style, 0.3 / len(curves))
        if "fitted" in lines:
            name = "" if index else "fitted A(1 − exp(B√u))"
            ax.plot(lines["t"], lines["fitted"], "k--", linewidth=1, label=name)
    if len(curves) == 1:
        ax.set_title(next(iter(curves)), loc="right", fontsize="medium")
    elif len(trades) > 1:
        _name_trades(ax)
    ax.set(
        xlabel="time t", ylabel=f"log-price, shaded where to {'trade' if len(trades) > 1 else goal}"
    )
    ax.update_datalim([(0, 0)], updatey=False)
    ax.autoscale(axis="x")
    return _legend(ax, shaded=True) if views else ax


def region(
    ax: Axes, found: "Regions", label: str, colour: str, style: str = "-", alpha: float = 0.2
) -> Axes:
    """Shade where to stop, within the Axes' limits, and draw its edges. Dates are upright bars."""
    t, limits, on_dates = found.t, ax.get_ylim(), found.problem.dates is not None
    halfway = np.concatenate([t[:1], (t[:-1] + t[1:]) / 2, t[-1:]])
    width = min(5, 150 / len(t))
    for span, *ends in found.bands():
        low, high = np.clip(ends, *limits)
        if on_dates:
            ax.vlines(t[span], low, high, colour, linewidth=width, alpha=2 * alpha)
        else:  # It reaches halfway to the times at which the region has another shape.
            wider = [halfway[span.start], *t[span], halfway[span.stop]]
            low, high = np.pad([low, high], ((0, 0), (1, 1)), "edge")
            ax.fill_between(wider, low, high, color=colour, alpha=alpha, linewidth=0)
        for edge in (end for end in ends if np.isfinite(end).all()):
            ax.plot(t[span], edge, "o" if on_dates else style, color=colour, lw=2.2, ms=width)
    ax.fill_between([], [], fc=(colour, max(alpha, 0.15)), ec=colour, ls=style, lw=1.5, label=label)
    ax.set_ylim(limits)
    return ax


def residuals(ax: Axes, curves: Mapping[str, tuple[Any, Any]]) -> Axes:
    """Draw labelled (t, fitted − b) curves."""
    ax.axhline(0, color="0.7", linewidth=0.8)
    for label, (t, misfit) in curves.items():
        ax.plot(t, misfit, label=label)
    ax.set(xlabel="time t", ylabel="residual, fitted − b")
    return ax


def fits(
    top: Axes, bottom: Axes, curves: Mapping[str, Mapping[str, Mapping[str, Any]]], goal: str
) -> None:
    """Draw each labelled boundary with its first model's fit, and every model's residuals."""
    best = {label: next(iter(models.items())) for label, models in curves.items()}
    names = {model for model, _ in best.values()}
    pairs = {label: (lines["t"], lines["b"]) for label, (_, lines) in best.items()}
    legend = f"fitted {_shortened(*names)}" if len(names) == 1 else "the best fit"
    boundaries(top, pairs, [lines["fitted"] for _, lines in best.values()], legend, goal)
    misfits = {
        f"{label}, {rank}: {_shortened(model)}": (lines["t"], lines["residual"])
        for label, models in curves.items()
        for rank, (model, lines) in enumerate(models.items(), 1)
    }
    residuals(bottom, misfits)
    if len(misfits) > len(curves):
        bottom.legend(fontsize="small")


def _shortened(text: str) -> str:
    return text if len(text) <= 48 else text[:47] + "…"


def column(ax: Axes, table: Mapping[str, Any], across: str, name: str) -> Axes:
    """Draw one column of a sweep against another."""
    ax.plot(table[across], table[name], ".", markersize=4)
    ax.set(xlabel=across, ylabel=name)
    return ax


def heat_map(ax: Axes, table: Mapping[str, Any], across: str, up: str, name: str) -> Axes:
    """Draw one column of a sweep over a grid in two others. Missing cells are grey.

    Where its sign changes, the scale diverges from white at 0.
    """
    (x, i), (y, j) = (np.unique(table[axis], return_inverse=True) for axis in (across, up))
    cells = np.full((len(y), len(x)), np.nan)
    cells[j, i] = table[name]
    finite = cells[np.isfinite(cells)]
    low, high = finite.min(initial=0), finite.max(initial=0)
    diverges = min(-low, high) > _ROUNDING * max(-low, high)
    colours = mpl.colormaps["RdBu_r" if diverges else "viridis"].with_extremes(bad="0.6")
    norm = CenteredNorm() if diverges else None
    mesh = ax.pcolormesh(x, y, cells, shading="nearest", cmap=colours, norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=name)
    for axis, values in (ax.xaxis, x), (ax.yaxis, y):
        if len(values) <= 6:
            axis.set_ticks(values)
    ax.set(xlabel=across, ylabel=up, title=name)
    return ax


def sweep(path: Path, view: "View", goal: str) -> None:
    """Save a heat map of each output of a grid in two inputs, or else boundaries and columns."""
    table, across, outputs, curves = view
    if len(across) == 2:
        with figure(path, len(outputs), math.ceil(math.sqrt(len(outputs)))) as axes:
            for ax, name in zip(axes, outputs, strict=True):
                heat_map(ax, table, across[0], across[1], name)
        return
    with figure(path, 1 + len(outputs)) as (top, *axes):
        solved(top, curves, goal)
        for ax, name in zip(axes, outputs, strict=True):
            column(ax, table, across[0], name)


def paths(ax: Axes, t: Any, x: Any, rules: Mapping[str, Any]) -> Axes:
    """Draw simulated paths, and where each rule stops: its times and levels, or its regions."""
    for index, path in enumerate(x):
        ax.plot(t, path, color="0.65", linewidth=0.6, label=None if index else "paths")
    if views := [found.view() for found in rules.values() if not isinstance(found, np.ndarray)]:
        ax.set_ylim(min(np.min(views), np.min(x)), max(np.max(views), np.max(x)))
    for (name, where), style, colour in zip(rules.items(), cycle(_DASHES), cycle(COLOURS)):
        if isinstance(where, np.ndarray):
            ax.plot(*where, style, color=colour, linewidth=2, label=_shortened(name))
        else:
            region(ax, where, name, colour)
    ax.set(xlabel="time t", ylabel="log-price X")
    return _legend(ax, shaded=bool(views))


def stopping_laws(ax: Axes, t: Any, laws: Mapping[str, Any], above: Axes) -> Axes:
    """Draw each rule's chance of having stopped, in the style that it has `above`."""
    drawn = {line.get_label(): line for line in above.lines}
    for name, chances in laws.items():
        like = drawn.get(_shortened(name))
        style, colour = (like.get_linestyle(), like.get_color()) if like else ("-", "0.3")
        ax.plot(t, chances, linestyle=style, color=colour, linewidth=2, label=_shortened(name))
    ax.set(xlabel="time t", ylabel="chance of having stopped", xlim=above.get_xlim())
    return _legend(ax)


def bond(
    ax: Axes, dates: Any, prices: Any, schedule: Mapping[str, Any], decisions: Mapping[str, Any]
) -> Axes:
    """Draw a price history, the threshold with its band, and a backtest's `decisions` if any."""
    buys = "buy_below" in schedule
    key, words = ("buy_below", "buy at or below") if buys else ("sell_above", "sell at or above")
    days, band = schedule["date"], (schedule[f"{key}_low"], schedule[f"{key}_high"])
    ax.plot(dates, prices, color=COLOURS[0], label="price")
    ax.plot(days, schedule[key], color=COLOURS[1], label=f"{words}, for the latest σ")
    ax.fill_between(days, *band, color=COLOURS[1], alpha=0.25, lw=0, label="95% band, from σ")
    if decisions:
        days, quotes, levels = decisions["date"], decisions["price"], decisions[key]
        ax.plot(days, levels, ":", color=COLOURS[2], label="backtest threshold")
        trade = "backtest purchase" if buys else "backtest sale"
        for day in np.flatnonzero(quotes <= levels if buys else quotes >= levels)[:1]:
            ax.plot(days[day], quotes[day], "ko", label=trade)
    locator = AutoDateLocator()
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="date", ylabel="price")
    ax.legend()
    return ax
