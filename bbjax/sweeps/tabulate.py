"""Compute a whole sweep in parts, held in memory or written to a dataset."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver
from bbjax.sweeps.checked_sweep import CheckedSweep, checked_sweep
from bbjax.sweeps.compute_rows import compute_rows
from bbjax.sweeps.datasets.hosts import ALONE, Hosts
from bbjax.sweeps.progress import progress_bar
from bbjax.sweeps.rows import Rows, blocks

MAX_IN_DATASET = 1_000_000_000


class Tabulated(NamedTuple):
    """A finished sweep, in parts of `part_rows` rows."""

    sweep: CheckedSweep
    part_rows: int
    read: Callable[[int], dict[str, Any]]
    failures: int
    progress: str = ""
    """For a dataset, how much of it this run wrote."""

    def parts(self) -> Iterator[dict[str, Any]]:
        """The columns of each part in turn."""
        return map(self.read, range(-(-self.sweep.rows.rows // self.part_rows)))

    def take(self, index: Any) -> dict[str, Any]:
        """The columns at some rows, which rise. Each part is read once at most."""
        part, within = np.divmod(index, self.part_rows)
        pieces = [
            {name: column[within[part == k]] for name, column in self.read(k).items()}
            for k in dict.fromkeys(part.tolist())
        ]
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def tabulate(
    problem: Problem,
    rows: Rows,
    solver: Solver,
    columns: Sequence[str] | None,
    chunk_size: int | None,
    path: Path | None = None,
    overwrite: bool = False,
    hosts: Hosts = ALONE,
    executor: Executor | None = None,
) -> Tabulated:
    """Check the rows and compute them: in memory, or else into the dataset at `path`.

    A dataset's missing parts go to the `executor`, or else are shared among the `hosts`.
    """
    check = functools.partial(checked_sweep, problem, rows, solver, columns, chunk_size)
    if path is None:
        sweep = check()
        size, recipe = sweep.part_rows(), sweep.recipe
        with progress_bar(rows.rows, rows.rows > recipe.layout().size) as advance:
            done = [compute_rows(recipe, sweep.take(s), advance) for s in blocks(rows.rows, size)]
        return Tabulated(sweep, size, lambda part: done[part][0], sum(count for _, count in done))

    from bbjax.sweeps.datasets.complete import complete  # Only a dataset needs pyarrow.

    sweep, dataset, written = complete(check, path, overwrite, hosts, executor)
    failures = sum(dataset.unconverged(part) or 0 for part in range(dataset.parts))
    note = f"{rows.rows:,} rows; wrote {written} of its {dataset.parts} parts"
    return Tabulated(sweep, dataset.part_rows, dataset.read, failures, note)
