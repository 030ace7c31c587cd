"""Which rows have one solve, and how far back it reaches."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver
from bbjax.sweeps.columns import Quantity, start
from bbjax.sweeps.inputs import input_names, with_inputs
from bbjax.sweeps.rows import Rows

WINDOW = 1 << 17
"""The most rows that are sorted by their solves at once, and so the most that share one."""


def is_cheap(solver: Solver, problem: Problem) -> bool:
    """Whether a solve costs no more than looking at it, so that there is nothing to share."""
    return not solver.batching(problem).shared


def longest(problem: Problem, extremes: Mapping[str, Any], wanted: Iterable[Quantity]) -> Any:
    """What `Problem.horizon` needs of a shared solve, from its rows' latest T and earliest t."""
    return with_inputs(problem, extremes).end - start(wanted, extremes["t"])


@dataclasses.dataclass(frozen=True)
class Sharing:
    """Which rows have one solve. It follows from the rows alone, whatever the chunks are."""

    rows: Rows
    axes: tuple[int, ...]
    """The axes that lead from one solve to another."""
    fixed: tuple[str, ...]
    """The inputs that the rows of a solve have in common."""

    @classmethod
    def find(cls, solver: Solver, problem: Problem, rows: Rows) -> "Sharing | None":
        """None if each row is solved alone."""
        if is_cheap(solver, problem) or not rows.rows:
            return None
        own = [name for name in input_names(problem) if name not in solver.batching(problem).shared]
        axes = set().union(*map(rows.axes, own))
        if all(length == 1 or axis in axes for axis, length in enumerate(rows.shape)):
            return None
        fixed = tuple(name for name in (*own, "T") if rows.axes(name) <= axes)
        return cls(rows, tuple(sorted(axes)), fixed)

    def solves(self, index: np.ndarray) -> np.ndarray:
        """A number for the solve of each of these rows."""
        places = np.unravel_index(index, shape := self.rows.shape)
        return np.ravel_multi_index([places[k] for k in self.axes], [shape[k] for k in self.axes])

    def counts(self) -> tuple[int | None, int]:
        """How many solves a window of rows has, or None for one, and how many rows for each."""
        rows = min(self.rows.rows, WINDOW)
        if not self.axes:
            return None, rows
        counts = np.unique(self.solves(np.arange(rows)), return_counts=True)[1]
        return len(counts), int(counts.max())

    @functools.cached_property
    def _bounds(self) -> dict[str, np.ndarray]:
        rows = self.rows
        free = tuple(k for k, length in enumerate(rows.shape) if length > 1 and k not in self.axes)
        return {
            name: np.broadcast_to(rows.bound(name, free, extreme), rows.shape)
            for name, extreme in (("T", np.max), ("t", np.min))
            if rows.axes(name).intersection(free)
        }

    def extremes(self, span: slice) -> dict[str, np.ndarray]:
        """The latest T and the earliest t in each of these rows' solves, if they vary within it."""
        return {name: bound.flat[span] for name, bound in self._bounds.items()}
