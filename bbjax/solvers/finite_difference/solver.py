"""The finite-difference solver."""

import dataclasses
from typing import Any

from bbjax.bridge.reduction import require_variance
from bbjax.checks import as_count
from bbjax.solvers.domain import require_single_boundary
from bbjax.solvers.finite_difference.brownian import PaperDifferences
from bbjax.solvers.finite_difference.general import MovingMesh
from bbjax.solvers.method import Method
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver, require_plain

_MAX_CELLS = 50_000_000


@dataclasses.dataclass(frozen=True)
class FiniteDifference(Solver):
    """Central differences, BDF2 in time, and the Brennan-Schwartz algorithm.

    It uses the SDE's coefficients alone, so it is an independent check of the default solver.
    The error is of second order in both steps. The solution's `value` comes from its own grid.
    Its `iterations` counts the steps, and `errors` holds the residual of each one's equations.

    Args:
        n: the number of time steps, from 2 to 20,000. If `Steps` cut the time into m segments,
            each takes n/√m.
        points: the number of steps in space, at least 100. n·points is at most 5e7.
    """

    n: int = 250
    points: int = 2000

    name = "finite-difference"
    unresolved = "x lies beyond its grid, or n is too small for so large a variance"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", as_count("n", self.n, 2, 20_000))
        most = _MAX_CELLS // self.n
        object.__setattr__(self, "points", as_count("points", self.points, 100, most))

    def method(self, problem: Problem) -> Method:
        require_plain(problem, self)
        return (PaperDifferences if problem.is_paper else MovingMesh)(self.n, self.points)

    def check(self, problem: Problem, t: Any, edges: bool = True, value: str = "") -> None:
        if problem.is_paper:
            require_variance(problem.bridge, 0, "FiniteDifference at t = 0")
        self.method(problem).require_reach(t)
        require_single_boundary(problem, 0.0)
