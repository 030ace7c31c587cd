"""What every gain promises.

With Y = X − pin, the discounted gain is expected to grow at the rate

    H = (drift − k·y)·G′ + variance·G″/2 − rate·G

A seller never stops where H > 0, so the boundary lies to one side of the zero of H.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, Process


class Shape(NamedTuple):
    """G near one point, up to a factor."""

    convexity: Array
    """G″/G′."""
    ratio: Array
    """G/G′."""


class HalfLine(NamedTuple):
    """A normal law of Y, and one side of a level. Both are measured from `base`.

    The base is the zero of H for the `Shape` that goes with it: there H/G′ = −pull·(Y − base).
    """

    mean: Array
    deviation: Array
    level: Array
    distance: Array
    """level − mean, to more digits than that difference would have."""
    below: Array
    """1 for the side below the level, and −1 for that above."""
    base: Array
    pull: Array
    variance: Array
    """The SDE's."""
    weight: Array
    log_discount: Array


class Growth(NamedTuple):
    """E[H; Y on a `HalfLine`], times its weight and discount, and some derivatives."""

    value: Array
    slope: Array
    """In the mean."""
    curvature: Array
    """Twice in the mean."""
    cross: Array
    """In the mean and in the level."""
    score: Array
    """From the mean to the level, in standard deviations."""
    height: Array
    """Roughly the size of `slope` if that score were small."""
    error: Array
    """That of `slope`, if it comes from a quadrature."""


class Gain(abc.ABC):
    """G. Its functions act element by element, and take a process with scalar fields."""

    closed_form: ClassVar[bool] = True
    """Whether it is known to be smooth and rising, and its expectations are exact."""
    has_one_boundary: ClassVar[bool] = False
    """Whether H changes sign just once for every bridge and rate."""
    ratio_slope: ClassVar[int] = 0
    """The derivative of G/G′, if that is a constant."""

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """G(x)."""

    @abc.abstractmethod
    def expected(
        self, mean: Array, variance: Any, log_factor: Any = 0, convexity: Any = 0
    ) -> tuple[Array, ...]:
        """E[G], E[G′], E[G″] and the first's error, each times e^log_factor, for a normal X.

        A variance of None is no noise. G's rough `convexity` tells a quadrature where to look.
        """

    @abc.abstractmethod
    def expected_growth(self, bridge: Process, shape: Shape, law: HalfLine, origin: Any) -> Growth:
        """The expectation of H on one side of a level. `origin` is as for `argument`."""

    @abc.abstractmethod
    def neutral_level(self, bridge: Process, sde: Coefficients) -> Array:
        """The y at which H/G′ falls through 0. It is NaN if there is none."""

    def argument(self, pin: Array, y: Array, origin: Any) -> Array:
        """pin + y. An exponential moves it so that G is 1 at y = `origin`, and cannot overflow."""
        return pin + y

    def may_explode(self, direction: int) -> bool:
        """Whether G may grow exponentially in this direction."""
        return True

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """G, G′ and G″ at x."""

        def with_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(self, (x,), (jnp.ones_like(x),))

        (gain, slope), (_, curvature) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
        return gain, slope, curvature

    def direction(self, x: Array) -> Array:
        """1 where G rises, and −1 where it falls."""
        return jnp.ones_like(x) if self.closed_form else jnp.sign(self.derivatives(x)[1])

    def shape(self, x: Array) -> Shape:
        """G″/G′ and G/G′ at x."""
        gain, slope, curvature = self.derivatives(x)
        return Shape(curvature / slope, gain / slope)

    def growth(self, bridge: Process, sde: Coefficients, y: Array) -> tuple[Array, Array]:
        """H and G′ at X = pin + y."""
        gain, slope, curvature = self.derivatives(bridge.pin + y)
        trend = (sde.drift - sde.k * y) * slope + sde.variance / 2 * curvature
        return trend - bridge.rate * gain, slope
