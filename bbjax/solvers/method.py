"""The arithmetic that a solver does for one kind of problem, behind one interface."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.bridge.process import When
from bbjax.checks import is_traced, require
from bbjax.numerics.guards import broadcasting
from bbjax.numerics.programs import program
from bbjax.solvers.answer import Answer, Estimate, Region, Run
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result, first_failure


def compiled(function: Callable[..., Any], static: int = 1, optimise: bool = True) -> Any:
    """A `program` for a function whose first argument is a method or a solver."""
    return program(broadcasting(function), static, optimise)


class Method(abc.ABC):
    """The arithmetic for one kind of problem. It is hashable, and its functions can be traced.

    They take a checked batch, broadcast against it, and give NaN for an element that is invalid.
    """

    @abc.abstractmethod
    def run(self, problem: Problem, t: Any, longest: Any = None) -> Run:
        """Solve far enough back for the times `t`. `longest` is as for `Problem.horizon`.

        This is called outside `jit`, so that it can be `compiled` apart from what reads the result.
        """

    @abc.abstractmethod
    def region(self, run: Run, problem: Problem, when: When) -> Region:
        """Where to make the goal's first trade."""

    @abc.abstractmethod
    def estimate(self, run: Run, problem: Problem, when: When, x: Array) -> Estimate:
        """v."""

    def result(self, run: Run, when: When) -> Array:
        """The code of the run at these times."""
        return first_failure(Result.BAD_ARGUMENT.unless(when.valid), run.result)

    def error(self, run: Run) -> Any:
        """A bound on the largest error in the edges, before rounding, or None if it has none."""
        return None

    def progress(self, run: Run) -> Array:
        """How far a run got, for `describe_progress`."""
        return run.iterations

    def describe_progress(self, progress: np.ndarray) -> str:
        """What to tell a user of the runs that met their limit of work."""
        return f"it stopped after {progress.max()} steps"

    def require_reach(self, t: Any) -> None:
        """Refuse a concrete time that a solve from time 0 does not reach."""
        if not is_traced(t):
            require("t", t, np.asarray(t) >= 0, "at least 0, where the solver's grid starts")

    def answer(self, edges: bool, problem: Problem, t: Any, x: Any, longest: Any = None) -> Answer:
        """Solve, and `read` that. A method overrides this if it has a shorter way to few points."""
        return self.read(edges, self.run(problem, t, longest), problem, t, x)

    def _read(self, edges: bool, run: Run, problem: Problem, t: Array, x: Any) -> Answer:
        """The region at t, if its `edges` are wanted, and v at (t, x), unless x is None."""
        when = problem.when(t)
        result, region = self.result(run, when), self.region(run, problem, when) if edges else None
        estimate = None if x is None else self.estimate(run, problem, when, x)
        return Answer.of(result, region, estimate, self.progress(run))

    read = compiled(_read, static=2)


class SingleBoundary(Method):
    """A method whose region is one side of a boundary."""

    @abc.abstractmethod
    def boundary(self, run: Run, problem: Problem, when: When) -> Array:
        """b."""

    def region(self, run: Run, problem: Problem, when: When) -> Region:
        b, goal, error = self.boundary(run, problem, when), problem.goal, self.error(run)
        below = (goal.stages[0].sign * goal.payoff.direction(b) < 0) & ~jnp.isnan(b)
        error = jnp.zeros_like(b) + (np.inf if error is None else error)
        return Region(b[..., None], below, error, jnp.array(True))
