"""The Gaussian integral I of De Angelis and Milazzo (2020), section 6.

The paper's bridge stands at x with time u to run. A time s later, with r = u − s left,

    I = E[ e^X·(X/r − 1/2) ; X > level ] = e^γ·[ ζ·φ(ξ) + κ·Φ(−ξ) ].

Positions are given as gaps above the line u/2, d = x − u/2 and D = level − r/2, because the
gaps stay small on the boundary however large u is:

    γ = x − (d + s/2)·s/u      κ = (d + s)/u      ζ = √(s/(r·u))      ξ = (D/r − κ)/ζ

The paper prints ζ without its square root.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from bbjax.numerics.normal import mills_ratio

# R′ = x·R − 1 makes a far smaller program than the series' derivative. It cancels for a large x,
# but here φ(x) is then negligible.
_mills_ratio = jax.custom_jvp(lambda x: mills_ratio(x))
_mills_ratio.defjvps(lambda tangent, ratio, x: tangent * (x * ratio - 1))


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
    ratio = _mills_ratio(jnp.where(negative, -xi, xi))
    density = jnp.exp(gamma - xi * xi / 2) * (2 * math.pi) ** -0.5
    whole = jnp.where(negative, kappa * jnp.exp(jnp.where(negative, gamma, 0)), 0)
    return density * (zeta + kappa * jnp.where(negative, -ratio, ratio)) + whole
