"""A user's gain. Its expectations are by adaptive quadrature, which has no reverse mode."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, Process
from bbjax.gains.gain import Gain, Growth, HalfLine, Shape
from bbjax.numerics.guards import safe_sqrt
from bbjax.numerics.normal import normal_density, normal_moments
from bbjax.numerics.roots import bisect, implicit_root

WINDOW = 7.5
"""How many standard deviations a quadrature may look: G must exist that far."""


class Function(Gain):
    """Any JAX function of one number."""

    closed_form = False

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def __call__(self, x: Array) -> Array:
        return self.function(x)

    def expected(
        self, mean: Array, variance: Any, log_factor: Any = 0, convexity: Any = 0
    ) -> tuple[Array, ...]:
        if variance is None:
            found = *self.derivatives(mean), jnp.zeros_like(mean)
        else:
            deviation = safe_sqrt(variance) + jnp.zeros_like(mean)
            low, high = _window(convexity, deviation)
            (gain, slope, curvature), error = normal_moments(
                lambda xi: self.derivatives(mean + deviation * xi), low, high - low, 1
            )
            found = gain[0], slope[0], curvature[0], error
        return tuple(jnp.exp(log_factor) * each for each in found)

    def expected_growth(self, bridge: Process, shape: Shape, law: HalfLine, origin: Any) -> Growth:
        # Hermite's polynomials give the derivatives in the mean from the same values of H.
        factor, deviation = law.weight * jnp.exp(law.log_discount), law.deviation
        pull, spread, rate = factor * law.pull, factor * law.variance / 2, factor * bridge.rate

        def growth(xi: Array) -> tuple[Array, Array]:
            offset = law.mean + deviation * xi
            gain, slope, curvature = self.derivatives(bridge.pin + law.base + offset)
            # The part of H that an exponential would have is kept apart, and so cancels exactly.
            bend = spread * (curvature - shape.convexity * slope)
            return bend - rate * (gain - shape.ratio * slope) - pull * offset * slope, slope

        low, high = _window(shape.convexity, deviation)
        score = jnp.clip(law.distance / deviation, -1e4, 1e4)
        start = jnp.clip(score, low, high)
        length = jnp.where(law.below > 0, low, high) - start
        importance = lax.stop_gradient(1 / deviation)
        (sums,), error = normal_moments(lambda xi: growth(xi)[:1], start, length, importance)
        value, first, second = (-law.below * total for total in sums)
        at_level, slope = growth(start)
        cross = jnp.where(score == start, law.below * at_level * normal_density(start) * start, 0)
        return Growth(
            value=value,
            slope=first / deviation,
            curvature=(second - value) / deviation**2,
            cross=cross / deviation**2,
            score=score,
            height=jnp.abs(pull * slope) + jnp.abs(at_level) / deviation,
            error=error / deviation,
        )

    def neutral_level(self, bridge: Process, sde: Coefficients) -> Array:
        def sign(y: Array) -> Array:
            rate, slope = self.growth(*lax.stop_gradient((bridge, sde, y)))
            return jnp.sign(rate) * jnp.sign(slope)

        # Bracket the crossing that is nearest to the level of no drift, on a widening grid.
        scale = jnp.sqrt(sde.variance / sde.k) + jnp.abs(bridge.rate) / sde.k
        steps = np.linspace(-9, 9, 74, dtype=scale.dtype).reshape(-1, *[1] * scale.ndim)
        grid = lax.stop_gradient(sde.drift / sde.k + scale * np.sinh(steps))
        signs = sign(grid)
        falls = (signs[:-1] > 0) & (signs[1:] <= 0)
        cell = jnp.argmin(jnp.where(falls, np.abs(steps[1:] + steps[:-1]), jnp.inf), axis=0)[None]
        low, high = (jnp.take_along_axis(grid, cell + k, 0)[0] for k in (0, 1))
        level = bisect(lambda y: ~(sign(y) > 0), low, high, jnp.finfo(scale.dtype).nmant + 2)
        level = jnp.where(falls.any(axis=0), level, jnp.nan)
        return implicit_root(lambda y: self.growth(bridge, sde, y)[0], level)


def _window(convexity: Any, deviation: Array) -> tuple[Array, Array]:
    """The range of a quadrature, widened towards where an exponential gain would move its mass."""
    centre = lax.stop_gradient(convexity * deviation)
    centre = jnp.sign(centre) * jnp.clip(jnp.abs(centre) - 0.5, 0, 30)
    return jnp.minimum(centre, 0) - WINDOW, jnp.maximum(centre, 0) + WINDOW
