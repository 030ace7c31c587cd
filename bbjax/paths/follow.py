"""The exact value of a stopping rule, and the law of the time at which it stops."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

import bbjax.checks as checks
import bbjax.paths.rules as rules
from bbjax.bridge.process import Process
from bbjax.checks import ConvergenceWarning, Numbers, is_traced
from bbjax.goals import Goal
from bbjax.numerics.blocks import map_blocks, on_cpu, pointwise
from bbjax.numerics.guards import broadcasting, nan_unless
from bbjax.paths.mesh import PROBES, Mesh, Search
from bbjax.paths.passage import Stopping, distances, passage
from bbjax.solvers.answer import Region
from bbjax.solvers.method import compiled
from bbjax.solvers.problem import Problem, checked_problem
from bbjax.solvers.solve import value
from bbjax.solvers.solver import Solver

_NODES, _MOST_NODES = 256, 8192
_MOST_WORK = 2**28  # More nodes are chosen only while the batch's size times n² stays below this.
# The estimate of a law's error is that of half as many nodes, and so about 1,000 times too high.
_FINE, _UNRESOLVED = 1e-5, 0.1


class Unfollowable(ValueError):
    """A problem or a rule that only `monte_carlo` takes."""

    def __str__(self) -> str:
        return f"follow does not take {self.args[0]}; use monte_carlo"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """What comes of following a stopping rule. It is a pytree, with the batch's shape.

    The stopping time is on the same clock as t. Its law has an atom at the end: T, or the deadline.

    Attributes:
        value: the expected gain, discounted to the start. For `Buy` it is a cost.
        error: an estimate of the error in `value`, which errs on the high side.
        mean_time: the mean of the stopping time.
        std_time: its standard deviation.
    """

    value: Float[Array, " *batch"]
    error: Float[Array, " *batch"]
    mean_time: Float[Array, " *batch"]
    std_time: Float[Array, " *batch"]
    _law: Stopping = dataclasses.field(repr=False)
    _start: tuple[Problem, Array, Array] = dataclasses.field(repr=False)
    _solver: Solver | None = dataclasses.field(repr=False, metadata={"static": True})

    @property
    @broadcasting
    def loss(self) -> Float[Array, " *batch"]:
        """How much worse `value` is than the optimal value, which is solved for now."""
        problem, t, x = self._start
        solver = rules.exact_solver(problem, t, self._solver)
        best = value(problem.bridge, t, x, goal=problem.goal, solver=solver)
        return problem.goal.sign * (best - self.value)

    def cdf(self, t: Numbers) -> Array:
        """The chance of having stopped by t, which broadcasts against the batch."""
        return self._read(Stopping.cdf, t=t)

    def pdf(self, t: Numbers) -> Array:
        """The density of the stopping time, without its atom."""
        return self._read(Stopping.pdf, t=t)

    def quantile(self, q: Numbers) -> Array:
        """The first time by which one has stopped with the chance q."""
        if not is_traced(q := checks.as_real("q", q)):
            checks.require("q", q, (np.asarray(q) >= 0) & (np.asarray(q) <= 1), "from 0 to 1")
        return self._read(Stopping.quantile, q=q)

    def _read(self, function: Callable[..., Array], **point: Numbers) -> Array:
        (points,) = checks.as_floats(**point)
        checks.broadcast_shape(**dict.fromkeys(point, points), outcome=self.value)
        return _read_law(function, self._law, points.astype(self.value.dtype))


@compiled
def _read_law(function: Callable[..., Array], law: Stopping, points: Array) -> Array:
    return pointwise(function, law, law.start.ndim, points)


def refusal(problem: Problem) -> str | None:
    """What this kind of problem has that `follow` does not take, in words, if anything."""
    has = {
        "a round trip": len(problem.goal.stages) > 1,
        "dates": problem.dates is not None,
        "Steps": bool(problem.bridge.jumps()),
    }
    return next((words for words, holds in has.items() if holds), None)


@broadcasting
def follow(
    bridge: Process,
    t: Numbers = 0.0,
    x: Numbers = 0.0,
    *,
    goal: Goal | None = None,
    rule: Any = "optimal",
    solver: Solver | None = None,
    n: int | None = None,
) -> Outcome:
    """What comes of stopping when X first meets `rule`, or else at the end, from X_t = x.

    It solves an integral equation for the law of the first passage, and draws no path. The result
    is differentiable in the fields, t, x, and whatever the rule or the gain closes over.

    Args:
        bridge: the process.
        t: the starting time.
        x: the log-price then.
        goal: `Sell` or `Buy`, with any gain and deadline.
        rule: as for `monte_carlo`. It must be one level, which may have kinks but no jump.
        solver: as for `monte_carlo`. A `Lattice` also finds the optimal value for `loss`.
        n: the number of times at which the equation is solved. None is 256, or 512 for a process
            with a pull of its own, and more for a concrete problem that needs it. The work grows
            as n².

    Raises:
        ValueError: for a round trip, `dates` or `Steps`, and for a rule that is NaN, jumps, has
            several edges or has the wrong shape. A traced rule gives NaN in its own element.

    Warns:
        ConvergenceWarning: if n is too small for the law of the time, which is then NaN.

    Example:
        >>> import bbjax, jax.numpy as jnp
        >>> outcome = bbjax.follow(bbjax.Bridge(), rule=lambda t: 0.84 * jnp.sqrt(1 - t))
        >>> print(f"{outcome.value:.4f} {outcome.loss:.4f} {outcome.mean_time:.4f}")
        1.4989 0.0072 0.7055
    """
    problem, t, x = checked_problem(bridge, goal, t=t, x=x)
    if reason := refusal(problem):
        raise Unfollowable(reason)
    read, t = rules.as_rule(rule, problem, checks.snapped(t, problem.end), solver)
    size = math.prod(checks.broadcast_shape(fields=np.empty(problem.shape, bool), t=t, x=x))
    # A step must be shorter than a pull takes to act.
    first = _NODES if problem.bridge.straight or not problem.bridge.pinned else 2 * _NODES
    counts = [first, *(more for more in (1024, 4096) if size * more**2 <= _MOST_WORK)]
    counts = counts if n is None else [checks.as_count("n", n, 32, _MOST_NODES)]
    # Compiling is nearly all the time of a plain call on one problem.
    each = _quickly if size == 1 else _optimised
    search = _search(each, functools.partial(_levels, read, problem), _fixed((problem, t, x)))
    # Only a solver's region may vanish, where no path would have met it.
    may_jump = rules.finds_regions(rule, problem, t, solver)
    for n in counts:
        placed, times = each((_place, n + n % 2, may_jump), problem, t, x, search)
        if not is_traced(jumps := _fixed(placed[1])) and not np.isnan(jumps).all():
            where = f"t = {np.nanmin(np.asarray(jumps)):.6g}"
            raise Unfollowable(f"a rule that jumps, as this does at {where}")
        levels = _levels(read, problem, times)
        (*found, start, law_error), _ = each((_outcome,), problem, t, x, placed, *levels)
        law_error = _fixed(law_error)
        worst = 0 if is_traced(law_error) else np.max(np.asarray(law_error), initial=0)
        if not worst > _FINE + checks.rounding(t) ** 0.5:
            break
    if worst > _UNRESOLVED:
        advice = "see Outcome.error for how far off the value may be, or try a larger n"
        checks.warn(f"follow did not converge with n = {n}: {advice}", ConvergenceWarning)
    earned, error, mean_time, std_time, law = found
    started = problem.replace(**start[0]), start[1], start[2]
    return Outcome(earned, error, mean_time, std_time, law, started, solver)


def _search(each: Callable[..., Any], levels: Callable[[Array], Any], start: Any) -> Search:
    """Look at a rule's `levels` in rounds, until each problem knows where its nodes should go."""

    def look(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, times = state
        return each((_narrow,), *start, search, *_fixed(levels(times)))

    # While the times are concrete a rule may use NumPy, and its faults can be named.
    state = each((_begin,), *start, None)
    while not is_traced(state) and np.any(np.asarray(state[0].rounds_left)):
        state = look(state)
    if is_traced(state):
        # What the rule closes over is fixed out here, so that the loop is never differentiated.
        # JAX 0.8.1 cannot do that twice.
        step, closed_over = jax.closure_convert(look, state)
        fixed = _fixed(closed_over)
        state = lax.while_loop(lambda s: s[0].rounds_left.any(), lambda s: step(s, *fixed), state)
    return state[0]


def _fixed(tree: Any) -> Any:
    """Without derivatives, and so concrete under `jax.grad` alone."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def _levels(rule: rules.Rule, problem: Problem, times: Array) -> tuple[Array, Array]:
    """A rule's one level at each time, and the side of it on which to stop."""
    (found,) = rules.where_to_stop(rule, problem, times)
    if not isinstance(found, Region):
        return found, rules.stopping_side(problem)
    levels, side, is_single = _edge(found)
    if not is_traced(is_single) and not np.all(is_single := np.asarray(is_single)):
        where = f"t = {np.asarray(times)[~is_single].min():.6g}"
        raise Unfollowable(f"a region with several edges or a change of side, as at {where}")
    return levels, side


@jax.jit
@broadcasting
def _edge(region: Region) -> tuple[Array, Array, Array]:
    count, below = jnp.isfinite(region.edges).sum(axis=-1), region.stops_below
    is_below = ((count == 1) & below).any(axis=0)
    is_single = (count == 0) | ((count == 1) & (below == is_below))
    side = jnp.where(is_below, -1, 1).astype(region.edges.dtype)
    levels = jnp.where(count == 0, side * jnp.where(below, -jnp.inf, jnp.inf), region.edges[..., 0])
    return jnp.where(is_single & region.resolved, levels, jnp.nan), side, is_single


def _each(stage: Any, problem: Problem, t: Array, x: Array, state: Any, *rule: Any) -> Any:
    """Apply a stage, which is a function and its settings, to each problem of the batch.

    It takes a state and perhaps a rule's levels and side, and gives a new state and the next times
    to look at. The batch's axes come first in a state, and last in levels and times.
    """
    (function, *settings), shape = stage, np.broadcast_shapes(problem.shape, t.shape, x.shape)

    def one(element: Any) -> Any:
        (numbers, t, x, side), (lists, *wide) = element
        return function(problem.replace(**numbers, **lists), t, x, *wide, *side, *settings)

    block = 8 if on_cpu() else 1024
    wide = problem.broadcast(shape).lists(), state, *(jnp.moveaxis(a, 0, -1) for a in rule[:1])
    state, times = map_blocks(one, (problem.numbers(), t, x, rule[1:]), block, wide)
    return state, jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), times)


