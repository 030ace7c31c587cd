"""b and v at given points, with no `Solution` in between."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.checks import ConvergenceWarning, is_traced, require
from bbjax.numerics.guards import broadcasting, nan_unless
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Method, Need, Solver


class Evaluation(NamedTuple):
    """What `evaluate` found. What was not asked for is None."""

    b: Array
    v: Any
    curve: Any
    converged: Array


@functools.partial(jax.jit, static_argnums=0)
@broadcasting
def _attempt(
    method: Method, problem: Problem, t: Array, x: Any, fractions: Any = None, longest: Any = None
) -> tuple[Evaluation, Array]:
    """The numbers, converged or not, and where a finer solver might do better."""
    when = reach = problem.when(t)
    need = Need.BOUNDARY if x is None else Need.VALUE
    if fractions is not None:
        reach, need = when._replace(left=jnp.maximum(when.left, problem.end)), Need.CURVE
    run, status = method.run(problem, reach, need, longest)
    b, v, curve = method.boundary(run, problem, when), None, None
    converged, valid = status.converged & when.valid, when.valid
    if x is not None:
        v, resolved = method.value(run, problem, when, x)
        converged, valid = converged & resolved, valid & jnp.isfinite(x)
    if fractions is not None:
        curve = jnp.moveaxis(method.boundary(run, problem, problem.grid(fractions)), 0, -1)
    return Evaluation(b, v, curve, converged), valid & ~converged


@broadcasting
def evaluate(
    solver: Solver,
    problem: Problem,
    t: Array,
    x: Array | None = None,
    *,
    fractions: Any = None,
    longest: Any = None,
) -> Evaluation:
    """One solve of a checked batch: pure, differentiable, and NaN where it did not converge.

    Args:
        solver: it batches the work as suits it.
        problem: its numbers broadcast with `t` and `x`.
        t: the time of b and v.
        x: the log-price, if v is wanted.
        fractions: `curve` then has b at the times end·(1 − fractions), on a last axis.
        longest: the greatest time before the end in any batch that must give the same numbers.
    """
    (b, v, curve, converged), _ = _attempt(
        solver.method(problem), problem, t, x, fractions, longest
    )
    return Evaluation(
        nan_unless(converged, b),
        None if v is None else nan_unless(converged, v),
        None if curve is None else nan_unless(converged[..., None], curve),
        converged,
    )


@broadcasting
def settled(solver: Solver, problem: Problem, t: Array, x: Array | None = None) -> Array:
    """v at (t, x), or b without an x, refined until it is resolved.

    What stays unresolved gets a warning. Under `jit` or `vmap` it is NaN instead.
    """
    found, pending = _attempt(solver.method(problem), problem, t, x)
    result = found.b if x is None else found.v
    if is_traced(pending):
        return nan_unless(found.converged, result)
    if not np.any(pending := np.asarray(pending)):
        return result if x is None or is_traced(problem, t) else require_value(result, x)
    if (finer := solver.finer(problem, Need.BOUNDARY if x is None else Need.VALUE)) is None:
        warn_unresolved(solver, pending)
        return result
    pending = np.broadcast_to(pending, result.shape)
    if pending.all() or is_traced(result):  # A NaN that is overwritten still spoils a gradient.
        return settled(finer, problem, t, x)
    # Redo the smallest grid that holds the unresolved elements, so that solves stay shared.
    lines = [np.unique(index) for index in np.nonzero(pending)]

    def cut(array: Any) -> Any:
        for axis in range(-np.ndim(array), 0):
            array = array if array.shape[axis] == 1 else array.take(lines[axis], axis)
        return array

    numbers, t, x = jax.tree.map(cut, (problem.numbers(), t, x))
    return result.at[np.ix_(*lines)].set(settled(finer, problem.replace(**numbers), t, x))


def require_value(v: Array, x: Array, sound: Any = True) -> Array:
    """Refuse a concrete x whose value is NaN though its solve is `sound`."""
    if not is_traced(v, x, sound):
        where = "within the range where the gain is finite and has a single boundary"
        require("x", x, ~(np.isnan(v) & np.asarray(sound)), where)
    return v


def warn_unresolved(solver: Solver, pending: Any) -> None:
    """Say that some numbers cannot be trusted."""
    which = f" at {np.sum(pending)} of {np.size(pending)} points" * (np.size(pending) > 1)
    message = f"{solver} did not converge{which}: {solver.unresolved}"
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
