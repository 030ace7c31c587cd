"""What the boundary of one problem is measured from, and in what unit.

For a named gain the base is the zero of H, and H/G′ = −pull·(Y − base). Any other gain takes the
base of the exponential that matches it at the boundary's end. The unit is the deviation that X
gains from the segment's start, which a pull k limits to that of a time 1/k.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, Dynamics, Law
from bbjax.gains.gain import Shape
from bbjax.numerics.guards import safe_sqrt
from bbjax.solvers.problem import Problem


class Place(NamedTuple):
    """The coordinates at some times."""

    sde: Coefficients
    base: Array
    pull: Array
    unit: Array


class Frame(NamedTuple):
    """One problem, with scalar fields, from its end back to a horizon."""

    problem: Problem
    dynamics: Dynamics
    edges: Array
    """The time to the end at which each segment starts, and then the horizon."""
    first: Array
    """The segment that starts at the end. Breaks after the end leave empty ones before it."""
    grading: Array
    shape: Shape
    """The gain's, at the boundary's end."""
    sides: Array
    """For each stage, the last first: 1 if it is above its boundary, and −1 if it is below."""

    def length(self, segment: Array) -> Array:
        """How long a segment lasts."""
        return self.edges[segment + 1] - self.edges[segment]

    def is_instant(self, segment: Array) -> Array:
        """Whether a segment lasts no longer than a rounding, as between two equal breaks."""
        return (segment > self.first) & (self.length(segment) <= _instant(self.problem))

    def starts_pinned(self, segment: Array) -> Array:
        """Whether a segment starts at T, where k is infinite and b is the pin."""
        return (segment == self.first) & (self.problem.gap == 0)

    def share(self, z: Array) -> Array:
        """The share of its segment that has passed at z."""
        if self.problem.bridge.volatility_power() is None:
            return z * z
        return z**self.grading

    def clock(self, share: Array) -> Array:
        """The inverse of `share`."""
        if self.problem.bridge.volatility_power() is None:
            return jnp.sqrt(share)
        return share ** (1 / self.grading)

    def place(self, segment: Array, delta: Array) -> Place:
        """The coordinates at a time δ back from the start of a segment."""
        (bridge, goal), (convexity, ratio) = self.problem, self.shape
        sde = self.dynamics.coefficients(self.problem.gap + self.edges[segment] + delta, segment)
        pull = sde.k + bridge.rate * goal.payoff.ratio_slope
        base = (sde.drift + sde.variance * convexity / 2 - bridge.rate * ratio) / pull
        square = sde.variance * (delta / (1 + sde.k * delta))
        if (power := bridge.volatility_power()) is not None:
            # The level whose gain equals the pin's, discounted, curves away from the base as δ².
            # Where the noise dies faster than that, this sets the boundary's scale instead.
            curves = (power > 1.5) & (self.problem.gap == 0)
            bend = jnp.where(curves, bridge.rate**2 * ratio * (1 - convexity * ratio) / 2, 0)
            square = square + (lax.stop_gradient(bend) * delta**2) ** 2
        return Place(sde, base, pull, safe_sqrt(square))

    def final_law(self, left: Array) -> Law:
        """The law of Y at the end."""
        if self.problem.deadline is None:
            return Law(*[jnp.zeros_like(left)] * 3)
        early = self.problem.gap > 0
        r = jnp.where(early, self.problem.gap, left / 2)
        s = jnp.where(early, left, r)
        law = self.dynamics.transition(s, r, jnp.log1p(s / r))
        return Law(*(jnp.where(early, moment, 0) for moment in law))


def _instant(problem: Problem) -> Array:
    return 8 * jnp.finfo(problem.dtype).eps * jnp.abs(problem.bridge.T)


def make_frame(problem: Problem, horizon: Array, kinks: Array) -> Frame:
    """The frame of a solve that reaches back `horizon`."""
    (bridge, goal), zero, early = problem, jnp.zeros_like(horizon), problem.gap > 0
    dynamics = bridge.dynamics(problem.gap + horizon, kinks)
    inner = dynamics.breaks - problem.gap
    past = inner <= _instant(problem)
    first = past.sum(dtype=jnp.int32)
    inner = jnp.where(past, 0, jnp.where(inner < horizon, inner, horizon))
    edges = jnp.concatenate([zero[None], inner, horizon[None]])

    anchor = bridge.pin + zero
    if problem.deadline is not None and not goal.payoff.closed_form:
        sde = dynamics.coefficients(jnp.where(early, problem.gap, horizon), first)
        anchor += jnp.where(early, goal.payoff.neutral_level(bridge, sde), 0)

    grading = zero + 2
    if (power := bridge.volatility_power()) is not None:
        # The boundary is a series in τ^(power + ½), so that is made a whole power of z.
        order = lax.stop_gradient(power) + 0.5
        grading = jnp.where(early, 2, jnp.ceil(order) / order)
    signs = np.array([stage.sign for stage in goal.stages[::-1]], zero.dtype)
    sides = signs * lax.stop_gradient(goal.payoff.direction(anchor))
    return Frame(problem, dynamics, edges, first, grading, goal.payoff.shape(anchor), sides)
