"""A sweep whose every row and column has been checked, ready to hand out any of its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbjax.checks import as_count
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver
from bbjax.sweeps.chunk_shapes import Layout
from bbjax.sweeps.columns import checked_columns, computed, has_fit, needs
from bbjax.sweeps.compute_rows import Recipe, SomeRows
from bbjax.sweeps.cores import cores
from bbjax.sweeps.inputs import check_rows, input_names, kind_of
from bbjax.sweeps.rows import BLOCK, Rows
from bbjax.sweeps.shared_solves import Sharing, is_cheap, longest

MAX_ROWS = 100_000_000
"""The most that are computed in one call, or returned."""

_SHORT = 65_536
_CHUNKS_A_PART, _CHUNKS_A_CORE = 8, 4  # The cores wait for each other at the end of a part.
_MOST_PARTS = 10_000


class CheckedSweep(NamedTuple):
    """`compute_rows(sweep.recipe, sweep.take(span))` gives any of its rows."""

    problem: Problem
    """As it was given. Its numbers are not used."""
    rows: Rows
    recipe: Recipe
    sharing: Sharing | None

    @property
    def names(self) -> list[str]:
        """The result's columns: those that the rows carry, and then those asked for."""
        carried = [n for n in self.rows.take(slice(0, 0)) if n not in input_names(self.problem)]
        return [*carried, *self.recipe.columns]

    def take(self, span: slice) -> SomeRows:
        """These rows. Their solves are those of the whole sweep, whatever the span is."""
        columns, sharing = self.rows.take(span), self.sharing
        if sharing is None:
            return SomeRows(columns)
        furthest = longest(self.problem, columns | sharing.extremes(span), self.recipe.wanted)
        solves = sharing.solves(np.arange(span.start, span.stop)) if sharing.axes else None
        return SomeRows(columns, furthest, solves)

    def part_rows(self, workers: int = 1) -> int:
        """A whole number of chunks: little to lose in a crash, yet not a great many files."""
        layout, solves = self.recipe.layout(), self.recipe.whole.solves
        size = layout.size
        if self.sharing and solves and layout.points:
            first = self.sharing.solves(np.arange(min(self.rows.rows, layout.points)))
            if np.ptp(first):  # A solve's rows lie far apart, so it takes more to fill a chunk.
                size = solves * layout.points
        chunks = -(-self.rows.rows // size)
        each = min(
            max(_CHUNKS_A_PART, _CHUNKS_A_CORE * cores()), BLOCK // size, -(-chunks // workers)
        )
        return size * max(each, -(-chunks // _MOST_PARTS))

    def describe_failures(self, failures: int) -> str:
        """What to say of so many rows that did not converge."""
        text = f"{failures} of {self.rows.rows} rows did not converge, and hold NaN"
        if has_fit(self.recipe.wanted):
            text += "; where only A, B and rmse are NaN, the ansatz has no best fit"
        return text


def checked_chunk_size(chunk_size: int | None) -> int | None:
    """Refuse a chunk size that is no count of rows."""
    return None if chunk_size is None else as_count("chunk_size", chunk_size, 1, MAX_ROWS)


def checked_sweep(
    problem: Problem,
    rows: Rows,
    solver: Solver,
    columns: Sequence[str] | None,
    chunk_size: int | None,
) -> CheckedSweep:
    """Check everything. Columns that the rows carry are always kept, and may be named too."""
    inputs = input_names(problem)
    if columns is not None and not isinstance(columns, str):
        carried = rows.take(slice(0, 0)).keys() - set(inputs)
        columns = [name for name in columns if name not in carried]
    named, chunk_size = checked_columns(columns, problem, solver), checked_chunk_size(chunk_size)
    kind = kind_of(check_rows(problem, rows, solver, *needs(computed(named, inputs))))
    if sharing := Sharing.find(solver, kind, rows):
        whole, fixed = Layout(*sharing.counts()), sharing.fixed
    else:
        whole, fixed = Layout(rows.rows, None), ()
        # Passing a constant as one number needs its own program, so only a long sweep does it.
        if rows.rows > _SHORT and is_cheap(solver, kind):
            # One input has to give the chunk its shape.
            fixed = tuple(name for name in inputs if not rows.axes(name))[: len(inputs) - 1]
    return CheckedSweep(
        problem, rows, Recipe(kind, solver, named, chunk_size, whole, fixed), sharing
    )
