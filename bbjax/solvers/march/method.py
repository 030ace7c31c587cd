"""A batch of marches, and how a batch of points reads them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import When
from bbjax.checks import is_staging
from bbjax.numerics.blocks import in_turn, map_blocks, map_rows, on_cpu
from bbjax.numerics.forward import by_columns
from bbjax.numerics.guards import nan_unless
from bbjax.solvers.answer import Answer, Estimate, Region, Run
from bbjax.solvers.domain import Diagnosis, sound_horizon
from bbjax.solvers.march.cache import LegCache
from bbjax.solvers.march.control import Limits, Marched, march
from bbjax.solvers.march.derivatives import differentiable
from bbjax.solvers.march.frame import make_frame
from bbjax.solvers.march.reading import boundary_at, value_at
from bbjax.solvers.method import SingleBoundary, compiled
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result, first_failure

_PANELS, _PANELS_FOR_A_FUNCTION, _PANELS_FOR_A_BREAK = 48, 128, 8
_VISITS_FOR_A_PANEL = 200
_CACHED_VISITS = 64
_FEW_POINTS = 64


class State(NamedTuple):
    """The state of a run. It has no derivative: what reads it finds one."""

    curve: Marched
    diagnosis: Diagnosis


@dataclasses.dataclass(frozen=True)
class March(SingleBoundary):
    """Its horizon is the time from the earliest t that is asked about to the end."""

    tol: float
    least_panels: int

    def limits(self, problem: Problem) -> Limits:
        """The limit of work for this kind of problem."""
        functions: list[Any] = list(problem.bridge.functions().values())
        panels = _PANELS_FOR_A_FUNCTION if any(not f.is_flat for f in functions) else _PANELS
        panels += _PANELS_FOR_A_BREAK * sum(map(len, problem.bridge.jumps()))
        panels = max(panels, self.least_panels)
        # Below this, the tolerance would be lost in rounding.
        tol = max(self.tol, 300 * float(np.finfo(problem.dtype).eps))
        return Limits(tol, panels, _VISITS_FOR_A_PANEL * panels)

    def run(self, problem: Problem, t: Any, longest: Any = None) -> Run:
        solves, horizon, diagnosis = self._plan(problem, t, longest)
        solve = self._unoptimised_march if _is_brief(problem) else self._march
        curve, result, errors = solve(*lax.stop_gradient((solves, horizon)))
        return Run(horizon, State(curve, diagnosis), result, curve.used, errors)

    @compiled
    def _plan(self, problem: Problem, t: Array, longest: Any) -> tuple[Problem, Array, Diagnosis]:
        when, solves = problem.when(t), problem.solves()
        horizon = _clear_of_breaks(problem, problem.horizon(when, solves.shape, longest))
        shared = longest is not None or horizon.size < when.valid.size
        return solves, *sound_horizon(problem, when, horizon, shared)

    def _march_each(self, solves: Problem, horizon: Array) -> tuple[Marched, Array, Array]:
        limits = self.limits(solves)

        def one(
            problem: Problem, horizon: Array, cache: LegCache | None
        ) -> tuple[LegCache | None, Any]:
            curve, errors, cache = march(problem, horizon, limits, cache)
            return cache, (curve, Result.WORK_LIMIT.unless(curve.reach == jnp.inf), errors)

        if not on_cpu():  # In lockstep, one element or another would always need new legs.
            return solves.map(lambda problem, horizon: one(problem, horizon, None)[1], horizon, 256)

        @in_turn
        def every(solves: Problem, horizon: Array) -> Any:
            numbers = {k: jnp.broadcast_to(a, horizon.shape) for k, a in solves.numbers().items()}
            rows = jax.tree.map(jnp.ravel, (numbers, horizon))
            cache: Any = LegCache.blank(_CACHED_VISITS, len(solves.goal.stages), solves.dtype)
            _, found = lax.scan(
                lambda cache, row: one(solves.replace(**row[0]), row[1], cache), cache, rows
            )
            return jax.tree.map(lambda leaf: leaf.reshape(horizon.shape + leaf.shape[1:]), found)

        return every(solves, horizon)

    _march, _unoptimised_march = compiled(_march_each), compiled(_march_each, optimise=False)

    def answer(self, edges: bool, problem: Problem, t: Any, x: Any, longest: Any = None) -> Answer:
        run = self.run(problem, t, longest)
        few = math.prod(np.broadcast_shapes(np.shape(t), np.shape(x))) <= _FEW_POINTS
        if not (_is_brief(problem) and few and edges == (x is None)) or is_staging():
            return self.read(edges, run, problem, t, x)
        reading = by_columns(_Stacked(self), optimise=False)
        found = reading((problem, run.horizon), (t, x), run)
        return _unstacked(edges, found, run.state.curve)

    def boundary(self, run: Run, problem: Problem, when: When) -> Array:
        valid = _reaches(run, when)
        y = self._at_points(_boundaries, run, problem, jnp.where(valid, when.left, 0))[0]
        return nan_unless(valid, problem.bridge.pin + y)

    def estimate(self, run: Run, problem: Problem, when: When, x: Array) -> Estimate:
        valid = _reaches(run, when) & jnp.isfinite(x)
        # Other points stand at a harmless place, so that they put no NaN in a shared gradient.
        live = valid & (when.left > 0)
        harmless = lax.stop_gradient(jnp.minimum(run.horizon, run.state.curve.reach))
        points = jnp.where(live, when.left, harmless), jnp.where(live, x, problem.bridge.pin)
        v, error = self._at_points(_values, run, problem, *points)
        x = jnp.where(valid, x, problem.bridge.pin)
        v = jnp.where(live, v, problem.goal.final_value(x))
        coarse = error > 10 * self.limits(problem).tol * jnp.maximum(1, jnp.abs(v))
        return Estimate(nan_unless(valid, v), None, ~(live & coarse))

    def _at_points(
        self, read: Callable[..., Array], run: Run, problem: Problem, *points: Array
    ) -> Array:
        """`read` each solve at its own points. It gives a stack of results."""
        solves = problem.solves()
        function = by_columns(functools.partial(read, self.limits(problem).tol))

        def one(solve: Any, state: State, points: tuple[Array, ...]) -> Array:
            return function((solves.replace(**solve[0]), solve[1]), points, state)

        return map_rows(one, (solves.numbers(), run.horizon), run.state, points)

    def error(self, run: Run) -> Array:
        return run.state.curve.error

    def result(self, run: Run, when: When) -> Array:
        # The part of a curve that the march reached is good, whatever stopped it further back.
        ruled_out = first_failure(run.state.diagnosis.result, jnp.int32(Result.BAD_ARGUMENT))
        failure = jnp.where(when.left <= run.horizon, run.result, ruled_out)
        failure = jnp.where(_reaches(run, when), Result.OK.value, failure)
        return first_failure(Result.BAD_ARGUMENT.unless(when.valid), failure)

    def progress(self, run: Run) -> Array:
        return run.state.curve.reach

    def describe_progress(self, progress: np.ndarray) -> str:
        least = "as little as " * (len(np.unique(progress)) > 1)
        return (
            f"the boundary is known for {least}{max(progress.min(), 0):.6g} before the end, and "
            "is NaN earlier; a larger tol or more nodes may go further"
        )


def _is_brief(problem: Problem) -> bool:
    """Whether even unoptimised code would solve this far sooner than XLA could optimise it."""
    return not (problem.shape or problem.bridge.functions() or problem.goal.functions())


@dataclasses.dataclass(frozen=True)
class _Stacked:
    """An `Answer` for b alone or v alone, as the one array that `by_columns` takes."""

    method: March

    def __call__(self, numbers: Any, points: Any, run: Run) -> Array:
        (problem, horizon), (t, x) = numbers, points
        found = self.method.read(x is None, run._replace(horizon=horizon), problem, t, x)
        parts = (found.b, found.region.stops_below) if x is None else found.estimate[::2]
        return jnp.stack([a.astype(horizon.dtype) for a in (*parts, found.result)])


@functools.partial(jax.jit, static_argnums=0)
def _unstacked(edges: bool, found: Array, curve: Marched) -> Answer:
    number, flag, result = found[0], found[1] > 0, found[2].astype(jnp.int32)
    if edges:
        region = Region(number[..., None], flag, curve.error, result == Result.OK.value)
        return Answer(region, None, result, curve.reach)
    return Answer(None, Estimate(number, None, flag), result, curve.reach)


def _clear_of_breaks(problem: Problem, horizon: Array) -> Array:
    """The horizon, lengthened if rounding would blur so short a last segment."""
    end, eps = lax.stop_gradient(problem.end)[..., None], np.finfo(problem.dtype).eps
    least = eps ** (1 / 3) * lax.stop_gradient(problem.bridge.T)[..., None]
    for left in (end - lax.stop_gradient(times) for times in problem.bridge.jumps()):
        near = (left < horizon[..., None]) & (horizon[..., None] < left + least)
        further = jnp.where(near, left + least, 0).max(-1, initial=0)
        horizon = jnp.where(near.any(-1), further, horizon)
    return horizon


def _boundaries(tol: float, solve: Any, points: tuple[Array, ...], state: State) -> Array:
    curve, frame = state.curve, make_frame(solve[0], solve[1], state.curve.kinks)
    panels = differentiable(tol, curve.panels, curve.used, frame)
    at = functools.partial(boundary_at, frame, panels, curve.used)
    return map_blocks(at, points[0], 4096 if on_cpu() else None)[None]


def _values(tol: float, solve: Any, points: tuple[Array, ...], state: State) -> Array:
    curve, frame = state.curve, make_frame(solve[0], solve[1], state.curve.kinks)
    panels = differentiable(tol, curve.panels, curve.used, frame)
    at = functools.partial(value_at, frame, panels, curve.used, state.diagnosis, tol)
    return map_blocks(lambda point: at(*point), points, 64 if on_cpu() else 2**14).T


def _reaches(run: Run, when: When) -> Array:
    reach = jnp.minimum(run.horizon, run.state.curve.reach)
    return when.valid & (when.left <= reach * (1 + 4 * jnp.finfo(reach.dtype).eps))
