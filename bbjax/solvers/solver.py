"""What a solver promises. No caller asks which one it has."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array

from bbjax.checks import ConvergenceWarning, ElementError, is_traced, warn
from bbjax.numerics.forward import first_order_only
from bbjax.solvers.method import Method
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result


class NeedsLattice(ElementError):
    """A problem that may have no single boundary, put to a solver that assumes one."""

    def __init__(self, reason: str, index: tuple[int, ...] = (), alone: bool = True) -> None:
        super().__init__(reason, index, alone)
        advice = "; the solver Lattice takes every problem with a continuous gain"
        self.reason, self.cause, self.args = reason, reason + advice, (self.args[0] + advice,)


def require_plain(problem: Problem, solver: "Solver") -> None:
    """Refuse, in this solver's name, what only `Lattice` solves."""
    if problem.extras:
        raise NeedsLattice(f"{type(solver).__name__} cannot take {' or '.join(problem.extras)}")


class Batching(NamedTuple):
    """How a sweep best hands one kind of problem to a solver."""

    solves: int
    """How many a device takes in one call."""
    shared: tuple[str, ...] = ("t", "x")
    """The inputs in which the rows of one solve may differ. There are none if a solve is free."""
    points: int | None = None
    """How many rows a device takes in one call, if each is as dear as a solve."""


class Solver(abc.ABC):
    """A user's choice of method, and its settings."""

    name: ClassVar[str]
    """What the command line calls it."""
    n: int
    """The number of steps in `Solution.t`."""
    max_edges: ClassVar[int] = 1
    """The length of the last axis of its regions' edges."""
    boundary_order: ClassVar[float] = math.inf
    """The highest derivative that its edges have."""
    smooth: ClassVar[bool] = False
    """Whether its boundary is the true, smooth curve, rather than pieces through a grid."""
    unresolved: ClassVar[str] = "the result cannot be trusted"
    """What a user should know of the result `COARSE_GRID`."""
    domain: ClassVar[str] = "within the range where the gain is finite and has a single boundary"
    """What x must be, for it to have a value."""

    @abc.abstractmethod
    def method(self, problem: Problem) -> Method:
        """The arithmetic for this kind of problem. A kind with none is refused by name."""

    @abc.abstractmethod
    def check(self, problem: Problem, t: Any, edges: bool = True, value: str = "") -> None:
        """Refuse what is concrete and outside the domain of what is wanted at t.

        If v is wanted, `value` says for what, in the words of the message.
        """

    def advise(self, problem: Problem) -> None:
        """Warn if these settings are too coarse for a concrete problem."""
        return None

    def batching(self, problem: Problem) -> Batching:
        """How a sweep should cut its rows."""
        return Batching(8)

    def up_to_order(self, edges: Array) -> Array:
        """The edges, but a derivative beyond `boundary_order` raises an error that says so."""
        if self.boundary_order > 1 or not is_traced(edges):
            return edges
        message = (
            f"an edge from {type(self).__name__} has no second derivative, which the grid's noise "
            "would swamp; take differences of the first, or use Spectral for a single boundary"
        )
        return first_order_only(lambda edges: edges, ValueError(message))(edges)

    def warn(self, problem: Problem, result: Any, progress: Any, unit: str = "points") -> None:
        """Warn of the commonest failure among these concrete codes, if any failed."""
        result = np.asarray(result)
        if not (failures := result[result != Result.OK]).size:
            return
        code = Result(int(np.bincount(failures).argmax()))
        cause = self.unresolved if code == Result.COARSE_GRID else _CAUSES.get(code)
        if cause is None:
            progress = np.broadcast_to(np.asarray(progress), result.shape)[result == code]
            cause = self.method(problem).describe_progress(progress)
        which = f" for {failures.size} of {result.size} {unit}" * (result.size > 1)
        warn(f"{self} did not converge{which}: {cause}", ConvergenceWarning)


_CAUSES = {
    Result.BAD_ARGUMENT: "an argument is outside its domain",
    Result.NEEDS_LATTICE: "there may be no single boundary; use Lattice",
}
