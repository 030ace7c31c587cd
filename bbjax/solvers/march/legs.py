"""The points of the time integral, from some starts to a later panel, and the law at each.

A leg is the move of X from a start to one of those points.
Write the later time as δ = top·e^−μ, where `top` is the panel's nearest. The points are even in
asinh √(μ/μ₀). That removes the square root at the start, and above μ₀ it spreads them evenly in
log μ, so that a layer of any thickness gets its share.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bbjax.numerics.adaptive import Cells
from bbjax.numerics.decay import mean_decay
from bbjax.numerics.guards import lift
from bbjax.numerics.polynomials import horner
from bbjax.numerics.quadrature import gauss
from bbjax.solvers.march.frame import Frame
from bbjax.solvers.march.piecewise import Panels

POINTS = 44
_PROBES = np.array([0.2, 0.5, 0.8, 1])
LEGS = POINTS + len(_PROBES)
"""A start's legs: the Gauss points, then short probes of no weight for `with_short_legs`."""


class Starts(NamedTuple):
    """Times in one panel, from which to look ahead."""

    panel: Array
    segment: Array
    delta: Float[Array, " starts"]
    z: Float[Array, " starts"]
    base: Float[Array, " starts"]
    layer: Float[Array, " starts"]
    """How soon the integrand first changes."""
    probe: Float[Array, " starts"]
    """μ for the longest probe. Over that, the boundary and the mean are quartics."""


class Legs(NamedTuple):
    """Arrays with an axis of starts and one of points. Y is measured from the base at both ends."""

    slope: Array
    shift: Array
    deviation: Array
    weight: Array
    log_discount: Array
    place: Array
    """In the later panel."""
    base: Array
    pull: Array
    unit: Array
    variance: Array
    """The SDE's."""
    nearness: Array
    """μ over the longest probe's, or 1 if that is more."""


def digits(tol: float, dtype: np.dtype) -> float:
    """How far an integrand must fall, in powers of e, before the rest is left out."""
    return -math.log(max(tol / 1000, 8 * float(np.finfo(dtype).eps)))


@jax.jit
def lay_legs(
    frame: Frame, starts: Starts, panel: Panels, cells: Cells, fall: float, decay: Array
) -> Legs:
    """The legs into one panel. Near T, the integrand falls like e^(−decay·μ), by `fall` in all."""
    problem, bridge, segment = frame.problem, frame.problem.bridge, panel.segment
    delta, z, base, layer, probe = (field[:, None] for field in starts[2:])
    own = cells.interval == starts.panel
    length, share = frame.length(segment), frame.share(panel.high)
    between = frame.edges[starts.segment] - frame.edges[segment + 1] + length * (1 - share)
    passed = delta + jnp.where(segment == starts.segment, -length * share, between)
    passed = jnp.where(own, 0, lift(passed, 0))
    top, z = jnp.where(own, delta, length * share), jnp.where(own, z, panel.high)

    depth = fall / jnp.where(frame.starts_pinned(segment), lax.stop_gradient(decay), 1)
    inner = panel.low > 0
    span = jnp.where(inner, frame.grading * jnp.log(z / jnp.where(inner, panel.low, 1)), depth)
    finest = jnp.minimum(jnp.maximum(passed, layer * jnp.where(own, 1, 1e-3)) / top, 1)
    stretch = lax.stop_gradient(jnp.maximum(span / finest, 0.01))
    reach = jnp.arcsinh(jnp.sqrt(stretch))
    nodes, weights = np.pad(gauss(POINTS), ((0, 0), (0, len(_PROBES)))).astype(delta.dtype)
    twice = 2 * reach * (cells.low[:, None] + cells.width[:, None] * nodes)
    fading, rising = twice * mean_decay(twice), jnp.exp(twice)
    probe = lax.stop_gradient(jnp.minimum(probe, span))
    probes = 4 * stretch * probe * np.pad(_PROBES, (POINTS, 0)).astype(delta.dtype)
    mu = jnp.where(weights > 0, span * fading * fading * rising, probes) / (4 * stretch)
    weights = weights * cells.width[:, None] * reach / (2 * stretch)
    weights = span * (weights * fading * (rising + 1))

    # So close to T the law depends on δ only through k·δ, a constant. Hold δ, or it underflows.
    held = jnp.minimum(mu, 2 * fall + 8)
    later, s = top * jnp.exp(-held), passed + top * mu * mean_decay(mu)
    r = problem.gap + frame.edges[segment] + later
    law = frame.dynamics.transition(s, r, jnp.log1p(s / r) + (mu - held))
    there = frame.place(segment, later)
    return Legs(
        law.slope,
        law.slope * base + law.shift - there.base,
        jnp.sqrt(jnp.maximum(law.variance, jnp.finfo(s.dtype).tiny ** 0.9)),
        weights * later,
        -bridge.rate * s,
        panel.place(z * jnp.exp(-mu / frame.grading)),
        there.base,
        there.pull,
        there.unit,
        there.sde.variance,
        jnp.where(own & (mu < probe), mu / probe, 1),
    )


def with_short_legs(legs: Legs, gaps: Array, first: Array) -> Array:
    """The `gaps` from the mean to a boundary, which start at `first`, with short legs' digits.

    A strong trend decides the equation within so short a time that rounding would swamp those
    differences. There they are interpolated from the start and the probes.
    """
    to_powers = np.linalg.inv(np.vander(_PROBES, len(_PROBES) + 1, True)[:, 1:]).astype(gaps.dtype)
    powers = ((gaps[..., None, POINTS:] - first[..., None, None]) * to_powers).sum(-1)
    near = horner(
        [term[..., None] for term in (first, *jnp.moveaxis(powers, -1, 0))], legs.nearness
    )
    return jnp.where(legs.nearness < 1, near, gaps)
