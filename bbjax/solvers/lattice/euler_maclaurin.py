"""max(wait, stop) on an even grid, corrected so that a plain sum integrates across its kinks.

A kink is a root of stop − wait, or one of the gain's own where one stops. Either way the function
changes there by a polynomial, whose sum differs from its integral by Euler and Maclaurin's terms.
They are spread over the nearest points. So the error is smooth in the number of dates, as
extrapolation needs, and second derivatives see the kinks.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.guards import product
from bbjax.numerics.polynomials import horner
from bbjax.numerics.quadrature import gauss
from bbjax.solvers.lattice.grid import NODES, STENCIL, TO_POWERS, largest, powers, small_product
from bbjax.solvers.lattice.kinks import Kinks

MAX_ROOTS = 6
"""The weightiest so many at a date are corrected. Any others add to the error's estimate."""

_BELOW = STENCIL // 2 - 1
"""How many of a stencil's points lie below its middle cell."""


def _bernoulli(last: int) -> np.ndarray:
    """B₀ and those after it. Importing SciPy's would slow the start of every command."""
    found = [Fraction(1)]
    for m in range(2, last + 2):
        found.append(Fraction(-sum(math.comb(m, j) * B for j, B in enumerate(found)), m))
    return np.array(found, float)


def _euler_maclaurin() -> np.ndarray:
    """What to add at the `NODES` for a change of each power of y above a cell's centre, y = 0."""
    # There, the integral of yᵐ exceeds its sum at ½, 1½, … by Bₘ₊₁(½)/(m + 1).
    orders = np.arange(1, 2 * STENCIL)
    excesses = _bernoulli(2 * STENCIL - 1)[1:] * (2.0 ** (1 - orders) - 1) / orders
    return excesses[np.add.outer(*[np.arange(STENCIL)] * 2)] @ TO_POWERS


_TO_CORRECTIONS = np.vstack([_euler_maclaurin(), -TO_POWERS])
"""From a change above a cell's centre, and its moments from there to where it really starts."""


class Corrected(NamedTuple):
    """max(wait, stop), with its corrections."""

    values: Array
    corrected: Array
    """The expected size of the corrections."""
    neglected: Array
    """That of the largest one left out."""
    roots: Array
    """Where stopping and waiting change places, in cells from the first point."""
    directions: Array
    """1 where one stops above that root, −1 where below, and 0 for an unused one."""


class Roots(NamedTuple):
    """Roots of stop − wait. Each is `place` cells from the centre of its `cell`."""

    cell: Array
    place: Array
    polynomial: Array
    """stop − wait about that centre, on the root's side of the gain's kinks."""


def maximum(
    wait: Array, stop: Array, margin: Array, kinks: Kinks, forced: Array, chances: Array
) -> Corrected:
    """`stop` where it is `forced`, or beats `wait` by the `margin`, and elsewhere `wait`.

    `kinks` are those of `stop`, in cells. `chances` says how much each point matters.
    """
    excess = stop - wait - margin
    stops = forced | (excess > 0)
    size = len(excess)
    low, high = (excess[start : size - STENCIL + start] for start in (_BELOW, _BELOW + 1))
    rise = jnp.abs(high - low) * chances[_BELOW : size - STENCIL + _BELOW]
    rise, cell = largest(jnp.where((low > 0) != (high > 0), rise, 0), MAX_ROOTS + 1)
    rise = jnp.where(forced, 0, rise)
    found, cell = rise[:-1] > 1e-30, cell[:-1] + _BELOW

    roots = refined(excess, cell, kinks, found)
    kink_cell, place, inside, at_kink = _locate(excess, kinks)

    sign = jnp.where(found, jnp.where(excess[cell + 1] > 0, 1, -1), 0).astype(excess.dtype)
    slope, bend = (jnp.where(inside & (forced | at_kink), jump, 0) for jump in kinks[1:])
    changes = jnp.concatenate(
        [sign[:, None] * roots.polynomial, _branch(*_terms(place, slope, bend))]
    )
    places, cell = cell + 0.5 + roots.place, jnp.concatenate([cell, kink_cell])
    corrections = _corrections(changes, jnp.concatenate([roots.place, place]))
    values = lax.scatter_add(
        jnp.where(stops, stop, wait),
        cell[:, None] - _BELOW,
        corrections,
        lax.ScatterDimensionNumbers((1,), (), (0,)),
        mode="promise_in_bounds",
    )
    sizes = jnp.abs(lax.stop_gradient(changes[:, 1])) * chances[cell]
    # The first of Euler and Maclaurin's terms is at most a twelfth of the jump in the slope.
    return Corrected(values, sizes.sum() / 12, rise[-1].astype(values.dtype), places, sign)


