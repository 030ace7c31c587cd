"""`boundary`, `value` and `solve`: where a process, a goal and a solver meet."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from bbjax.bridge.process import Process
from bbjax.checks import Numbers, all_true, is_traced, require
from bbjax.goals import Goal
from bbjax.numerics.guards import broadcasting
from bbjax.solvers.answer import Answer
from bbjax.solvers.finite_difference import FiniteDifference
from bbjax.solvers.lattice import Lattice
from bbjax.solvers.paper.backward import Backward
from bbjax.solvers.paper.picard import Picard
from bbjax.solvers.paper.table import exact_boundary, exact_value
from bbjax.solvers.problem import Problem, checked_problem
from bbjax.solvers.result import Result
from bbjax.solvers.solution import Solution, find_solution, progress_of
from bbjax.solvers.solver import NeedsLattice, Solver
from bbjax.solvers.spectral import Spectral

SOLVERS: dict[str, type[Solver]] = {
    kind.name: kind for kind in (Spectral, Picard, Backward, FiniteDifference, Lattice)
}

_SPECTRAL, _LATTICE = Spectral(), Lattice()
_Found = TypeVar("_Found")


def boundary(
    bridge: Process, t: Numbers = 0.0, *, goal: Goal | None = None, solver: Solver | None = None
) -> Array:
    """b(t): the log-price at which to stop. A seller stops at or above it, and a buyer below.

    For `Bridge` and the default goal, b(t) = pin − rate·τ + β(σ²τ), where τ = T − t and β is the
    boundary of De Angelis and Milazzo (2020). In float64 its error is below 1e-12·max(1, |b|),
    and that of any other by `Spectral` below 1e-8. At t = T, b = pin and its derivatives in t and T
    are 0. At a deadline it is its limit from before.

    Args:
        bridge: the process.
        t: the time.
        goal: `Sell()` (the default), `Buy()` or `RoundTrip()`, with any gain and deadline.
        solver: as for `solve`. With `Lattice`, b is NaN where there is not exactly one edge.

    Raises:
        ValueError: for a concrete bad field, a time after T or the deadline, or a problem that
            the solver refuses. A traced one gives NaN in its own element.

    Warns:
        ConvergenceWarning: if an element is not resolved, and so is NaN. It says how far back
            from the end the boundary is known. Under `jit` or `vmap` there is only the NaN.

    Example:
        >>> import bbjax
        >>> print(f"{bbjax.boundary(bbjax.Bridge(T=1), 0):.5f}")
        1.02172
    """
    problem, t = checked_problem(bridge, goal, t=t)
    if solver is None and problem.is_paper:
        return _exact_boundary(problem, t)
    solver = as_solver(solver, problem)
    solver.check(problem, t)
    solver.advise(problem)
    return _number(solver, problem, t, None)


def value(
    bridge: Process,
    t: Numbers = 0.0,
    x: Numbers = 0.0,
    *,
    goal: Goal | None = None,
    solver: Solver | None = None,
) -> Array:
    """v(t, x) = sup E[G(X_τ)·exp(−rate·(τ − t))] over stopping times τ ≥ t, given X_t = x.

    G is the goal's gain, e^x by default. `Buy` takes the infimum, and `RoundTrip` the supremum
    of a sale less an earlier purchase. For `Bridge` and the default goal the relative error in
    float64 is below 1e-10. For any other problem that `Spectral` solves, the error is below
    1e-8·max(1, |v|). `Lattice`'s is about 1e-6.

    Raises:
        ValueError: as `boundary` does, and if σ²(T − t) > 1000 in the paper's problem.

    Example:
        >>> import bbjax, jax
        >>> print(f"{bbjax.value(bbjax.Bridge(T=1), 0, 0):.5f}")
        1.50606
        >>> print(f"{jax.grad(bbjax.value)(bbjax.Bridge(T=1), 0, 0).T:.5f}")
        0.34262
    """
    problem, t, x = checked_problem(bridge, goal, t=t, x=x)
    solver = as_solver(solver, problem)
    solver.check(problem, t, edges=False, value="the value")
    if solver is _SPECTRAL and problem.is_paper:
        return _exact_value(problem, t, x)
    solver.advise(problem)
    return _number(solver, problem, t, x)


@broadcasting
def _number(solver: Solver, problem: Problem, t: Array, x: Array | None) -> Array:
    """v at (t, x), or b without an x. A concrete failure warns, and a concrete bad x raises."""
    answer = solver.method(problem).answer(x is None, problem, t, x)
    if not is_traced(answer.result):
        # Any other bad argument has been refused already, unless it is traced and so stays NaN.
        is_bad = np.asarray(answer.result) == Result.BAD_ARGUMENT
        if x is not None and not is_traced(problem, t, x):
            require("x", x, ~is_bad, solver.domain)
        solver.warn(problem, np.where(is_bad, Result.OK, answer.result), answer.progress)
    return solver.up_to_order(_masked(answer)) if x is None else _masked(answer)


@jax.jit
@broadcasting
def _masked(answer: Answer) -> Array:
    return answer.b if answer.estimate is None else answer.v


# The paper's problem has no convergence to look at, so a call is one dispatch and never waits.
@jax.jit
@broadcasting
def _exact_boundary(problem: Problem, t: Array) -> Array:
    return exact_boundary(problem.bridge, problem.when(t))


@jax.jit
@broadcasting
def _exact_value(problem: Problem, t: Array, x: Array) -> Array:
    return exact_value(problem.bridge, problem.when(t), x)


def as_solver(solver: Solver | None, problem: Problem | None = None) -> Solver:
    """The solver to use: the one given, or else the problem's default. It need not be checked."""
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as bbjax.Picard(), got {solver!r}")
    return solver or (_LATTICE if problem is not None and problem.extras else _SPECTRAL)


