"""The dates at which one may stop: the goal's own, or several ever finer sets of ours."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array

from bbjax.bridge.process import Law
from bbjax.checks import rounding
from bbjax.numerics.guards import product
from bbjax.solvers.lattice.marginals import Start, Transitions
from bbjax.solvers.problem import Problem

LANES = ((8,), (6, 2), (4, 3, 1))
"""The numbers of dates, in eighths of n. A lane's run in turn, and the lanes side by side."""
BLOCKS = 8
LEVELS = np.sort(np.concatenate(LANES))

_SAMPLES = 1024
_CLOSEST = 0.12
"""How close two breaks may be, in steps of the finest level, and each have a date."""
_PROFILE_TIMES = np.append(np.geomspace(1e-6, 0.1, 16), np.linspace(0.2, 0.9, 8))
_PROFILE_POINTS = np.linspace(-24, 24, 49)
# The shares of the dates that serve each purpose, beside one that follows the process's clock.
_EVEN_SHARE, _LEARNING_SHARE, _EARLY_SHARE = 0.1, 1.5, 4.0


class Schedule(NamedTuple):
    """Dates, from the last to the first, with the shape (blocks, steps, lanes)."""

    since: Array
    """The time since the start."""
    left: Array
    """The time to the end."""
    wait: Array
    """The time since the date before, or since the start."""
    last: Array
    past: Array
    """True for a date that is not after the start. Its other fields are stand-ins."""


def dates_ahead(problem: Problem, left: Array) -> Array:
    """The time until each of the goal's dates. It is 0 for one that is now, but for rounding."""
    end = problem.dates[-1]
    ahead = left - (end - problem.dates)
    return jnp.where(jnp.abs(ahead) <= rounding(left) * (jnp.abs(end) + left), 0, ahead)


def may_stop_now(problem: Problem, left: Array) -> Array:
    """Whether one may stop with this time left."""
    return jnp.array(True) if problem.dates is None else (dates_ahead(problem, left) == 0).any()


def own_dates(problem: Problem, left: Array) -> Schedule:
    """The goal's dates."""
    ahead = dates_ahead(problem, left)
    last = np.arange(len(ahead)) == len(ahead) - 1
    past = (ahead <= 0) & ~last
    since = jnp.where(past | last, left, ahead)
    wait = since - jnp.append(0, jnp.where(past, 0, since)[:-1])
    fields = since, left - since, wait, jnp.asarray(last), past
    return Schedule(*(field[None, ::-1, None] for field in fields))


def unpulled_deviation(law: Law) -> Array:
    """The deviation that X would have if it were not pulled back, up to e times its own."""
    return jnp.sqrt(law.variance) / jnp.maximum(law.slope, np.exp(-1).item())


def importance(problem: Problem, transitions: Transitions, left: Array, x: Array) -> tuple:
    """How many dates each of the `_PROFILE_TIMES` deserves, from 1 down, and a deviation of X.

    Discounting or a drift may leave little to gain long before the end. The dates then thin out as
    the fourth root of what is left, and the deviation is that of the times that still matter.
    """
    problem, transitions, left, x = lax.stop_gradient((problem, transitions, left, x))
    s, z = left * _PROFILE_TIMES.astype(left.dtype), _PROFILE_POINTS.astype(left.dtype)
    law = transitions.after(s, left - s)
    deviation = jnp.sqrt(law.variance)
    gains = problem.goal.payoff(transitions.means(law, x)[..., None] + deviation[:, None, None] * z)
    sizes = (jnp.nan_to_num(jnp.abs(gains), posinf=0) * jnp.exp(-(z**2) / 2)).sum(axis=(1, 2))
    sizes = lax.cummax(sizes * jnp.exp(-problem.bridge.rate * s), reverse=True)
    shares = jnp.tanh(10 * jnp.nan_to_num(sizes / sizes[0], nan=1) + 1e-30) ** 0.25
    return shares, (unpulled_deviation(law) * shares).max()


