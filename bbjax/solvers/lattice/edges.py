"""The stopping region of one problem at one time.

A first guess says where to look. Each group of its edges gets a window: an induction from a start
that is spread over the group, whose roots at that start are extrapolated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.solvers.answer import Region
from bbjax.solvers.lattice.euler_maclaurin import MAX_ROOTS, refined
from bbjax.solvers.lattice.extrapolation import extrapolated
from bbjax.solvers.lattice.grid import STENCIL
from bbjax.solvers.lattice.induction import induct, rewards
from bbjax.solvers.lattice.look_ahead import MAX_EDGES, Guess, changes, first_guess
from bbjax.solvers.lattice.marginals import Start, Transitions
from bbjax.solvers.lattice.resolution import grid_for, is_resolved, leniency, schedule_for
from bbjax.solvers.lattice.schedule import by_level, importance, may_stop_now
from bbjax.solvers.problem import Problem

_OVERSHOOT = 0.5825971579390107
"""−ζ(½)/√(2π)."""
_MOST_ERROR = 0.2
"""What an edge's error may be, in units of the distance over which the problem changes."""
# In units of a window's width: how far apart its group may lie, and how far its roots count.
_GROUP, _VIEW = 3.0, 5.0


class _Found(NamedTuple):
    """A window's edges, padded with infinity, and the `Induction`'s at every date."""

    edges: Array
    error: Array
    resolved: Array
    later: tuple[Array, Array]


def earliest(problem: Problem, left: Array) -> Array:
    """The time left at which a region is sought: before the end by more than a rounding.

    With no pin to hurry it, a gain may change so little in the whole time that this is far sooner.
    """
    bridge, whole = lax.stop_gradient(problem.bridge), _whole(problem)
    eps = jnp.finfo(left.dtype).eps
    if not bridge.pinned:
        whole = jnp.clip(1 / (jnp.abs(bridge.rate) + bridge.sigma**2), whole, whole * eps**-0.25)
    return jnp.maximum(left, eps**0.6 * whole)


def _whole(problem: Problem) -> Array:
    return lax.stop_gradient(jnp.maximum(jnp.abs(problem.end), problem.bridge.T))


def region_at(problem: Problem, transitions: Transitions, left: Array, n: int) -> Region:
    """Where to stop. With no time left it is the limit from before, unless there are dates."""
    return _from_guess(problem, transitions, left, *_guess(problem, transitions, left), n)[0]


def regions_on_dates(problem: Problem, transitions: Transitions, n: int) -> Region:
    """Where to stop on each of the goal's dates.

    The induction for one date passes through all the later ones, and finds their edges too. So a
    date needs its own only if one of its guessed edges is not among those.
    """
    lefts = problem.dates[-1] - problem.dates

    def advance(known: tuple, date: tuple[Array, Array]) -> tuple[tuple, Region]:
        (index, left), (later, error) = date, known
        guess, scale = _guess(problem, transitions, left)
        edges, directions = (each[:, -1 - index].ravel() for each in later)
        distances = jnp.abs(edges - jnp.nan_to_num(guess.edges, posinf=0)[:, None])
        distances = jnp.where(directions == guess.directions[:, None], distances, jnp.inf)
        real, edges = jnp.isfinite(guess.edges), edges[distances.argmin(axis=1)]
        rising = edges > jnp.append(-jnp.inf, edges[:-1])
        seen = (distances.min(axis=1) < _VIEW * guess.width) & rising
        reused = Region(jnp.where(real, edges, jnp.nan), guess.stops_below, error, guess.complete)

        def afresh() -> tuple[tuple, Region]:
            region, later = _from_guess(problem, transitions, left, guess, scale, n)
            later = jax.tree.map(lambda each: jnp.where(region.resolved, each, 0), later)
            return (later, region.error), region

        return lax.cond((seen | ~real).all() & (left > 0), lambda: (known, reused), afresh)

    shape = _windows(problem), len(lefts), MAX_ROOTS * len(problem.bridge.pins())
    nothing = (jnp.zeros(shape, lefts.dtype),) * 2, jnp.zeros_like(lefts[0])
    return lax.scan(jax.checkpoint(advance), nothing, (np.arange(len(lefts)), lefts))[1]


