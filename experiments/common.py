"""What the experiments share: float64, a timer, and the figures' style. Import it first."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib as mpl
from matplotlib.figure import Figure

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parent.parent
# Okabe and Ito's palette, which survives the common kinds of colour blindness.
BLUE, RED, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
COLOURS = (BLUE, RED, GREEN, PINK)

mpl.rcParams.update(
    {
        "axes.spines.right": False,
        "axes.spines.top": False,
        "font.family": "STIXGeneral",
        "font.size": 12,
        "legend.frameon": False,
        "mathtext.fontset": "stix",
    }
)


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure and its Axes."""
    size = (6, 4) if rows * columns == 1 else (4.2 * columns, 3.3 * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Figure, name: str) -> None:
    """Write a PNG for the docs, and a PDF for print."""
    for path in (ROOT / "docs/figures" / f"{name}.png", ROOT / "build/figures" / f"{name}.pdf"):
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150)
        print(f"wrote {path.relative_to(ROOT)}")


def seconds(work: Callable[[], Any]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def warm_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of a call, after one that compiles."""
    seconds(work)
    return statistics.median(seconds(work) for _ in range(repeats))
