"""A first guess at the edges, over a far wider range than a grid could cover.

It is a look-ahead rule: stop if that beats waiting for each of a few fixed times. That forgoes only
the option to change one's mind, so each true edge is within a few deviations of one of this rule's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.guards import product, safe_sqrt
from bbjax.numerics.roots import bisect, implicit_root
from bbjax.solvers.lattice.grid import largest
from bbjax.solvers.lattice.kinks import find_kinks
from bbjax.solvers.lattice.marginals import Transitions
from bbjax.solvers.lattice.schedule import dates_ahead, unpulled_deviation
from bbjax.solvers.problem import Problem

MAX_EDGES = 8

_POINTS = np.sinh(np.linspace(-1, 1, 896) * np.arcsinh(1e6))
"""Where the rule is tried, in units of the deviation of X and of the effect of the rate."""
_HORIZONS = np.array([2**-16, 2**-12, 2**-8, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 1])
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS /= _WEIGHTS.sum()
_LAST_TERM = _WEIGHTS * np.polynomial.HermiteE.basis(15)(_NODES) / math.factorial(15) ** 0.5


class Guess(NamedTuple):
    """The region of the look-ahead rule."""

    edges: Array
    """They rise, and are padded with infinity."""
    stops_below: Array
    complete: Array
    """False if there are more than `MAX_EDGES`."""
    width: Array
    """The scale on which the true edges may differ from these."""
    limits: tuple[Array, Array]
    """The range around the pin where the gain is finite."""

    @property
    def directions(self) -> Array:
        """For each edge, 1 if one stops above it, and −1 if below."""
        return jnp.where(self.stops_below == (np.arange(MAX_EDGES) % 2 == 1), 1, -1)


def changes(excess: Array, ignored: Array) -> tuple[Array, Array, Array]:
    """Where stop − wait changes sign: the first such cells, their number, and the first sign.

    A point that is `ignored`, as where the two tie, goes with its neighbours.
    """
    index, stops = jnp.arange(len(excess), dtype=jnp.int32), excess > 0
    decided = ~ignored
    latest = lax.cummax(jnp.where(decided, index, jnp.argmax(decided).astype(jnp.int32)))
    state = (stops & decided)[latest]
    flips = state[1:] != state[:-1]
    crossing = lax.cummax(jnp.where(stops[1:] != stops[:-1], index[:-1], 0))
    _, first = largest(jnp.where(flips, -index[:-1], -len(excess)), MAX_EDGES)
    return crossing[first], flips.sum(), state[0]


def noise_scale(transitions: Transitions, left: Array) -> Array:
    """The largest `unpulled_deviation` within this time left."""
    s = left * _HORIZONS.astype(left.dtype)
    return unpulled_deviation(transitions.after(s, left - s)).max()


def likely_range(transitions: Transitions, left: Array, reach: float) -> Array:
    """Rising points within so many deviations of where X goes from the pin."""
    s = left * _HORIZONS.astype(left.dtype)
    law = transitions.after(s, left - s)
    mean, radius = transitions.bridge.pins() + law.shift, reach * jnp.sqrt(law.variance)[:, None]
    return jnp.linspace((mean - radius).min(), (mean + radius).max(), len(_POINTS))


def _comparison(
    problem: Problem, transitions: Transitions, left: Array, s: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """As a function of x: stopping now, less waiting for each time s, and the noise in that."""
    bridge, goal, cost = problem.bridge, problem.goal, problem.cost
    laws, discounts = transitions.after(s, left - s), jnp.exp(-bridge.rate * s)
    spread = safe_sqrt(laws.variance)[..., None] * _NODES.astype(s.dtype)

    def excess(x: Array) -> tuple[Array, Array]:
        gains = goal.payoff(transitions.means(laws, x).T[..., None] + spread)
        belief, (now, slope, _) = bridge.belief(problem.gap + left, x), goal.payoff.derivatives(x)
        later = discounts * product(belief, product(gains, _WEIGHTS))
        size = jnp.abs(now) + jnp.abs(later) + jnp.abs(jnp.nan_to_num(x * slope)) / 8
        # The rule's error on e^(ax) is the square of the last term that it sees, over C(32, 16).
        last = product(gains, _LAST_TERM) / product(jnp.abs(gains), _WEIGHTS)
        quadrature = 8 * jnp.nan_to_num(last**2).max(axis=0) / math.comb(32, 16)
        first, *others = goal.stages
        trade, trades = first.sign * now - cost, first.sign * later - discounts * cost
        for stage in others:  # Or one never starts, and so forgoes the best later trade too.
            trades = jnp.maximum(trades, -(stage.sign * later - discounts * cost).max())
        return trade - trades, (16 * jnp.finfo(s.dtype).eps + quadrature) * size

    return jax.vmap(excess)


def first_guess(problem: Problem, transitions: Transitions, left: Array) -> Guess:
    """The rule for one problem. Only the edges have a derivative, and none in the time left."""
    moving = problem, transitions
    problem, transitions, left = lax.stop_gradient((problem, transitions, left))
    bridge, goal, dtype = problem.bridge, problem.goal, left.dtype
    tau, s = problem.gap + left, left * _HORIZONS.astype(dtype)
    # Over a very short time, the gain's expected change would be lost in rounding.
    whole = jnp.maximum(left, jnp.abs(problem.end))
    pace = 1 / whole + jnp.abs(transitions.first.coefficients(tau).k)
    s = jnp.maximum(s, jnp.minimum(left, jnp.finfo(dtype).eps ** 0.4 / pace))
    if problem.dates is not None:
        ahead = dates_ahead(problem, left)
        s = jnp.where((ahead > 0) & (ahead >= s[:, None]), ahead, left).min(axis=1)
        s = s.at[0].set(jnp.where(ahead > 0, ahead, left).min())
    pins, comparison = bridge.pins(), _comparison(problem, transitions, left, s)

    def excess(x: Array) -> tuple[Array, Array]:
        """Stopping less the best wait that noise does not hide, and whether it hides them all."""
        excesses, noise = comparison(x)
        least = jnp.where(jnp.abs(excesses) <= noise, jnp.inf, excesses).min(axis=-1)
        return jnp.where(jnp.isfinite(least), least, excesses[:, -1]), ~jnp.isfinite(least)

    width = 0.6 * noise_scale(transitions, left)
    scale = width * jnp.sqrt(whole / left) + jnp.ptp(pins) + jnp.abs(bridge.rate * whole) / 25
    x = pins.mean() + scale * _POINTS.astype(dtype)
    bad, low = ~(jnp.abs(goal.payoff(x)) < jnp.finfo(dtype).max ** 0.5), _POINTS < 0
    limits = (
        jnp.where(bad & low, jnp.roll(x, -1), -jnp.inf).max(),
        jnp.where(bad & ~low, jnp.roll(x, 1), jnp.inf).min(),
    )
    x = jnp.clip(x, *limits)
    # Close to the end, a region around a kink or a pin is narrower than the points' spacing.
    centres = jnp.concatenate([pins, find_kinks(goal, x)[0].place])
    around = jnp.clip(centres[:, None] + width * np.linspace(-4, 4, 17, dtype=dtype), *limits)
    x = jnp.sort(jnp.concatenate([x, around.ravel()]))
    excesses, ignored = excess(x)
    if "cost" in goal.numbers():
        # Where a price has all but vanished, it pays to put off the cost, for the interest on it.
        # That edge is of no use to anyone, and would hide the boundary.
        slope, usual = (jnp.abs(goal.payoff.derivatives(each)[1]) for each in (x, pins))
        flat = (jnp.abs(x - pins.mean()) > 2 * scale) & (slope < usual.max() / 50)
        ignored |= flat & ((slope > 0) | (goal.payoff(x) == 0))
    cell, count, stops_below = changes(excesses, ignored)
    guess = Guess(x[cell], stops_below, count <= MAX_EDGES, width, limits)
    edges = bisect(lambda x: (excess(x)[0] > 0) == (guess.directions > 0), x[cell], x[cell + 1], 40)
    real = np.arange(MAX_EDGES) < count
    edges = implicit_root(
        lambda x: _comparison(*moving, left, s)(x)[0].min(axis=-1), jnp.where(real, edges, pins[0])
    )
    return guess._replace(edges=jnp.where(real, edges, jnp.inf))