def _guess(problem: Problem, transitions: Transitions, left: Array) -> tuple[Guess, Array]:
    """The first guess, and the distance over which the problem changes."""
    closer, left = lax.stop_gradient((left, earliest(problem, left)))
    both = jax.vmap(first_guess, (None, None, 0))(problem, transitions, jnp.stack([left, left / 4]))
    (far, near), guess = both.edges, jax.tree.map(lambda leaf: leaf[0], both)
    alike = (jnp.isfinite(far) == jnp.isfinite(near)).all() & jnp.isfinite(far)
    # Closer to the end than `earliest`, the edges go on along straight lines in √time.
    moves = jnp.where(alike, near - far, 0) * 2 * (1 - jnp.sqrt(closer / left))
    # If X drifts past an edge, or its gain is discounted, in less time than it takes to diffuse
    # across the window, then the edge is decided in that time, and over a shorter distance.
    passed = transitions.means(transitions.after(0.75 * left, left / 4), far) - near[:, None]
    drift = jnp.where(alike.any(), jnp.where(alike[:, None], jnp.abs(passed), jnp.inf).min(), 0)
    haste = jnp.maximum(0.6 * drift / guess.width, jnp.sqrt(jnp.abs(problem.bridge.rate * left)))
    width, scale = lax.stop_gradient((guess.width / jnp.maximum(haste / 2, 1), drift / 20))
    return guess._replace(edges=jnp.sort(far + moves), width=width), guess.width + scale


def _from_guess(
    problem: Problem, transitions: Transitions, left: Array, guess: Guess, scale: Array, n: int
) -> tuple[Region, tuple[Array, Array]]:
    """The region, and the `later` edges of each window."""
    allowed = may_stop_now(problem, left) & ((left > 0) | (problem.dates is None))
    # Next to the end, rounding hides stop − wait, but the guess is all but exact.
    eps, whole = jnp.finfo(left.dtype).eps, _whole(problem)
    closer, left = left, earliest(problem, left)
    near_end = closer < jnp.maximum(eps**0.45 * whole, left)
    groups, grouped = _groups(guess, _windows(problem))
    # With more edges than the windows can hold, no induction could resolve the region.
    guessed = near_end | ~(grouped & guess.complete)

    def look(group: Array) -> _Found:
        needed = jnp.isfinite(group[0]) & allowed & ~guessed
        # Under vmap both branches run, and the one that is not needed must stay finite.
        centre = jnp.where(needed, group[0], problem.bridge.pin)
        start = Start(left, lax.stop_gradient(centre), guess.width)
        window = jax.jit(lambda: _window(problem, transitions, start, group[1:], guess, scale, n))
        nothing = jax.tree.map(jnp.zeros_like, window.eval_shape())
        nothing = nothing._replace(edges=nothing.edges + jnp.inf, resolved=jnp.array(True))
        return lax.cond(needed, window, lambda: nothing)

    found = lax.map(look, groups)
    edges = jnp.sort(found.edges.ravel())
    count = jnp.isfinite(edges).sum()
    # Edges come and go in pairs, so a lone one that is missing has left its window.
    resolved = found.resolved.all() & grouped & (count <= MAX_EDGES)
    resolved &= (count - jnp.isfinite(guess.edges).sum()) % 2 == 0
    # Where stopping and waiting differ little, rounding hides the difference sooner.
    near_end |= ~resolved & (left < eps**0.25 * whole)
    guessed |= near_end
    edges = jnp.where(guessed, guess.edges, edges[:MAX_EDGES])
    region = Region(
        jnp.where(allowed & jnp.isfinite(edges), edges, jnp.nan),
        allowed & guess.stops_below,
        jnp.where(guessed, _VIEW * guess.width, found.error.max()),
        ~allowed | guess.complete & (near_end | resolved),
    )
    return region, found.later


def _windows(problem: Problem) -> int:
    """How many a region may need. Near the end, k pins have up to 2k − 1 edges, all far apart."""
    return min(2 * len(problem.bridge.pins()) + 2, MAX_EDGES)


def _groups(guess: Guess, count: int) -> tuple[Array, Array]:
    """Each window's centre and the range that it answers for, and whether they hold every edge."""

    def take(first: Array, _: None) -> tuple[Array, Array]:
        inside = guess.edges <= first + _GROUP * guess.width
        last = jnp.where(inside, guess.edges, -jnp.inf).max()
        following = jnp.where(inside, jnp.inf, guess.edges).min()
        return following, jnp.stack([first + last, last + following]) / 2

    rest, groups = lax.scan(take, guess.edges[0], length=count)
    centres, ends = groups.T
    return jnp.stack([centres, jnp.append(-jnp.inf, ends[:-1]), ends], axis=1), jnp.isinf(rest)


