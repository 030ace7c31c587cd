"""A `Bridge` seen as the paper's standard bridge, by a change of clock and origin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.bridge.process import Process, When
from bbjax.checks import is_traced, require
from bbjax.numerics.guards import broadcasting, lift, nan_unless

MAX_VARIANCE = 1000.0
"""The largest u that has a value. V itself overflows float64 near u = 1400."""


class Reduced(NamedTuple):
    """A bridge at time t, seen as the paper's bridge (σ = 1, pin = 0, rate = 0).

    With τ = T − t, u = σ²τ and m = pin − rate·τ: b(t) = m + β(u), v(t, x) = e^m·V(u, x − m).
    """

    u: Array
    """Set to 1 at t = T, to keep the infinite slope of √u out of the branch not taken."""
    m: Array
    live: Array
    """False at t = T."""
    valid: Array

    def boundary(self, beta: Array) -> Array:
        """b(t), from β(u)."""
        return nan_unless(self.valid, self.m + jnp.where(self.live, beta, 0))

    def value(self, x: Array, beta: Array, waiting: Callable[[Array, Array], Array]) -> Array:
        """v(t, x), from β(u) and `waiting(y, m)` = e^m·V(u, y), for y < β and a fixed m."""
        valid = self.valid & jnp.isfinite(x)
        waits = valid & self.live & (x - self.m < beta)
        m = jnp.where(waits, nan_unless(valid, self.m), 0)  # Reverse mode gives the fields NaN too.
        # Elsewhere ask for a point where V is near 1, so that nothing unused can overflow.
        held = waiting(jnp.where(waits, x - self.m, -self.u), jax.lax.stop_gradient(m))
        sold = jnp.exp(x)
        return _scaled(nan_unless(valid, jnp.where(waits, lift(held, sold), sold)), m, waits)


@jax.custom_jvp
def _scaled(v: Array, m: Array, waits: Array) -> Array:
    """v, with the derivatives in m of a multiple of e^m where one `waits`.

    They come from v itself, so a gradient keeps no other copy of it in memory.
    """
    return v


@_scaled.defjvp
@broadcasting
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (_, m, waits), (dv, dm, _), v = primals, tangents, _scaled(*primals)
    return v, _scaled(1 + 0 * m, m, waits) * dv + jnp.where(waits, v, 0) * dm


def reduce(bridge: Process, when: When) -> Reduced:
    """Change the clock and the origin so that `bridge` becomes the paper's."""
    tau, live, valid = when
    u = jnp.where(live, bridge.sigma**2 * tau, 1)
    return Reduced(u, bridge.origin(tau), live, valid)


def require_variance(bridge: Process, t: Any, purpose: str) -> None:
    """Refuse a concrete σ²(T − t) above `MAX_VARIANCE`."""
    if not is_traced(bridge.T, bridge.sigma, t):
        with np.errstate(over="ignore"):
            u = np.asarray(bridge.sigma) ** 2 * (np.asarray(bridge.T) - np.asarray(t))
        condition = f"at most {MAX_VARIANCE:g} for {purpose}"
        require("sigma^2 (T - t)", u, within(u, MAX_VARIANCE), condition)


def within(u: Any, limit: float) -> Any:
    """Whether u ≤ limit, forgiving the rounding in σ²τ."""
    return u <= limit * (1 + 1e-6)
