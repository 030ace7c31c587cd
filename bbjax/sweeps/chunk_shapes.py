"""The one compiled shape of a sweep's chunks, and which rows fill each."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver
from bbjax.sweeps.columns import Quantity, follows, has_value
from bbjax.sweeps.fits import fit_points
from bbjax.sweeps.outputs import directions
from bbjax.sweeps.rows import blocks
from bbjax.sweeps.shared_solves import WINDOW, is_cheap

_FOLLOWED = 256  # A row that follows a rule holds its levels at some hundreds of times.


class Layout(NamedTuple):
    """The shape of some rows: so many solves, with so many points each. None is no axis."""

    solves: int | None
    points: int | None

    @property
    def size(self) -> int:
        """How many rows."""
        return (self.solves or 1) * (self.points or 1)

    def places(self, count: int, solves: np.ndarray | None) -> Iterator[tuple[Any, int]]:
        """Indices into `count` rows that fill each chunk, with repeats, and how many differ."""
        if solves is None:
            for block in blocks(count, self.size):
                short = block.stop - block.start < self.size
                padded = (
                    np.minimum(np.arange(self.size) + block.start, count - 1) if short else block
                )
                yield padded, block.stop - block.start
            return
        assert self.solves is not None
        assert self.points is not None
        order = np.argsort(solves, kind="stable")
        _, starts, counts = np.unique(solves[order], return_index=True, return_counts=True)
        # Cut each solve's rows into runs of `points`.
        first = np.flatnonzero((np.arange(count) - np.repeat(starts, counts)) % self.points == 0)
        stop = np.append(first[1:], count)
        for block in blocks(len(first), self.solves):
            runs = np.minimum(np.arange(self.solves) + block.start, len(first) - 1)
            within = np.minimum(first[runs, None] + np.arange(self.points), stop[runs, None] - 1)
            yield order[within], int(stop[block.stop - 1] - first[block.start])


def _split(count: int, most: int, devices: int = 1) -> int:
    """The size of even pieces of at most about `most`, as a multiple of the devices."""
    pieces = max(1, -(-count // max(1, most)))
    return max(1, -(-count // (pieces * devices))) * devices


def _most_rows(solver: Solver, problem: Problem, wanted: Sequence[Quantity]) -> int:
    """How many rows suit one device, when their solves are no burden."""
    batching = solver.batching(problem)
    if follows(wanted):
        return min(batching.points or _FOLLOWED, _FOLLOWED)
    if is_cheap(solver, problem):
        return batching.solves >> len(directions(wanted)).bit_length() // 2
    if batching.points:
        return batching.points
    numbers = max(1, fit_points(solver, problem, wanted), 8 * has_value(wanted))
    return max(1, WINDOW // (numbers * max(1, len(directions(wanted)))))


def chunk_layout(
    whole: Layout,
    solver: Solver,
    problem: Problem,
    wanted: Sequence[Quantity],
    chunk_size: int | None,
    devices: int,
) -> Layout:
    """The chunks for rows of the shape `whole`. The devices split a chunk's first axis."""
    solves, points = whole
    rows = chunk_size or devices * _most_rows(solver, problem, wanted)
    if solves is None:
        return Layout(None, _split(whole.size, rows, devices))
    if chunk_size is not None and points is None:
        return Layout(-(-max(1, min(rows, solves)) // devices) * devices, None)
    if is_cheap(solver, problem):  # Powers of two let small sweeps share their code.
        each = 1 << max(2, (-(-solves // devices) - 1).bit_length())
        return Layout(min(rows, each * devices), None)
    batch = solver.batching(problem).solves // max(1, len(directions(wanted)) // 4)
    points = points and _split(points, rows // devices)
    most = min(chunk_size or devices * batch, rows // (points or 1))
    return Layout(_split(solves, most, devices), points)


def narrowed(column: Any) -> Any:
    """A chunk's column that is the same for all the points of a solve, without its repeats."""
    return column[0] if column.ndim == 1 else column[:, :1]
