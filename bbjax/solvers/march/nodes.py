"""The times in one panel at which the equation is imposed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bbjax.solvers.march.frame import Frame, Place
from bbjax.solvers.march.legs import Starts
from bbjax.solvers.march.piecewise import NODES, Panels, collocation


class Nodes(NamedTuple):
    """A panel's nodes, and what it takes over from the panel before."""

    number: Array
    """How many panels come before it."""
    panel: Panels
    """Its series is not set."""
    z: Array
    delta: Array
    place: Place
    neutral: Array
    """The zero of H, from the base. Every boundary lies beyond it."""
    before: Array
    """W at the panel's start, unless it starts a segment."""

    def with_values(self, W: Float[Array, "stops nodes"]) -> Panels:
        """The panel whose polynomial has these values."""
        # Two steps, so that the second's large entries meet only terms that have decayed.
        series = (self.chebyshev(W)[:, None] * collocation(W.dtype).regrouping).sum(-1)
        return self.panel._replace(series=series)

    def chebyshev(self, W: Float[Array, "stops nodes"]) -> Array:
        """That polynomial's Chebyshev series."""
        values = jnp.concatenate([self.before[:, None], W], axis=1)
        free, tied = collocation(W.dtype).to_chebyshev
        return (values[:, None] * jnp.where(self.panel.low > 0, tied, free)).sum(-1)

    def to_series(self) -> Array:
        """The derivative of the panel's series in W at the nodes."""
        free, tied = collocation(self.z.dtype).to_series
        return jnp.where(self.panel.low > 0, tied, free)

    def floor(self, frame: Frame) -> Array:
        """The W at which H = 0."""
        return (frame.sides[:, None] * self.neutral - self.panel.gap[:, None]) / self.place.unit

    def offsets(self, frame: Frame, W: Array) -> Array:
        """b at the nodes, from the base."""
        return frame.sides[:, None] * (self.panel.gap[:, None] + self.place.unit * W)


def lay_nodes(frame: Frame, panels: Panels, index: Array, panel: Panels) -> Nodes:
    """The nodes of a panel whose segment and ends are set."""
    problem, segment, last = frame.problem, panel.segment, panels.take(jnp.maximum(index - 1, 0))
    z = panel.low + (panel.high - panel.low) * collocation(problem.dtype).nodes
    delta = frame.length(segment) * frame.share(z)
    if len(frame.edges) == 2 and problem.goal.payoff.closed_form:  # There is never a gap.
        place = frame.place(segment, delta)
        return Nodes(index, panel, z, delta, place, jnp.zeros_like(z), last.final)

    # Two more times: the two sides of the segment's start. At T, any will do.
    follows, earlier = segment > frame.first, jnp.maximum(segment - 1, frame.first)
    sides = jnp.stack([frame.length(earlier), jnp.where(frame.starts_pinned(segment), delta[0], 0)])
    place = frame.place(
        jnp.full(NODES + 2, segment).at[NODES].set(earlier), jnp.append(delta, sides)
    )
    neutral = jnp.zeros_like(place.base)
    if not problem.goal.payoff.closed_form:
        neutral = problem.goal.payoff.neutral_level(problem.bridge, place.sde) - place.base
    # After a break, the boundary stays where it was, unless the zero of H has jumped beyond it.
    old = frame.sides * (place.base[-2] - place.base[-1]) + last.gap + place.unit[-2] * last.final
    new = frame.sides * neutral[-1]
    gap = jnp.where(follows, jnp.where(old > new, old, new), 0)
    place, neutral = jax.tree.map(lambda leaf: leaf[:NODES], (place, neutral))
    panel = panel._replace(gap=jnp.where(panel.low > 0, last.gap, gap))
    return Nodes(index, panel, z, delta, place, neutral, last.final)


def make_starts(frame: Frame, nodes: Nodes, W: Array) -> Starts:
    """The nodes as starts, once for each stop. W only places the points, so a guess serves."""
    panel, (sde, base, _, _), stops = nodes.panel, nodes.place, len(W)
    y = base + nodes.offsets(frame, W)
    # The first layer ends when the drift, as the moving boundary sees it, overtakes the noise.
    slopes = (y[:, None] * collocation(y.dtype).to_slopes).sum(-1) / (panel.high - panel.low)
    speed = sde.drift - sde.k * y + slopes * nodes.z / (frame.grading * nodes.delta)
    layer = lax.stop_gradient(1 / (speed**2 / sde.variance + sde.k + 1 / nodes.delta))
    smooth = jnp.minimum(1 / (1 + sde.k * nodes.delta), (panel.high - panel.low) / (4 * nodes.z))
    each = nodes.delta, nodes.z, base, jnp.finfo(y.dtype).eps ** 0.2 * smooth
    delta, z, base, probe = (jnp.tile(field, stops) for field in each)
    return Starts(nodes.number, panel.segment, delta, z, base, layer.ravel(), probe)
