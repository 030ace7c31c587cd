"""The default solver."""

import dataclasses
from numbers import Real
from typing import Any

from bbjax.bridge.reduction import require_variance
from bbjax.checks import as_count
from bbjax.solvers.domain import require_single_boundary
from bbjax.solvers.march.method import March
from bbjax.solvers.method import Method
from bbjax.solvers.paper.table import Table
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Batching, Solver, require_plain


@dataclasses.dataclass(frozen=True)
class Spectral(Solver):
    """The exact boundary and value of `boundary` and `value`, as a `Solution`.

    It solves the smooth-fit equation by collocation. For the paper's problem that is done once for
    every bridge, and `iterations` and `errors` describe that one solve. Any other problem is
    marched back from its end, and they have an entry for each panel of the march.

    Args:
        n: the number of steps in `Solution.t`. It has no effect on the accuracy.
        nodes: from 2 to 1,024. It can only raise the limit of work, to this many panels.
        tol: the error in b that it aims to stay below, in units of the noise at the earliest
            time. Where rounding does not allow that, as in float32, it takes what it can reach.
    """

    n: int = 1000
    nodes: int | None = None
    tol: float = dataclasses.field(default=1e-8, metadata={"omit_default": True})

    name = "spectral"
    smooth = True
    unresolved = "the gain bends too sharply for its expectations to be found"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", as_count("n", self.n, 2, 1_000_000))
        if self.nodes is not None:
            object.__setattr__(self, "nodes", as_count("nodes", self.nodes, 2, 1024))
        if isinstance(self.tol, bool) or not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise ValueError(f"tol must be a number above 0 and below 1, got {self.tol!r}")
        object.__setattr__(self, "tol", float(self.tol))

    def __repr__(self) -> str:
        _, *others = dataclasses.fields(self)
        given = (f", {f.name}={v}" for f in others if (v := getattr(self, f.name)) != f.default)
        return f"Spectral(n={self.n}{''.join(given)})"

    def method(self, problem: Problem) -> Method:
        require_plain(problem, self)
        if problem.is_paper:
            return Table()
        return March(self.tol, self.nodes or 0)

    def check(self, problem: Problem, t: Any, edges: bool = True, value: str = "") -> None:
        require_plain(problem, self)
        if not problem.is_paper:
            require_single_boundary(problem, t)
        elif value:
            require_variance(problem.bridge, t, value)

    def batching(self, problem: Problem) -> Batching:
        if problem.is_paper:
            return Batching(65_536, shared=())  # A chunk's arrays should fit a CPU's cache.
        return Batching(256, ("T", "t", "x") if problem.is_stationary else ("t", "x"))