def graded_dates(
    transitions: Transitions, start: Start, shares: Array, coarsest: int, narrowest: float
) -> Schedule:
    """The dates of every level, where the first has `coarsest`, thinned by `importance`'s shares.

    No step of the finest has an `ou_time` much below `narrowest`.
    """
    dtype = start.left.dtype
    runs = [[np.arange(level * coarsest, 0, -1) for level in lane] for lane in LANES]
    index = np.array([np.concatenate(lane) for lane in runs]).T
    counts = np.array([np.concatenate([[run[0]] * len(run) for run in lane]) for lane in runs]).T
    last, first = index == counts, index == 1
    # The share of the time that has passed at each break of the process.
    breaks = 1 - (transitions.first.breaks[::-1] - transitions.gap) / start.left
    fixed = jnp.clip(lax.stop_gradient(breaks), 0, 1)
    least = BLOCKS * coarsest * narrowest
    odds, table = _grading(*lax.stop_gradient((transitions, start)), fixed, shares, least)
    share: Any = (np.minimum(index, counts - 1) / counts).astype(dtype)
    if breaks.size:
        places = jax.nn.sigmoid(jnp.interp(logit(fixed), table, odds))
        share, at_date = _aligned(share, coarsest, fixed, places)
    z = jnp.interp(logit(share), odds, table)
    since, left = jnp.where(last, 1, jax.nn.sigmoid(z)), jnp.where(last, 0, jax.nn.sigmoid(-z))
    if breaks.size:
        date, remainder = np.divmod(index * coarsest, counts)
        on = (remainder == 0) & (at_date[date] > 0)
        since, left = jnp.where(on, at_date[date], since), jnp.where(on, 1 - at_date[date], left)
        # The dates move with the breaks, or a derivative would miss that. One on a break must move
        # exactly as it does, since rounding decides which side it is on.
        moves = jnp.pad(jnp.where((fixed > 0) & (fixed < 1), breaks - fixed, 0), 1)
        moves = jnp.interp(since, jnp.pad(fixed, 1, constant_values=(0, 1)), moves)
        since, left = since + moves, left - moves
    # Whichever of the two is the smaller has the more exact differences.
    wait = jnp.where(since < left, since - jnp.roll(since, -1, 0), jnp.roll(left, -1, 0) - left)
    times = (start.left * fraction for fraction in (since, left, jnp.where(first, since, wait)))
    fields = *times, jnp.asarray(last), jnp.zeros(last.shape, bool)
    return Schedule(*(field.reshape(BLOCKS, coarsest, -1) for field in fields))


def _aligned(share: Array, coarsest: int, breaks: Array, places: Array) -> tuple[Array, Array]:
    """Stretch the shares of the dates, so that a date of the coarsest level falls on each break.

    That is a date of every level, so the error stays smooth. `places` are the breaks' own shares.
    The second result has each such date's break, or 0. If the breaks would take most of the dates,
    none gets one. Nor does one so close to the last that the grid could not resolve steps between.
    """
    is_clear = jnp.diff(places, prepend=0) * BLOCKS * coarsest > _CLOSEST
    used = (breaks > 0) & (breaks < 1) & is_clear
    used &= 4 * used.sum() <= 3 * coarsest
    knots = jnp.cumsum(used) + jnp.round(places * (coarsest - 1 - used.sum())).astype(jnp.int32)
    pairs = (
        jnp.pad(jnp.sort(jnp.where(used, side, 1)), 1, constant_values=(0, 1))
        for side in (knots.astype(places.dtype) / coarsest, places)
    )
    at_date = jnp.zeros(coarsest + 1, breaks.dtype).at[knots].add(jnp.where(used, breaks, 0))
    return jnp.interp(share, *pairs), at_date


def by_level(ends: Array) -> Array:
    """From what each block and lane ended with, what each of the `LEVELS` did, if it has any."""
    if len(ends) == 1:
        return ends[0]
    places = {
        k: (sum(lane[: i + 1]) - 1, j) for j, lane in enumerate(LANES) for i, k in enumerate(lane)
    }
    return ends[tuple(np.transpose([places[level] for level in LEVELS]))]


