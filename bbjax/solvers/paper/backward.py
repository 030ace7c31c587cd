"""The traditional scheme for such equations: one root-find at each step back from T."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bbjax.checks import as_count
from bbjax.numerics.fixed_point import Status, iterate
from bbjax.solvers.paper.scheme import MAX_N, Scheme, apply_one

_MAX_STRIDES = 200
_MAX_REFINEMENTS = 100

Point = tuple[Array, Array]
"""An x, and the residual there."""


@dataclasses.dataclass(frozen=True)
class Backward(Scheme):
    """Solve the discrete equations of `Picard` node by node, to rounding.

    The solution's `iterations` is n, and `errors` holds each node's residual, from T back to 0.

    Args:
        n: the number of time steps, from 2 to 20,000.
    """

    n: int = 200

    name = "backward"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", as_count("n", self.n, 2, MAX_N))

    def _find(self, horizon: Array) -> tuple[Array, Status]:
        h = horizon / self.n
        # The residual dips below zero over about √h and may come back up: the stride must not
        # jump the dip. The first root is the one that Picard's iterates rise to.
        stride = (jnp.sqrt(h) + h / 2) / 8

        def next_node(beta: Array, j: Array) -> tuple[Array, Any]:
            def at(x: Array) -> Point:
                return x, apply_one(beta.at[j].set(x), horizon, j) - x

            low, high, bracketed = _bracket(at, beta[j - 1], stride)
            (root, residual), found = _illinois(at, low, high)
            return beta.at[j].set(root), (jnp.abs(residual), bracketed & found)

        start = jnp.zeros(self.n + 1, horizon.dtype)
        beta, (residuals, found) = lax.scan(next_node, start, jnp.arange(1, self.n + 1))
        return beta, Status(jnp.asarray(self.n, jnp.int32), residuals, found.all())


def _bracket(at: Callable[[Array], Point], x: Array, stride: Array) -> tuple[Point, Point, Array]:
    """Walk from x towards the root until the residual changes sign."""
    first = at(x)
    stride = jnp.where(first[1] > 0, stride, -stride)

    def step(ends: tuple[Point, Point]) -> tuple[tuple[Point, Point], Array, Array]:
        old = ends[1]
        new = at(old[0] + stride)
        return (old, new), jnp.abs(new[1]), (new[1] > 0) != (old[1] > 0)

    (old, new), status = iterate(step, (first, first), _MAX_STRIDES, x.dtype)
    return old, new, status.converged


def _illinois(at: Callable[[Array], Point], old: Point, new: Point) -> tuple[Point, Array]:
    """False position, halving the residual of an end that is kept, so that both ends close in.

    A residual is a sum over every node, and this needs about six of them where bisection needs 50.
    """
    eps = jnp.finfo(old[0].dtype).eps

    def step(ends: tuple[Point, Point]) -> tuple[tuple[Point, Point], Array, Array]:
        (a, fa), (b, fb) = ends
        x, fx = at(b - (b - a) * (fb / (fb - fa)))
        crossed = (fx > 0) != (fb > 0)
        a, fa = jnp.where(crossed, b, a), jnp.where(crossed, fb, fa / 2)
        done = jnp.minimum(jnp.abs(fx), jnp.abs(x - a) / 4) <= eps * jnp.abs(x)
        return ((a, fa), (x, fx)), jnp.abs(fx), done

    (_, root), status = iterate(step, (old, new), _MAX_REFINEMENTS, old[0].dtype)
    return root, status.converged
