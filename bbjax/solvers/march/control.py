"""The march: try a panel, assess it, and choose the next one's width, in one loop."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.solvers.march.cache import LegCache
from bbjax.solvers.march.equation import may_flip
from bbjax.solvers.march.frame import Frame, make_frame
from bbjax.solvers.march.legs import digits
from bbjax.solvers.march.newton import solve_panel
from bbjax.solvers.march.nodes import lay_nodes
from bbjax.solvers.march.piecewise import NODES, Panels
from bbjax.solvers.problem import Problem


class Limits(NamedTuple):
    """How closely to solve, and when to give up."""

    tol: float
    panels: int
    visits: int
    """How many times a Gauss rule may be applied to a panel."""


class Controller(NamedTuple):
    """How a panel's width follows from the last try. Each factor multiplies that try's width.

    The scheme is the step-size control of Hairer, Nørsett and Wanner, "Solving Ordinary
    Differential Equations I", II.4, whose safety factor is 0.8 to 0.9 and whose growth is at most
    1.5 to 5. These numbers affect the work, and never which panels are accepted.
    """

    safety: float = 0.85
    after_acceptance: tuple[float, float] = (0.7, 4.0)
    after_rejection: tuple[float, float] = (0.2, 0.7)
    after_divergence: float = 0.25
    """When Newton's method fails, so that there is no error to go by."""
    after_recovery: float = 1.5
    """The most, for a panel that is accepted just after a rejection."""
    before_turn: float = 0.1
    """The least, however soon the boundary must turn."""
    stretch: float = 1.1
    """A panel is widened by up to this to end its segment, rather than leave a sliver."""
    most_rejections: int = 20

    def wider(self, terms: Array, ahead: Array, rejections: Array) -> Array:
        """The factor after a panel whose Chebyshev `terms` are in units of the error allowed.

        The degree that a panel needs grows about as the square root of its width. But a boundary
        that would meet H = 0 so many widths `ahead` must turn before that, perhaps sharply.
        """
        needed = ((terms > 1 / 3) * np.arange(NODES + 1, dtype=np.int32)).max() + 1
        factor = (self.safety * NODES / needed.astype(terms.dtype)) ** 2
        factor = jnp.clip(factor, *self.after_acceptance)
        factor = jnp.where(rejections > 0, jnp.minimum(factor, self.after_recovery), factor)
        return jnp.minimum(factor, jnp.maximum(self.safety * ahead, self.before_turn))

    def narrower(self, excess: Array, rejections: Array) -> Array:
        """The factor after a panel whose error is `excess` times too large."""
        factor = self.safety * excess ** (-1 / NODES)
        return jnp.clip(factor, *self.after_rejection) / (1 + rejections)


_CONTROLLER = Controller()
_STEEP = 1.5  # Past e^this across one unit, the gain's growth makes the waiting side's sum cancel.


class Marched(NamedTuple):
    """The boundary of one problem, as far back as the march got."""

    panels: Panels
    used: Array
    kinks: Array
    reach: Array
    """The time to the end. It is infinite if the march reached its horizon."""
    error: Array
    """A bound on the error in b."""


class _March(NamedTuple):
    panels: Panels
    rejected: Panels
    """The last panel that was solved, but too rough."""
    used: Array
    errors: Array
    segment: Array
    low: Array
    width: Array
    rejections: Array
    """How many tries in a row have failed."""
    widest: Array
    """The largest unit so far."""
    carried: Array
    """The errors that later panels inherit."""
    visits: Array
    cache: LegCache | None


