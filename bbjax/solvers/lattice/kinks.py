"""Where a gain's slope jumps. The gain is a black box, so its kinks are found by sampling."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bbjax.goals import Goal
from bbjax.numerics.roots import implicit_root
from bbjax.solvers.lattice.grid import largest

MAX_KINKS = 6
"""The sharpest so many are treated exactly. Any others add to the error's estimate."""


class Kinks(NamedTuple):
    """The jumps of G′ and G″, along a last axis. An unused place has jumps of 0."""

    place: Array
    slope: Array
    bend: Array

    def scaled(self, factor: Array | int) -> "Kinks":
        """The kinks of a multiple of the gain."""
        return Kinks(self.place, factor * self.slope, factor * self.bend)

    def in_cells(self, first: Array, width: Array) -> "Kinks":
        """The same on a grid that starts at `first`, in units of its cells' `width`."""
        place = (self.place - first) / jnp.where(width > 0, width, 1)
        return Kinks(place, self.slope * width, self.bend * width**2)

    def added(self, x: Array) -> Array | int:
        """What the kinks add at x to the smooth piece that lies below them all."""
        total: Array | int = 0
        for place, slope, bend in zip(*self, strict=True):  # XLA fuses this, and not a reduction.
            beyond = jnp.maximum(x - place, 0)
            total += beyond * (slope + beyond * (bend / 2))
        return total


def find_kinks(goal: Goal, x: Array) -> tuple[Kinks, Array]:
    """The gain's kinks between these rising points, and a pole among them, or NaN."""
    if goal.payoff.closed_form:
        return Kinks(x[:0], x[:0], x[:0]), jnp.full_like(x[0], jnp.nan)
    fixed, x = lax.stop_gradient((goal, x))
    eps = jnp.finfo(x.dtype).eps
    gain, slope, bend = fixed.payoff.derivatives(x)
    # Across a kink, G″ no longer integrates to the change in G′. A kink on a point is shared
    # by two cells, so a bracket is two cells wide.
    misfit = jnp.diff(slope) - jnp.diff(x) * (bend[1:] + bend[:-1]) / 2
    misfit = jnp.abs(misfit[1:] + misfit[:-1]) / (jnp.abs(slope[2:]) + jnp.abs(slope[:-2]))
    misfit = jnp.pad(jnp.nan_to_num(misfit, posinf=0), 1)
    peaks = (misfit[1:-1] > misfit[:-2]) & (misfit[1:-1] >= misfit[2:])
    _, cell = largest(jnp.where(peaks, misfit[1:-1], 0), MAX_KINKS)

    def halve(_: Array, ends: Array) -> Array:
        three = jnp.stack([ends[0], ends.mean(axis=0), ends[1]])
        _, slope, bend = fixed.payoff.derivatives(three)
        left = jnp.abs(slope[1] - slope[0] - bend[0] * (three[1] - three[0]))
        right = jnp.abs(slope[2] - slope[1] - bend[2] * (three[2] - three[1]))
        # One bracket closes in on a kink, and its twin on a pole, where the gain is the steepest.
        lower = jnp.stack([(left > right)[0], jnp.abs(slope[0, 1]) > jnp.abs(slope[2, 1])])
        return jnp.where(lower, three[:2], three[1:])

    ends = jnp.stack([x[cell], x[cell + 2]])
    place, steepest = lax.fori_loop(0, jnp.finfo(x.dtype).nmant, halve, jnp.stack([ends] * 2, 1))[0]
    around = jnp.maximum(jnp.abs(gain[cell]), jnp.abs(gain[cell + 2]))
    pole = jnp.abs(fixed.payoff(steepest)) > jnp.abs(gain).max() + around / jnp.sqrt(eps)
    pole = jnp.where(pole.any(), steepest[jnp.argmax(pole)], jnp.nan)
    width = ends[1] - ends[0]
    sides = jnp.array([[-1], [1]], x.dtype) * 16 * eps * (jnp.abs(place) + width + 1)

    # A true kink has the same jump from further away. A cusp, a pole or a smooth bend has not.
    _, (jump, again), _ = (
        a.reshape(2, 2, -1)
        for a in fixed.payoff.derivatives(place + jnp.concatenate([sides, 8 * sides]))
    )
    size, jump, again = jnp.abs(jump).sum(axis=0), jump[1] - jump[0], again[1] - again[0]
    real = (jnp.abs(jump - again) < 0.01 * jnp.abs(jump)) & (jnp.abs(jump) > jnp.sqrt(eps) * size)
    repeated = jnp.tril(real & (jnp.abs(place[:, None] - place) < 8 * sides[1]), -1).any(axis=1)
    real = real & ~repeated

    # The kink is where the two sides meet, so it moves with whatever the gain closes over.
    place = jnp.where(real, place, x[jnp.argmin(jnp.nan_to_num(jnp.abs(slope), nan=jnp.inf))])
    place = implicit_root(lambda y: real * jnp.diff(goal.payoff(y + sides), axis=0)[0], place)
    jumps = (jnp.where(real, a[1] - a[0], 0) for a in goal.payoff.derivatives(place + sides)[1:])
    return Kinks(place, *jumps), pole
