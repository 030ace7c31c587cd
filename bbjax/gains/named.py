"""e^x and x, whose expectations have closed forms."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, Process
from bbjax.gains.gain import Gain, Growth, HalfLine, Shape
from bbjax.numerics.normal import normal_chance, normal_density


class Linear(Gain):
    """x."""

    ratio_slope = 1

    def __call__(self, x: Array) -> Array:
        return jnp.positive(x)

    def may_explode(self, direction: int) -> bool:
        return False

    def neutral_level(self, bridge: Process, sde: Coefficients) -> Array:
        pull = sde.k + bridge.rate
        return (sde.drift - bridge.rate * bridge.pin) / jnp.where(pull > 0, pull, jnp.nan)

    def expected(
        self, mean: Array, variance: Any, log_factor: Any = 0, convexity: Any = 0
    ) -> tuple[Array, ...]:
        return *(jnp.exp(log_factor) * each for each in self.derivatives(mean)), 0 * mean

    def expected_growth(self, bridge: Process, shape: Shape, law: HalfLine, origin: Any) -> Growth:
        return _of_line(law, law.log_discount)[0]


class Exponential(Gain):
    """e^x."""

    has_one_boundary = True

    def __call__(self, x: Array) -> Array:
        return jnp.exp(x)

    def argument(self, pin: Array, y: Array, origin: Any) -> Array:
        return y - origin

    def may_explode(self, direction: int) -> bool:
        return direction > 0

    def shape(self, x: Array) -> Shape:
        return Shape(jnp.ones_like(x), jnp.ones_like(x))

    def neutral_level(self, bridge: Process, sde: Coefficients) -> Array:
        return (sde.drift + sde.variance / 2 - bridge.rate) / sde.k

    def expected(
        self, mean: Array, variance: Any, log_factor: Any = 0, convexity: Any = 0
    ) -> tuple[Array, ...]:
        value = jnp.exp(log_factor + mean + (0 if variance is None else variance / 2))
        return value, value, value, jnp.zeros_like(value)

    def expected_growth(self, bridge: Process, shape: Shape, law: HalfLine, origin: Any) -> Growth:
        # The factor e^Y moves the mean by the variance (Esscher's transform), and leaves a line.
        shift = law.deviation**2
        exponent = law.log_discount + law.base - origin + law.mean + shift / 2
        moved = law._replace(mean=law.mean + shift, distance=law.distance - shift)
        line, by_level = _of_line(moved, exponent)
        return line._replace(
            slope=line.slope + line.value,
            curvature=line.curvature + 2 * line.slope + line.value,
            cross=line.cross + by_level,
        )


def _of_line(law: HalfLine, exponent: Array) -> tuple[Growth, Array]:
    """The `Growth` for H = −e^exponent·pull·(Y − base), and its value's derivative in the level."""
    pull, inverse = law.pull * law.weight * jnp.exp(exponent), 1 / law.deviation
    score = jnp.clip(law.below * law.distance / law.deviation, -1e4, 1e4)
    chance, density = normal_chance(score), law.below * normal_density(score)
    by_level = -pull * law.level * density * inverse
    cross = by_level * score * (law.below * inverse)
    return Growth(
        value=pull * (law.deviation * density - law.mean * chance),
        slope=-pull * chance - by_level,
        curvature=pull * density * inverse - cross,
        cross=cross,
        score=score,
        height=jnp.abs(pull) * (1 + jnp.abs(law.level) * inverse),
        error=jnp.zeros_like(score),
    ), by_level
