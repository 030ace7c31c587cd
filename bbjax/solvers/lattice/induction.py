"""Backward induction over a schedule of dates, for one problem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bbjax.solvers.lattice import shared_errors
from bbjax.solvers.lattice.euler_maclaurin import Corrected, maximum
from bbjax.solvers.lattice.grid import NormalGrid
from bbjax.solvers.lattice.kinks import Kinks, find_kinks
from bbjax.solvers.lattice.marginals import Marginals, Start, Transitions
from bbjax.solvers.lattice.schedule import Schedule
from bbjax.solvers.lattice.tilting import Tilt, tilt_for
from bbjax.solvers.problem import Problem

_GAIN_SAMPLES = 1024
_TRUSTED = 4
"""Within so many deviations of its centre, the grid's ends do not move a root."""


class Induction(NamedTuple):
    """What waiting at the start is worth, and what the grid may have missed."""

    waits: Array
    """The shape is (blocks, lanes, stages, pins, points). A buyer's is minus the cost."""
    first_variance: Array
    """That of the step from the start, for each block and lane."""
    edges: Array
    """The first lane's edges at each date, in no order, or infinity."""
    directions: Array
    """1 where one stops above that edge, and −1 where below."""
    ou_time: Array
    """That of a typical step of the finest level."""
    grid_error: Array
    size: Array
    """The largest expected size of the discounted gain at any date."""
    largest: Array
    """Its largest size anywhere that X could go."""
    kinks: Kinks
    stops_at_kink: Array
    """A seller may stop at a kink that points up, and a buyer at one that points down."""
    finite: Array


def rewards(problem: Problem, gain: Array, discount: Array | int, waits: Array) -> list[Array]:
    """What the trade of each stage is worth. `waits` has the worth of waiting at each stage."""
    stages = problem.goal.stages
    trades = [discount * (stage.sign * gain - problem.cost) for stage in stages]
    return [*(trade + waits[k + 1] for k, trade in enumerate(trades[:-1])), trades[-1]]


