"""Compute some rows of a sweep: in chunks of one compiled shape, over every device or core."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from bbjax.numerics.blocks import devices_in_use, on_cpu
from bbjax.numerics.programs import program
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver
from bbjax.sweeps.chunk_shapes import Layout, chunk_layout, narrowed
from bbjax.sweeps.columns import Quantity, computed, follows
from bbjax.sweeps.cores import in_threads, threads_for
from bbjax.sweeps.inputs import input_names
from bbjax.sweeps.outputs import Outputs, outputs
from bbjax.sweeps.shared_solves import is_cheap

_FEW = 512  # Slow code takes a hundredth as long over so many cheap rows as it saves in compiling.


class Recipe(NamedTuple):
    """How a sweep computes its rows. It holds none of them, so it is small enough to send."""

    kind: Problem
    """From `kind_of`."""
    solver: Solver
    columns: Mapping[str, Quantity]
    chunk_size: int | None
    whole: Layout
    """How the sweep's rows fall into solves."""
    fixed: tuple[str, ...]
    """The inputs that do not vary along a chunk's last axis."""

    @property
    def wanted(self) -> tuple[Quantity, ...]:
        """What has to be computed."""
        return computed(self.columns, input_names(self.kind))

    def layout(self) -> Layout:
        """The shape of a chunk on this process's devices."""
        sizes = self.chunk_size, len(devices_in_use())
        return chunk_layout(self.whole, self.solver, self.kind, self.wanted, *sizes)


class SomeRows(NamedTuple):
    """All that `compute_rows` needs to know of some rows."""

    columns: dict[str, np.ndarray]
    """The inputs, and any columns that are carried through."""
    longest: np.ndarray | None = None
    """If solves are shared, how far back each row's reaches."""
    solves: np.ndarray | None = None
    """If several are, a number for each row's."""


def compute_rows(
    recipe: Recipe, rows: SomeRows, advance: Callable[[int], None] = lambda done: None
) -> tuple[dict[str, np.ndarray], int]:
    """The table of these rows, with any carried columns first, and how many did not converge.

    `advance` is called with each count of finished rows.
    """
    carried, wanted = dict(rows.columns), recipe.wanted
    inputs = {name: carried.pop(name) for name in input_names(recipe.kind)}
    count, dtype = len(inputs["t"]), recipe.kind.dtype
    found = {quantity: empty_aligned(count, dtype) for quantity in wanted}
    found[Quantity("result")] = result = np.zeros(count, np.int32)

    def arguments(places: Any) -> tuple[Any, ...]:
        chunk = {name: column[places] for name, column in inputs.items()}
        chunk |= {name: narrowed(chunk[name]) for name in recipe.fixed}
        return recipe.kind, chunk, None if rows.longest is None else narrowed(rows.longest[places])

    def fill(chunk: tuple[Any, int]) -> int:
        places, done = chunk
        part = jax.device_get(compute(*arguments(places)))
        for quantity, column in zip(wanted, part.columns(wanted), strict=True):
            found[quantity][places] = column
        result[places] = part.result
        return done

    if wanted and count:
        chunks = functools.partial(recipe.layout().places, count, rows.solves)
        compute, threads = _chunk_program(recipe, arguments(next(chunks())[0]))
        for done in in_threads(fill, chunks(), threads) if threads > 1 else map(fill, chunks()):
            advance(done)
    else:
        advance(count)
    found |= {Quantity(name): column for name, column in inputs.items()}
    table = carried | {name: found[quantity] for name, quantity in recipe.columns.items()}
    return table, int(np.count_nonzero(result))


def _chunk_program(recipe: Recipe, example: tuple[Any, ...]) -> tuple[Callable[..., Outputs], int]:
    """What computes a chunk like this one, and how many threads should call it at once."""
    devices = devices_in_use()
    cheap = is_cheap(recipe.solver, recipe.kind) and not follows(recipe.wanted)
    mesh = Mesh(np.array(devices), ("rows",)) if len(devices) > 1 else None
    static = recipe.solver, recipe.wanted, mesh
    if cheap or mesh is not None or not on_cpu():  # Then XLA keeps the hardware busy by itself.
        chunk = _unoptimised_chunk if cheap and recipe.whole.size <= _FEW else _chunk
        return functools.partial(chunk, *static), 1
    compiled = _chunk.compiled(*static, *example)
    return compiled, threads_for(compiled)


def _over_devices(
    solver: Solver,
    wanted: tuple[Quantity, ...],
    mesh: Mesh | None,
    problem: Problem,
    inputs: dict[str, Any],
    longest: Any,
) -> Outputs:
    function = functools.partial(outputs, solver, wanted)
    if mesh is not None:
        # With shard_map each device runs its own loops, and none waits for another's predicate.
        whole, split = PartitionSpec(), PartitionSpec("rows")
        specs = whole, *jax.tree.map(lambda a: split if a.ndim else whole, (inputs, longest))
        found: Any = Outputs._make([PartitionSpec(None, "rows"), split])
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=found, check_vma=False
        )
    return function(problem, inputs, longest)


_chunk = program(_over_devices, static=3)
_unoptimised_chunk = program(_over_devices, static=3, optimise=False)


def empty_aligned(count: int, dtype: Any) -> np.ndarray:
    """A new column that starts on a multiple of 64 bytes, so a CPU device need not copy it."""
    size = count * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype)
