"""The law of the time at which one process first meets a moving level, and what that earns.

Let dY = (a − k·Y) dt + σ dW, and let Y(t) have the mean m and the variance V given Y(s) = y. The
density g of the first time at a level c above solves Durbin's equation of the second kind:

    g(t) = K(t | y₀, t₀) − ∫ g(s)·K(t | c(s), s) ds
    K(t | y, s) = [σ²·(c − m)/V + a − k·c − c′]·N(c; m, V)

It is solved node by node, with the trapezoid rule in the index of a `Mesh`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Law
from bbjax.gains import WINDOW
from bbjax.numerics.adaptive import gauss_error, last_terms
from bbjax.numerics.blocks import map_blocks
from bbjax.numerics.guards import nan_unless, product, safe_sqrt
from bbjax.numerics.normal import normal_density
from bbjax.numerics.quadrature import gauss
from bbjax.numerics.roots import bisect, implicit_root
from bbjax.paths.mesh import Mesh, reach
from bbjax.paths.walk import laws
from bbjax.solvers.lattice.kinks import find_kinks
from bbjax.solvers.problem import Problem

_HALF = 5  # A polynomial through a node and so many on each side gives slopes and integrals.
_TAYLOR = np.linalg.inv(np.vander(np.arange(-_HALF, _HALF + 1.0), increasing=True))
_STRIDES = np.array([[1], [2]])  # The equation is also solved on every second node, for its error.


def _lag_weights(count: int) -> np.ndarray:
    """The trapezoid rule's weights at the lags 1 to `count`, for √lag times a smooth function.

    Navot's extension of the Euler-Maclaurin formula gives the error for lag^p as ζ(−p), and the
    first eight weights are changed to cancel that.
    """
    p, terms = np.arange(8) + 0.5, np.arange(1.0, 2000)[:, None]
    # ζ(1 + p) by its series, with the Euler-Maclaurin tail, and then Riemann's reflection.
    zeta = (terms ** -(1 + p)).sum(0) + 2000**-p * (1 / p + 1 / 4000 + (1 + p) / (12 * 2000**2))
    zeta *= -2 * np.sin(np.pi * p / 2) * [math.gamma(1 + q) for q in p] / (2 * np.pi) ** (1 + p)
    return 1 + np.pad(np.linalg.solve((terms[:8] ** p).T, -zeta), (0, count - 8))


def _neighbours(values: Array, stride: Any = 1) -> Array:
    """A row for each node, of the values around it. Past an end they repeat the last."""
    index = np.arange(len(values))[:, None] + stride * np.arange(-_HALF, _HALF + 1)
    return values[np.clip(index, 0, len(values) - 1)]


def _unseen(decay: Array) -> Array:
    """The part of ∫ √lag·exp(−decay·lag) that the trapezoid rule misses between its nodes."""
    lags, least = np.arange(1, 33), 0.5  # A slower decay is resolved.
    weights = _lag_weights(len(lags)) * np.sqrt(lags)
    floor = math.gamma(1.5) * least**-1.5 - float(np.exp(-least * lags) @ weights)
    decay = jnp.maximum(decay, least)
    seen = product(jnp.exp(-decay[..., None] * lags), weights)
    return math.gamma(1.5) * decay**-1.5 - seen - floor * (least / decay) ** 8


def _chances(level: Array, step: Law, pull: Array, noise: Array) -> tuple[Array, Array]:
    """g·dt at each node, where dt is the time that the node stands for, and its error.

    Args:
        level: c, measured from the mean of the paths, so that a and y₀ are 0.
        step: the law of the step to each node.
        pull: k·dt.
        noise: σ²·dt.
    """
    count, dtype, strides = len(level), level.dtype, _STRIDES.astype(level.dtype)
    added = jnp.maximum(step.variance, jnp.finfo(dtype).tiny ** 0.75)
    climb = product(_neighbours(level, _STRIDES[..., None]), _TAYLOR[1]) / strides
    approach, rise = -pull * level - climb, level - step.slope * jnp.pad(level[:-1], (1, 0))
    # Where the drift outruns the noise, K dies away within a step of the diagonal.
    decay = rise**2 / (2 * added)
    near = (noise * rise / added + approach) * lax.rsqrt(2 * np.pi * added)
    near = jnp.clip(near * strides**1.5 * _unseen(strides * decay), -0.5, 0.5)
    by_lag = np.zeros((2, 2 * count), dtype)
    by_lag[0, count:], by_lag[1, count + 1 :: 2] = _lag_weights(count), 2 * _lag_weights(count // 2)
    column = np.arange(count, dtype=np.int32)

    # Column 0 follows the paths from the start, and column j those that met node j − 1.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def row(carry: tuple[Array, ...], node: Any) -> tuple[Any, Array]:
        distance, variance, sources = carry
        i, (slope, added, rise, noise), (approach, near) = node
        distance = jnp.where(column < i, slope * distance, 0) + rise
        variance = jnp.where(column < i, slope**2 * variance, 0) + added
        scale = lax.rsqrt(variance)
        density = scale * normal_density(distance * scale)
        kernel = (noise * distance * scale**2 + approach[:, None]) * density
        weights = lax.dynamic_slice_in_dim(by_lag[:, ::-1], count - 1 - i, count, 1)
        chance = (kernel * jnp.where(column == 0, 1, -weights) * sources).sum(1) / (1 + near)
        return (distance, variance, jnp.where(column == i + 1, chance[:, None], sources)), chance

    zero, start = np.zeros(count, dtype), np.tile(column == 0, (2, 1)).astype(dtype)
    rows = (
        jnp.stack([step.slope, added, rise, noise], 1),
        jnp.stack([approach, near]).transpose(2, 0, 1),
    )
    fine, coarse = lax.scan(row, (zero, zero, start), (column, *rows))[1].T
    rough = jnp.abs(near[0]) / (1 + decay) + count * jnp.finfo(dtype).eps
    return fine, jnp.abs(fine - coarse) + rough * jnp.abs(fine)


def _expected(problem: Problem, mean: Array, variance: Array) -> tuple[Array, Array]:
    """E[G] of a normal X at the end, and its error."""
    gain = problem.goal.payoff
    if problem.bridge.pinned and problem.deadline is None:
        return gain(mean), jnp.zeros_like(mean)
    if gain.closed_form:
        return gain.expected(mean, variance)[0], jnp.zeros_like(mean)
    # `Gain.expected` has no reverse mode. Here is a fixed rule, in pieces that end at G's kinks.
    deviation = safe_sqrt(variance)[:, None]
    window = mean[:, None] + deviation * np.linspace(-WINDOW, WINDOW, 7, dtype=mean.dtype)
    kinks = find_kinks(problem.goal, jnp.linspace(window.min(), window.max(), 2049))[0].place
    cuts = jnp.append(window, kinks + 0 * deviation, 1) - mean[:, None]
    cuts /= jnp.where(deviation > 0, deviation, 1)
    cuts = jnp.sort(jnp.clip(cuts, -WINDOW, WINDOW))[..., None]
    (nodes, weights), widths = gauss(16).astype(mean.dtype), jnp.diff(cuts, axis=1)
    xi = cuts[:, :-1] + widths * nodes
    terms = gain(mean[:, None, None] + deviation[..., None] * xi) * normal_density(xi)
    parts = terms * widths * weights
    tails = jnp.abs(product(parts, last_terms(16))).sum((1, 2))
    error = gauss_error(tails, jnp.abs(parts).sum((1, 2)))
    error += jnp.abs(terms[:, 0, 0]) + jnp.abs(terms[:, -1, -1])  # What lies past the window.
    return jnp.where(variance > 0, parts.sum((1, 2)), gain(mean)), error


def _times(problem: Problem, span: Array, w: Array) -> tuple[Array, Array]:
    """The times since the start, and the times to T."""
    return span * jax.nn.sigmoid(w), problem.gap + span * jax.nn.sigmoid(-w)


def distances(problem: Problem, span: Array, x: Array, w: Array, level: Array) -> Array:
    """For each pin, by how many deviations the level at w is above the mean of X from x."""

    def given(pin: Array) -> Array:
        slope, shift, variance = laws(problem.bridge.given_pin(pin), *_times(problem, span, w))
        return (level - x - (slope - 1) * (x - pin) - shift) * lax.rsqrt(variance)

    return map_blocks(given, problem.bridge.pins())


class Passage(NamedTuple):
    """What comes of stopping at a level."""

    value: Array
    error: Array
    chances: Array
    """Of stopping at each node. The rest is the chance of holding to the end."""
    law_error: Array
    """An estimate of the error in those chances, apart from the last instants."""
    at_once: Array


def passage(
    problem: Problem, span: Array, x: Array, side: Array, mesh: Mesh, levels: Array
) -> Passage:
    """Stop one problem at the `levels`, which are at the mesh's nodes, and above for the side 1."""
    count, eps, far = len(levels), jnp.finfo(x.dtype).eps, reach(x.dtype)
    shares = np.linspace(0, 1, count, dtype=x.dtype)
    w, dw = jax.jvp(mesh.at, (shares,), (np.full_like(shares, 1 / (count - 1)),))
    (passed, left), to_go = _times(problem, span, w), span * jax.nn.sigmoid(-w)
    dt = dw * passed * jax.nn.sigmoid(-w)
    gaps = jnp.append(passed[0], -jnp.expm1(-jnp.diff(w)) * passed[1:] * jax.nn.sigmoid(-w[:-1]))
    # Three sets of steps: from node to node, from the start to each, and from each to the end.
    legs = jnp.concatenate([gaps, passed, span[None], to_go])
    rests = jnp.concatenate([left, left, jnp.full(count + 1, problem.gap)])

    def given(pin: Array) -> Passage:
        bridge, y = problem.bridge.given_pin(pin), x - pin
        law = laws(bridge, legs, rests)
        parts = slice(count), slice(count, 2 * count), slice(2 * count, None)
        step, since, to_end = (Law(*(a[part] for a in law)) for part in parts)
        mean, deviation = since.slope * y + since.shift, jnp.sqrt(since.variance)
        level = side * (levels - pin - mean)
        z = lax.stop_gradient(level / deviation)
        # Once the level is far below the mean, every path has met it.
        at_once, over = z[0] < far / 2, np.arange(count) >= jnp.argmax(jnp.append(z < -far, True))
        # A level that is out of reach, perhaps at infinity, is brought in to where it still is.
        level = jnp.where((z > 4 * far) | at_once, 4 * far * deviation, level)
        _, k, variance = bridge.coefficients(left, span + problem.gap)
        solved = jnp.stack(_chances(level, step, k * dt, variance * dt))
        chances, misses = jnp.where(over, 0, solved)
        total = jnp.where(over[-1] & (chances.sum() > 0.5), chances.sum(), 1)

        # The value is that of holding to the end, plus what each stop gains over holding on.
        prices = jnp.append(y, mean + side * jnp.where((jnp.abs(z) < far) & ~at_once, level, 0))
        ends = to_end.slope * prices + to_end.shift
        held, held_error = _expected(problem, pin + ends, to_end.variance)
        held, held_error = (jnp.exp(-bridge.rate * span) * a for a in (held, held_error))
        gained = jnp.exp(-bridge.rate * passed) * problem.goal.payoff(pin + prices[1:]) - held[1:]
        terms = chances / total * gained
        # Paths that close slowly on a pin beyond the level meet it after the last node.
        is_beyond = side * (ends[-1] - prices[-1]) > far * jnp.sqrt(to_end.variance[-1])
        late = jnp.where(is_beyond & (jnp.abs(z[-1]) < far) & ~over[-1], 1 - chances.sum(), 0)
        tail = jnp.where(is_beyond, late * (gained[-1] - gained[-2]), terms[-1])

        # Where the level passes the paths within one step, both meshes may miss all that stop.
        last_z = jnp.append(z[0], z[:-1])
        nearest = jnp.clip(0, jnp.minimum(z, last_z), jnp.maximum(z, last_z))
        unseen = jnp.where(jnp.abs(z - last_z) > 2, jnp.exp(-(nearest**2) / 2), 0)
        passing = jnp.exp(-bridge.rate * passed) * problem.goal.payoff(pin + mean) - held[0]
        error = 2 * misses * jnp.abs(gained) + unseen * (jnp.abs(gained) + jnp.abs(passing))
        error = (error + jnp.abs(chances) * held_error[1:]).sum() + held_error[0]
        # Every second node alone gives another sum, and `tail` falls by about dw·ν at each node.
        error += jnp.abs((terms[::2] - terms[1::2]).sum()) + count * eps * jnp.abs(held[0])
        error += 4 * jnp.abs(tail) / (dw[-1] * bridge.closing_power())
        value = held[0] + terms.sum() + late * gained[-1]
        law_error = product(misses + unseen, jnp.sqrt(to_go / span))
        return Passage(value, error, chances / total, law_error, at_once)

    found = map_blocks(given, problem.bridge.pins())
    belief, at_once = problem.bridge.belief(span + problem.gap, x), found.at_once.any()
    value, error, chances, law_error = ((belief * a.T).sum(-1) for a in found[:4])
    return Passage(value, lax.stop_gradient(error), chances, law_error, at_once)


