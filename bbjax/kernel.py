"""The Gaussian integral I of De Angelis and Milazzo (2020), section 6.

The paper's bridge stands at x with time u to run. A time s later, with r = u − s left,

    I = E[ e^X·(X/r − 1/2) ; X > level ] = e^γ·[ ζ·φ(ξ) + κ·Φ(−ξ) ].

Positions are given as gaps above the line u/2, d = x − u/2 and D = level − r/2, because the
gaps stay small on the boundary however large u is:

    γ = x − (d + s/2)·s/u      κ = (d + s)/u      ζ = √(s/(r·u))      ξ = (D/r − κ)/ζ

The paper prints ζ without its square root.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import chebyshev

from bbjax.polynomials import chebyshev_nodes, evaluate, horner, regroup

_MILLS_SCALE = 4.0


class Leg(NamedTuple):
    """The factors of I that depend on the two times alone, so that a solver can reuse them."""

    s: Any
    per_u: Any
    per_r: Any
    per_zeta: Any


def leg(s: Any, r: Any) -> Leg:
    """The leg that lasts s and leaves r to run."""
    per_u = 1 / (s + r)
    return Leg(s, per_u, 1 / r, (r / (s * per_u)) ** 0.5)


def gaussian_integral(
    leg: Leg, gap: Array, level: Array, log_scale: Array | float, *, above: bool = True
) -> Array:
    """I·e^(log_scale − x), for the gaps d = `gap` and D = `level`.

    With `above=False` it is minus the same expectation over X < level. The scale joins each
    term's own exponent, so that no factor overflows alone.
    """
    share = leg.s * leg.per_u
    kappa = (gap + leg.s) * leg.per_u
    xi = (level * leg.per_r - kappa) * leg.per_zeta
    zeta = share * leg.per_r * leg.per_zeta
    gamma = log_scale - (gap + leg.s / 2) * share
    if not above:
        xi, kappa = -xi, -kappa
    # Φ(−ξ) is φ(ξ)·R(ξ) or 1 − φ(ξ)·R(−ξ), so the two terms share one exponential.
    negative = xi < 0
    ratio = mills_ratio(jnp.where(negative, -xi, xi))
    density = exp(gamma - xi * xi / 2) * (2 * math.pi) ** -0.5
    whole = jnp.where(negative, kappa * exp(jnp.where(negative, gamma, 0)), 0)
    return density * (zeta + kappa * jnp.where(negative, -ratio, ratio)) + whole


@jax.custom_jvp
def exp(x: Array) -> Array:
    """e^x to rounding. XLA's float64 version divides, which holds up the paper's whole sum."""
    if x.dtype != np.float64:
        return jnp.exp(x)
    # x = k·log 2 + r. The logarithm comes in two parts, so that k times the first is exact.
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10
    taylor, fourth = [1 / math.factorial(j) for j in range(14)], (r * r) * (r * r)
    series = horner([horner(taylor[j::4], fourth) for j in range(4)], r)
    # Adding 2^52 leaves k + 1023 in the low bits; shifted up, they are the exponent of 2^k.
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    power = lax.bitcast_convert_type(bits, jnp.float64)
    return jnp.where(x < -708, 0, jnp.where(x > 709, jnp.inf, series * power))


exp.defjvps(lambda tangent, result, x: tangent * result)


def mills_ratio(x: Array) -> Array:
    """R(x) = Φ(−x)/φ(x) for x ≥ 0, to rounding, without a branch or an exponential."""
    t = _MILLS_SCALE / (_MILLS_SCALE + x)
    return t * evaluate(_mills_series(24 if x.dtype == np.float64 else 12), 2 * t - 1)


@functools.cache
def _mills_series(terms: int) -> list[list[float]]:
    def over_t(y: np.ndarray) -> np.ndarray:
        t = (y + 1) / 2
        return np.array([exact_mills_ratio(x) for x in _MILLS_SCALE * (1 - t) / t]) / t

    y = chebyshev_nodes(2 * terms)
    values = over_t(y)
    series = chebyshev.chebfit(y, values, terms - 1)
    # Fitting the misfit again removes the least-squares solver's own rounding.
    return regroup(series + chebyshev.chebfit(y, values - chebyshev.chebval(y, series), terms - 1))


def exact_mills_ratio(x: float) -> float:
    """R(x) for one number of either sign, on the host."""
    if x < 2:
        return math.sqrt(math.pi / 2) * math.exp(x * x / 2) * math.erfc(x / math.sqrt(2))
    denominator = x  # Laplace's continued fraction; at x = 2 it needs about 100 terms.
    for k in range(200, 0, -1):
        denominator = x + k / denominator
    return 1 / denominator
