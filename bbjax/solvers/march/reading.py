"""b and v at one point of one problem, from its panels.

    v = E[G at the end] − ∫ E[H; X on the stopping side] ds

with both terms discounted. Unlike the integral over the waiting side, it has no large terms that
cancel when x is far from the boundary. Before its purchase, a round trip is worth the integral
of E[H] over the buying side.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Coefficients
from bbjax.numerics.adaptive import Cells, Partial, Total, integrate
from bbjax.numerics.guards import lift, nan_unless
from bbjax.solvers.domain import LIKELY, Diagnosis, holds_beyond
from bbjax.solvers.march.expectations import assess, expected_gain, expected_growth
from bbjax.solvers.march.frame import Frame, Place
from bbjax.solvers.march.legs import Starts, digits, lay_legs
from bbjax.solvers.march.piecewise import Panels, evaluate

_MOST_SPLITS = 200


class _Point(NamedTuple):
    """A time, among the panels."""

    panel: Array
    segment: Array
    delta: Array
    z: Array
    place: Place
    offsets: Array
    """Each boundary, from the base."""


def _locate(frame: Frame, panels: Panels, count: Array, left: Array) -> _Point:
    """At the end itself, this is the limit from before, or a harmless time if that is T."""
    last = jnp.maximum(count - 1, 0)
    segment = (left > frame.edges[1:-1]).sum(dtype=jnp.int32)
    segment = jnp.minimum(jnp.maximum(segment, frame.first), panels.segment[last])
    delta, length = left - frame.edges[segment], frame.length(segment)
    z = frame.clock(jnp.where(delta > 0, delta / length, 1))
    before = (panels.segment < segment) | (panels.segment == segment) & (panels.high < z)
    index = (before & (np.arange(len(before)) < last)).sum(dtype=jnp.int32)
    panel = panels.take(index)
    place = frame.place(segment, jnp.where((left > 0) | (frame.problem.gap > 0), delta, length))
    rise = panel.gap + place.unit * evaluate(panel.series, jnp.where(left > 0, panel.place(z), 0))
    return _Point(index, segment, delta, z, place, frame.sides * rise)


def boundary_at(frame: Frame, panels: Panels, count: Array, left: Array) -> Array:
    """b − pin for the first stop."""
    point = _locate(frame, panels, count, left)
    return jnp.where((left > 0) | (frame.problem.gap > 0), point.place.base + point.offsets[-1], 0)


def value_at(
    frame: Frame,
    panels: Panels,
    count: Array,
    diagnosis: Diagnosis,
    tol: float,
    left: Array,
    x: Array,
) -> Array:
    """v and the error of its quadrature, as a pair. `left` is positive."""
    problem, dtype, eps = frame.problem, x.dtype, jnp.finfo(x.dtype).eps
    (bridge, goal), point = problem, _locate(frame, panels, count, left)
    sde, base, _, unit = point.place
    offset = x - bridge.pin - base
    distances = frame.sides * (point.offsets - offset)
    # The next stop is the purchase while a round trip waits for it, and otherwise the last.
    buying = distances[-1] > 0 if goal.stages[1:] else jnp.array(False)
    row = buying.astype(jnp.int32)
    waits, side = distances[row] > 0, frame.sides[row]
    # Where nothing is integrated, stand at a harmless point, so that no NaN reaches a gradient.
    start = jnp.where(waits, offset, point.offsets[0] - side * unit)
    # Paths first meet the boundary after a time of about distance²/variance, if no drift helps.
    nearest = jnp.maximum(jnp.where(waits, distances[row], unit), eps**0.55 * unit)
    speed = jnp.abs(sde.drift - sde.k * (base + start))
    layer = 1 / (32 * sde.variance / nearest**2 + speed / nearest + 10 * (sde.k + 1 / point.delta))
    each = point.delta, point.z, base, lax.stop_gradient(layer), eps + 0 * base
    starts = Starts(point.panel, point.segment, *(field[None] for field in each))

    def rule(cells: Cells, _: None) -> tuple[Partial, None]:
        panel = panels.take(cells.interval)
        legs = lay_legs(frame, starts, panel, cells, digits(tol, dtype), bridge.closing_power())
        mean = legs.slope * start + legs.shift
        level = side * (panel.gap[row] + legs.unit * evaluate(panel.series[row], legs.place))
        found = expected_growth(frame, legs, mean, level, level - mean, -side, -bridge.pin)
        outside = jnp.zeros((), dtype)
        if not goal.payoff.closed_form:
            edges = legs.base + mean + LIKELY * legs.deviation * np.array([[-1], [1]], dtype)
            trend = legs.pull * legs.base - legs.variance * frame.shape.convexity / 2
            later = Coefficients(trend + bridge.rate * frame.shape.ratio, legs.pull, legs.variance)
            outside = (~holds_beyond(problem, diagnosis, later, edges)).astype(dtype)
        sums = found.value.sum(), (found.error * legs.deviation).sum(), outside
        height = found.height * legs.deviation
        return assess(sums, found.value, found.score[None], height[None]), None

    final, *_, final_error = expected_gain(frame, left, base + start, -bridge.pin)
    zero = jnp.zeros((), dtype)
    # An integral far smaller than v need not have many digits of its own.
    nothing = Total(
        (zero,) * 3, lax.stop_gradient(unit * jnp.abs(final))[None] * 1e-3, zero[None], 0 * count
    )
    total, _ = integrate(rule, point.panel, nothing, max(tol / 100, 4 * eps), _MOST_SPLITS)
    integral, gain_error, outside = total.sums
    v, gain = jnp.where(buying, integral, final - integral), goal.payoff(x)
    v = jnp.where(waits, lift(v, gain, jnp.where(buying, 0, goal.sign)), gain)
    v = jnp.where(buying, v, goal.after_trading(v, gain))
    if not goal.payoff.closed_form:
        here = holds_beyond(problem, diagnosis, sde, x - bridge.pin)
        v = nan_unless(here & ((outside == 0) | ~waits), v)
    error = jnp.where(waits, total.error[0] + gain_error + final_error, 0)
    return jnp.stack([v, lax.stop_gradient(error)])
