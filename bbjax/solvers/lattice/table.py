"""One problem's regions at many times, from its regions at a few.

The times are even in the root of the time left, in which an edge is nearly straight. More are
added where the edges bend, appear or vanish, and on each side of a field's jump, where they may
jump too. With dates, the times are just those.

A field that is a function may do something brief between two times, which their edges barely show.
But an edge moves with the process's own level and noise, which are cheap to find at any time. So
those are interpolated too, and their error counts as the edge's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.guards import safe_sqrt
from bbjax.solvers.answer import Region
from bbjax.solvers.lattice.edges import region_at, regions_on_dates
from bbjax.solvers.lattice.look_ahead import MAX_EDGES, noise_scale
from bbjax.solvers.lattice.resolution import transitions_for
from bbjax.solvers.lattice.schedule import dates_ahead
from bbjax.solvers.problem import Problem

MOST_TIMES = 48

_FIRST_TIMES = 13
_TOLERANCE = 2e-5
"""What is asked of the interpolation, in units of the deviation of X."""
_SHORTEST = 1e-3
_MOST_JUMPS = 24
_SAFETY = 4
"""How far an interpolation may be off, in units of its distance from one of a lower degree."""
_AROUND = np.arange(-2, 4)
_PROBES = np.arange(1, 8) / 8
"""Where the interpolation is checked, in shares of the way from one time to the next."""


class RegionTable(NamedTuple):
    """Regions along a first axis."""

    roots: Array
    """√(time left/horizon). They rise, and unused ones are above 1."""
    regions: Region
    jumps: Array
    """The same roots for the fields' jumps, across which nothing is interpolated."""


def tabulate(problem: Problem, horizon: Array, n: int) -> RegionTable:
    """The regions from the end back to `horizon`."""
    transitions = transitions_for(problem, horizon, n)
    if problem.dates is not None:
        return RegionTable(
            problem.dates, regions_on_dates(problem, transitions, n), problem.dates[:0]
        )
    tolerance = _TOLERANCE * lax.stop_gradient(noise_scale(transitions, horizon))

    jumps = jnp.concatenate([jnp.zeros(0, horizon.dtype), *problem.bridge.jumps()])
    jumps = safe_sqrt(lax.stop_gradient(jnp.maximum(problem.end - jumps, 0) / horizon))
    functions: list[Any] = list(problem.bridge.functions().values())
    may_surprise = len(jumps) > _MOST_JUMPS or not all(f.is_flat for f in functions)
    jumps = jumps[: len(jumps) * (len(jumps) <= _MOST_JUMPS)]
    beside = (jumps[:, None] + np.array([-0.1, 0.1], horizon.dtype) * _SHORTEST).ravel()
    planned = jnp.concatenate([np.linspace(0, 1, _FIRST_TIMES, dtype=horizon.dtype), beside])
    size = MOST_TIMES + len(beside)

    def scales(roots: Array) -> Array:
        left = horizon * jnp.clip(roots, jnp.finfo(roots.dtype).eps ** 0.5, 1) ** 2
        drift, k, variance = transitions.first.coefficients(problem.gap + left)
        return lax.stop_gradient(jnp.stack([drift / k, jnp.sqrt(variance / k)], axis=-1))

    check = functools.partial(_between, scales if may_surprise else None)

    def extend(table: RegionTable, planned: Array) -> tuple[RegionTable, None]:
        middles, widths = (table.roots[1:] + table.roots[:-1]) / 2, jnp.diff(table.roots)
        error = jnp.minimum(table.regions.error[1:], table.regions.error[:-1])
        misses = jnp.minimum(check(table) / (tolerance + error / 4), 1 / _SHORTEST)
        wanting = (table.roots[1:] <= 1) & (widths > _SHORTEST) & (misses > 1)
        wanting &= table.regions.resolved[1:] | table.regions.resolved[:-1]
        is_planned = (planned >= 0) & (planned <= 1) & (table.roots != planned).all()
        root = jnp.where(is_planned, planned, middles[jnp.argmax(wanting * misses * widths)])

        def insert() -> RegionTable:
            new = root, region_at(problem, transitions, horizon * root**2, n)
            longer = jax.tree.map(lambda old, new: old.at[-1].set(new), table[:2], new)
            order = jnp.argsort(longer[0])
            return RegionTable(*jax.tree.map(lambda leaf: leaf[order], longer), jumps)  # type: ignore[call-arg]

        return lax.cond(is_planned | wanting.any(), insert, lambda: table), None

    blank = jax.tree.map(
        lambda a: jnp.ones((size, *a.shape), a.dtype),
        Region(jnp.zeros(MAX_EDGES, horizon.dtype), jnp.array(True), horizon, jnp.array(True)),
    )
    table = RegionTable(2 + jnp.arange(size, dtype=horizon.dtype), blank, jumps)
    table = lax.scan(extend, table, jnp.pad(planned, (0, size - len(planned))))[0]
    # Each region answers for the interpolation up to the next one.
    between, used = jnp.append(check(table), 0), table.roots <= 1
    between = jnp.where(jnp.append(used[1:], False) & jnp.isfinite(between), between, 0)
    error = jnp.where(used, table.regions.error + _SAFETY * between, 0)
    return table._replace(regions=table.regions._replace(error=error))


