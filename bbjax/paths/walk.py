"""Paths that are exact in law, however long their steps."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from bbjax.bridge.process import Law, Process, checked, require_functions
from bbjax.checks import (
    Numbers,
    as_count,
    as_floats,
    as_real,
    broadcast_shape,
    is_traced,
    require,
    require_not_after,
    rounding,
    snapped,
)
from bbjax.goals import Sell
from bbjax.numerics.guards import broadcasting, nan_unless, safe_sqrt
from bbjax.numerics.lists import first_items
from bbjax.paths.importance import Drift
from bbjax.solvers.problem import Problem

MAX_CELLS = 500_000_000

_PIN_STREAM = 2**32 - 1  # `split` folds in small numbers, and so never makes the same key.


class Paths(NamedTuple):
    """Where some paths start, and which of the process's `pins` each is bound for."""

    bridge: Process
    """Its numbers have a last axis, along which `pin` runs through the pins."""
    start: Float[Array, "*batch paths"]
    drawn: Array | None
    """The index of each path's pin, unless there is only one."""
    drift: Drift | None = None

    def own(self, array: Array) -> Array:
        """From a last axis for the pins, each path's own element."""
        if self.drawn is None:
            return array
        array = jnp.broadcast_to(array, (*self.drawn.shape[:-1], self.bridge.pin.shape[-1]))
        return jnp.take_along_axis(array, self.drawn, axis=-1)

    def noise(self, key: Array, k: Any) -> Array:
        """What moves each path in step k: a standard normal, and any drift."""
        noise = jax.random.normal(key, self.start.shape, self.start.dtype)
        return noise if self.drift is None else noise + self.drift.push(k)

    def advance(self, key: Array, k: Any, x: Array, law: Law) -> Array:
        """Draw X after step k, whose law this is."""
        pin, slope, shift, variance = map(self.own, (self.bridge.pin, *law))
        return pin + (x - pin) * slope + shift + safe_sqrt(variance) * self.noise(key, k)


def start_paths(
    key: Array, bridge: Process, left: Array, x: Array, shape: tuple[int, ...]
) -> Paths:
    """Paths of this shape, from x with the time `left` to T. Given its pin, each is Gaussian."""
    fields, drawn = {name: value[..., None] for name, value in bridge.numbers().items()}, None
    widened = bridge.replace(**fields)
    if not bridge.pinned:
        pins, belief = Problem(bridge, Sell()).map(
            lambda one, point: (one.bridge.pins(), one.bridge.belief(*point)), (left, x), None
        )
        widened = widened.given_pin(pins)
        if belief.shape[-1] > 1:
            luck = jax.random.uniform(jax.random.fold_in(key, _PIN_STREAM), shape, x.dtype)
            passed = lax.stop_gradient(belief).cumsum(axis=-1)[..., None, :]
            drawn = (passed[..., :-1] <= luck[..., None] * passed[..., -1:]).sum(axis=-1)
    return Paths(widened, jnp.broadcast_to(x[..., None], shape), drawn)


def laws(bridge: Process, s: Array, r: Array) -> Law:
    """The laws of steps of length s that leave r. Either may be 0.

    The first axis is the steps', and the others broadcast against the process's fields.
    """
    names, numbers = zip(*bridge.numbers().items(), strict=True)

    def of_one(s: Array, r: Array, *numbers: Array) -> tuple[Array, ...]:
        one = bridge.replace(**dict(zip(names, numbers, strict=True)))
        moves, pinned = s > 0, (r <= 0) & bridge.pinned
        span = (s + r).max(initial=0)
        span = jnp.where(span > 0, span, one.T)
        s, r = (jnp.where(moves & ~pinned, time, span / 2) for time in (s, r))
        law = one.transition(s, r, jnp.log1p(s / r), span)
        slope, shift, variance = (jnp.where(moves & ~pinned, moment, 0) for moment in law)
        return nan_unless(one.functions_hold(span), jnp.where(moves, slope, 1)), shift, variance

    signature = ",".join(["(n)", "(n)"] + ["()"] * len(names)) + "->(n),(n),(n)"
    found = jnp.vectorize(of_one, signature=signature)(
        *(jnp.moveaxis(a, 0, -1) for a in (s, r)), *numbers
    )
    return Law(*(jnp.moveaxis(moment, -1, 0) for moment in found))


@broadcasting
def simulate(
    key: PRNGKeyArray, bridge: Process, t: Numbers, x0: Numbers = 0.0, paths: int = 1
) -> Float[Array, "*batch paths times"]:
    """Draw paths of X, exact in law at the times `t` however far apart they are.

    A `RandomBridge` draws each path's pin from what `x0` reveals of it at `t[0]`. A derivative of
    the paths holds fixed which of the offsets each has drawn.

    Args:
        key: a JAX random key.
        bridge: the process. Its `rate` plays no part.
        t: rising times, none after T, along the last axis.
        x0: where every path stands at the first time, `t[0]`.
        paths: how many to draw.

    Example:
        >>> import bbjax, jax
        >>> bbjax.simulate(jax.random.key(0), bbjax.Bridge(), [0, 0.5, 1], 0.3, paths=4).shape
        (4, 3)
    """
    given, t = bridge, as_real("t", t)
    bridge, x0 = checked(bridge, x0=x0)
    slack = rounding(t, given.T)
    t, x0, *fields = as_floats(t=t, x0=x0, **bridge.numbers())
    if t.ndim == 0 or t.shape[-1] == 0:
        raise ValueError(f"t must be an array of times, got shape {t.shape}")
    shape = broadcast_shape(**first_items({"t": t} | bridge.lists()), x0=x0, **bridge.numbers())
    paths = as_count("paths", paths, 1, MAX_CELLS // max(1, math.prod(shape) * t.shape[-1]))
    bridge = bridge.replace(**dict(zip(bridge.numbers(), fields, strict=True)))
    bridge = bridge.completed((t if is_traced(t) else np.asarray(t))[..., 0])
    if not is_traced(t):
        times = np.asarray(t)
        require("t", times, np.diff(times, prepend=times[..., :1]) >= 0, "in rising order")
    T = (bridge.T if is_traced(bridge.T) else np.asarray(bridge.T))[..., None]
    t = snapped(t, T, slack)
    require_not_after(t, T)
    require_functions(bridge, t)
    return _simulate(key, bridge, t, x0, (*shape, paths))


@functools.partial(jax.jit, static_argnums=4)
@broadcasting
def _simulate(key: Array, bridge: Process, t: Array, x0: Array, shape: tuple[int, ...]) -> Array:
    left, gaps = bridge.T[..., None] - t, jnp.diff(t, prepend=t[..., :1])
    in_order = ((left >= 0) & (gaps >= 0)).all(axis=-1)
    valid = bridge.when(t[..., 0]).valid & jnp.isfinite(x0) & in_order
    paths = start_paths(key, bridge, left[..., 0], x0, shape)
    start = nan_unless(valid[..., None], paths.start)
    if t.shape[-1] == 1:
        return start[..., None]
    s, r = (jnp.moveaxis(a, -1, 0)[1:, ..., None] for a in jnp.broadcast_arrays(gaps, left))

    def step(x: Array, leg: tuple[Array, Law]) -> tuple[Array, Array]:
        x = paths.advance(leg[0], 0, x, leg[1])
        return x, x

    _, rest = lax.scan(step, start, (jax.random.split(key, len(s)), laws(paths.bridge, s, r)))
    return jnp.moveaxis(jnp.concatenate([start[None], rest]), 0, -1)
