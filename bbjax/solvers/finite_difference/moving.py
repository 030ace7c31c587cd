"""The obstacle problem of one process, marched back from the end on a mesh that moves.

    v_τ = (drift − k·y)·v_y + variance·v_yy/2 − rate·v        where it is best to wait

The nodes are y = centre + side·width·sinh(a), with a in equal steps. They close in on the
boundary as the noise dies away, while the outermost stay put. The pull then carries every path
inwards, so the far edge needs no boundary condition.

The jumps of `Steps` cut the time into segments. Each has its own steps, and starts afresh from the
last one's values, moved onto its own mesh.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, Dynamics
from bbjax.numerics.interpolation import stencil
from bbjax.numerics.obstacle import brennan_schwartz, contact_point, free_residual
from bbjax.solvers.problem import Problem

_KNEE = 0.05
_FAR, _NEAR = 60.0, 8.0  # How many units the mesh reaches into the waiting and stopping sides.


def fraction_left(z: np.ndarray) -> np.ndarray:
    """The time steps are equal in z. This is like z⁴ at the very end, and like z² before."""
    return z**4 * (1 + _KNEE) / (z**2 + _KNEE)


def clock(fraction: Array) -> Array:
    """The inverse of `fraction_left`."""
    half = fraction / (2 + 2 * _KNEE)
    return jnp.sqrt(half + jnp.sqrt(half * (half + 2 * _KNEE)))


class Mesh(NamedTuple):
    """Where the nodes are at each time. The stopping side of the last stop is to the right."""

    centre: Array
    width: Array
    """It is negative if y falls from left to right."""
    first: Array
    last: Array

    def offset(self, share: Array | np.ndarray) -> Array:
        """y − centre, at this share of the way from the first node to the last."""
        return self.width * jnp.sinh(self.first + share * (self.last - self.first))

    def share(self, y: Array) -> Array:
        """The inverse of `offset`, from y itself."""
        return (jnp.arcsinh((y - self.centre) / self.width) - self.first) / (self.last - self.first)


class Stepped(NamedTuple):
    """The result in each segment, at each time back. Each stop has a row, the last stop first."""

    ends: Array
    """The time left at which each segment starts, and then the horizon."""
    mesh: Mesh
    edges: Array
    """b − pin."""
    values: Array
    smearing: Array
    """Roughly the relative error in v that comes of nodes racing across a curved gain."""
    residuals: Array
    inside: Array
    """Whether every boundary lay inside the mesh."""


def _lay_out(
    problem: Problem, left: Array, sde: Coefficients, neutral: Array
) -> tuple[Mesh, Array]:
    """The mesh, and G″/G′. They only place nodes, so rough quadratures serve."""
    goal, rate = problem.goal, problem.bridge.rate
    x, size = problem.bridge.pin + neutral[0], problem.noise_scale(sde, left)
    (convexity, ratio), side = goal.payoff.shape(x), goal.sign * goal.payoff.direction(x)
    # The boundary lies beyond H = 0, and beyond the level at which holding to the end is as good.
    steps = jnp.diff(left, prepend=0)
    kept = jnp.where(problem.gap > 0, jnp.exp(-jnp.cumsum(sde.k * steps)), 0)
    trend = kept * sde.drift + kept**2 * sde.variance * convexity / 2 - rate * ratio
    held = jnp.cumsum(trend * steps) / jnp.maximum(1 - kept, 0.1)
    centre = neutral + side * jnp.maximum(side * (held - neutral), 0) * jnp.clip(3 - 4 * kept, 0, 1)
    marks = side * jnp.concatenate([centre, neutral, jnp.zeros_like(left[:1])])
    low = marks.min() - _FAR * size.max()
    high = marks.max() + (_FAR if goal.stages[1:] else _NEAR) * size.max()
    least = jnp.sqrt(jnp.finfo(left.dtype).eps) * (high - low) / _FAR
    width = size / jnp.hypot(1, convexity * size / 2) + least
    first, last = (jnp.arcsinh((end - side * centre) / width) for end in (low, high))
    return Mesh(centre, side * width, first, last), convexity


def _segments(problem: Problem, horizon: Array) -> tuple[Dynamics, Array, Array]:
    """The law, and the segments' ends and pieces. A break outside makes an empty last one."""
    dynamics = problem.bridge.dynamics(problem.gap + horizon, jnp.zeros(0, horizon.dtype))
    inner, slack = dynamics.breaks - problem.gap, 8 * jnp.finfo(horizon.dtype).eps * horizon
    first, last = (inner <= slack).sum(), (inner < horizon).sum()
    pieces = first + np.arange(len(inner) + 1)
    ends = jnp.where(pieces < last, jnp.append(inner, horizon)[jnp.minimum(pieces, last)], horizon)
    return dynamics, jnp.append(0 * horizon, ends), jnp.minimum(pieces, jnp.maximum(first, last))


