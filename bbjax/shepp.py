"""The closed form for the linear gain, sup E[X_τ − rate·(τ − t)] (Shepp, 1969).

It is the limit of the exponential problem as σ²(T − t) → 0.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge import Bridge
from bbjax.bridge.process import checked
from bbjax.bridge.reduction import reduce
from bbjax.checks import Numbers
from bbjax.numerics.guards import broadcasting, nan_unless
from bbjax.numerics.normal import exact_mills_ratio, log_mills_ratio

__all__ = ["boundary", "constant", "value"]


@functools.cache
def constant() -> float:
    """Shepp's constant: the root B of (1 − B²)·Φ(B) = B·φ(B).

    Example:
        >>> import bbjax
        >>> round(bbjax.shepp.constant(), 10)
        0.8399236757
    """
    low, high = 0.0, 1.0
    while low < (B := (low + high) / 2) < high:
        low, high = (B, high) if (1 - B * B) * exact_mills_ratio(-B) > B else (low, B)
    return B


def boundary(bridge: Bridge, t: Numbers = 0.0) -> Array:
    """pin − rate·τ + B·σ·√τ, with τ = T − t and B Shepp's constant."""
    return _boundary(*checked(_brownian(bridge), t=t))


def value(bridge: Bridge, t: Numbers = 0.0, x: Numbers = 0.0) -> Array:
    """The value of the linear gain: x from the boundary up, and m + z·(1 − B²)·Φ(y)/φ(y) below.

    Here m = pin − rate·τ, z = σ·√τ and y = (x − m)/z.
    """
    return _value(*checked(_brownian(bridge), t=t, x=x))


def _brownian(bridge: Bridge) -> Bridge:
    if not isinstance(bridge, Bridge):
        raise TypeError(f"bridge must be a bbjax.Bridge, got {type(bridge).__name__}")
    return bridge


@jax.jit
@broadcasting
def _boundary(bridge: Bridge, t: Array) -> Array:
    reduced = reduce(bridge, bridge.when(t))
    return reduced.boundary(constant() * jnp.sqrt(reduced.u))


@jax.jit
@broadcasting
def _value(bridge: Bridge, t: Array, x: Array) -> Array:
    u, m, live, valid = reduce(bridge, bridge.when(t))
    z = jnp.sqrt(u)
    y = (x - m) / z
    waits = live & (y < constant())
    held = m + z * (1 - constant() ** 2) * jnp.exp(log_mills_ratio(jnp.where(waits, -y, 0)))
    return nan_unless(valid & jnp.isfinite(x), jnp.where(waits, held, x))