def induct(
    problem: Problem,
    transitions: Transitions,
    start: Start,
    schedule: Schedule,
    grid: NormalGrid,
    limits: tuple[Array, Array] | None = None,
    tie: float = 0,
) -> Induction:
    """Work back from the end.

    Beyond `limits` the gain is taken to be constant. One stops only where that beats waiting by
    the fraction `tie` of the gain, so that rounding decides nothing.
    """
    goal, points = problem.goal, grid.points(start.left.dtype)
    laws, steps = transitions.marginals(start, *schedule[:3])
    discounts = jnp.exp(-problem.bridge.rate * schedule.since)

    def within(x: Array) -> Array:
        return x if limits is None else jnp.clip(x, *limits)

    def best_trade(x: Array) -> Array:
        return jnp.stack([stage.sign * goal.payoff(within(x)) for stage in goal.stages]).max(axis=0)

    tilts = tilt_for(best_trade, laws, steps, schedule.wait == schedule.since)
    laws = laws._replace(mean=laws.mean + (tilts.shift * laws.deviation)[..., None])
    radius = grid.reach * laws.deviation[..., None]
    low = jnp.minimum((laws.mean - radius).min(), start.x - grid.reach * start.width)
    high = jnp.maximum((laws.mean + radius).max(), start.x + grid.reach * start.width)
    kinks, pole = find_kinks(goal, jnp.linspace(within(low), within(high), _GAIN_SAMPLES))

    def first_lane(tree: tuple) -> tuple:
        dates = jax.tree.map(lambda leaf: leaf[:, :, 0].reshape(-1, *leaf.shape[3:]), tree)
        return lax.stop_gradient(dates)

    # The first lane has the narrowest steps, and its errors stand for those of all.
    fixed, fixed_transitions, fixed_kinks = lax.stop_gradient((problem, transitions, kinks))
    error, size, largest = shared_errors.from_sampling(
        lambda x: fixed.goal.payoff(within(x)),
        fixed_kinks,
        grid,
        *first_lane((laws, tilts, discounts)),
    )

    def decide(
        waits: Array, mean: Array, deviation: Array, discount: Array, last: Array, chances: Array
    ) -> Corrected:
        x = mean + deviation * points
        bends = kinks.in_cells(x[0], deviation * grid.spacing)
        stops, found = rewards(problem, goal.payoff(within(x)), discount, waits), []
        for stage, wait, stop in zip(goal.stages, waits, stops, strict=True):
            if not stage.forced:  # On the last date it is too late for this trade.
                wait, stop = jnp.where(last, 0, wait), jnp.where(last, 0, stop)
            margin = tie * (lax.stop_gradient(jnp.abs(stop)) + size)
            own = bends.scaled(stage.sign * discount)
            found.append(maximum(wait, stop, margin, own, last & stage.forced, chances))
        return jax.tree.map(lambda *stages: jnp.stack(stages), *found)

    def step(waits: Array, date: tuple[Schedule, Marginals, Tilt, Array]) -> tuple[Array, tuple]:
        times, law, tilt, discount = date
        mixed, chances = _mixed(problem, grid, waits, law, times), tilt.chances(grid)
        # A gradient would keep dozens of small arrays a step, which is slower than redoing them.
        each_pin = jax.checkpoint(jax.vmap(decide, (1, 0, *[None] * 4), 1), prevent_cse=False)
        found = each_pin(mixed, law.mean, law.deviation, discount, times.last, chances)
        earlier = jnp.where(times.past, waits, tilt.step(grid, found.values, law.ou_time))
        error = shared_errors.from_step(grid, found, chances, law.ou_time)
        return earlier, (jnp.where(times.past, 0, error), found.roots[0], found.directions[0])

    def block(waits: Array, dates: tuple) -> tuple[Array, tuple]:
        waits, found = lax.scan(jax.vmap(step), waits, dates)
        return waits, (waits, found)

    shape = schedule.since.shape[-1], len(goal.stages), laws.mean.shape[-1], grid.size
    _, (waits, (errors, roots, directions)) = lax.scan(
        block, jnp.zeros(shape, points.dtype), (schedule, laws, tilts, discounts)
    )
    z = points[0] + grid.spacing * roots
    edges = laws.mean[..., None] + laws.deviation[..., None, None] * z
    edges = jnp.where((directions != 0) & (jnp.abs(z) < _TRUSTED), edges, jnp.inf)
    edges, directions = (a[:, :, 0].reshape(-1, a[0, 0, 0].size) for a in (edges, directions))

    first_variance = steps.variance[:, -1]
    laws, tilts, steps, discounts, wait, errors = first_lane(
        (laws, tilts, steps, discounts, schedule.wait, errors)
    )
    error = len(goal.stages) * error + errors.sum() + fixed_transitions.first.error() * size
    if problem.dates is None and kinks.place.size:
        laws = laws._replace(mean=laws.mean - (tilts.shift * laws.deviation)[:, None])
        last = jax.tree.map(lambda leaf: leaf[0], (laws, steps, wait))
        late = shared_errors.from_last_step(fixed, fixed_transitions, fixed_kinks, *last)
        error += discounts[1] * late
    ou_time = jnp.exp(jnp.log(jnp.clip(laws.ou_time, grid.spacing**2, 4)).mean())
    concave = jnp.stack([stage.sign * kinks.slope < 0 for stage in goal.stages]).any()
    finite = jnp.isnan(pole) & jnp.isfinite(waits).all()
    return Induction(
        waits=waits,
        first_variance=first_variance,
        edges=edges,
        directions=directions,
        ou_time=ou_time,
        grid_error=error,
        size=size,
        largest=largest,
        kinks=kinks,
        stops_at_kink=concave,
        finite=finite,
    )


def _mixed(
    problem: Problem, grid: NormalGrid, waits: Array, law: Marginals, times: Schedule
) -> Array:
    """On each pin's grid, the mean of every pin's expectation, under the belief there."""
    if len(law.mean) == 1:
        return waits
    # Nothing waits on the last date, when the belief may be a certainty.
    tau = jnp.where(times.last, times.since, problem.gap + times.left)
    cell = jnp.where(law.deviation > 0, law.deviation, 1) * grid.spacing
    belief = problem.bridge.belief(tau, law.mean[:, None] + law.deviation * grid.points(cell.dtype))
    read = jnp.vectorize(grid.shifted, signature="(m),()->(m)")
    others = read(waits[:, None], (law.mean[:, None] - law.mean) / cell)
    # XLA fuses this sum with the interpolation, and would not fuse a reduction.
    return functools.reduce(jnp.add, (belief[..., k] * others[:, :, k] for k in range(len(belief))))
