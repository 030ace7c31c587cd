"""The smooth-fit equation at the nodes of one panel, given the panels before it.

    F(t, x) = v − G = ∫ e^(−rate·s)·E[H; X on the waiting side of b(t + s)] ds

and ∂F/∂x = 0 at x = b(t). A round trip has a second row of unknowns, for its purchase: there
the same holds with X between the two boundaries.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.adaptive import Cells, Partial, Total, integrate
from bbjax.numerics.guards import product
from bbjax.solvers.march.cache import LegCache, cached_legs
from bbjax.solvers.march.expectations import assess, expected_gain, expected_growth, row_sums
from bbjax.solvers.march.frame import Frame
from bbjax.solvers.march.legs import Legs, Starts, digits, lay_legs, with_short_legs
from bbjax.solvers.march.nodes import Nodes
from bbjax.solvers.march.piecewise import NODES, Panels, evaluate, moments

_MOST_SPLITS = 60


class Linearised(NamedTuple):
    """(∂F/∂x)/G′ at each node and stop, scaled, and what is known about it."""

    residual: Array
    jacobian: Array
    """In the panel's own W."""
    sizes: Array
    """Three rows: the size of its terms, the error of their quadrature, and that of rounding."""
    visits: Array


def linearise(
    frame: Frame,
    panels: Panels,
    nodes: Nodes,
    starts: Starts,
    W: Array,
    tol: float,
    cache: LegCache | None = None,
) -> tuple[Linearised, LegCache | None]:
    """The equation at these values of W. `panels` already holds their polynomial."""
    (bridge, goal), dtype, stops = frame.problem, W.dtype, len(W)
    offset, flip, eps = nodes.offsets(frame, W).ravel(), nodes.panel.flip, jnp.finfo(dtype).eps
    y, sides = starts.base + offset, frame.sides[:, None, None]
    # A row for each boundary, and a column for each stage's nodes. A sale's equation integrates up
    # to its own boundary. A purchase's integrates up to the sale's, less the part below its own.
    signs = np.repeat(np.array([[1, 1], [0, -1]], dtype)[:stops, :stops], NODES, axis=1)[..., None]
    decay = bridge.closing_power() if bridge.closes_slowly else 1.0

    def lay(cells: Cells) -> Legs:
        panel = panels.take(cells.interval)
        return lay_legs(frame, starts, panel, cells, digits(tol, dtype), decay)

    def rule(cells: Cells, cache: LegCache | None) -> tuple[Partial, LegCache | None]:
        panel, (legs, cache) = panels.take(cells.interval), cached_legs(cache, cells, lay)
        mean = legs.slope * offset[:, None] + legs.shift
        rise = legs.unit * evaluate(panel.series[:, None, None], legs.place)
        level = sides * (panel.gap[:, None, None] + rise)
        gap = with_short_legs(legs, level - mean, jnp.tile(offset.reshape(W.shape), stops) - offset)
        found = expected_growth(frame, legs, mean, level, gap, frame.sides[0] * flip, y[:, None])
        weight = signs * legs.slope
        terms, cross = (weight * found.slope).sum(0), weight * found.cross
        magnitude = jnp.abs(legs.base) + jnp.abs(legs.shift) + jnp.abs(level)
        magnitude = magnitude * jnp.minimum(16 * legs.nearness, 1)
        sums = (
            row_sums(terms),
            row_sums((weight * legs.slope * found.curvature).sum(0)),
            lax.cond(
                cells.interval == nodes.number,
                lambda: moments(cross * sides * legs.unit, legs.place),
                lambda: nothing.sums[2],
            ),
            *lax.stop_gradient(
                [
                    row_sums((jnp.abs(cross) * magnitude).sum(0)),
                    row_sums((jnp.abs(weight) * found.error).sum(0)),
                ]
            ),
        )
        return assess(sums, terms, found.score, jnp.abs(weight) * found.height), cache

    zero = jnp.zeros_like(y)
    sums = zero, zero, jnp.zeros((len(y) * stops, NODES + 1), dtype), zero, zero
    nothing = Total(sums, zero, zero, jnp.zeros_like(nodes.number))
    total, cache = integrate(
        rule, nodes.number, nothing, panels.precision[nodes.number], _MOST_SPLITS, cache
    )
    slope, curvature, by_term, magnitude, gain_error = total.sums
    cross = product(by_term, nodes.to_series()).reshape(len(y), -1)

    _, rise, bend = goal.payoff.derivatives(goal.payoff.argument(bridge.pin, y, y))
    if may_flip(frame):
        # The integrals over the two sides differ by E[G at the end] − G.
        left = frame.edges[starts.segment] + starts.delta
        _, *final, final_error = expected_gain(frame, left, y, y)
        whole = (flip < 0) & (np.arange(len(y)) < NODES)
        slope = flip * slope + jnp.where(whole, final[0] - rise, 0)
        curvature = flip * curvature + jnp.where(whole, final[1] - bend, 0)
        cross, magnitude = flip * cross, magnitude + jnp.where(whole, jnp.abs(rise), 0)
        gain_error = gain_error + jnp.where(whole, jnp.abs(frame.shape.convexity) * final_error, 0)
    diagonal = (curvature - bend * slope / rise) * (frame.sides[:, None] * nodes.place.unit).ravel()
    scale = 1 / lax.stop_gradient(jnp.abs(diagonal) + jnp.abs(cross).max(-1))
    jacobian = (cross + jnp.diag(diagonal)) * scale[:, None]
    sizes = lax.stop_gradient(
        jnp.stack([total.size, total.error + gain_error, eps * (magnitude + total.size)])
    )
    return Linearised(slope * scale, jacobian, sizes * scale, total.visits), cache


def may_flip(frame: Frame) -> bool:
    """Whether G can grow into the waiting side.

    If the noise is then large, the integral over that side is a small difference of huge terms.
    """
    return frame.problem.goal.payoff.may_explode(-frame.problem.goal.sign)
