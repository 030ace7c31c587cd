"""Iteration to a fixed point in a `lax.while_loop`, with a record of each step's error."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

State = TypeVar("State")


class Status(NamedTuple):
    """How an iteration ended. `errors` is 0 beyond `iterations`."""

    iterations: Int[Array, ""]
    errors: Float[Array, " max_steps"]
    converged: Bool[Array, ""]


def iterate(
    step: Callable[[State], tuple[State, Array, Array]], start: State, max_steps: int, dtype: Any
) -> tuple[State, Status]:
    """Repeat `state, error, done = step(state)` until done, a non-finite error or `max_steps`."""

    def going(carry: tuple[State, Status]) -> Array:
        _, (count, errors, done) = carry
        return ~done & (count < max_steps) & jnp.isfinite(errors[jnp.maximum(count - 1, 0)])

    def advance(carry: tuple[State, Status]) -> tuple[State, Status]:
        state, (count, errors, _) = carry
        state, error, done = step(state)
        return state, Status(count + 1, errors.at[count].set(error), done)

    status = Status(jnp.zeros((), jnp.int32), jnp.zeros(max_steps, dtype), jnp.zeros((), bool))
    return lax.while_loop(going, advance, (start, status))


def fixed_point(
    apply: Callable[[Array], Array], start: Array, tol: float, max_steps: int
) -> tuple[Array, Status]:
    """Iterate a Picard map until the sup norm of its step falls below `tol`.

    A step at the level of rounding also counts as converged: in float32 no smaller one need come.
    """

    def step(old: Array) -> tuple[Array, Array, Array]:
        new = apply(old)
        error = jnp.max(jnp.abs(new - old))
        rounding = 4 * jnp.finfo(new.dtype).eps * jnp.max(jnp.abs(new))
        return new, error, error < jnp.maximum(tol, rounding)

    return iterate(step, start, max_steps, start.dtype)
