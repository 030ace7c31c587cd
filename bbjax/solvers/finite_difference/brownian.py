"""The PDE of the paper's problem, in coordinates that suit every σ²T.

In z = √u and y = x/z the singular drift disappears: W = (V − 1)/z satisfies
z·W_z = W_yy − y·W_y − W. Two more changes let one grid serve every horizon:

- η = y − z/2 follows the boundary, which stays between η = 0 and 0.84.
- R = W/M(η + z), with M = Φ/φ, divides out an exact solution that grows like e^(u/2).

Then z·R_z = R_ηη + (2M′/M − η)·R_η. The grid is uniform in ψ = arctan η, so it reaches x = −∞.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.fixed_point import Status
from bbjax.numerics.forward import by_columns, first_order_only
from bbjax.numerics.interpolation import interpolate, stencil
from bbjax.numerics.normal import log_mills_ratio
from bbjax.numerics.obstacle import brennan_schwartz, free_residual, last_free_node, vertex_offset
from bbjax.solvers.answer import Run
from bbjax.solvers.finite_difference.general import NO_SECOND_DERIVATIVE
from bbjax.solvers.paper.grid import PaperGrid
from bbjax.solvers.result import Result

_HIGHEST_ETA = 1.2


@dataclasses.dataclass(frozen=True)
class PaperDifferences(PaperGrid):
    """n steps in z, and `points` in ψ."""

    n: int
    points: int

    failure = Result.COARSE_GRID

    def _angles(self) -> np.ndarray:
        return np.linspace(-np.pi / 2, math.atan(_HIGHEST_ETA), self.points + 1)

    def _clocks(self) -> np.ndarray:
        return np.linspace(0, 1, self.n + 1)

    def _run(self, horizon: Array) -> tuple[tuple[Array, Array], Status]:
        march = by_columns(lambda horizon, *_: self._march(horizon))
        table = first_order_only(march, NotImplementedError(NO_SECOND_DERIVATIVE))(horizon, (), ())
        edges, residuals, surface = table[:, 0], table[1:, 1], table[:, 2:]
        converged = jnp.all((edges > 0) & (edges < _HIGHEST_ETA)) & jnp.isfinite(residuals).all()
        steps = jnp.asarray(self.n, jnp.int32)
        return (edges, surface), Status(steps, lax.stop_gradient(residuals), converged)

    def _march(self, horizon: Array) -> Array:
        """A row for each z: the boundary in η, the step's residual, and then R."""
        angles = self._angles()
        spacing = float(angles[1] - angles[0])
        # The first node stands at −∞, where R never changes, so it has no equation.
        inner = angles[1:].astype(horizon.dtype)
        eta, stretch = np.tan(inner), np.cos(inner) ** 2
        diffusion = (stretch / spacing) ** 2
        dz = jnp.sqrt(horizon) / self.n

        def edge(excess: Array) -> Array:
            last = last_free_node(excess)
            return jnp.tan(jnp.asarray(inner)[last - 1] + spacing * vertex_offset(excess, last))

        # At z = 0, R is constant up to the obstacle's peak: Shepp's solution.
        gain = eta * jnp.exp(-log_mills_ratio(-jnp.asarray(eta)))
        first = lax.cummax(gain, reverse=True)
        far = first[:1]
        below, peak, above = lax.dynamic_slice_in_dim(gain, jnp.argmax(gain) - 1, 3)
        shift = (below - above) / (2 * (below - 2 * peak + above))
        first_edge = jnp.tan(jnp.asarray(inner)[jnp.argmax(gain)] + spacing * shift)

        def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple]:
            old, previous_change = carry
            z = k * dz
            log_ratio = log_mills_ratio(-eta - z)
            x = jnp.maximum(z * (eta + z / 2), 0)  # For x < 0 the obstacle cannot bind.
            obstacle = -jnp.expm1(-x) / z * jnp.exp(x - log_ratio)
            growth = eta + z + jnp.exp(-log_ratio)
            drift = (2 * growth - eta - 2 * eta * stretch) * stretch / (2 * spacing)
            lower, upper = diffusion - drift, diffusion + drift
            # z·R_z is k·(3/2·change − 1/2·previous change), and k·change at the first step.
            # Solving for the change keeps the rounding of the differences small.
            diagonal = k * jnp.where(k == 1, 1, 1.5) + 2 * diffusion
            rise = jnp.diff(jnp.concatenate([far, old, old[-1:]]))
            rhs = upper * rise[1:] - lower * rise[:-1] + k * previous_change / 2
            floor = obstacle - old
            change = brennan_schwartz(lower, diagonal, upper, rhs, floor)
            error = free_residual(lower, diagonal, upper, rhs, floor, change)
            return (old + change, change), (edge(change - floor), old + change, error)

        counts = jnp.arange(1, self.n + 1, dtype=horizon.dtype)
        _, (edges, rows, residuals) = lax.scan(step, (first, jnp.zeros_like(first)), counts)
        firsts = jnp.append(first_edge, edges), jnp.pad(residuals, (1, 0)), far.repeat(self.n + 1)
        return jnp.column_stack([*firsts, jnp.concatenate([first[None], rows])])

    def _beta(self, run: Run, fraction: Array) -> Array:
        u = run.horizon * fraction
        return u / 2 + jnp.sqrt(u) * interpolate(self._clocks(), run.state[0], jnp.sqrt(fraction))

    def _waiting_value(self, run: Run, fraction: Array, x: Array, m: Array) -> Array:
        z = jnp.sqrt(run.horizon * fraction)
        eta = x / z - z / 2
        rows, in_time = stencil(self._clocks(), jnp.sqrt(fraction))
        columns, in_space = stencil(self._angles(), jnp.arctan(eta))
        ratio = (in_time[:, None] * run.state[1][rows[:, None], columns] * in_space).sum()
        return jnp.exp(m) + z * ratio * jnp.exp(m + log_mills_ratio(-eta - z))
