"""The paper's problem: one curve β and one surface V serve every `Bridge`, to rounding."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.bridge.process import Process, When
from bbjax.bridge.reduction import MAX_VARIANCE, reduce, within
from bbjax.solvers.answer import Estimate, Run
from bbjax.solvers.method import SingleBoundary, compiled
from bbjax.solvers.paper.curve import beta, curve
from bbjax.solvers.paper.images import waiting_value
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result


def exact_boundary(bridge: Process, when: When) -> Array:
    """b, for a checked `Bridge`."""
    reduced = reduce(bridge, when)
    return reduced.boundary(beta(reduced.u))


def exact_value(bridge: Process, when: When, x: Array) -> Array:
    """v, for a checked `Bridge`."""
    reduced = reduce(bridge, when)
    reduced = reduced._replace(valid=reduced.valid & within(reduced.u, MAX_VARIANCE))
    return reduced.value(x, beta(reduced.u), functools.partial(waiting_value, reduced.u))


@dataclasses.dataclass(frozen=True)
class Table(SingleBoundary):
    """It solves nothing for a bridge. Its status is that of the one solve of β."""

    @compiled
    def run(self, problem: Problem, t: Array, longest: Any = None) -> Run:
        iterations, errors, _ = curve().status
        horizon, errors = jnp.full((), jnp.inf, problem.dtype), errors.astype(problem.dtype)
        return Run(horizon, None, jnp.int32(Result.OK), jnp.asarray(iterations), errors)

    def boundary(self, run: Run, problem: Problem, when: When) -> Array:
        return exact_boundary(problem.bridge, when)

    def estimate(self, run: Run, problem: Problem, when: When, x: Array) -> Estimate:
        return Estimate(exact_value(problem.bridge, when, x), None, jnp.array(True))

    def require_reach(self, t: Any) -> None:
        return None

    def error(self, run: Run) -> float:
        series, (iterations, errors, _) = curve()
        # The steps shrink geometrically, by far more than the 0.9 that this sum allows.
        unfinished = 10 * errors[iterations - 1]
        # No more than the last quarter of the series is ever left out.
        return float(unfinished + np.abs(series[-len(series) // 4 :]).sum())