def refined(excess: Array, cell: Array, kinks: Kinks, found: Array, steps: int = 2) -> Roots:
    """The roots in these cells, where they are `found`, by so many of Newton's steps."""
    near = lax.gather(
        excess,
        cell[:, None] - _BELOW,
        lax.GatherDimensionNumbers((1,), (), (0,)),
        (STENCIL,),
        mode="promise_in_bounds",
    )
    low, high = lax.stop_gradient((near[:, _BELOW], near[:, _BELOW + 1]))
    smooth = near - kinks.added(cell[:, None] + (NODES + 0.5).astype(near.dtype))
    polynomial = small_product(smooth, TO_POWERS.T)
    if kinks.place.size:
        offset, at_kink = kinks.place - cell[:, None] - 0.5, _locate(excess, kinks)[-1]
        passed = (offset < -0.5) | (offset < 0.5) & (at_kink == (low[:, None] > 0))
        slope, bend = (jnp.where(passed, jump, 0) for jump in kinks[1:])
        polynomial += _branch(
            *(functools.reduce(jnp.add, term.T) for term in _terms(offset, slope, bend))
        )

    terms = list(polynomial.T)
    fixed = lax.stop_gradient(terms)
    chord = jnp.where(found, high - low, 1)
    place = jnp.where(found, -low / chord - 0.5, 0)
    for _ in range(steps):
        slope = horner([k * term for k, term in enumerate(fixed)][1:], place)
        inverse = jnp.where(found, 1 / jnp.where(slope / chord > 0.1, slope, chord), 0)
        place = jnp.clip(place - horner(fixed, place) * inverse, -0.5, 0.5)
    # One more step gives the root its first derivative, which is all that a value needs of it. This
    # runs at every date, where `numerics.roots` would take longer than the rest of the step.
    step = horner(terms, place) * inverse
    return Roots(cell, place - jnp.where(jnp.abs(step) < 0.5, step, 0), polynomial)


def _locate(excess: Array, kinks: Kinks) -> tuple[Array, Array, Array, Array]:
    """Each kink's cell and place in it, whether it is on the grid, and whether one stops there."""
    cell = jnp.floor(jnp.clip(kinks.place, _BELOW, len(excess) - 2 - _BELOW)).astype(jnp.int32)
    place = kinks.place - cell - 0.5
    inside = jnp.abs(place) <= 0.5
    place, low, high = jnp.where(inside, place, 0), excess[cell], excess[cell + 1]
    between = (low + high) / 2 + place * (high - low) - kinks.slope * (0.25 - place**2)
    return cell, place, inside, jnp.where((low > 0) == (high > 0), low, between) > 0


def _terms(place: Array, slope: Array, bend: Array) -> tuple[Array, Array, Array]:
    """The coefficients of what a kink at `place` adds above it."""
    return place * (place * bend / 2 - slope), slope - place * bend, bend / 2


def _branch(*terms: Array) -> Array:
    return jnp.pad(jnp.stack(terms, axis=-1), ((0, 0), (0, STENCIL - len(terms))))


def _corrections(changes: Array, place: Array) -> Array:
    """What to add at the `NODES` before summing a function that changes by a polynomial there."""
    terms = list(changes.T)
    # From the centre to the place is at most half a cell, where three points of Gauss's are enough.
    first, second, third = (
        (weight * place * horner(terms, node * place))[:, None] * powers(node * place, STENCIL)
        for node, weight in gauss(3).T.tolist()
    )
    return product(jnp.hstack([changes, first + second + third]), _TO_CORRECTIONS)
