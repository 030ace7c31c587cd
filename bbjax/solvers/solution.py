"""The `Solution`, which `solve` returns whatever the solver."""

import dataclasses
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bbjax.bridge.process import Process
from bbjax.checks import Numbers, eagerly, is_staging, is_traced, require
from bbjax.goals import Goal, Sell
from bbjax.numerics.guards import broadcasting, nan_unless
from bbjax.solvers.answer import Region
from bbjax.solvers.lattice import Lattice
from bbjax.solvers.method import compiled
from bbjax.solvers.old_pickles import upgraded
from bbjax.solvers.problem import Problem, checked_problem
from bbjax.solvers.result import Result
from bbjax.solvers.solver import Solver
from bbjax.solvers.spectral import Spectral

if TYPE_CHECKING:  # An old pickle looks for another `Run` here.
    from bbjax.solvers.answer import Run


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The boundary of a problem on a grid, and how the solve went. It is a pytree.

    A batch of problems puts its shape in front of every field. A pickle holds these fields, the
    problem and the solver, and solves again when a method is first called.

    Attributes:
        t: n + 1 equally spaced times from 0 to T, or to the deadline. They move with it, so
            the derivative of `b` is not ∂b/∂T at a fixed time: differentiate `boundary(t)`.
            A goal with `dates` has those instead.
        b: the boundary at those times. It is NaN where there is not exactly one edge.
        iterations: the number of steps taken.
        errors: `errors[:iterations]` has the error of each step, the paper's e_k. The rest is 0.
        converged: whether the solver met its tolerance, so that `result` is `Result.OK`.
        result: an integer, which `bbjax.Result` names: why the solve failed, if it did.
    """

    t: Float[Array, "*batch points"]
    b: Float[Array, "*batch points"]
    iterations: Int[Array, " *batch"]
    errors: Float[Array, "*batch max_steps"] = dataclasses.field(repr=False)
    converged: Bool[Array, " *batch"]
    result: Int[Array, " *batch"]
    _bridge: Process = dataclasses.field(repr=False)
    _run: "Run | None" = dataclasses.field(repr=False)
    _solver: Solver = dataclasses.field(repr=False, metadata={"static": True})
    _goal: Goal = dataclasses.field(repr=False, default=Sell())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(upgraded(fields))

    def boundary(self, t: Numbers) -> Array:
        """b(t) at any time of the grid's span. `t` broadcasts against the batch.

        It is NaN where there is not exactly one of the `edges`.
        """
        return self._solver.up_to_order(_boundary(self._solver, *self._checked(t=t)))

    def edges(self, t: Numbers) -> Float[Array, "*batch edges"]:
        """The levels at which `stops` changes, rising along a last axis and padded with NaN.

        At the end they are their limits from before. With `dates` there are none but on those,
        and none on the last.
        """
        return self._solver.up_to_order(region_of(self, t).edges)

    def stops(self, t: Numbers, x: Numbers) -> Bool[Array, " *batch"]:
        """Whether to stop at (t, x); for a round trip, to buy.

        At the end one must stop, wherever X is, and it is too late to start a round trip.

        Example:
            >>> import bbjax
            >>> bbjax.solve(bbjax.Bridge()).stops(0, [1.0, 1.1]).tolist()
            [False, True]
        """
        return _stops(self._solver, *self._checked(t=t, x=x))

    @broadcasting
    def value(self, t: Numbers, x: Numbers) -> Array:
        """v(t, x), as this solver computes it."""
        problem, _, (value, _, resolved) = self._estimate(t, x)
        if is_traced(resolved):
            return nan_unless(resolved, value)
        self._solver.warn(problem, np.where(resolved, Result.OK, Result.COARSE_GRID), None)
        return value

    @broadcasting
    def value_error(self, t: Numbers, x: Numbers) -> Array:
        """A bound on the error in `value(t, x)`.

        `Lattice` compares its extrapolations, and any other solver is compared with `Lattice`.
        """
        problem, point, (value, error, _) = jax.lax.stop_gradient(self._estimate(t, x))
        if error is None:
            other, error, _ = Lattice().answer(False, problem, *point).estimate
            error = error + jnp.abs(value - other)
        return jax.lax.stop_gradient(error)

    @broadcasting
    def boundary_error(self) -> Float[Array, " *batch"]:
        """An estimate, which errs on the high side, of the largest error in `b`.

        `converged` says that a solver's own equations are solved. This says how far their
        solution is from the true boundary. `Spectral` and `Lattice` have their own estimates, and
        any other is compared with `Spectral`.

        Example:
            >>> import bbjax
            >>> solution = bbjax.solve(bbjax.Bridge(), bbjax.Backward(n=200))
            >>> bool(solution.converged), f"{solution.boundary_error():.0e}"
            (True, '6e-03')
        """
        # Concrete numbers stay on the host, where so little arithmetic needs no compiling.
        xp = jnp if is_traced(self) or is_staging() else np
        if (error := self._own_error(xp)) is None:
            exact = find_solution(self._problem, Spectral(self._solver.n))
            distance = xp.abs(xp.asarray(self.b) - xp.asarray(exact.b)).max(axis=-1)
            error = distance + exact._own_error(xp)
        return jax.lax.stop_gradient(jax.device_put(xp.where(xp.isnan(error), np.inf, error)))

    @property
    def _problem(self) -> Problem:
        return Problem(self._bridge, self._goal)

    def _solved(self) -> Any:
        """The run, which is found again if it was left out of a pickle."""
        if self._run is not None:
            return self._run
        if is_traced(self):
            return find_solution(self._problem, self._solver)._run
        with eagerly():
            vars(self)["_run"] = find_solution(self._problem, self._solver)._run
        return self._run

    def _checked(self, t: Numbers, **others: Numbers) -> tuple[Any, ...]:
        problem, t, *rest = checked_problem(self._bridge, self._goal, t=t, **others)
        self._solver.method(problem).require_reach(t)
        return self._solved(), problem, t, *rest

    def _estimate(self, t: Numbers, x: Numbers) -> tuple[Any, ...]:
        """The checked problem and point, and the `Estimate` there. A bad concrete x is refused."""
        run, problem, *point = self._checked(t=t, x=x)
        self._solver.check(problem, point[0], edges=False, value="the value")
        estimate = _estimate(self._solver, run, problem, *point)
        if not is_traced(estimate, self.converged):
            sound = np.asarray(estimate.resolved) & np.asarray(self.converged)
            require("x", point[1], ~(np.isnan(estimate.value) & sound), self._solver.domain)
        return problem, point, estimate

    def _own_error(self, xp: ModuleType) -> Any:
        if (error := self._solver.method(self._problem).error(self._solved())) is None:
            return None
        b, rate, T = map(xp.asarray, (self.b, self._bridge.rate, self._bridge.T))
        size = xp.abs(xp.nan_to_num(b)).max(axis=-1) + xp.abs(rate * T)
        error = xp.asarray(error, b.dtype) + 32 * np.finfo(b.dtype).eps * size
        return xp.where(xp.asarray(self.converged), error, np.inf)


def region_of(solution: Solution, t: Numbers) -> Region:
    """The `edges` at t, and on which side of them to stop."""
    return _region(solution._solver, *solution._checked(t=t))


def progress_of(solution: Solution) -> Array:
    """How far the solve got, as its method counts that."""
    return solution._solver.method(solution._problem).progress(solution._solved())


@compiled
def _region(solver: Solver, run: "Run", problem: Problem, t: Array) -> Region:
    return solver.method(problem).region(run, problem, problem.when(t))


@compiled
def _boundary(solver: Solver, run: "Run", problem: Problem, t: Array) -> Array:
    return _region(solver, run, problem, t).boundary


@compiled
def _stops(solver: Solver, run: "Run", problem: Problem, t: Array, x: Array) -> Array:
    _, live, valid = problem.when(t)
    inside = _region(solver, run, problem, t).holds(x)
    return valid & jnp.isfinite(x) & jnp.where(live, inside, problem.goal.stages[0].forced)


@compiled
def _estimate(solver: Solver, run: "Run", problem: Problem, t: Array, x: Array) -> Any:
    return solver.method(problem).estimate(run, problem, problem.when(t), x)


@compiled
def _solution(solver: Solver, run: "Run", problem: Problem) -> Solution:
    method, shape = solver.method(problem), problem.shape
    whole = problem.broadcast(shape)
    if whole.dates is None:
        elapsed = (np.arange(solver.n + 1) / solver.n).astype(problem.dtype)
        t, grid = whole.end[..., None] * elapsed, problem.grid(elapsed[::-1])
    else:
        t, grid = whole.dates, problem.when(jnp.moveaxis(whole.dates, -1, 0))
    b = jnp.moveaxis(method.region(run, problem, grid).boundary, 0, -1)
    result = method.result(run, problem.when(jnp.zeros((), problem.dtype)))
    axes = run.horizon.ndim
    run = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[axes:]), run)
    public = t, b, run.iterations, run.errors, result == Result.OK.value, result
    return Solution(*public, whole.bridge, run._replace(errors=None), solver, whole.goal)


@broadcasting
def find_solution(problem: Problem, solver: Solver) -> Solution:
    """Solve a checked problem."""
    run = solver.method(problem).run(problem, np.zeros((), problem.dtype))
    found = _solution(solver, run, problem)
    # `jit` gives back the functions of whichever call it first traced, and a pickle needs these.
    bridge, goal = (
        a.replace(**b.functions()) for a, b in zip(found._problem, problem, strict=True)
    )
    return dataclasses.replace(found, _bridge=bridge, _goal=goal)
