"""Why a solve failed, as a number that passes through `jax.jit`."""

import enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


class Result(enum.IntEnum):
    """The meaning of `Solution.result`, and of a sweep's column `result`.

    Attributes:
        OK: the solver met its tolerance.
        BAD_ARGUMENT: a traced number, or a function's value, that a concrete call would refuse.
        NEEDS_LATTICE: the problem may have no single boundary, which this solver assumes.
        WORK_LIMIT: the solver gave up first. A larger `tol`, `nodes` or `max_steps` may help.
        COARSE_GRID: a grid or a quadrature is too coarse. A larger `n` may help.
        NO_BEST_FIT: in a sweep, the boundary is solved, but the ansatz has no best fit to it.

    Example:
        >>> import bbjax, jax
        >>> results = jax.vmap(lambda T: bbjax.solve(bbjax.Bridge(T)).result)
        >>> [bbjax.Result(int(code)).name for code in results(jax.numpy.array([1.0, -1.0]))]
        ['OK', 'BAD_ARGUMENT']
    """

    OK, BAD_ARGUMENT, NEEDS_LATTICE, WORK_LIMIT, COARSE_GRID, NO_BEST_FIT = range(6)

    def unless(self, holds: Any) -> Array:
        """An array of codes: `OK` where the condition holds, and this one elsewhere."""
        return jnp.where(holds, jnp.int32(Result.OK), jnp.int32(self))


def first_failure(result: Array, *others: Array) -> Array:
    """Element by element, the first of these codes that is not `OK`."""
    for other in others:
        result = jnp.where(result == Result.OK.value, other, result)
    return result