def _grading(
    transitions: Transitions, start: Start, breaks: Array, shares: Array, least: float
) -> tuple[Array, Array]:
    """A table of the log-odds of the share of the dates, against those of the share of the time.

    Fields that are functions may do most of their work between two samples. So for them the
    table is made again, with more samples at the breaks and wherever the dates have gone.
    """
    dtype = start.left.dtype
    before, after = (60, 300) if dtype == np.float64 else (30, 30)
    even = np.linspace(-np.arcsinh(before / 4), np.arcsinh(after / 4), _SAMPLES)
    z = jnp.asarray(4 * np.sinh(even), dtype)
    if not transitions.bridge.functions():
        return _odds(transitions, start, z, shares, least), z[1:-1]
    base = jnp.concatenate([z, jnp.clip(logit(breaks), z[0], z[-1])])
    quantiles = logit((jnp.arange(2 * _SAMPLES, dtype=dtype) + 0.5) / (2 * _SAMPLES))

    def refine(_: Array, table: tuple[Array, Array]) -> tuple[Array, Array]:
        z = jnp.sort(jnp.concatenate([base, jnp.interp(quantiles, *table)]))
        return _odds(transitions, start, z, shares, least), z[1:-1]

    guess = jnp.linspace(-8, 8, len(base) + len(quantiles) - 2, dtype=dtype)
    return lax.fori_loop(0, 3, refine, (guess, guess))


def _odds(transitions: Transitions, start: Start, z: Array, shares: Array, least: float) -> Array:
    """The log-odds of the share of the dates that come before each inner one of the times z.

    A date is worth the most where X moves fast, so the dates follow the process's own clock, and
    crowd as a fourth power wherever its deviation vanishes. They also crowd before a deadline,
    where the boundary turns, as far as the grid can resolve the steps: n of them should take an
    `ou_time` of at `least` so much.
    """
    since, left = jax.nn.sigmoid(z), jax.nn.sigmoid(-z)
    wait = jnp.maximum(jnp.where(z[1:] < 0, jnp.diff(since), -jnp.diff(left)), 0)
    since, left, tiny = since[1:], left[1:], jnp.finfo(z.dtype).tiny ** 0.5
    law = transitions.marginals(start, *(start.left * each for each in (since, left, wait)))[0]
    ou_time = jnp.where((law.deviation > 0) & (wait > 0), law.ou_time, 0)
    times = _PROFILE_TIMES.astype(z.dtype)
    ramps = jnp.clip((since[:, None] - times[:-1]) / np.diff(times), 0, 1)
    thinning = jnp.exp(product(ramps, jnp.diff(jnp.log(shares))))
    # Each purpose has its share of the dates. The wider the start, the more the result hangs on the
    # steps that X takes to cross it. With several pins, regions come and go as the pin is learnt.
    early = start.width / jnp.maximum(law.deviation, start.width)
    purposes = (
        ou_time * jnp.sqrt(law.deviation),
        jnp.diff(z) * (since * left) ** 0.25,
        wait * early * since**-0.75,
        wait,
    )
    densities = thinning * jnp.stack(purposes)
    totals = product(densities, np.ones(len(wait))) + tiny
    clock, ends, early_on, even = densities / totals[:, None]
    learning = _LEARNING_SHARE * (len(transitions.bridge.pins()) > 1)
    wanted = (clock + ends + learning * even) / (2 + learning)
    wanted += _EARLY_SHARE * early.min() * early_on

    def limited(_: Array, density: Array) -> Array:
        most = ou_time * density.sum() / jnp.minimum(least, 0.9 * ou_time.sum())
        return wanted / jnp.hypot(1, wanted / (most + tiny))

    density = lax.fori_loop(0, 8, limited, wanted)
    cells = density / density.sum() + _EVEN_SHARE * even + tiny
    if transitions.bridge.functions():  # The mean may move by deviations while the clock stands.
        moves = jnp.abs(jnp.diff(law.mean[:, 0], prepend=law.mean[0, 0]))
        cells += moves / (moves.sum() + 2 * law.deviation.max())
    before, after = jnp.cumsum(jnp.stack([cells, cells[::-1]]), axis=1)[:, :-1]
    return jnp.log(before / after[::-1])
