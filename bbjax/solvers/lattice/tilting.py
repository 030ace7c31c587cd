"""Exponential tilting, which moves the grid to where the gain's mass lies.

Under a gain that grows as e^(θx), the paths that make the value are those with the extra drift
θσ². The grid follows those, and Girsanov's weights keep each step exact, whatever θ is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Law
from bbjax.solvers.lattice.grid import NormalGrid
from bbjax.solvers.lattice.marginals import Marginals

_SPACING = 6
_PROBES = np.outer([1, -1], _SPACING * np.arange(1, 6))
"""Where the gain's growth is measured, in deviations above and below the mean."""


class Tilt(NamedTuple):
    """The tilt at some dates, in units of the deviation of X there."""

    rate: Array
    """θ."""
    shift: Array
    """How far the grid's centre is above the mean of X."""

    def chances(self, grid: NormalGrid) -> Array:
        """The true chance of each point of the grid, on a new last axis."""
        z = self.shift[..., None] + grid.points(self.shift.dtype)
        return lax.stop_gradient(jnp.exp(-(z**2) / 2)) * (grid.spacing / (2 * np.pi) ** 0.5)

    def step(self, grid: NormalGrid, values: Array, ou_time: Array) -> Array:
        """The expectation of `values` a date earlier, from one tilted grid to the other."""
        exponent, correlation = self.rate * grid.points(values.dtype), jnp.exp(-ou_time / 2)
        weights = jnp.exp(correlation * exponent - self.rate**2 * (1 - correlation**2) / 2)
        return weights * grid.step(values * jnp.exp(-exponent), ou_time)


def tilt_for(reward: Callable[[Array], Array], laws: Marginals, steps: Law, first: Array) -> Tilt:
    """The tilt at the dates of a `Schedule`, of which some come `first` after the start."""
    deviation = lax.stop_gradient(laws.deviation)
    widest, dtype = deviation.max(), deviation.dtype
    centre = laws.mean.mean(axis=-1).ravel()[jnp.argmax(deviation)]
    growth = jnp.diff(jnp.log(lax.stop_gradient(reward(centre + widest * _PROBES.astype(dtype)))))
    # The least growth on a side is that of e^(θx) itself, whatever a strike takes from it.
    growth = jnp.nanmin(jnp.where(jnp.isfinite(growth), growth / _SPACING, jnp.nan), axis=1)
    up, down = jnp.where(growth > 0, growth, 0)
    wanted = jnp.where(jnp.abs(up - down) > 1, up - down, 0)  # The grid has a deviation to spare.

    def advance(shift: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (step[0] * shift + step[1],) * 2

    by_date = jnp.stack([jnp.where(first, 0, steps.slope), steps.variance])
    slopes, variances = by_date.reshape(2, -1, first.shape[-1])
    shifts = lax.scan(advance, jnp.zeros_like(slopes[0]), (slopes, variances), reverse=True)[1]
    shifts = shifts.reshape(first.shape) / jnp.where(deviation > 0, laws.deviation, 1)
    theta = jnp.where(wanted != 0, wanted / lax.stop_gradient(shifts).max(), 0)
    return Tilt(theta * laws.deviation, theta * shifts)