def march(
    problem: Problem, horizon: Array, limits: Limits, cache: LegCache | None
) -> tuple[Marched, Array, LegCache | None]:
    """The curve of one problem, and each panel's error. This has no derivative."""
    kinks, dtype = problem.bridge.kinks(problem.gap + horizon), horizon.dtype
    frame, eps = make_frame(problem, horizon, kinks), float(np.finfo(dtype).eps)
    final = jnp.maximum((frame.edges[1:] < horizon).sum(dtype=jnp.int32), frame.first)
    sde = frame.dynamics.coefficients(problem.gap + horizon, final)
    unit = jnp.sqrt(sde.variance / (sde.k + 1 / horizon))
    # Rounding, or the error of a tabulated law, may exceed the tolerance, but not this ceiling.
    ceiling, inexact = max(limits.tol, 3 * eps**0.5), frame.dynamics.error()

    def going(state: _March) -> Array:
        within = (state.used < limits.panels) & (state.visits < limits.visits)
        within &= state.rejections < _CONTROLLER.most_rejections
        within &= state.width > 1e3 * eps * state.low  # Or rounding would merge its nodes.
        return within & (state.segment <= final) & (inexact <= ceiling) & (unit > 0)

    def advance(state: _March) -> _March:
        return _try_panel(frame, state, limits.tol, unit, ceiling)

    zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    rows = jnp.zeros((limits.panels, len(problem.goal.stages), NODES + 1), dtype)
    each = rows[:, 0, 0]
    panels = Panels(each.astype(jnp.int32), each, each + 1, rows[..., 0], rows, each + 1, each)
    state = _March(
        panels=panels,
        rejected=panels.take(0)._replace(high=zero - 1),
        used=none,
        errors=each,
        segment=frame.first,
        low=zero,
        width=zero + 1,
        rejections=none,
        widest=zero,
        carried=zero,
        visits=none,
        cache=cache,
    )
    state = lax.while_loop(going, advance, state)

    stopped = frame.edges[state.segment] + frame.length(state.segment) * frame.share(state.low)
    reach = jnp.where(state.segment > final, jnp.inf, jnp.where(state.used > 0, stopped, -jnp.inf))
    left_out = math.exp(-digits(limits.tol, dtype))
    error = 2 * state.errors.max() + state.carried + 4 * (inexact + left_out) * state.widest
    return Marched(state.panels, state.used, kinks, reach, error), state.errors, state.cache


def _try_panel(frame: Frame, state: _March, tol: float, scale: Array, ceiling: float) -> _March:
    low, segment, allowed = state.low, state.segment, tol * scale / 2
    high = jnp.where(low + _CONTROLLER.stretch * state.width < 1, low + state.width, 1)
    blank = state.panels.take(-1)._replace(segment=segment, low=low, high=high)
    blank = blank._replace(gap=0 * blank.gap, flip=jnp.ones_like(low))
    nodes = lay_nodes(frame, state.panels, state.used, blank)
    unit = nodes.place.unit.max()
    widest = jnp.maximum(state.widest, unit)
    if may_flip(frame):
        is_steep = -frame.sides[0] * frame.shape.convexity * widest > _STEEP
        flip = jnp.where(is_steep, -blank.flip, blank.flip)
        nodes = nodes._replace(panel=nodes.panel._replace(flip=flip))
    rejected = state.rejected
    found, solved = solve_panel(frame, state.panels, nodes, rejected, tol, allowed, state.cache)

    instant = frame.is_instant(segment)
    panel = nodes.with_values(jnp.where(instant, 0, found.W))._replace(precision=found.precision)
    terms = unit * jnp.abs(nodes.chebyshev(found.W)).max(0)
    # The last two Chebyshev terms estimate the error. A segment's first panel has one term fewer.
    tail = terms[-2] + jnp.where(low > 0, terms[-1], terms[-3])
    size = scale + jnp.abs(nodes.place.base + nodes.offsets(frame, found.W)).max()
    size = size + jnp.abs(nodes.place.base).max() / 16  # In case b is at the pin, and so 0.
    room = allowed + found.rounding / 3
    solved = solved & (found.rounding <= ceiling * size)
    solved = solved & (found.quadrature <= 4 * (allowed + found.rounding))
    accepted = instant | solved & (tail <= room)
    inherited = jnp.where(instant, 0, found.unfinished + found.quadrature + found.rounding)

    ahead = (found.W - nodes.floor(frame))[:, -1] / jnp.maximum(-panel.final_slope, 0)
    wider = _CONTROLLER.wider(terms / room, ahead.min() / (high - low), state.rejections)
    narrower = _CONTROLLER.narrower(tail / room, state.rejections)
    factor = jnp.where(accepted, wider, jnp.where(solved, narrower, _CONTROLLER.after_divergence))
    ends = accepted & (high == 1)
    return _March(
        panels=state.panels.put(state.used, panel),
        rejected=jax.tree.map(lambda a, b: jnp.where(solved & ~accepted, a, b), panel, rejected),
        used=state.used + accepted,
        errors=state.errors.at[state.used].set(jnp.where(accepted & ~instant, tail + inherited, 0)),
        segment=segment + ends,
        low=jnp.where(ends, 0, jnp.where(accepted, high, low)),
        width=jnp.where(ends, 1, (high - low) * factor),
        rejections=jnp.where(accepted, 0, state.rejections + 1),
        widest=jnp.where(accepted, widest, state.widest),
        carried=state.carried + jnp.where(accepted, inherited, 0),
        visits=state.visits + found.visits,
        cache=found.cache,
    )
