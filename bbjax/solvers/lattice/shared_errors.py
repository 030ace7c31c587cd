"""Errors that every number of dates shares, and that extrapolation therefore cannot see."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Law
from bbjax.solvers.lattice.euler_maclaurin import Corrected
from bbjax.solvers.lattice.grid import NormalGrid
from bbjax.solvers.lattice.kinks import Kinks
from bbjax.solvers.lattice.marginals import Marginals, Transitions
from bbjax.solvers.lattice.tilting import Tilt
from bbjax.solvers.problem import Problem

_CHECKED_DATES = 16
_LATE_SHARE = 0.2
"""The part of the gain's fall over the last step that a path beside a kink may save."""
_STRIDE = 0.5
_BEYOND = np.arange(0, 32, _STRIDE)
"""Where the gain is sampled beyond each end of the grid, in deviations."""


def from_step(grid: NormalGrid, found: Corrected, chances: Array, ou_time: Array) -> Array:
    """The expected error that one step of the induction adds."""
    found, ou_time = lax.stop_gradient((found, ou_time))
    # A correction is only as good as a polynomial through the step's Gaussian, which is so many
    # cells wide.
    cells_squared = -jnp.expm1(-ou_time) / grid.spacing**2
    error = found.corrected * (1 + cells_squared) ** -6 + found.neglected
    # The grid reflects the paths that reach its ends, and each loses about a deviation's worth of
    # the change in the value there.
    for end, inner in (0, 2), (-1, -3):
        change = jnp.abs(found.values[..., end] - found.values[..., inner]) / (2 * grid.spacing)
        error += change * chances[end] / grid.spacing * jnp.minimum(ou_time, 1)
    return error.sum(axis=0).max()


def from_sampling(
    payoff: Callable[[Array], Array],
    kinks: Kinks,
    grid: NormalGrid,
    laws: Marginals,
    tilts: Tilt,
    discounts: Array,
) -> tuple[Array, Array, Array]:
    """What the grid misses of a gain that is rough between its points, or large beyond them.

    The other results are the gain's expected size, and its largest anywhere that X could go.
    """
    some, dtype = slice(None, None, -(-len(discounts) // _CHECKED_DATES)), discounts.dtype
    points = grid.points(dtype)
    beyond = np.outer([-1, 1], grid.reach + _BEYOND).astype(dtype).ravel()
    mean, deviation = laws.mean[some, :, None], laws.deviation[some, None, None]
    rate, shift, discounts = (each[some, None, None] for each in (*tilts, discounts))

    def density(y: np.ndarray) -> Array:
        return discounts * jnp.exp(-((y + shift) ** 2) / 2) / (2 * np.pi) ** 0.5

    # The gain at the far end of each stride beyond the grid has the density of its near end.
    x = mean + deviation * np.concatenate([points, beyond + _STRIDE * np.sign(beyond)])
    gain, chances = payoff(x), density(points) * grid.spacing
    # A sixth difference is 0 for a smooth gain, and 16 times the error at a missed kink or jump.
    smooth = (gain - kinks.added(x))[..., : grid.size] * jnp.exp(-rate * points)
    rough = jnp.abs(jnp.diff(smooth, 6)) * (chances * jnp.exp(rate * points))[..., 3:-3] / 16
    inside, outside = jnp.split(jnp.nan_to_num(jnp.abs(gain), posinf=0), [grid.size], axis=-1)
    error = rough.sum(axis=-1) + _STRIDE * (outside * density(beyond)).sum(axis=-1)
    size = (inside * chances).sum(axis=-1).max()
    return error.max(), size, jnp.maximum(inside.max(), outside.max())


def from_last_step(
    problem: Problem, transitions: Transitions, kinks: Kinks, end: Marginals, step: Law, wait: Array
) -> Array:
    """What stopping during the last step may be worth.

    A narrow region beside a kink may open only then, so that no level sees it. Each path in it
    would save a part of the gain's expected fall over that step.
    """
    goal, width = problem.goal, jnp.sqrt(step.variance)
    x = kinks.place[:, None] + width * np.array([-1.5, -0.01, 0.01, 1.5], wait.dtype)
    gain, slope, bend = goal.payoff.derivatives(x)
    steady = bend * step.variance / 2 - problem.bridge.rate * wait * (gain - problem.cost)
    rise = slope[..., None] * (transitions.means(step, x) - x[..., None]) + steady[..., None]
    fall = jnp.abs(rise) if len(goal.stages) > 1 else jnp.maximum(-goal.sign * rise, 0)
    deviation = jnp.hypot(end.deviation, width)
    chance = width / deviation * jnp.exp(-(((x[..., None] - end.mean) / deviation) ** 2) / 2)
    saved = jnp.where((kinks.slope != 0)[:, None, None] & (width > 0), fall * chance, 0)
    return _LATE_SHARE * jnp.nan_to_num(saved).max(axis=(1, 2)).sum()
