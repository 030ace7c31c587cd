"""β(u), the paper's boundary with time u to run, solved once for all u ≥ 0.

The unknown is the gap D = β − u/2. As a function of q = √(u/(u + 16)), D/q is smooth on the
whole of [0, 1]: q is like √u at one end and has a series in 1/u at the other, as D does.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, chebyshev, legendre

from bbjax.numerics.fixed_point import Status, fixed_point
from bbjax.numerics.polynomials import evaluate, regroup
from bbjax.numerics.programs import program
from bbjax.solvers.paper.kernel import Leg, gaussian_integral, leg

_SCALE = 16.0  # The series converges fastest near this value.
_NODES = 64  # Its terms reach rounding by the 56th.
_ANGLES = 128
_LONGEST_LEG = 100.0  # The integrand decays like e^(−s/2).
_TOLERANCE = 5e-14
_MAX_STEPS = 200


class Curve(NamedTuple):
    """The Chebyshev series of D/q in 2q − 1, and how its iteration went, as NumPy arrays."""

    series: Float[np.ndarray, " nodes"]
    status: Status

    def gap(self, u: np.ndarray) -> np.ndarray:
        """D(u), on the host."""
        q = np.sqrt(u / (u + _SCALE))
        return q * chebyshev.chebval(2 * q - 1, self.series)


@functools.partial(program, optimise=False)  # It runs once in a process, for less than it compiles.
def _iterate_smooth_fit(
    u: Array, q: Array, legs: Leg, weights: Array, to_levels: Array
) -> tuple[Array, Status]:
    """Iterate D ← D − (∂P/∂d)·u/(2D), where V = e^x·(1 + P) and the curve is held fixed.

    The paper iterates on value matching, P = 0. Smooth fit makes ∂P/∂d vanish at the solution,
    so that equation barely constrains d. Here 2D/u is ∂²P/∂d², and the rate is the same for all u.
    """

    def smooth_fit_map(scaled: Array) -> Array:
        gap, levels = scaled * q, to_levels @ scaled

        def premium(d: Array) -> Array:
            return (weights * gaussian_integral(legs, d[:, None], levels, 0.0, above=False)).sum(1)

        _, slope = jax.jvp(premium, (gap,), (jnp.ones_like(gap),))
        return scaled - slope * u / (2 * gap * q)

    start = -jnp.expm1(-1.68 * jnp.sqrt(u)) / (2 * q)  # Roughly right in both limits.
    return fixed_point(smooth_fit_map, start, _TOLERANCE, _MAX_STEPS)


def solve_curve() -> Curve:
    """Solve for β from nothing, in float64, on the host."""
    y = chebyshev.chebpts1(_NODES)
    q = (y + 1) / 2
    u = _SCALE * q**2 / ((1 - q) * (1 + q))
    # s = u·sin²θ removes the square-root singularities at both ends of the time integral.
    points, weights = legendre.leggauss(_ANGLES)
    widest = np.arcsin(np.sqrt(np.minimum(1, _LONGEST_LEG / u)))[:, None]
    theta = widest * (points + 1) / 2
    s, r = u[:, None] * np.sin(theta) ** 2, u[:, None] * np.cos(theta) ** 2
    weights = weights * widest * np.sqrt(s * r)
    to_series = np.linalg.inv(chebyshev.chebvander(y, _NODES - 1))
    later = np.sqrt(r / (r + _SCALE))
    to_levels = later[..., None] * chebyshev.chebvander(2 * later - 1, _NODES - 1) @ to_series

    def run() -> tuple[np.ndarray, Status]:
        with jax.enable_x64(True), jax.default_device(_host()), jax.transfer_guard("allow"):
            return jax.device_get(_iterate_smooth_fit(u, q, leg(s, r), weights, to_levels))

    # JAX's tracing state belongs to a thread. In a new one the solve runs now, and gives no
    # tracer, even if the caller is inside jit, vmap or grad.
    with ThreadPoolExecutor(1) as pool:
        scaled, status = pool.submit(run).result()
    if not status.converged:
        raise RuntimeError(f"the boundary did not converge in {status.iterations} steps")
    return Curve(to_series @ scaled, status)


def _host() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return jax.local_devices()[0]


curve = functools.cache(solve_curve)


@functools.cache
def _tables(double: bool) -> tuple[list[list[float]], list[list[float]]]:
    """The series of D/q and of q·dD/du, cut where their terms no longer matter."""
    scaled = Chebyshev(curve().series, domain=[0, 1])
    q = Chebyshev.identity(domain=[0, 1])
    slope = (q * scaled).deriv() * (1 - q**2) ** 2 / (2 * _SCALE)
    terms, slope_terms = (48, 44) if double else (28, 24)
    return regroup(scaled.coef[:terms]), regroup(slope.coef[:slope_terms])


@jax.custom_jvp
def beta(u: Array) -> Array:
    """β(u), element by element."""
    q = jnp.sqrt(u / (u + _SCALE))
    return u / 2 + q * evaluate(_tables(u.dtype == np.float64)[0], 2 * q - 1)


@beta.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A series of its own costs half as much as differentiating the Horner chains.
    (u,), (du,) = primals, tangents
    q = jnp.sqrt(u / (u + _SCALE))
    return beta(u), (0.5 + evaluate(_tables(u.dtype == np.float64)[1], 2 * q - 1) / q) * du
