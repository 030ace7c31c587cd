"""When and where each path first meets a rule.

Across a step, (Y − shift)/slope is a Brownian motion on the clock variance/slope². A level is
joined by the curves that are straight on that clock, which for `Bridge` are straight in time.
Both the chance that a path meets such a curve and the moment that it does have closed forms.
A region is looked at only between the steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Law, Process
from bbjax.paths.walk import Paths, laws
from bbjax.solvers.answer import Region

_PIECES = 16


class _Steps(NamedTuple):
    """The steps of a walk, on a first axis."""

    law: Law
    noise: Array
    """variance/slope, which for `Bridge` is σ² times the step's length."""
    shares: Array
    """On the second axis, the share of that noise that has passed at each of some equal times."""
    blend: tuple[Array, Array, Array]
    """There, a joining curve is blend[0]·its start + blend[1]·its end + blend[2]."""


class Stop(NamedTuple):
    """Each path's stop."""

    price: Array
    left: Array
    next_step: Array
    """The first step that starts no earlier."""
    taken: Array
    """How many steps it took to know of the stop."""


def _make_steps(bridge: Process, left: Array) -> _Steps:
    """The steps between these times to T."""
    s, r = left[:-1] - left[1:], left[1:]
    # The clock runs to infinity at T, so it is stopped just before.
    near = jnp.maximum(r, s * jnp.finfo(s.dtype).eps)
    passed = np.linspace(0, 1, _PIECES + 1, dtype=s.dtype).reshape(-1, *[1] * (s.ndim - 1))
    before, after, near = s[:, None] * passed, s[:, None] * passed[::-1], near[:, None]
    lengths = jnp.concatenate([s[:, None], before, after], axis=1)
    rests = jnp.concatenate([r[:, None], near + after, near + 0 * after], axis=1)
    flat = laws(bridge, *(lax.collapse(a, 0, 2) for a in (lengths, rests)))

    def columns(index: Any) -> Law:
        return Law(*(a.reshape(*lengths.shape[:2], *a.shape[1:])[:, index] for a in flat))

    first, second = columns(slice(1, _PIECES + 2)), columns(slice(_PIECES + 2, None))
    slope, shift, variance = columns(slice(_PIECES + 1, _PIECES + 2))
    gone, to_come = first.variance * second.slope, second.variance * first.slope
    shares = jnp.where(gone + to_come > 0, gone / (gone + to_come), passed)
    start, end = (jnp.where(variance > 0, part / variance, 0.5) for part in (to_come, gone))
    noise = (variance / jnp.maximum(slope, jnp.finfo(s.dtype).tiny ** 0.25))[:, 0]
    return _Steps(columns(0), noise, shares, (start, end, first.shift - end * shift))


def step_keys(key: Array, count: int) -> Array:
    """For each step, the keys of its move and of its chance crossing."""
    return jax.vmap(jax.random.split)(jax.random.split(key, count))


def _walk(key: Array, paths: Paths, law: Law, armed: Array, stops: Callable[..., Array]) -> Any:
    """The first step k from `armed` on where `stops(k, key, x, new)`, and X at its two ends.

    For a path that never stops, they are the count of steps and the ends of the last.
    """
    count, start = len(law.slope), paths.start

    def step(carry: Any, leg: Any) -> tuple[Any, None]:
        (x, index, before, after), (k, (move_key, cross_key), law) = carry, leg
        new, held = paths.advance(move_key, k, x, law), index == count
        index = jnp.where(held & (k >= armed) & stops(k, cross_key, x, new), k, index)
        return (new, index, jnp.where(held, x, before), jnp.where(held, new, after)), None

    legs = jnp.arange(count, dtype=jnp.int32), step_keys(key, count), law
    never = jnp.full(start.shape, count, jnp.int32)
    return lax.scan(step, (start, never, start, start), legs)[0][1:]