class Stopping(NamedTuple):
    """The law of one stopping time: `chances` at a mesh's nodes, and the rest at the end."""

    start: Array
    end: Array
    mesh: Mesh
    chances: Array

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        passed = jnp.append(jax.nn.sigmoid(self.mesh.nodes(len(self.chances))), 1)
        chances, span = jnp.append(self.chances, 1 - self.chances.sum()), self.end - self.start
        mean = (chances * passed).sum()
        variance = jnp.maximum((chances * (passed - mean) ** 2).sum(), 0)
        return self.start + span * mean, span * safe_sqrt(variance)

    def _cumulative(self, share: Array) -> Array:
        """The chance of stopping before this share of the way from the first node to the last."""
        powers = np.arange(1, 2 * _HALF + 2)
        terms = product(_neighbours(self.chances), _TAYLOR.T / powers)
        place = share * (len(terms) - 1)
        node = jnp.round(place).astype(jnp.int32)
        # Each node's polynomial is integrated from half a step before it.
        before, after = (product(terms, half**powers) for half in (-0.5, 0.5))
        within = jnp.polyval(jnp.append(terms[node, ::-1], 0), place - node)
        return (jnp.cumsum(after - before) - after)[node] + within

    def cdf(self, t: Array) -> Array:
        """The chance of having stopped by t."""
        inside = (self.start < t) & (t < self.end)
        passed, left = (jnp.where(inside, time, 1) for time in (t - self.start, self.end - t))
        chance = self._cumulative(jnp.clip(self.mesh.share(jnp.log(passed / left)), 0, 1))
        chance = jnp.where(inside, jnp.clip(chance, 0, 1), t >= self.end)
        return nan_unless(~jnp.isnan(t + self.end), chance)

    def pdf(self, t: Array) -> Array:
        """The slope of `cdf`."""
        return jnp.maximum(jax.jvp(self.cdf, (t,), (jnp.ones_like(t),))[1], 0)

    def quantile(self, q: Array) -> Array:
        """The first time at which `cdf` reaches q."""
        zero, digits = jnp.zeros_like(q), jnp.finfo(q.dtype).nmant
        share = bisect(lambda share: self._cumulative(share) >= q, zero, zero + 1, digits)
        root = implicit_root(lambda share: self._cumulative(share) - q, share)
        time = self.start + (self.end - self.start) * jax.nn.sigmoid(self.mesh.at(root))
        time = jnp.where(q == 0, self.start, jnp.where((share < 1) & (q < 1), time, self.end))
        return nan_unless((q >= 0) & (q <= 1), time)
