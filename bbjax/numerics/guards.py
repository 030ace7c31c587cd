"""Guards for traced code: NaN where it belongs and nowhere else, precision, and promotion."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def nan_unless(valid: Array, value: Array) -> Array:
    """NaN where not `valid`. It multiplies, so that the derivatives are NaN there too."""
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)


def lift(value: Array, floor: Array | int, sign: Array | int = 1) -> Array:
    """`value`, raised to `floor` if it is below, with its own derivatives. A sign of −1 lowers it.

    Next to a boundary, v and the gain differ by less than the error in v. This keeps their order,
    and v's curvature, which is not the gain's.
    """
    return value + jax.lax.stop_gradient(jnp.where(sign * (floor - value) > 0, floor - value, 0))


def product(left: Any, right: Any) -> Array:
    """A matrix product in the full precision of `left`, which a GPU would otherwise cut."""
    return jnp.matmul(left, right.astype(left.dtype), precision="highest")


def safe_sqrt(tau: Array) -> Array:
    """√τ, with a derivative of 0 rather than ∞ at τ = 0."""
    return jnp.where(tau == 0, 0, jnp.sqrt(jnp.where(tau == 0, 1, tau)))


def broadcasting(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` under NumPy's rules of promotion, whichever the caller has chosen."""

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return wrapped
