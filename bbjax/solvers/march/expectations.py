"""The integrand of the time integral, and how well a Gauss sum stands for that integral."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.gains.gain import Growth, HalfLine
from bbjax.numerics.adaptive import Partial, gauss_error, last_terms
from bbjax.numerics.guards import product
from bbjax.solvers.march.frame import Frame
from bbjax.solvers.march.legs import POINTS, Legs


@jax.jit
def expected_growth(
    frame: Frame, legs: Legs, mean: Array, level: Array, distance: Array, below: Array, origin: Any
) -> Growth:
    """The expectation of H at the end of each leg. The arguments are those of a `HalfLine`."""
    (bridge, goal), later = frame.problem, (legs.base, legs.pull, legs.variance)
    law = HalfLine(
        mean, legs.deviation, level, distance, below, *later, legs.weight, legs.log_discount
    )
    return goal.payoff.expected_growth(bridge, frame.shape, law, origin)


def expected_gain(frame: Frame, left: Array, y: Array, origin: Array) -> tuple[Array, ...]:
    """E[G] at the end, discounted; two derivatives in y; and its error."""
    (bridge, goal), law = frame.problem, frame.final_law(left)
    mean = goal.payoff.argument(bridge.pin, law.slope * y + law.shift, origin)
    variance = None if frame.problem.deadline is None else law.variance
    gain, slope, curvature, error = goal.payoff.expected(
        mean, variance, -bridge.rate * left, frame.shape.convexity
    )
    return gain, law.slope * slope, law.slope**2 * curvature, error


@jax.jit
def assess(sums: Any, terms: Array, distance: Array, height: Array) -> Partial:
    """How well the Gauss sum of these `terms`, on a last axis, stands for its integral.

    The terms' own series shows most faults, but not a narrow peak that lies between two points.
    That is where the `distance` to some boundary, on a first axis, passes 0 in long strides. With
    strides h, a rule misses about e^(−2π²/h²) of a Gaussian.
    """
    terms, distance, height = lax.stop_gradient((terms, distance, height))
    strides = jnp.abs(jnp.diff(distance)) + 0.01
    nearest = jnp.minimum(jnp.abs(distance[..., 1:]), jnp.abs(distance[..., :-1]))
    # A peak may also lie just beyond the last point, or where the distance turns between two.
    clear = jnp.maximum(nearest - strides / 2, 0)
    missed = jnp.exp(-2 * np.pi**2 / strides**2 - clear**2 / 2) / (1 + strides)
    missed = (missed * height[..., 1:]).sum(0)
    lean, size = _dot(missed, np.linspace(-1, 1, POINTS - 1)), row_sums(jnp.abs(terms))
    odd, even = (jnp.abs(_dot(terms, column)) for column in last_terms(POINTS).T)
    return Partial(sums, size, gauss_error(odd + even, size) + row_sums(missed), lean > 0)


def row_sums(array: Array) -> Array:
    """Sums over the last axis. As a product, XLA takes each in one pass."""
    return _dot(array, np.ones(array.shape[-1]))


def _dot(array: Array, constant: np.ndarray) -> Array:
    return product(array, np.pad(constant, (0, array.shape[-1] - len(constant))))  # 0 for a probe.
