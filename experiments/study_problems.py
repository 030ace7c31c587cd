"""The figure of docs/problems.md, and the solvers' errors on the reference problems."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import COLOURS, new_figure, save
from references import gauss_markov_cases, problem, rows, utility

import bbjax
from bbjax import (
    AlphaBridge,
    Bridge,
    Buy,
    OUBridge,
    PowerBridge,
    RoundTrip,
    Sell,
)

PANELS: dict[str, dict[str, Any]] = {
    "Processes": {
        "Bridge": (Bridge(), Sell()),
        "α = 3": (AlphaBridge(alpha=3), Sell()),
        "power = 1": (PowerBridge(power=1), Sell()),
        "pull = 3, mean = 0.7": (OUBridge(pull=3, mean=0.7), Sell()),
    },
    "Goals": {
        "sell": (Bridge(), Sell()),
        "sell by t = 0.6": (Bridge(), Sell(deadline=0.6)),
        "a round trip's purchase": (Bridge(), RoundTrip()),
        "buy": (Bridge(), Buy()),
    },
    "Gains": {
        "$e^x$": (Bridge(), Sell()),
        "$x$": (Bridge(), Sell("linear")),
        "$-e^{-2x}$": (Bridge(), Sell(utility)),
    },
}


def figure() -> None:
    drawing, axes = new_figure(1, 3)
    for panel, (title, problems) in zip(axes, PANELS.items(), strict=True):
        for colour, (label, (bridge, goal)) in zip(COLOURS, problems.items(), strict=False):
            solution = bbjax.solve(bridge, goal=goal)
            panel.plot(solution.t, solution.b, color=colour, label=label)
        panel.set(title=title, xlabel="$t$", xlim=(0, 1))
        panel.legend(fontsize=10, loc=(0.02, 0.39 if title == "Goals" else 0.02))
    axes[0].set_ylabel("$b(t)$")
    save(drawing, "problems")


def problem_errors() -> Iterator[list[float]]:
    """For each row, the errors in b and v of the default solver and of finite differences."""
    for row in rows("problems.csv"):
        bridge, goal = problem(row)
        t, x, b, v = (float(row[name]) for name in "txbv")
        errors = []
        for solver in (bbjax.Spectral(), bbjax.FiniteDifference()):
            solution = bbjax.solve(bridge, solver, goal=goal)
            errors += [solution.boundary(t) - b, (solution.value(t, x) - v) / max(1, abs(v))]
        yield [abs(float(error)) for error in errors]


def hard_errors() -> Iterator[list[float]]:
    """Over each row's scale: the error in b, and in v against finite differences."""
    for row in rows("hard.csv"):
        (bridge, goal), b, unit = problem(row), float(row["b"]), float(row["unit"])
        scale, x = max(unit, abs(b - bridge.pin)), b - goal.sign * unit
        solution = bbjax.solve(bridge, goal=goal)
        grid = bbjax.solve(bridge, bbjax.FiniteDifference(1000, 4000), goal=goal)
        in_v = (solution.value(0, x) - grid.value(0, x)) / goal.payoff.derivatives(x)[1]
        yield [abs(float(error)) / scale for error in (solution.b[0] - b, in_v)]


def gauss_markov() -> None:
    for case, bridge, (t, b, change) in gauss_markov_cases():
        solution = bbjax.solve(bridge, goal=Sell("linear"))
        error, own = np.abs(solution.boundary(t) - b).max(), solution.boundary_error()
        print(f"{case}: off by {error:.0e}; the table's bound {change.max():.0e}, ours {own:.0e}")


if __name__ == "__main__":
    figure()
    worst = np.max(list(problem_errors()), axis=0)
    print("Spectral: b {:.0e}, v {:.0e}. FiniteDifference: b {:.0e}, v {:.0e}".format(*worst))
    print("hard.csv: b {:.0e}, v {:.0e}".format(*np.max(list(hard_errors()), axis=0)))
    gauss_markov()
