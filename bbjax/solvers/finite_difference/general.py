"""Finite differences for any problem but the paper's: marches, and their interpolation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import When
from bbjax.numerics.blocks import on_cpu, pointwise
from bbjax.numerics.forward import first_order_only
from bbjax.numerics.guards import lift, nan_unless
from bbjax.numerics.interpolation import interpolate, stencil
from bbjax.solvers.answer import Estimate, Run
from bbjax.solvers.domain import sound_horizon
from bbjax.solvers.finite_difference.moving import Stepped, clock, march
from bbjax.solvers.method import SingleBoundary, compiled
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result, first_failure

_MOST_SMEARING = 0.02
# The nodes that touch the obstacle change with the fields, in jumps that autodiff cannot see.
NO_SECOND_DERIVATIVE = "FiniteDifference has no second derivative in a field; use another solver"


@dataclasses.dataclass(frozen=True)
class MovingMesh(SingleBoundary):
    """n steps in time, and `points` in space. Its horizon is the time from 0 to the end."""

    n: int
    points: int

    @compiled
    def run(self, problem: Problem, t: Array, longest: Any = None) -> Run:
        start = problem.when(jnp.zeros((), problem.dtype))
        horizon = nan_unless(
            start.valid, jnp.where(start.live, start.left, 1e-3 * problem.bridge.T)
        )
        horizon, diagnosis = sound_horizon(problem, start, horizon, shared=False)

        def marches(problem: Problem, horizon: Array) -> Stepped:
            # On a CPU a batch runs faster one after another than in lockstep.
            return problem.map(self._march, horizon, 1 if on_cpu() else None)

        found = first_order_only(marches, NotImplementedError(NO_SECOND_DERIVATIVE))(
            problem, horizon
        )
        converged = found.inside & jnp.isfinite(found.residuals).all(axis=-1)
        steps = jnp.full(horizon.shape, found.residuals.shape[-1], jnp.int32)
        result = first_failure(diagnosis.result, Result.COARSE_GRID.unless(converged))
        return Run(horizon, found[:5], result, steps, lax.stop_gradient(found.residuals))

    def _march(self, problem: Problem, horizon: Array) -> Stepped:
        return march(problem, horizon, self.n, self.points)

    def boundary(self, run: Run, problem: Problem, when: When) -> Array:
        return nan_unless(_reaches(run, when), problem.bridge.pin + _edge(run, when, -1))

    def estimate(self, run: Run, problem: Problem, when: When, x: Array) -> Estimate:
        (ends, mesh, _, values, smearing), axes = run.state, run.horizon.ndim
        goal, y, side = problem.goal, x - problem.bridge.pin, jnp.sign(mesh.width[..., 0, 0])
        waits = when.live & (side * (_edge(run, when, 0) - y) > 0)
        buying = when.live & (len(goal.stages) > 1) & (side * (y - _edge(run, when, -1)) > 0)

        def at(state: Any, left: Array, y: Array, buying: Array) -> Array:
            (ends, mesh, values), nodes = state, np.linspace(0, 1, self.points + 1)
            segment, z = _locate(ends, left)
            rows, in_time = stencil(np.linspace(0, 1, values.shape[1]), z)
            shares = jax.tree.map(lambda leaf: leaf[segment, rows], mesh).share(y)
            columns, in_space = jax.vmap(lambda s: stencil(nodes, s))(jnp.clip(shares, 0, 1))
            near = values[segment, rows[:, None], buying.astype(jnp.int32), columns]
            return (in_time[:, None] * in_space * near).sum()

        v, gain = pointwise(at, (ends, mesh, values), axes, when.left, y, buying), goal.payoff(x)
        sale = jnp.where(waits, lift(v, gain, goal.sign), gain)
        v = jnp.where(buying, v, goal.after_trading(sale, gain))
        share = jax.tree.map(lambda leaf: leaf[..., -1, -1], mesh).share(y)
        beyond = jnp.where(buying, share > 1, waits & (share < 0))
        beyond = beyond | (waits | buying) & (goal.sign > 0) & (smearing > _MOST_SMEARING)
        return Estimate(nan_unless(_reaches(run, when) & jnp.isfinite(x), v), None, ~beyond)


def _edge(run: Run, when: When, row: int) -> Array:
    def at(state: tuple[Array, Array], left: Array) -> Array:
        edges, (segment, z) = state[1], _locate(state[0], left)
        return interpolate(np.linspace(0, 1, edges.shape[1]), edges[segment], z)

    return pointwise(at, (run.state[0], run.state[2][..., row]), run.horizon.ndim, when.left)


def _locate(ends: Array, left: Array) -> tuple[Array, Array]:
    """The segment of one time, and its z there."""
    segment = ((ends[1:-1] < left) & (ends[1:-1] < ends[-1])).sum()
    passed, length = left - ends[segment], ends[segment + 1] - ends[segment]
    return segment, jnp.where(passed > 0, clock(jnp.where(passed > 0, passed / length, 1)), 0)


def _reaches(run: Run, when: When) -> Array:
    return when.valid & (when.left <= run.horizon)