def _window(
    problem: Problem,
    transitions: Transitions,
    start: Start,
    ends: Array,
    guess: Guess,
    scale: Array,
    n: int,
) -> _Found:
    """The edges near the `start` that lie between the `ends`."""
    dtype, grid = start.left.dtype, grid_for(problem, n, for_edges=True)
    shares = importance(problem, transitions, start.left, start.x)[0]
    schedule = schedule_for(problem, transitions, start, shares, n // 2)
    found = induct(problem, transitions, start, schedule, grid, guess.limits)
    points, cell_width = grid.points(dtype), start.width * grid.spacing
    x = start.x + start.width * points
    waits = by_level(found.waits) * problem.bridge.belief(problem.gap + start.left, x).T
    waits = jnp.swapaxes(waits.sum(axis=-2), 0, 1)
    gain = problem.goal.payoff(jnp.clip(x, *guess.limits))
    excess = rewards(problem, gain, 1, waits)[0] - waits[0]
    kinks = found.kinks.in_cells(x[0], cell_width).scaled(problem.goal.stages[0].sign)

    # The grid's ends reflect paths, and its rounding is relative to the root of the density.
    size = lax.stop_gradient(jnp.abs(waits) * np.exp(-(points**2) / 4)).max()
    noise = 4 * jnp.finfo(dtype).eps * size * np.exp(points**2 / 4)
    reflected = np.exp((points**2 - grid.reach**2) / 2) / grid.reach**2
    noise += jnp.ptp(lax.stop_gradient(waits)) * reflected
    # Beyond a kink where one stops, the gain may be flat, and the kink's ripples would decide.
    noise += 1e-5 * found.stops_at_kink * lax.stop_gradient(jnp.abs(kinks.slope).sum())
    inside = (np.abs(points) < _VIEW) & (ends[0] < x) & (x <= ends[1] + cell_width)

    def roots(excess: Array) -> tuple[Array, Array, Array]:
        cell, count, stops_below = changes(excess, ~(inside & (jnp.abs(excess) > noise)))
        real = jnp.arange(MAX_EDGES) < count
        cell = jnp.clip(cell, STENCIL // 2, grid.size - STENCIL)
        place = cell + 0.5 + refined(excess, cell, kinks, real, steps=4).place
        directions = guess._replace(stops_below=stops_below).directions
        blur = jnp.minimum(noise[cell] / jnp.abs(jnp.diff(excess)[cell]), grid.size)
        return x[0] + cell_width * place, jnp.where(real, directions, 0), cell_width * blur

    edges, directions, blur = jax.vmap(roots)(excess)
    real = directions[-1] != 0
    # Two edges that are about to meet move too fast to be known well, and matter little.
    apart = jnp.abs(edges[-1, :, None] - edges[-1]) > start.width
    lone = real & (apart | ~real | np.eye(MAX_EDGES, dtype=bool)).all(axis=1)
    if problem.dates is None:
        # On dates one stops sooner, by a known part of a step (Broadie, Glasserman and Kou, 1997).
        edges += _OVERSHOOT * directions * jnp.sqrt(by_level(found.first_variance))[:, None]
        edges, error, real = _followed(edges, directions, start.width, found.stops_at_kink)
    else:
        edges, error = edges[0], cell_width * grid.spacing**2
    error += blur[-1]
    resolved = found.finite & is_resolved(found, 0, found.grid_error, n)
    most = min(_MOST_ERROR * leniency(dtype, n), 0.5) * scale
    resolved &= (~(lone & real) | (error <= most)).all()
    for times in problem.bridge.jumps() if problem.dates is None else ():
        # Just before a jump an edge turns sharply, and no level sees one inside its first step.
        ahead = times - (problem.end - start.left)
        unseen = ((ahead > 0) & (ahead < 0.99 * schedule.wait[-1, -1, 0])).any()
        error += unseen * _OVERSHOOT * jnp.sqrt(found.first_variance[-1, 0])
    error = lax.stop_gradient(jnp.where(real, error, 0).max())
    # A second derivative would be mostly the grid's noise. This 0 makes it infinite or NaN instead.
    edges += jnp.abs(edges - lax.stop_gradient(edges)) ** 1.5
    return _Found(jnp.where(real, edges, jnp.inf), error, resolved, (found.edges, found.directions))


def _followed(
    edges: Array, directions: Array, width: Array, slow: Array
) -> tuple[Array, Array, Array]:
    """The limits of the finest level's edges, their errors, and which of them survive."""
    finest, direction = edges[-1], directions[-1]
    distances = jnp.abs(edges[:, None] - finest[:, None])
    distances = jnp.where(directions[:, None] == direction[:, None], distances, jnp.inf)
    same = jnp.take_along_axis(edges, distances.argmin(axis=-1), axis=1)
    limits, error = extrapolated(same.T, slow)
    # An edge that a coarser level lacks follows no series. If its error goes as 1/√N or faster,
    # that is at most seven times its distance from the next level's.
    distances = distances.min(axis=-1)
    steady = (distances[1:] < width).all(axis=0)
    crude = width / 4 + jnp.minimum(7 * distances[-2], _VIEW * width)
    limits, error = jnp.where(steady, limits, finest), jnp.where(steady, error, crude)
    # With more dates a region shrinks, and may vanish.
    crossed = (direction[1:] != 0) & (limits[:-1] - limits[1:] > error[:-1] + error[1:])
    vanishes = jnp.append(crossed, False) | jnp.append(False, crossed)
    return limits, error, (direction != 0) & ~vanishes
