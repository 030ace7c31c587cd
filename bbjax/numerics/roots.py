"""Scalar roots, many at once: finding them in their brackets, and differentiating them."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def bisect(is_past: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Halve each bracket so many times, and return its end at which `is_past` holds.

    `is_past` is false at `low` and true at `high`. The result has no derivative.
    """

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = is_past(middle)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    return lax.fori_loop(0, steps, halve, lax.stop_gradient((low, high)))[1]


def implicit_root(function: Callable[[Array], Array], root: Array) -> Array:
    """A `root` of a function that acts element by element, with its implicit derivatives.

    They are of any order, in whatever the function closes over. Where it is flat they are 0.
    """

    def divide(linear: Callable[[Array], Array], tangent: Array) -> Array:
        slope = linear(jnp.ones_like(tangent))
        return tangent * jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))

    return lax.custom_root(function, lax.stop_gradient(root), lambda _, root: root, divide)
