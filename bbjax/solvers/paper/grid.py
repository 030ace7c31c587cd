"""What the methods that hold the paper's problem on a grid have in common."""

import abc
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge.process import When
from bbjax.bridge.reduction import MAX_VARIANCE, Reduced, reduce, within
from bbjax.numerics.blocks import map_blocks, on_cpu, pointwise
from bbjax.numerics.fixed_point import Status
from bbjax.numerics.guards import nan_unless
from bbjax.solvers.answer import Estimate, Run
from bbjax.solvers.method import SingleBoundary, compiled
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result, first_failure


class PaperGrid(SingleBoundary):
    """A method for the paper's bridge, from 0 to T. Its horizon is σ²T.

    Its private functions each handle one point of one bridge. They take the `fraction` (T − t)/T
    of the horizon that is left, so u = fraction·horizon.
    """

    failure = Result.WORK_LIMIT
    """What it means when `_run` has not converged."""

    @abc.abstractmethod
    def _run(self, horizon: Array) -> tuple[Any, Status]:
        """Solve, and return the state of a `Run`."""

    @abc.abstractmethod
    def _beta(self, run: Run, fraction: Array) -> Array:
        """β(u)."""

    @abc.abstractmethod
    def _waiting_value(self, run: Run, fraction: Array, x: Array, m: Array) -> Array:
        """e^m·V(u, x), for x < β(u)."""

    @compiled
    def run(self, problem: Problem, t: Array, longest: Any = None) -> Run:
        horizon = problem.bridge.sigma**2 * problem.bridge.T
        valid = problem.bridge.is_valid() & within(horizon, MAX_VARIANCE)
        horizon = nan_unless(valid, horizon)
        # On a CPU a batch of these runs faster one after another than in lockstep.
        state, status = map_blocks(self._run, horizon, 1 if on_cpu() else None)
        codes = Result.BAD_ARGUMENT.unless(valid), self.failure.unless(status.converged)
        return Run(horizon, state, first_failure(*codes), status.iterations, status.errors)

    def boundary(self, run: Run, problem: Problem, when: When) -> Array:
        reduced, fraction = _locate(run, problem, when)
        return reduced.boundary(_at_points(self._beta, run, fraction))

    def estimate(self, run: Run, problem: Problem, when: When, x: Array) -> Estimate:
        reduced, fraction = _locate(run, problem, when)
        waiting = functools.partial(_at_points, self._waiting_value, run, fraction)
        value = reduced.value(x, _at_points(self._beta, run, fraction), waiting)
        return Estimate(value, None, jnp.array(True))


def _locate(run: Run, problem: Problem, when: When) -> tuple[Reduced, Array]:
    valid = when.valid & (when.left <= problem.bridge.T) & ~jnp.isnan(run.horizon)
    fraction = jnp.where(when.live, when.left / problem.bridge.T, 1)
    return reduce(problem.bridge, when._replace(valid=valid)), fraction


def _at_points(function: Any, run: Run, *points: Array) -> Array:
    run = jax.tree.map(lambda leaf: leaf.astype(points[0].dtype), run._replace(errors=None))
    return pointwise(function, run, run.horizon.ndim, *points)
