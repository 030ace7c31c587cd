"""A sweep as part of the caller's own program, under `jit`, `vmap` or `grad`.

Its rows share the same solves as those of a plain sweep, but it runs on one device.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.guards import broadcasting
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver
from bbjax.sweeps.checked_sweep import checked_chunk_size
from bbjax.sweeps.chunk_shapes import Layout, chunk_layout, narrowed
from bbjax.sweeps.columns import Quantity, checked_columns, computed, needs
from bbjax.sweeps.inputs import check_inputs, input_names, with_inputs
from bbjax.sweeps.outputs import Outputs, outputs
from bbjax.sweeps.rows.arrays import Broadcast
from bbjax.sweeps.shared_solves import Sharing, longest


def traced_sweep(
    problem: Problem,
    inputs: dict[str, Any],
    shape: tuple[int, ...],
    solver: Solver,
    columns: Sequence[str] | None,
    chunk_size: int | None,
) -> dict[str, Array]:
    """The columns for `inputs`, broadcast to `shape`."""
    named = checked_columns(columns, problem, solver)
    wanted, chunk_size = computed(named, input_names(problem)), checked_chunk_size(chunk_size)
    problem = check_inputs(problem, inputs, solver, *needs(wanted))
    found = {Quantity(name): jnp.broadcast_to(array, shape) for name, array in inputs.items()}
    if wanted and 0 not in shape:
        found |= _outputs(problem, Broadcast.of(inputs, shape), solver, wanted, chunk_size)
    empty = found[Quantity("t")]
    return {name: found.get(quantity, empty).ravel() for name, quantity in named.items()}


@broadcasting
def _outputs(
    problem: Problem,
    rows: Broadcast,
    solver: Solver,
    wanted: tuple[Quantity, ...],
    chunk_size: int | None,
) -> dict[Quantity, Array]:
    """Put the rows in a table with a line for each solve, and compute it a tile at a time."""
    sharing, every = Sharing.find(solver, problem, rows), range(len(rows.shape))
    axes = sharing.axes if sharing else tuple(every)
    order = [*axes, *(axis for axis in every if axis not in axes)]
    solves = math.prod(rows.shape[axis] for axis in axes)
    points = rows.rows // solves
    whole = Layout(solves if axes else None, points if sharing else None)
    layout = chunk_layout(whole, solver, problem, wanted, chunk_size, devices=1)
    height, width = min(layout.solves or 1, solves), min(layout.points or 1, points)
    tile = [length for length, kept in zip((height, width), layout, strict=True) if kept]

    def tiles(array: Array) -> Array:
        array = jnp.broadcast_to(array, (solves, points))
        array = jnp.pad(array, ((0, -solves % height), (0, -points % width)), "edge")
        array = array.reshape(len(array) // height, height, -1, width)
        return array.swapaxes(1, 2).reshape(-1, *tile)

    def joined(array: Array) -> Array:
        array = array.reshape(-(-solves // height), -1, height, width).swapaxes(1, 2)
        array = array.reshape(len(array) * height, -1)[:solves, :points]
        return array.reshape([rows.shape[axis] for axis in order]).transpose(np.argsort(order))

    def one(arguments: tuple[dict[str, Array], Array | None]) -> Outputs:
        chunk, furthest = arguments
        if sharing and furthest is not None:
            chunk |= {name: narrowed(chunk[name]) for name in sharing.fixed}
            furthest = narrowed(furthest)
        return outputs(solver, wanted, problem, chunk, furthest)

    table = {
        name: jnp.broadcast_to(array, rows.shape).transpose(order).reshape(solves, points)
        for name, array in rows.arrays.items()
    }
    furthest = longest(problem, _extremes(problem, table), wanted) if sharing else None
    stacks = lax.map(one, jax.tree.map(tiles, (table, furthest)))
    results = jax.tree.map(functools.partial(jnp.swapaxes, axis1=0, axis2=1), stacks)
    return dict(zip(wanted, map(joined, results.columns(wanted)), strict=True))


def _extremes(problem: Problem, table: dict[str, Array]) -> dict[str, Array]:
    """The table, with each line's latest T and earliest t. An invalid row has no say in those."""
    table = lax.stop_gradient(table)
    valid = with_inputs(problem, table).when(table["t"]).valid
    T = jnp.where(valid, table["T"], 0).max(axis=1, keepdims=True)
    t = jnp.where(valid, table["t"], T).min(axis=1, keepdims=True)
    return table | {"T": T, "t": t}