def read(table: RegionTable, problem: Problem, horizon: Array, left: Array) -> Region:
    """The region with this time left."""
    if problem.dates is not None:
        now = dates_ahead(problem, left) == 0
        edges, below, error, resolved = (leaf[jnp.argmax(now)] for leaf in table.regions)
        now = now.any()
        return Region(jnp.where(now, edges, jnp.nan), now & below, error * now, resolved | ~now)
    return _interpolated(table, safe_sqrt(left / horizon))[0]


def _between(scales: Callable[[Array], Array] | None, table: RegionTable) -> Array:
    """The interpolation's error from each time to the next, and that for any `scales` of X."""
    table, read = lax.stop_gradient(table), jax.vmap(_interpolated, (None, 0))
    roots = table.roots[:-1, None] + jnp.diff(table.roots)[:, None] * _PROBES.astype(
        table.roots.dtype
    )
    error = read(table, roots := roots.ravel())[1]
    if scales is not None:
        known = table._replace(regions=table.regions._replace(edges=scales(table.roots)))
        error += jnp.abs(read(known, roots)[0].edges - scales(roots)).sum(axis=-1)
    return error.reshape(-1, len(_PROBES)).max(axis=1)


def _interpolated(table: RegionTable, root: Array) -> tuple[Region, Array]:
    """A polynomial through the nearest regions of one shape, and its distance from a lower one.

    That is infinite between two regions of different shapes, where the nearer is taken.
    """
    roots, regions, jumps = table
    used = (roots <= 1).sum()
    index = jnp.clip((roots <= root).sum() - 1, 0, used - 2) + _AROUND
    roots, (edges, below, error, resolved) = jax.tree.map(
        lambda leaf: leaf[jnp.clip(index, 0, used - 1)], (roots, regions)
    )
    apart = ((roots[:, None] < jumps) != (root < jumps)).any(axis=1)
    nearest = 2 + jnp.argmin((jnp.abs(roots - root) + apart)[2:4])
    shapes = 2 * jnp.isfinite(edges).sum(axis=-1) + below
    alike = (shapes == shapes[nearest]) & (apart == apart[nearest]) & (index >= 0) & (index < used)
    order = np.arange(len(_AROUND))
    between = (order - order[:, None]) * (order - nearest) <= 0
    usable = (alike | ~between).all(axis=1)

    def through(chosen: Array) -> Array:
        pairs = chosen & chosen[:, None] & (order != order[:, None])
        factors = (root - roots) / jnp.where(pairs, roots[:, None] - roots, 1)
        weights = jnp.where(chosen, jnp.where(pairs, factors, 1).prod(axis=1), 0)
        return (weights[:, None] * jnp.nan_to_num(edges)).sum(axis=0)

    furthest = jnp.argmax(jnp.where(usable, jnp.abs(roots - root), -1))
    found = through(usable)
    distance = lax.stop_gradient(jnp.abs(found - through(usable & (order != furthest))).max())
    found = jnp.where(jnp.isnan(edges[nearest]), jnp.nan, found)
    region = Region(found, below[nearest], error[2:4].max(), resolved[2:4].all())
    return region, jnp.where(shapes[2] == shapes[3], distance, jnp.inf)
