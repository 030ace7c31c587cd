"""Least squares for the ansatz A·(1 − exp(B·√u)), as a search along one number.

With s = √(u/max u) and k = B·√(max u), the ansatz is a height times the shape (e^(k·s) − 1)/k.
The height stays well determined as k → 0, where A and B are not, and for a given k it has a
closed form. Points lie along the last axis.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.polynomials import horner
from bbjax.numerics.roots import implicit_root

_SMALL = 0.125  # Below this |k| the shape is a series, whose first ten terms reach rounding.
_SERIES = [1 / math.factorial(j + 1) for j in range(11)]
_OCTAVES = 2.0 ** np.arange(-2, 11)
_MAX_STEPS = 80


def shape(k: Any, s: Any, shift: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
    """e^(−shift)·(e^(k·s) − 1)/k, and its derivative in k. A shift near k prevents overflow."""
    small, floor = xp.abs(k) < _SMALL, xp.exp(-shift)
    per_k, x = 1 / xp.where(small, 1, k), xp.where(small, k, 0) * s
    power = xp.exp(k * s - shift)
    value = (power - floor) * per_k
    slope_series = [j * term for j, term in enumerate(_SERIES)][1:]
    return (
        xp.where(small, floor * s * horner(_SERIES[:-1], x), value),
        xp.where(small, floor * s * s * horner(slope_series, x), (s * power - value) * per_k),
    )


class Profile(NamedTuple):
    """The best fit for one k. Each field keeps a last axis of length 1."""

    height: Any
    squares: Any
    """The weighted sum of the squared misfits."""
    slope: Any
    """Half the derivative of `squares` in k."""
    curvature: Any
    """Gauss and Newton's estimate of the derivative of `slope`."""


def profile(k: Any, s: Any, y: Any, weights: Any, shift: Any, xp: ModuleType = jnp) -> Profile:
    """Fit the height of `shape` to y."""

    def dot(a: Any, b: Any) -> Any:
        return xp.sum(weights * a * b, axis=-1, keepdims=True)

    g, turn = shape(k, s, shift, xp)
    size = dot(g, g)
    height = dot(g, y) / size
    misfit, turn = height * g - y, height * (turn - g * (dot(g, turn) / size))
    return Profile(height, dot(misfit, misfit), dot(misfit, turn), dot(turn, turn))


def best_rate(s: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The k of least squares for one curve, and whether there is one. It is differentiable.

    A scan over octaves of k finds the deepest valley, and Newton's method stays inside it, taking
    5 steps where bisection would take 50. There is no best k when the misfit goes on falling as
    k → ±∞.
    """
    eps, data = float(jnp.finfo(s.dtype).eps), (s, y, weights)
    s, y, weights = lax.stop_gradient(data)

    def slope(k: Array, data: tuple[Array, Array, Array] = (s, y, weights)) -> Array:
        return profile(k, *data, lax.stop_gradient(jnp.maximum(k, 0))).slope[0]

    # Over a short span of s, it takes a large k to bend the curve.
    unit, octaves = 1 / jnp.maximum(1 - jnp.min(s), eps), _OCTAVES.astype(s.dtype)
    rates = jnp.concatenate([-octaves[::-1], unit * octaves])[:, None]
    squares = profile(rates, s[None], y[None], weights[None], jnp.maximum(rates, 0)).squares
    best = jnp.clip(jnp.argmin(squares[:, 0]), 1, len(rates) - 2)
    rounding = 16 * eps * jnp.sqrt(squares[best, 0] * jnp.sum(weights * y * y))
    in_valley = jnp.minimum(squares[0, 0], squares[-1, 0]) > squares[best, 0] + rounding

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, k, high, _, count = state
        value, curvature = jax.jvp(slope, (k,), (jnp.ones_like(k),))
        low, high = jnp.where(value < 0, k, low), jnp.where(value > 0, k, high)
        new, tolerance = k - value / curvature, eps**0.6 * (unit + jnp.abs(k))
        newton = (curvature > 0) & (new > low - tolerance) & (new < high + tolerance)
        new = jnp.where(newton, new, (low + high) / 2)
        return low, new, high, jnp.abs(new - k) <= tolerance, count + 1

    _, k, _, done, _ = lax.while_loop(
        lambda state: in_valley & ~state[3] & (state[4] < _MAX_STEPS),
        advance,
        (*lax.dynamic_slice_in_dim(rates[:, 0], best - 1, 3), jnp.array(False), jnp.array(0)),
    )
    return implicit_root(lambda k: slope(k, data), k), done


def parameters(height: Array, k: Array, shift: Array, longest: Array) -> dict[str, Array]:
    """A and B, from the height of `shape` and `longest` = √(max u)."""
    # A pure square root is the limit k → 0; any k below rounding draws the same curve.
    k = k + jnp.where(k == 0, jnp.finfo(k.dtype).eps, jnp.zeros_like(k))
    return {"A": -height * jnp.exp(-shift) / k, "B": k / longest}
