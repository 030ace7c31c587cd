"""What n means: the dates and the grid that it gives, and the error that counts as resolved."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.solvers.lattice.grid import NormalGrid
from bbjax.solvers.lattice.induction import Induction
from bbjax.solvers.lattice.marginals import Start, Transitions
from bbjax.solvers.lattice.schedule import BLOCKS, Schedule, graded_dates, own_dates
from bbjax.solvers.problem import Problem

DEFAULT_N = 256
FEWEST_DATES = 32
REACH = 6.5
"""How many deviations the grid covers. The chance of any more is under 1e-10."""

_EDGES_REACH = 7.25
_CELLS_PER_STEP = 2
"""The least deviation of a step, in cells. A corrected kink then errs by 1e-4 of its correction."""
_LEAST_OU_TIME = 2.65
"""n times the `ou_time` of the narrowest step. It gives a value's grid n points at the default."""
_MOST_ERROR = 1e-2
"""The share of the gain's expected size that a resolved value's bound may reach."""


def _jumps(problem: Problem) -> int:
    return sum(map(len, problem.bridge.jumps()))


def _most_jumps(n: int) -> int:
    """Up to so many jumps of the fields each get one more date at the coarsest level."""
    return max(n, DEFAULT_N) // 4


def _coarsest(problem: Problem, n: int) -> int:
    return math.ceil(max(n, FEWEST_DATES) / BLOCKS) + min(_jumps(problem), _most_jumps(n))


def transitions_for(problem: Problem, left: Array, n: int) -> Transitions:
    """The law of X. If its jumps are too many to have dates, a derivative in their times is NaN."""
    if _jumps(problem) <= _most_jumps(n):
        return Transitions.of(problem, left)

    def guarded(leaf: Array) -> Array:
        if not any(leaf is each for each in problem.bridge.jumps()):
            return leaf
        # Unlike a product with NaN, this linear map leaves a tangent of 0 alone, in either mode.
        fixed, spoil = lax.stop_gradient(leaf), lambda _, b: jnp.where(b == 0, b, jnp.nan)
        return fixed + lax.custom_linear_solve(lambda b: b, leaf - fixed, spoil, symmetric=True)

    return Transitions.of(jax.tree.map(guarded, problem), left)


def schedule_for(
    problem: Problem, transitions: Transitions, start: Start, shares: Array, n: int
) -> Schedule:
    """The goal's own dates, or else those of every level, the finest of which has about n."""
    if problem.dates is not None:
        return own_dates(problem, start.left)
    coarsest = _coarsest(problem, n)
    narrowest = _LEAST_OU_TIME / (BLOCKS * coarsest)
    # Several pins make regions come and go, which only more dates can follow.
    coarsest *= 1 if len(problem.bridge.pins()) == 1 else 2
    return graded_dates(transitions, start, shares, coarsest, narrowest)


def grid_for(problem: Problem, n: int, for_edges: bool = False) -> NormalGrid:
    """A grid that resolves the narrowest step.

    An edge is a root of the small difference between stopping and waiting, so its grid is finer,
    and wider where there are the digits for that.
    """
    ou_time = _LEAST_OU_TIME / max(BLOCKS * _coarsest(problem, n), 2 * FEWEST_DATES)
    reach = _EDGES_REACH if for_edges and problem.dtype == np.float64 else REACH
    if problem.dates is not None:  # They may be uneven, and one pass leaves time for more points.
        ou_time = min(ou_time / 8, 1 / len(problem.dates))
    elif for_edges:
        ou_time /= 4
    elif 0 < _jumps(problem) <= _most_jumps(n):  # The steps between two close jumps are narrow.
        ou_time /= 2
    return NormalGrid.spaced(np.sqrt(ou_time) / _CELLS_PER_STEP, reach)


def leniency(dtype: np.dtype, n: int) -> float:
    """How many times the usual error still counts as resolved, with few dates or few digits."""
    return max((DEFAULT_N / n) ** 2, 1 if dtype == np.float64 else 2)


def is_resolved(found: Induction, value: Array | int, error: Array, n: int) -> Array:
    """Whether this error in a value is small beside it, or beside the gain."""
    # An option far out of the money is judged by what it could pay.
    size = jnp.maximum(found.size, jnp.abs(value)) + jnp.minimum(found.largest, 1) / 100
    return error <= min(_MOST_ERROR * leniency(error.dtype, n), 0.1) * size
