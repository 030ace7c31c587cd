"""The solver for any stopping region."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.bridge.process import When
from bbjax.checks import ElementError, as_count, eagerly, is_traced
from bbjax.numerics.blocks import on_cpu
from bbjax.numerics.guards import broadcasting, nan_unless
from bbjax.solvers.answer import Answer, Estimate, Region, Run
from bbjax.solvers.lattice import table
from bbjax.solvers.lattice.edges import earliest, region_at
from bbjax.solvers.lattice.kinks import find_kinks
from bbjax.solvers.lattice.look_ahead import MAX_EDGES, likely_range
from bbjax.solvers.lattice.marginals import Transitions
from bbjax.solvers.lattice.resolution import DEFAULT_N, REACH, transitions_for
from bbjax.solvers.lattice.values import fields_hold, value_at
from bbjax.solvers.method import Method, compiled
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result, first_failure
from bbjax.solvers.solver import Batching, Solver

MAX_N = 2048


@dataclasses.dataclass(frozen=True)
class Lattice(Solver, Method):
    """Any stopping region, for every process, every goal and any continuous gain.

    It allows stopping on n dates only, and on five coarser sets, solves each by backward
    induction on a grid, and extrapolates. A goal with its own `dates` needs one induction. It is
    the default where there is no known pin, or `dates`, or a round trip's `cost` or `deadline`.

    Args:
        n: the number of dates, and of steps in `Solution.t`, from 2 to 2,048. The dates are
            rounded up to a multiple of 8, and are at least 32. A value's work grows as n², and
            its error falls about as fast.

    Example:
        >>> import bbjax, jax.numpy as jnp
        >>> goal = bbjax.Sell(jnp.abs)
        >>> print(f"{bbjax.value(bbjax.Bridge(), goal=goal, solver=bbjax.Lattice()):.5f}")
        0.60653
    """

    n: int = DEFAULT_N

    name = "lattice"
    max_edges = MAX_EDGES
    boundary_order = 1
    unresolved = "see Solution.value_error() for how far off it may be, or try a larger n"
    domain = "a level from which the gain is finite wherever X can go"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", as_count("n", self.n, 2, MAX_N))

    def method(self, problem: Problem) -> Method:
        return self

    def check(self, problem: Problem, t: Any, edges: bool = True, value: str = "") -> None:
        # Where X can go from a given x is seen with the value itself.
        if not edges or problem.goal.payoff.closed_form or is_traced(problem, t):
            return
        if 0 in (*problem.shape, np.size(t)):
            return
        with eagerly():
            places = np.asarray(_not_finite_at(problem, np.asarray(t, problem.dtype)))
        if (bad := ~np.isnan(places)).any():
            index = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
            cause = "the gain must be finite wherever X can go, but is not near x = "
            raise ElementError(f"{cause}{places[index]:.3g}", index, alone=bad.size == 1)

    def batching(self, problem: Problem) -> Batching:
        # A region is found afresh at each time, and each value is an induction of its own.
        return Batching(self._block(problem), ("x",), 8 * self._block(problem))

    @compiled
    def run(self, problem: Problem, t: Array, longest: Any = None) -> Run:
        horizon = _horizon(problem, t)
        found = problem.map(
            lambda one, left: table.tabulate(one, left, self.n), horizon, _in_turn()
        )
        result = first_failure(
            Result.BAD_ARGUMENT.unless(problem.map(fields_hold, horizon, 256)),
            Result.COARSE_GRID.unless(found.regions.resolved.all(axis=-1)),
        )
        steps = jnp.full(horizon.shape, self.n, jnp.int32)
        return Run(horizon, found, result, steps, jnp.zeros((*horizon.shape, self.n), t.dtype))

    def region(self, run: Run, problem: Problem, when: When) -> Region:
        shape, count = run.horizon.shape, run.horizon.size
        runs = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(shape) :]), run[:2])

        def read(one: Problem, point: tuple[Array, Array]) -> Region:
            horizon, state = jax.tree.map(lambda leaf: leaf[point[0]], runs)
            return table.read(state, one, horizon, point[1])

        index = np.arange(count).reshape(shape)
        return _where_valid(when.valid, problem.map(read, (index, when.left), 4096))

    def estimate(self, run: Run | None, problem: Problem, when: When, x: Array) -> Estimate:
        def at(one: Problem, point: tuple[When, Array]) -> Estimate:
            return value_at(one, *point, self.n)

        return problem.map(at, (when, x), self._block(problem))

    def error(self, run: Run) -> Array:
        return run.state.regions.error.max(axis=-1)

    def answer(self, edges: bool, problem: Problem, t: Any, x: Any, longest: Any = None) -> Answer:
        points = math.prod(np.broadcast_shapes(problem.shape, np.shape(t)))
        if edges and points > table.MOST_TIMES * max(1, math.prod(problem.shape)):
            return super().answer(edges, problem, t, x)
        return self._point_by_point(edges, problem, t, x)

    @functools.partial(compiled, static=2)
    def _point_by_point(self, edges: bool, problem: Problem, t: Array, x: Any) -> Answer:
        """For a few times, a region for each takes less work than a table."""

        def region(one: Problem, left: Array) -> Region:
            return region_at(one, transitions_for(one, earliest(one, left), self.n), left, self.n)

        when = problem.when(t)
        valid = when.valid & problem.map(fields_hold, when.left, 256)
        return Answer.of(
            Result.BAD_ARGUMENT.unless(valid if x is None else valid & jnp.isfinite(x)),
            _where_valid(valid, problem.map(region, when.left, _in_turn())) if edges else None,
            None if x is None else self.estimate(None, problem, when, x),
        )

    def _block(self, problem: Problem) -> int:
        """So many values fill the matrix products, and their derivatives fit in memory."""
        pins = problem.lists().get("offsets", np.zeros(1)).shape[-1]
        work = max(self.n / 256, 1) ** 1.5 * pins**2 * len(problem.goal.stages)
        return math.ceil((8 if on_cpu() else 128) / work)


def _in_turn() -> int:
    """How many regions at a time. One alone skips the windows that it does not need."""
    return 1 if on_cpu() else 64


def _horizon(problem: Problem, t: Array) -> Array:
    """`Problem.horizon` for each problem, with a harmless one where no time is valid."""
    horizon = problem.horizon(problem.when(t), problem.shape)
    return jnp.where(jnp.isnan(horizon), problem.bridge.T, horizon)


def _where_valid(valid: Array, found: Region) -> Region:
    """The region, with NaN for the edges of an invalid element, and for their derivatives."""
    edges = nan_unless(valid[..., None], jnp.nan_to_num(found.edges))
    edges = jnp.where(jnp.isnan(found.edges), jnp.nan, edges)
    return Region(edges, found.stops_below & valid, found.error, found.resolved & valid)


@jax.jit
@broadcasting
def _not_finite_at(problem: Problem, t: Array) -> Array:
    """For each problem, a place within reach where the gain is not finite, or NaN."""

    def look(one: Problem, left: Array) -> Array:
        x = likely_range(Transitions.of(one, left), left, REACH)
        bad = ~jnp.isfinite(one.goal.payoff(x))
        nearest = x[jnp.argmin(jnp.where(bad, jnp.abs(x - one.bridge.pin), jnp.inf))]
        return jnp.where(bad.any(), nearest, find_kinks(one.goal, x)[1])

    return problem.map(look, _horizon(problem, t), 256)