def first_visit(key: Array, paths: Paths, left: Array, regions: Region, armed: Array) -> Stop:
    """Stop in the `regions`, one for each of the times `left` to T, from the step `armed` on."""

    def stops(k: Array, key: Array, x: Array, new: Array) -> Array:
        edges, below = regions.edges[k][..., None, :], regions.stops_below[k][..., None]
        return regions._replace(edges=edges, stops_below=below).holds(x)

    law = laws(paths.bridge, left[:-1] - left[1:], left[1:])
    visit, before, after = _walk(key, paths, law, armed, stops)
    time = jnp.take_along_axis(left, visit[None], axis=0)[0]
    return Stop(jnp.where(visit == len(left) - 1, after, before), time, visit + 1, visit)


def first_crossing(
    keys: Array, paths: Paths, left: Array, levels: Array, side: Array, armed: Array
) -> Stop:
    """Stop at the level or on its `side`, from the step `armed` on."""
    steps, count, pin = _make_steps(paths.bridge, left), len(left) - 1, paths.own(paths.bridge.pin)

    def stops(k: Array, key: Array, x: Array, new: Array) -> Array:
        old_gap, new_gap = side * (levels[k] - x), side * (levels[k + 1] - new)
        chance = jnp.exp(-2 * old_gap * new_gap / paths.own(steps.noise[k]))
        crosses = jax.random.uniform(key, x.shape, x.dtype) < chance
        return crosses | (old_gap <= 0) | (new_gap <= 0)

    crossing, before, after = _walk(keys[0], paths, steps.law, armed, stops)
    index = jnp.minimum(crossing, count - 1)

    def at(array: Array, row: Array) -> Array:
        if paths.drawn is not None and (pins := array.shape[-1]) > 1:
            array = lax.collapse(jnp.moveaxis(array, -1, 1), 0, 2)[..., None]
            row = row * pins + paths.drawn
        return jnp.take_along_axis(array, row[None], axis=0)[0]

    old_level, new_level = at(levels, index), at(levels, index + 1)
    old_gap, new_gap = side * (old_level - before), side * (new_level - after)
    share = _crossing_share(keys[1], old_gap, new_gap, at(steps.noise, index))
    # Find that share among the step's pieces by bisection, and interpolate within the piece.
    shares, *blend = (lax.collapse(a, 0, 2) for a in (steps.shares, *steps.blend))
    row = index * (_PIECES + 1)
    for stride in (_PIECES >> bit for bit in range(1, _PIECES.bit_length())):
        row = jnp.where(at(shares, row + stride) <= share, row + stride, row)
    low, high = at(shares, row), at(shares, row + 1)
    within = jnp.where(high > low, (share - low) / (high - low), 0)
    old, new, offset = (at(a, row) * (1 - within) + at(a, row + 1) * within for a in blend)
    price = pin + old * (old_level - pin) + new * (new_level - pin) + offset
    passed = (row % (_PIECES + 1) + within) / _PIECES

    # Paths that never cross stop at the end, and a rule that comes in from infinity is met at the
    # step's end.
    at_end = (crossing == count) | jnp.isinf(old_level)
    at_once = (crossing < count) & (old_gap <= 0)
    price = jnp.where(at_once, before, jnp.where(at_end, after, price))
    passed = jnp.where(at_once, 0, jnp.where(at_end, 1, passed))
    left = at(left, index) * (1 - passed) + at(left, index + 1) * passed
    return Stop(price, left, crossing + ~at_once, crossing + ~at_once)


def _crossing_share(key: Array, old_gap: Array, new_gap: Array, variance: Array) -> Array:
    """Draw the share f of a step at which a path that crosses in it first does.

    f/(1 − f) is inverse Gaussian, with mean old_gap/|new_gap| and shape old_gap²/variance. This
    is the sampler of Michael, Schucany and Haas, in reciprocals so that new_gap = 0 is safe.
    """
    normal_key, choice_key = jax.random.split(key)
    shape, dtype = old_gap.shape, old_gap.dtype
    ratio = jnp.abs(new_gap) / old_gap
    c = jax.random.normal(normal_key, shape, dtype) ** 2 * variance / (2 * old_gap**2)
    root = ratio + c + jnp.sqrt(c * (c + 2 * ratio))
    keep = jax.random.uniform(choice_key, shape, dtype) * (root + ratio) <= root
    return 1 / (1 + jnp.where(keep, root, ratio**2 / root))