def with_able_solver(
    work: Callable[[Solver], _Found],
    problem: Problem,
    settings: dict[str, Any],
    on_switch: Callable[[Solver, str], None] = lambda solver, reason: None,
) -> _Found:
    """`work` with the default solver or, if that refuses the problem, with `Lattice`.

    Either takes these `settings`, so one that `Lattice` lacks rules it out. `on_switch` is told
    the new solver, and why.
    """
    try:
        return work(type(as_solver(None, problem))(**settings))
    except NeedsLattice as refusal:
        if not settings.keys() <= {field.name for field in dataclasses.fields(Lattice)}:
            raise
        reason = refusal.reason
    on_switch(solver := Lattice(**settings), reason)
    return work(solver)


def able_solver(problem: Problem, t: Array) -> Solver:
    """The default solver, or `Lattice` for a concrete gain that the default refuses from t on."""

    def accepted(solver: Solver) -> Solver:
        solver.check(problem, t)
        return solver

    return with_able_solver(accepted, problem, {})


def solve(bridge: Process, solver: Solver | None = None, *, goal: Goal | None = None) -> Solution:
    """Find the boundary of a problem, or of a batch of them, from time 0 to the end.

    Args:
        bridge: the process.
        solver: `Spectral()`, `Lattice()`, `FiniteDifference()` or, for the paper's problem alone,
            `Picard()` or `Backward()`. The default is `Spectral()`, or `Lattice()` where there is
            no known pin, or `dates`, or a round trip's `cost` or `deadline`.
        goal: as for `boundary`.

    Warns:
        ConvergenceWarning: if the solve did not converge. Under `jit` or `vmap` no warning is
            possible: read `Solution.result`.

    Example:
        >>> import bbjax
        >>> solution = bbjax.solve(bbjax.Bridge(T=1), bbjax.Picard(n=1000, tol=1e-3))
        >>> int(solution.iterations), bool(solution.converged)
        (16, True)
    """
    problem, start = checked_problem(bridge, goal, t=0.0)
    solver = as_solver(solver, problem)
    solver.check(problem, start)
    solver.advise(problem)
    solution = find_solution(problem, solver)
    if not is_traced(solution.converged) and not all_true(solution.converged):
        solver.warn(problem, solution.result, progress_of(solution), "bridges")
    return solution
