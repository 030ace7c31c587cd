"""Derivatives of any order, in both modes, for a function whose loops have no fixed length.

Such a loop has no reverse mode. So the whole Jacobian is found in forward mode, a column for each
number that moves, and what is left to transpose is a matrix product.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from bbjax.numerics.blocks import in_turn, on_cpu
from bbjax.numerics.guards import broadcasting
from bbjax.numerics.programs import program

_COLUMNS_AT_ONCE = 48

Function = Callable[[Any, Any, Any], Array]


def by_columns(function: Function, optimise: bool = True) -> Function:
    """`function(numbers, points, constants)`, made differentiable in its first two arguments.

    The `points` are arrays that broadcast against the result. Each of its elements depends on its
    own point alone, so one column serves a whole array.

    Without `optimise`, the function and each of its Jacobians is such a `program`, which JAX's own
    rules could not differentiate. The function must then be hashable, as a static argument.
    """
    if not optimise:
        wrapped = jax.custom_jvp(lambda *arguments: _unoptimised(function, *arguments))
    else:
        wrapped = jax.custom_jvp(in_turn(function) if isinstance(function, _Columns) else function)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        changes, count = jax.tree.leaves(tangents[:2]), len(jax.tree.leaves(primals[0]))
        moving = tuple(k for k, change in enumerate(changes) if moves(change))
        shapes = tuple(changes[k].shape if k < count else None for k in moving)
        # On a CPU, batching the loops would take longer to trace than all else, and gain little.
        together = _COLUMNS_AT_ONCE if not (optimise and on_cpu()) else None
        columns = _Columns(function, moving, shapes, together)
        if not columns.edges[-1]:
            out = wrapped(*primals)
            return out, jnp.zeros_like(out)
        found = by_columns(columns, optimise)(*primals)
        return _combine(columns.edges, shapes, found, [changes[k] for k in moving])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@dataclasses.dataclass(frozen=True)
class _Columns:
    """A function's result, and then its derivatives, along a new first axis."""

    function: Function
    moving: tuple[int, ...]
    """Which leaves of the numbers and the points."""
    shapes: tuple[Any, ...]
    """Theirs, or None for a point."""
    together: int | None
    """How many columns to take at once, if more than one."""

    @property
    def edges(self) -> tuple[int, ...]:
        return (0, *itertools.accumulate(math.prod(shape or ()) for shape in self.shapes))

    @broadcasting
    def __call__(self, numbers: Any, points: Any, constants: Any) -> Array:
        (leaves, structure), count = jax.tree.flatten((numbers, points)), self.edges[-1]
        old = [jnp.asarray(leaves[k]) for k in self.moving]

        def moved(new: list[Array]) -> Array:
            chosen = dict(zip(self.moving, new, strict=True))
            every = [chosen.get(k, leaf) for k, leaf in enumerate(leaves)]
            numbers, points = jax.tree.unflatten(structure, every)
            return self.function(numbers, points, constants)

        def along(column: Any) -> tuple[Array, Array]:
            parts = jnp.split(jnp.arange(count) == column, self.edges[1:-1])
            seeds = [
                jnp.broadcast_to(part.reshape(shape or ()), leaf.shape).astype(leaf.dtype)
                for part, shape, leaf in zip(parts, self.shapes, old, strict=True)
            ]
            return jax.jvp(moved, (old,), (seeds,))

        if count == 1:
            return jnp.stack(along(0))
        outs, slopes = lax.map(along, np.arange(count), batch_size=self.together)
        return jnp.concatenate([outs[:1], slopes])


@functools.partial(jax.jit, static_argnums=(0, 1))
@broadcasting
def _combine(
    edges: tuple[int, ...], shapes: tuple[Any, ...], found: Array, changes: list[Array]
) -> tuple[Array, Array]:
    first, *others = (
        change * part[0]
        if shape is None
        else jnp.tensordot(change.ravel(), part, 1, precision="highest")
        for change, shape, part in zip(
            changes, shapes, jnp.split(found[1:], edges[1:-1]), strict=True
        )
    )
    return found[0], sum(others, first)


@functools.partial(program, static=1, optimise=False)
def _unoptimised(function: Function, *arguments: Any) -> Array:
    return function(*arguments)


def moves(tangent: Any) -> bool:
    """Whether a tangent that a custom rule is given may be anything but 0."""
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating)


def first_order_only(function: Callable[..., Any], error: Exception) -> Callable[..., Any]:
    """`function`, whose second derivative raises this error."""

    def refuse(*_: Any) -> Any:
        raise error

    guard, wrapped = jax.custom_jvp(lambda primals: primals), jax.custom_jvp(function)
    guard.defjvp(refuse)
    wrapped.defjvp(
        broadcasting(lambda primals, tangents: jax.jvp(function, guard(primals), tangents))
    )
    return wrapped
