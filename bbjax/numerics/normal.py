"""The standard normal law, in forms that suit a vector unit, and integrals against it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import chebyshev

from bbjax.numerics.adaptive import gauss_error, last_terms
from bbjax.numerics.polynomials import evaluate, regroup, sum_rows
from bbjax.numerics.quadrature import gauss

_MOST_PIECES = 16
_MILLS_SCALE = 4.0


@functools.partial(jax.jit, static_argnames="in_loop")
def mills_ratio(x: Array, in_loop: bool = False) -> Array:
    """R(x) = Φ(−x)/φ(x) for x ≥ 0, to rounding, without a branch or an exponential.

    Its series is written out, which is the faster on large arrays, or else summed `in_loop`, which
    is the faster on the few thousand numbers of the march.
    """
    t = _MILLS_SCALE / (_MILLS_SCALE + x)
    if in_loop:
        return t * sum_rows(np.array(_mills_series(x.dtype, 6), x.dtype), 2 * t - 1)
    return t * evaluate(_mills_series(x.dtype, 4), 2 * t - 1)


def log_mills_ratio(x: Array) -> Array:
    """log R(x), for either sign of x."""
    negative = x < 0
    tail, square = mills_ratio(jnp.where(negative, -x, x)), jnp.where(negative, x, 0) ** 2 / 2
    rest = math.sqrt(2 * math.pi) - tail * jnp.exp(-square)
    return square + jnp.log(jnp.where(negative, rest, tail))


@functools.cache
def _mills_series(dtype: np.dtype, degree: int) -> list[list[float]]:
    terms = 24 if dtype == np.float64 else 12

    def over_t(y: np.ndarray) -> np.ndarray:
        t = (y + 1) / 2
        return np.array([exact_mills_ratio(x) for x in _MILLS_SCALE * (1 - t) / t]) / t

    y = chebyshev.chebpts1(2 * terms)
    values = over_t(y)
    series = chebyshev.chebfit(y, values, terms - 1)
    # Fitting the misfit again removes the least-squares solver's own rounding.
    series = series + chebyshev.chebfit(y, values - chebyshev.chebval(y, series), terms - 1)
    return regroup(series, degree)


def exact_mills_ratio(x: float) -> float:
    """R(x) for one number of either sign, on the host."""
    if x < 2:
        return math.sqrt(math.pi / 2) * math.exp(x * x / 2) * math.erfc(x / math.sqrt(2))
    denominator = x  # Laplace's continued fraction; at x = 2 it needs about 100 terms.
    for k in range(200, 0, -1):
        denominator = x + k / denominator
    return 1 / denominator


def normal_density(xi: Array) -> Array:
    """φ."""
    return jnp.exp(-xi * xi / 2) / math.sqrt(2 * math.pi)


@jax.custom_jvp
def normal_chance(xi: Array) -> Array:
    """Φ, on a few thousand points, at a quarter of the cost of XLA's own."""
    tail = normal_density(xi) * mills_ratio(jnp.abs(xi), in_loop=True)
    return jnp.where(xi < 0, tail, 1 - tail)


normal_chance.defjvps(lambda tangent, _, xi: tangent * normal_density(xi))


def normal_moments(
    functions: Callable[[Array], tuple[Array, ...]], start: Array, length: Array, importance: Any
) -> tuple[tuple[tuple[Array, ...], ...], Array]:
    """∫ f·φ·ξᵏ from `start`, for each of some `functions` f and k up to 2; and the first's error.

    The range is cut into as many pieces as the first needs, with its elements weighed by their
    `importance`.
    """
    dtype = length.dtype
    count, enough = (48, 1e-11) if dtype == np.float64 else (32, 1e-6)
    nodes, weights = gauss(count)
    rule = (weights * np.vstack([nodes**0, nodes, nodes**2, last_terms(count).T])).astype(dtype)
    nodes, zero = nodes.astype(dtype).reshape(-1, *[1] * length.ndim), jnp.zeros_like(length)
    nothing = tuple((zero,) * 3 for _ in jax.eval_shape(functions, length))

    def piece(state: tuple[Any, ...]) -> tuple[Any, ...]:
        pieces, done, sums, size, error = state
        step = length / pieces
        low = start + step * done
        xi = low + step * nodes
        terms = [value * normal_density(xi) for value in functions(xi)]
        found = [step * jnp.tensordot(rule, each, 1, precision="highest") for each in terms]
        new = tuple(
            (a, low * a + step * b, low * (low * a + 2 * step * b) + step**2 * c)
            for a, b, c, *_ in found
        )
        own = jnp.abs(step) * jnp.tensordot(rule[0], jnp.abs(terms[0]), 1, precision="highest")
        own, tail = lax.stop_gradient((own, jnp.abs(found[0][3:]).sum(0)))
        size, error = size + own, error + gauss_error(tail, own)
        again = (importance * error).sum() > enough * (importance * size).sum()
        again = again & (done + 1 == pieces) & (pieces < _MOST_PIECES)
        onward = pieces, done + 1, jax.tree.map(jnp.add, sums, new), size, error
        afresh = 2 * pieces, 0 * done, nothing, zero, zero
        return jax.tree.map(lambda a, b: jnp.where(again, a, b), afresh, onward)

    state = jnp.ones((), dtype), jnp.zeros((), dtype), nothing, zero, zero
    _, _, sums, _, error = lax.while_loop(lambda state: state[1] < state[0], piece, state)
    return sums, error
