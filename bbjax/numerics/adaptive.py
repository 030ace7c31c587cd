"""Many integrals at once, each subdivided where its own error is."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from bbjax.numerics.quadrature import gauss

_DEPTH = 16


class Cells(NamedTuple):
    """For each integral, a part of [0, 1] in one of the intervals that they all share."""

    interval: Array
    low: Float[Array, " integrals"]
    width: Float[Array, " integrals"]
    visit: Array
    """How many came before it."""


class Partial(NamedTuple):
    """What a rule found on some `Cells`."""

    sums: Any
    size: Array
    """The integral of the integrand's size."""
    error: Array
    leans_high: Array
    """Whether the error is mostly in the upper half of each cell."""


class Total(NamedTuple):
    """The `Partial`s that were accepted, added up, and how many there were in all."""

    sums: Any
    size: Array
    error: Array
    visits: Array


def integrate(
    rule: Callable[[Cells, Any], tuple[Partial, Any]],
    last: Array,
    nothing: Total,
    tolerance: Array | float,
    most_splits: int,
    scratch: Any = None,
) -> tuple[Total, Any]:
    """Add `rule` over the intervals `last`, `last` − 1, …, 0 to `nothing`, which sets the shapes.

    Cells are halved if any has an error above `tolerance` times the size of its integral so far.
    Every integral's worse half goes in one `Cells`, and its better half in another. So each
    closes in on a peak of its own, while the arrays stay rectangular. `rule` may keep `scratch`.
    """
    whole = jnp.stack([jnp.zeros_like(nothing.size), jnp.ones_like(nothing.size)])

    def visit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        interval, top, stack, total, scratch = state
        low, width = stack[top]
        found, scratch = rule(Cells(interval, low, width, total.visits), scratch)
        splits = (found.error > tolerance * (total.size + found.size)).any()
        splits = splits & (top < _DEPTH - 1) & (total.visits < last + 2 * most_splits)
        worse = jnp.where(found.leans_high, width / 2, 0)
        halves = jnp.stack([low + (width / 2 - worse), width / 2, low + worse, width / 2])
        # What is written over an accepted entry matters only at the bottom, for the next interval.
        halves = jnp.where(splits, halves.reshape(2, *whole.shape), whole)
        stack = lax.dynamic_update_slice_in_dim(stack, halves, top, 0)
        sums, size, error = jax.tree.map(
            lambda a, b: jnp.where(splits, a, a + b), total[:3], found[:3]
        )
        interval = interval - (~splits & (top == 0))
        top = jnp.where(splits, top + 1, jnp.maximum(top - 1, 0))
        return interval, top, stack, Total(sums, size, error, total.visits + 1), scratch

    stack = jnp.broadcast_to(whole, (_DEPTH + 1, *whole.shape))
    state = last, jnp.zeros_like(last), stack, nothing, scratch
    return lax.while_loop(lambda state: state[0] >= 0, visit, state)[3:]


@functools.cache
def last_terms(count: int) -> Float[np.ndarray, "count 2"]:
    """What takes the terms of a Gauss sum to the last two of its integrand's Legendre series."""
    series = legendre.legvander(2 * gauss(count)[0] - 1, count - 1)[:, -2:]
    return series * np.sqrt(2 * count)


def gauss_error(tail: Array, size: Array) -> Array:
    """The error of a Gauss sum, from the size of its `last_terms` and the sum of its terms' sizes.

    The rule is exact for twice as many terms as it sees, so the relative error is about the square
    of their relative size. The power 7/4 leaves room for a slower decay.
    """
    root = jnp.sqrt(jnp.minimum(tail / jnp.where(size > 0, size, 1), 1))
    return tail * root * jnp.sqrt(root)
