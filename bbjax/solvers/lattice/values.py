"""v at one point of one problem."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import When
from bbjax.numerics.guards import lift, nan_unless, product
from bbjax.solvers.answer import Estimate
from bbjax.solvers.lattice.extrapolation import extrapolated
from bbjax.solvers.lattice.induction import Induction, induct, rewards
from bbjax.solvers.lattice.marginals import Start, Transitions
from bbjax.solvers.lattice.resolution import (
    DEFAULT_N,
    FEWEST_DATES,
    grid_for,
    is_resolved,
    schedule_for,
    transitions_for,
)
from bbjax.solvers.lattice.schedule import by_level, importance, may_stop_now, own_dates
from bbjax.solvers.problem import Problem

_START_WIDTH = 0.04
"""The start's width, in deviations of X. The coarsest level's edge is about half of it off."""
_ANCHORS = np.array([1, 1.6, 2.2, 2.8])
"""In those widths: far enough from an edge for the series to hold, and from the grid's ends."""
_STRIP_LOSS = 3
"""What stopping too soon may lose, in units of the gain's fall over the coarsest first step."""
_NOISE = {"float64": 1e-10, "float32": 2e-5}
"""The relative error that rounding and the grid's ends leave in an extrapolated value."""


def value_at(problem: Problem, when: When, x: Array, n: int) -> Estimate:
    """v. It is NaN, and resolved, where the gain is not finite."""
    goal, valid = problem.goal, when.valid & jnp.isfinite(x)
    left = jnp.where(when.live, when.left, lax.stop_gradient(problem.bridge.T) / 1000)
    valid &= fields_hold(problem, left)
    solve = _at_any_time if problem.dates is None else _on_dates
    value, error, found = solve(problem, transitions_for(problem, left, n), left, x, n)
    scale = found.size + jnp.abs(value) + jnp.minimum(found.largest, 1)
    error += found.grid_error + _NOISE[x.dtype.name] * scale
    final = goal.final_value(x) - (problem.cost if goal.stages[0].forced else 0)
    finite = jnp.where(when.live, found.finite, jnp.isfinite(goal.payoff(x)))
    return Estimate(
        nan_unless(valid & finite, jnp.where(when.live, goal.sign * value, final)),
        jnp.where(valid & finite, jnp.where(when.live, lax.stop_gradient(error), 0), jnp.nan),
        valid & (is_resolved(found, value, error, n) | ~finite | ~when.live),
    )


def _tie(dtype: np.dtype) -> float:
    """The relative noise in a step: rounding, and the ripples of a corrected kink."""
    return 4 * float(jnp.finfo(dtype).eps) + 1e-11


def _on_dates(
    problem: Problem, transitions: Transitions, left: Array, x: Array, n: int
) -> tuple[Array, Array, Induction]:
    """The value with the goal's own dates, which needs no extrapolation, and its error of 0."""
    start, schedule = Start(left, x, jnp.zeros_like(x)), own_dates(problem, left)
    found = induct(problem, transitions, start, schedule, grid_for(problem, n), tie=_tie(x.dtype))
    waits = product(found.waits[0, 0].mean(axis=-1), problem.bridge.belief(problem.gap + left, x))
    now = rewards(problem, problem.goal.payoff(x), 1, waits)[0]
    stops = may_stop_now(problem, left) & (now - waits[0] > _tie(x.dtype) * found.size)
    return jnp.where(stops, now, waits[0]), jnp.zeros_like(x), found


def _at_any_time(
    problem: Problem, transitions: Transitions, left: Array, x: Array, n: int
) -> tuple[Array, Array, Induction]:
    """The value and its error, from a start that covers x and a few anchors on each side of it."""
    grid, tie = grid_for(problem, n), _tie(x.dtype)
    shares, deviation = importance(problem, transitions, left, x)
    width = _START_WIDTH * (DEFAULT_N / max(n, FEWEST_DATES)) ** 0.5 * deviation
    start = Start(left, x - width * grid.spacing / 2, width)
    schedule = schedule_for(problem, transitions, start, shares, n)
    found = induct(problem, transitions, start, schedule, grid, tie=tie)
    anchors = np.round(_ANCHORS / grid.spacing).astype(int)
    cells = np.concatenate([[0], -anchors, anchors])
    points = x + width * (grid.spacing * cells).astype(x.dtype)
    beliefs = problem.bridge.belief(problem.gap + left, points)
    waits = (by_level(found.waits)[..., grid.size // 2 + cells] * beliefs.T).sum(axis=-2)
    waits, gains = jnp.moveaxis(waits, 0, -1), problem.goal.payoff(points)
    limits, errors = extrapolated(waits, found.stops_at_kink)
    # Where X forgets its past from one date to the next, the series has not set in.
    errors = (errors + jnp.abs(limits - waits[..., -1]) * found.ou_time**2 / 2).sum(axis=0)
    now = rewards(problem, gains, 1, limits)[0]
    excess = rewards(problem, gains[:, None], 1, waits)[0] - waits[0]
    margin = tie * (jnp.abs(now[0]) + found.size)
    stops = excess > margin
    direct = jnp.where(stops[0, 0] & (excess[0, -1] > -margin), now[0], limits[0, 0])
    # Beside an edge, each level stops too soon, in a strip that is about one step wide.
    strip = _STRIP_LOSS * excess[0, 0] * ~stops[:, -1].all() + jnp.maximum(limits[0, 0] - now[0], 0)
    error = errors[0] + jnp.where(stops[0, 0], strip, 0)
    if not problem.goal.stages[0].forced:
        direct = lift(direct, 0)

    # So where the anchors on just one side wait, the value is continued from them instead.
    premiums, errors, stops = (
        each[1:].reshape(2, len(anchors), *each.shape[1:])
        for each in (limits[0] - now, errors, stops)
    )
    side = jnp.argmax(premiums[:, -1])
    near = stops[1 - side, 0, 0] & ~stops[side, :, 1:].any() & (premiums[side] > margin).all()
    is_clear = abs(found.kinks.place - x) > float(_ANCHORS[-1]) * width
    near &= (is_clear | (found.kinks.slope == 0)).all()
    premium, premium_error = _by_smooth_fit(
        anchors, jnp.where(near, premiums[side], 1), errors[side]
    )
    near &= premium_error < premiums[side, 0] / 100 + error  # Or the anchors follow no cubic.
    value = jnp.where(near, now[0] + premium, lift(direct, now[0]))
    return value, jnp.where(near, premium_error, error), found


def _by_smooth_fit(anchors: np.ndarray, premiums: Array, errors: Array) -> tuple[Array, Array]:
    """What waiting adds to stopping at 0, and its error, from what it adds at the anchors.

    The value meets the gain smoothly, so the root of their difference crosses 0 at the edge with
    no kink. A cubic through the anchors continues it, and a quadratic checks that.
    """
    weights, lower = (
        np.linalg.inv(np.vander(some, increasing=True))[0].astype(premiums.dtype)
        for some in (anchors, anchors[:-1])
    )
    roots = jnp.sqrt(premiums)
    root = (weights * roots).sum()
    error = jnp.abs(root - (lower * roots[:-1]).sum()) + (errors / (2 * roots)).max() * weights[0]
    root = jnp.where(root > 0, root, 0)
    return root**2, error * (2 * root + error)


def fields_hold(problem: Problem, left: Array) -> Array:
    """Whether the fields that are functions of t would pass their checks, with this time left."""
    problem, left = lax.stop_gradient((problem, left))
    return problem.bridge.functions_hold(problem.gap + left)