def march(problem: Problem, horizon: Array, n: int, points: int) -> Stepped:
    """n steps of BDF2, on `points` + 1 nodes. Each of m segments takes n/√m."""
    bridge, goal, dtype = problem.bridge, problem.goal, horizon.dtype
    dynamics, ends, pieces = _segments(problem, horizon)
    lengths, n = jnp.diff(ends)[:, None], max(math.ceil(n / len(pieces) ** 0.5), min(n, 16))
    fractions = fraction_left(np.arange(n + 1) / n)
    left = (ends[:-1, None] + lengths * fractions[1:].astype(dtype)).ravel()
    # The first time is the end itself, or, where k is infinite there, the step after it.
    times = problem.gap + jnp.append(jnp.where(problem.gap > 0, 0, left[0]), left)
    sde = dynamics.coefficients(times, jnp.append(pieces[0], jnp.repeat(pieces, n)))
    neutral = goal.payoff.neutral_level(bridge, sde)
    anchor = jnp.where(problem.gap > 0, neutral[0], 0)
    sde, neutral = jax.tree.map(lambda leaf: leaf[1:], (sde, neutral))
    mesh, convexity = _lay_out(problem, left, sde, neutral)
    shares = np.linspace(0, 1, points + 1, dtype=dtype)

    def sample(mesh: Mesh, sde: Coefficients) -> tuple[Array, Array, Array, Array]:
        """The nodes' offsets; G and H there, as gains to maximise; and where G is moderate."""
        offset = mesh.offset(shares)
        y = mesh.centre + offset
        exists = jnp.isfinite(goal.payoff.growth(*lax.stop_gradient((bridge, sde, y)))[0])
        y = jnp.where(exists, y, mesh.centre)
        gain = jnp.where(exists, goal.sign * goal.payoff(bridge.pin + y), -jnp.inf)
        stopping = offset * mesh.width > 0
        moderate = exists & (stopping | (jnp.abs(convexity * offset) < 2))
        return offset, gain, goal.sign * goal.payoff.growth(bridge, sde, y)[0], moderate

    def step(history: tuple[_Level, _Level], each: tuple) -> tuple[tuple[_Level, _Level], tuple]:
        (old, older), (mesh, sde, neutral, duration, memory, before, afresh) = history, each
        offset, gain, source, moderate = sample(mesh, sde)

        def moved_over() -> _Level:
            places = jnp.clip(before.share(mesh.centre + offset), 0, 1)
            columns, weights = jax.vmap(lambda place: stencil(shares, place))(places)
            value, trip = (
                (a[columns] * weights).sum(-1) for a in (old.unknown + old.taken, old.trip)
            )
            taken = jnp.where(moderate, gain, 0)
            return _Level(mesh.centre, offset, value - taken, taken, moderate, trip)

        if len(pieces) > 1:
            old, older = lax.cond(afresh, lambda: (moved_over(),) * 2, lambda: history)

        def past(field: str) -> Array:
            return (1 + 2 * memory) * getattr(old, field) - memory * getattr(older, field)

        weight = 1 + memory
        moved = weight * offset - past("offset") + (weight * mesh.centre - past("centre"))
        drift = duration * (sde.drift - sde.k * mesh.centre - sde.k * offset) + moved
        lower, upper = _differences(offset, drift, duration * sde.variance / 2)
        diagonal = weight + duration * bridge.rate + lower + upper

        # Where G is moderate the unknown is v − G, whose source H is exact. A deadline needs
        # that: near one, v − G is far smaller than the scheme's error in G. Elsewhere it is v.
        taken = jnp.where(moderate, gain, 0)
        applied = diagonal * taken - lower * jnp.roll(taken, 1) - upper * jnp.roll(taken, -1)
        exact = moderate & jnp.append(moderate[0], moderate[:-1]) & old.moderate & older.moderate
        rhs = past("unknown") + jnp.where(exact, duration * source, past("taken") - applied)
        floor = jnp.where(moderate, 0, jnp.where(offset * mesh.width > 0, 0, gain))
        unknown = brennan_schwartz(lower, diagonal, upper, rhs, floor)
        residual = free_residual(lower, diagonal, upper, rhs, floor, unknown)
        turn = mesh.share(neutral) * points
        edges, values = [contact_point(unknown - floor, turn)], [unknown + taken]
        trip = old.trip
        if goal.stages[1:]:  # Buying earns what the right to sell adds to G.
            earned = jnp.where(jnp.isfinite(gain), unknown - floor, 0)
            system = (a[::-1] for a in (upper, diagonal, lower, past("trip"), earned))
            trip = brennan_schwartz(*system)[::-1]
            edges.append(points - contact_point((trip - earned)[::-1], points - turn))
            values.append(trip)
        places = jnp.stack(edges) / points
        inside = ((places > 0.01) & (places < 0.99)).all()
        found = mesh.centre + mesh.offset(places), goal.sign * jnp.stack(values), residual, inside
        return (_Level(mesh.centre, offset, unknown, taken, moderate, trip), old), found

    # Without a deadline, waiting ends at the pin.
    start = jax.tree.map(lambda leaf: leaf[0], (mesh, sde))
    offset, gain, _, moderate = sample(*start)
    final = jnp.where(problem.gap > 0, gain, jnp.maximum(gain, goal.sign * goal.payoff(bridge.pin)))
    final = jnp.where(jnp.isfinite(final), final, 0)
    taken = jnp.where(moderate, gain, 0)
    trip = jnp.where(jnp.isfinite(gain), final - gain, 0)
    level = _Level(start[0].centre, offset, final - taken, taken, moderate, trip)
    memory = np.append(0, np.full(n - 1, 0.5))
    spans = np.diff(fractions)
    durations = (1 + memory) * spans - memory * np.append(0, spans[:-1])
    durations, memory = (lengths * durations.astype(dtype)).ravel(), np.tile(memory, len(pieces))
    before, afresh = jax.tree.map(lambda leaf: jnp.roll(leaf, 1), mesh), memory == 0
    afresh[0] = False
    each = mesh, sde, neutral, durations, memory.astype(dtype), before, afresh
    edges, values, residuals, inside = lax.scan(step, (level, level), each)[1]

    def by_segment(steps: Array) -> Array:
        """A segment's first step is so short that it can also stand for its start."""
        steps = steps.reshape(len(pieces), n, *steps.shape[1:])
        return jnp.concatenate([steps[:, :1], steps], axis=1)

    travel = jnp.where(afresh[1:], 0, convexity * jnp.diff(mesh.centre))
    return Stepped(
        ends,
        jax.tree.map(by_segment, mesh),
        by_segment(edges).at[0, 0].set(anchor),
        by_segment(values).at[0, 0].set(goal.sign * jnp.stack([final, trip][: len(goal.stages)])),
        lax.stop_gradient(jnp.sum(jnp.maximum(travel, 0) ** 3) / 3),
        residuals,
        (inside | (durations == 0)).all(),
    )


class _Level(NamedTuple):
    """What later steps need of one time."""

    centre: Array
    offset: Array
    unknown: Array
    taken: Array
    moderate: Array
    trip: Array


def _differences(y: Array, drift: Array, diffusion: Array) -> tuple[Array, Array]:
    """The weights of each node's neighbours in drift·v_y + diffusion·v_yy.

    The differences are central, but lean upwind as far as keeps both weights from being negative.
    """
    steps = jnp.diff(y)
    before, after, inner = steps[:-1], steps[1:], drift[1:-1]
    diffusion = jnp.maximum(2 * diffusion, jnp.maximum(inner * after, -inner * before))
    lower = (diffusion - inner * after) / (before * (before + after))
    upper = (diffusion + inner * before) / (after * (before + after))
    first, last = jnp.maximum(drift[:1] / steps[:1], 0), jnp.maximum(-drift[-1:] / steps[-1:], 0)
    return jnp.concatenate([0 * first, lower, last]), jnp.concatenate([first, upper, 0 * last])
