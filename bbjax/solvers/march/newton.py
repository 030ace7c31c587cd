"""Solve one panel: a first guess, and Newton's method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.numerics.decay import mean_decay
from bbjax.numerics.fixed_point import iterate
from bbjax.solvers.march.cache import LegCache
from bbjax.solvers.march.equation import linearise
from bbjax.solvers.march.frame import Frame
from bbjax.solvers.march.legs import Starts
from bbjax.solvers.march.nodes import Nodes, make_starts
from bbjax.solvers.march.piecewise import NODES, Panels, evaluate

_MAX_STEPS = 14
_MOST_VISITS = 200
_ROUGH = 1e-5  # The relative error that the integrals may have while the steps are still long.


class Iterate(NamedTuple):
    """W at the nodes, and the largest errors in b there, by their source."""

    W: Array
    unfinished: Array
    quadrature: Array
    rounding: Array
    precision: Array
    """What the integrals need in the next step."""
    visits: Array
    """The work so far."""
    cache: LegCache | None


def _guess(frame: Frame, panels: Panels, nodes: Nodes, rejected: Panels) -> Array:
    panel, (sde, base, _, unit), floor = nodes.panel, nodes.place, nodes.floor(frame)
    # Shepp's boundary, and that at a deadline, lie about 0.7 units beyond the zero of H. A gain
    # that bends within a unit brings it nearer.
    noise = jnp.sqrt(sde.variance / (sde.k + 1 / nodes.delta))
    stride = 0.7 * noise / (unit * jnp.hypot(1, frame.shape.convexity * noise / 2))
    # The last stage's boundary also lies beyond the level at which holding to the pin is as good.
    discount = frame.problem.bridge.rate * nodes.delta
    lost = discount * mean_decay(frame.problem.goal.payoff.ratio_slope * discount)
    held = floor.at[0].max(frame.sides[0] * (-frame.shape.ratio * lost - base) / unit)
    fresh = jnp.where(frame.starts_pinned(panel.segment), held, floor) + stride
    fresh = jnp.where(panel.segment > frame.first, jnp.maximum(fresh, 0), fresh)

    last = panels.take(jnp.maximum(nodes.number - 1, 0))
    onward = nodes.before[:, None] + last.final_slope[:, None] * (nodes.z - panel.low)
    W = jnp.where(panel.low > 0, onward, fresh)

    drawn = evaluate(rejected.series[:, None], rejected.place(jnp.append(nodes.z, panel.low)))
    drawn = drawn[:, :-1] + jnp.where(panel.low > 0, nodes.before - drawn[:, -1], 0)[:, None]
    covers = (rejected.segment == panel.segment) & (panel.high <= rejected.high)
    W = jnp.where(covers & (drawn > floor).all(), drawn, W)
    least = floor + jnp.abs(nodes.before[:, None] - floor[:, :1]) / 4
    return jnp.where((panel.low > 0) & ~(covers & (drawn > floor).all()), jnp.maximum(W, least), W)


@functools.partial(jax.jit, static_argnums=0)
def newton_step(
    tol: float,
    allowed: Array,
    frame: Frame,
    panels: Panels,
    nodes: Nodes,
    starts: Starts,
    old: Iterate,
) -> Iterate:
    """One step. The residual is divided by its Jacobian, so the steps converge quadratically.

    No step goes more than halfway to H = 0, or further from it than the equation can be trusted.
    """
    panels = panels.put(nodes.number, nodes.with_values(old.W)._replace(precision=old.precision))
    found, cache = linearise(frame, panels, nodes, starts, old.W, tol, old.cache)
    # The residual's errors become errors in W through the same Jacobian. Their signs are not
    # known, so equal and alternating ones are both tried. Roundings are random, and partly cancel.
    smooth = found.sizes * np.array([[1], [1], [3 * NODES**-0.5]], old.W.dtype)
    jagged = found.sizes * np.resize([1, -1], old.W.size).astype(old.W.dtype)
    right = jnp.concatenate([-found.residual[None], smooth, jagged])
    solved = jnp.linalg.solve(found.jacobian, right.T).T.reshape(-1, *old.W.shape)
    step, room = solved[0], jnp.abs(old.W - nodes.floor(frame))
    length = jnp.maximum(-2 * step / room, step / (room + 0.2)).max()
    # The error that a whole Newton step leaves is about that step's square.
    left = step * jnp.where(length > 1, 1, jnp.minimum(jnp.abs(step) / jnp.minimum(room, 1), 1))
    errors = (jnp.abs(solved.at[0].set(left)) * nodes.place.unit).max((1, 2))
    unfinished, (size, quadrature, rounding) = errors[0], errors[1:4] + errors[4:]
    precision = jnp.maximum(allowed / 2, rounding / 4 + unfinished**2 / (1e3 * size)) / size
    W, precision = old.W + step / jnp.maximum(length, 1), jnp.minimum(precision, _ROUGH)
    return Iterate(W, unfinished, quadrature, rounding, precision, old.visits + found.visits, cache)


def solve_panel(
    frame: Frame,
    panels: Panels,
    nodes: Nodes,
    rejected: Panels,
    tol: float,
    allowed: Array,
    cache: LegCache | None,
) -> tuple[Iterate, Array]:
    """Iterate until the errors are below `allowed`, or down to rounding. Say if they got there.

    `rejected` is a wider panel that was solved but too rough. Where it reaches, it is the guess.
    """
    W, zero = _guess(frame, panels, nodes, rejected), jnp.zeros_like(allowed)
    starts = make_starts(frame, nodes, W)

    def step(old: Iterate) -> tuple[Iterate, Array, Array]:
        new = newton_step(tol, allowed, frame, panels, nodes, starts, old)
        done = new.unfinished < allowed / 30 + new.rounding
        done = done & (
            (new.quadrature < allowed + new.rounding) | (new.precision > old.precision / 2)
        )
        # So much work means that the steps have strayed. A narrower panel will cost less.
        strayed = new.visits > _MAX_STEPS * nodes.number + _MOST_VISITS
        return new, jnp.where(strayed, jnp.inf, new.unfinished), done

    start = Iterate(W, zero, zero, zero, zero + _ROUGH, 0 * nodes.number, cache and cache.cleared())
    found, status = iterate(step, start, _MAX_STEPS, W.dtype)
    return found, status.converged
