"""A checked sweep, which computes any of its rows: in chunks, over every local device."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from bbjax.checks import as_count
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Need, Solver
from bbjax.sweeps.chunks import WINDOW, Layout, Sharing, is_cheap, lay_out, lay_out_one
from bbjax.sweeps.columns import FIT, Quantity, catalogue, checked_columns
from bbjax.sweeps.grids import Rows
from bbjax.sweeps.inputs import check_rows, input_names, with_inputs
from bbjax.sweeps.outputs import Outputs, directions, fit_points, outputs

MAX_ROWS = 100_000_000
"""The most that are computed in one call, or returned."""

_SHORT = 65_536
_HALVINGS = 12
_REFINED_AT_ONCE = 2  # Few rows need a finer solver, and padding costs as much as they do.


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _chunk(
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
        found: Any = Outputs._make([PartitionSpec(None, "rows"), split, split])
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=found, check_vma=False
        )
    return function(problem, inputs, longest)


class _Found(NamedTuple):
    """`Outputs` on the host, as columns."""

    columns: list[np.ndarray]
    solved: np.ndarray
    fitted: np.ndarray

    def put(self, rows: Any, part: "_Found") -> None:
        for whole, piece in zip(jax.tree.leaves(self), jax.tree.leaves(part), strict=True):
            whole[rows] = piece


def empty_aligned(count: int, dtype: Any) -> np.ndarray:
    """A new column that starts on a multiple of 64 bytes, so a CPU device need not copy it."""
    size = count * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype)


def computed(columns: Mapping[str, Quantity], problem: Problem) -> tuple[Quantity, ...]:
    """What has to be computed for these columns, in an order that does not depend on theirs."""
    return tuple(sorted({q for q in columns.values() if q.of not in input_names(problem)}))


def needs(wanted: Sequence[Quantity]) -> tuple[bool | str, bool]:
    """What `check_inputs` has to know of these columns."""
    value = any(of == "v" for of, _ in wanted) and "the columns v and dv_dT"
    return value, any(of in FIT for of, _ in wanted)


def most_rows(solver: Solver, problem: Problem, wanted: Sequence[Quantity]) -> int:
    """How many rows suit one device, when their solves are no burden."""
    if is_cheap(solver, problem):
        return solver.batch_rows(problem) >> len(directions(wanted)).bit_length() // 2
    numbers = max(1, fit_points(solver, problem, wanted), 8 * any(q.of == "v" for q in wanted))
    return max(1, WINDOW // (numbers * max(1, len(directions(wanted)))))


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a sweep computes, for which rows, and how many it takes at a time."""

    problem: Problem
    """As it was given. Its numbers are not used."""
    rows: Rows
    solver: Solver
    columns: Mapping[str, Quantity]
    chunk_size: int | None
    checked: Problem
    """The kind of problem, with its functions traced and zeros for its numbers."""
    sharing: Sharing | None

    @classmethod
    def make(
        cls,
        problem: Problem,
        rows: Rows,
        solver: Solver,
        columns: Sequence[str] | None = None,
        chunk_size: int | None = None,
    ) -> "Plan":
        """Check everything. Columns that the rows carry are always kept, and may be named too."""
        inputs = input_names(problem)
        if columns is not None and not isinstance(columns, str):
            carried = rows.take(slice(0, 0)).keys() - catalogue(inputs).keys()
            columns = [name for name in columns if name not in carried]
        named = checked_columns(columns, inputs)
        if chunk_size is not None:
            chunk_size = as_count("chunk_size", chunk_size, 1, MAX_ROWS)
        checked = check_rows(problem, rows, solver, *needs(computed(named, problem)))
        checked = with_inputs(checked, dict.fromkeys(inputs, np.zeros((), checked.dtype)))
        sharing = Sharing.find(solver, checked, rows) if rows.rows else None
        return cls(problem, rows, solver, named, chunk_size, checked, sharing)

    @property
    def names(self) -> list[str]:
        """The result's columns: those that the rows carry, and then those asked for."""
        carried = [n for n in self.rows.take(slice(0, 0)) if n not in input_names(self.problem)]
        return [*carried, *self.columns]

    @functools.cached_property
    def _wanted(self) -> tuple[Quantity, ...]:
        return computed(self.columns, self.problem)

    @functools.cached_property
    def _rows_each(self) -> tuple[int, int | None]:
        return self.sharing.rows_each() if self.sharing else (self.rows.rows, None)

    @functools.cached_property
    def _constants(self) -> tuple[str, ...]:
        """Inputs to pass as one number. That needs its own program, so only long sweeps do it."""
        if self.rows.rows <= _SHORT or not is_cheap(self.solver, self.checked):
            return ()
        names = input_names(self.problem)
        constants = tuple(name for name in names if not self.rows.axes(name))
        return constants[: len(names) - 1]  # One has to give the chunk its shape.

    def layout(self, solver: Solver) -> Layout:
        """The shape of the chunks, for this sweep's solver or a finer one."""
        devices, (solves, points) = jax.local_device_count(), self._rows_each
        rows = self.chunk_size or devices * most_rows(solver, self.checked, self._wanted)
        if points is not None and self.sharing and not self.sharing.axes:
            return lay_out_one(points, rows, devices)
        if self.chunk_size is not None and solver == self.solver:
            if points is None:
                return Layout(-(-max(1, min(rows, solves)) // devices) * devices, None)
            return lay_out(solves, points, rows, rows, devices)
        if is_cheap(solver, self.checked):  # Powers of two let small sweeps share their code.
            each = 1 << max(2, (-(-solves // devices) - 1).bit_length())
            return Layout(min(rows, each * devices), None)
        batch = solver.batch_rows(self.checked) // max(1, len(directions(self._wanted)) // 4)
        batch = batch if solver == self.solver else min(batch, _REFINED_AT_ONCE)
        return lay_out(solves, points, devices * batch, rows, devices)

    @property
    def least_rows(self) -> int:
        """The fewest consecutive rows that fill their chunks."""
        layout, solves = self.layout(self.solver), self._rows_each[0]
        if self.sharing is None or layout.solves is None or layout.points is None:
            return layout.size
        # A solve's rows may lie far apart.
        index = np.arange(min(self.rows.rows, layout.points))
        return layout.size if np.ptp(self.sharing.solves(index)) == 0 else solves * layout.points

    def compute(self, span: slice, advance: Callable[[int], None]) -> tuple[dict[str, Any], int]:
        """These rows, with any carried columns first, and how many did not converge."""
        taken, count = self.rows.take(span), span.stop - span.start
        inputs = {name: taken.pop(name) for name in input_names(self.problem)}
        found, failures = {Quantity(name): column for name, column in inputs.items()}, 0
        if self._wanted:
            columns, solved, fitted = self._settle(span, inputs, advance)
            found |= dict(zip(self._wanted, columns, strict=True))
            failures = count - int(np.count_nonzero(solved & fitted))
        else:
            advance(count)
        return taken | {name: found[quantity] for name, quantity in self.columns.items()}, failures

    def describe_failures(self, failures: int) -> str:
        """What to say of so many rows that did not converge."""
        text = f"{failures} of {self.rows.rows} rows did not converge, and hold NaN"
        if needs(self._wanted)[1] and not self.checked.is_paper:
            text += "; where only A, B and rmse are NaN, the ansatz has no best fit"
        return text

    def _reach(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """How long before its end each row needs the boundary."""
        end, t = with_inputs(self.checked, inputs).end, inputs["t"]
        return end - (np.minimum(t, 0) if needs(self._wanted)[1] else t)

    def _settle(
        self, span: slice, inputs: dict[str, Any], advance: Callable[[int], None]
    ) -> _Found:
        """Solve the rows, and again, more finely, those that did not converge."""
        work, sharing = dict(inputs), self.sharing
        if sharing:
            longest = self._reach(widest := sharing.widest(inputs, span))
            # With no time left there is still a curve to hold.
            work["longest"] = np.where(longest > 0, longest, widest["T"] / 1024)
            if sharing.axes:
                work["solve"] = sharing.solves(np.arange(span.start, span.stop))
        solver = self.solver
        found = self._attempt(solver, work, advance)

        def redo(rows: np.ndarray) -> None:
            found.put(rows, self._attempt(solver, {name: a[rows] for name, a in work.items()}))

        need = Need.CURVE if sharing or any(needs(self._wanted)) else Need.BOUNDARY
        while not found.solved.all() and (finer := solver.finer(self.checked, need)) is not None:
            solver = finer
            redo(~found.solved)
        # A solve that fails far from the end need not spoil the rows that stay near it.
        for _ in range(_HALVINGS if sharing and solver.smooth and not found.solved.all() else 0):
            work["longest"] = work["longest"] / 2
            if (rows := ~found.solved & (self._reach(inputs) <= work["longest"])).any():
                redo(rows)
        return found

    def _attempt(
        self, solver: Solver, work: dict[str, Any], advance: Callable[[int], None] = lambda _: None
    ) -> _Found:
        layout, count, devices = self.layout(solver), len(work["t"]), jax.local_devices()
        mesh = Mesh(np.array(devices), ("rows",)) if len(devices) > 1 else None
        fixed = (*self.sharing.fixed, "longest") if self.sharing else self._constants
        columns = [empty_aligned(count, self.checked.dtype) for _ in self._wanted]
        found = _Found(columns, np.empty(count, bool), np.empty(count, bool))
        for places, done in layout.places(count, work.get("solve")):
            chunk = {name: column[places] for name, column in work.items() if name != "solve"}
            for name in fixed:
                chunk[name] = chunk[name][0] if chunk[name].ndim == 1 else chunk[name][:, :1]
            longest = chunk.pop("longest", None)
            part = jax.device_get(_chunk(solver, self._wanted, mesh, self.checked, chunk, longest))
            found.put(places, _Found(part.columns(self._wanted), part.solved, part.fitted))
            advance(done)
        return found
