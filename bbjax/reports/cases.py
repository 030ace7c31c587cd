"""A small grid, one problem at a time, with more about each than a row can hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bbjax.reports.regions import Regions
from bbjax.solvers.problem import Problem
from bbjax.solvers.solution import Solution, region_of
from bbjax.solvers.solve import solve
from bbjax.solvers.solver import Solver
from bbjax.sweeps.datasets.settings import describe_problem
from bbjax.sweeps.inputs import check_rows, with_inputs
from bbjax.sweeps.rows import Rows, rows_of


class Case(NamedTuple):
    """One row of a grid."""

    problem: Problem
    inputs: dict[str, float]

    def describe(self) -> dict[str, Any]:
        """Its process, goal and functions, unless they are the paper's, and then its inputs."""
        return describe_problem(self.problem) | self.inputs


def each_case(
    problem: Problem, rows: Rows, solver: Solver, with_point: bool, whole: bool
) -> list[Case]:
    """The rows, checked for v if `with_point`, and for b from time 0 if `whole`."""
    check_rows(problem, rows, solver, "the value" * with_point, whole)
    return [
        Case(
            with_inputs(problem, row), row if with_point else {n: row[n] for n in problem.numbers()}
        )
        for row in rows_of(rows.take(slice(0, rows.rows)))
    ]


def labels(cases: Sequence[Case]) -> list[str]:
    """A legend entry for each problem, naming T and whatever else tells them apart."""
    numbers = [case.problem.numbers() for case in cases]
    names = [n for n in numbers[0] if n == "T" or len({each[n] for each in numbers}) > 1]
    # Six digits, or as many as keep different problems apart.
    for digits in range(6, 18):
        texts = [", ".join(f"{n} = {each[n]:.{digits}g}" for n in names) for each in numbers]
        if len(set(texts)) == len({tuple(each.values()) for each in numbers}):
            break
    return texts


def stages(problem: Problem) -> dict[str, Problem]:
    """The problem and, for a round trip, its later sale, by the suffix of their results' names."""
    suffixes = ["", *(f"_{stage.name}" for stage in problem.goal.stages[1:])]
    goals = problem.goal.from_each_stage()
    return {k: problem._replace(goal=goal) for k, goal in zip(suffixes, goals, strict=True)}


def solutions(problem: Problem, solver: Solver) -> dict[str, Solution]:
    """The solution of each of the `stages`."""
    return {suffix: solve(p.bridge, solver, goal=p.goal) for suffix, p in stages(problem).items()}


def curves(solved: dict[str, Solution]) -> dict[str, np.ndarray]:
    """The times of some `solutions`, and their boundaries: `b`, and a round trip's `b_sell`."""
    boundaries = {f"b{suffix}": np.asarray(solution.b) for suffix, solution in solved.items()}
    return {"t": np.asarray(solved[""].t)} | boundaries


def b_at(solution: Solution, t: Any) -> np.ndarray:
    """b at some times. If they are on the solution's grid, nothing has to be compiled for it."""
    grid = np.asarray(solution.t)
    index = np.minimum(np.searchsorted(grid, t), len(grid) - 1)
    on_grid = np.array_equal(grid[index], t)
    return np.asarray(solution.b)[index] if on_grid else np.asarray(solution.boundary(t))


def regions(problem: Problem, solved: dict[str, Solution], t: Any) -> dict[str, Regions]:
    """Where each of a problem's `solutions` stops at the times t."""
    return {
        suffix: Regions.of(region_of(solved[suffix], t), t, stage)
        for suffix, stage in stages(problem).items()
    }