_optimised, _quickly = compiled(_each), compiled(_each, optimise=False)


def _span(problem: Problem, t: Array) -> Array:
    """The time from t to the end. Where none is left, a short one stands in."""
    left, live, _ = problem.when(t)
    return jnp.where(live, left, problem.bridge.T / 1024)


def _clock(problem: Problem, t: Array, w: Array) -> Array:
    """The times at w, each counted from the nearer end of the span."""
    part = problem.when(t).left * jax.nn.sigmoid(-jnp.abs(w))
    return jnp.where(w < 0, t + part, problem.end - part).ravel()


def _begin(problem: Problem, t: Array, x: Array, _: None) -> tuple[Search, Array]:
    search = Search.whole(_span(problem, t), problem.end)
    return search, _clock(problem, t, search.probes())


def _narrow(problem: Problem, t: Array, x: Array, search: Search, levels: Array, side: Any) -> Any:
    span, (near, rough) = _span(problem, t), levels.reshape(2, PROBES)
    size = jnp.sqrt(problem.bridge.clock(span)) + jnp.abs(x - problem.bridge.pin)
    z = side * distances(problem, span, x, search.probes()[0], near)
    search = search.narrowed(z, (rough - x) / size)
    return search, _clock(problem, t, search.probes())


def _place(problem: Problem, t: Array, x: Array, search: Search, n: int, may_jump: bool) -> Any:
    mesh, jump = search.mesh(), _clock(problem, t, jnp.where(may_jump, jnp.nan, search.jump))[0]
    return (mesh, lax.stop_gradient(jump)), _clock(problem, t, mesh.nodes(n))


def _outcome(
    problem: Problem, t: Array, x: Array, state: tuple[Mesh, Array], levels: Array, side: Array
) -> tuple[list[Any], None]:
    (mesh, jump), (_, live, valid) = state, problem.when(t)
    valid &= jnp.isfinite(x) & jnp.isnan(jump) & ~jnp.isnan(levels).any()
    found = passage(problem, _span(problem, t), x, side, mesh, levels)
    waits = live & ~found.at_once
    value = nan_unless(valid, jnp.where(waits, found.value, problem.goal.payoff(x)))
    law_error = jnp.where(valid & waits, jnp.nan_to_num(found.law_error, nan=1), 0)
    end = nan_unless(valid & (law_error <= _UNRESOLVED), jnp.where(waits, problem.end, t))
    law, error = Stopping(t, end, mesh, found.chances), jnp.where(waits, found.error, 0)
    start = problem.numbers() | problem.lists(), t, x
    return [value, nan_unless(valid, error), *law.moments(), law, start, law_error], None
