"""For `bbjax solve`: each problem's whole boundary or region, and b and v at its points."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bbjax.checks import ConvergenceWarning
from bbjax.reports.cases import Case, b_at, curves, labels, regions, solutions
from bbjax.reports.regions import Regions
from bbjax.solvers.solution import Solution
from bbjax.solvers.solver import Solver
from bbjax.sweeps.rows import spread


class Whole(NamedTuple):
    """One problem from time 0 to the end."""

    case: Case
    solutions: dict[str, Solution]
    curves: dict[str, np.ndarray]
    regions: dict[str, Regions]
    """For each of its `stages`, unless the boundary says it all and nothing is to be drawn."""

    def round_times(self) -> np.ndarray:
        """Some times to print: tenths of the span, or else some of the goal's dates."""
        t = self.curves["t"]
        if self.case.problem.dates is None:
            return t[-1] * (np.arange(11) / 10)
        return t[spread(len(t), 11)]


class Solved(NamedTuple):
    """What `solve_cases` found."""

    results: list[dict[str, Any]]
    """For each case: b and v at its point, how the solve went, and the whole `boundary`."""
    problems: list[Whole]
    """Each different one."""
    warning: str
    """What was said of the first case that did not converge."""
    with_edges: bool
    """Whether a region may have several edges, so that b does not say it all."""

    def tables(self) -> Iterator[dict[str, np.ndarray]]:
        """Each problem's curves and edges, after its numbers if there are several."""
        most = max((r.counts.max() for p in self.problems for r in p.regions.values()), default=0)
        for case, _, lines, stages in self.problems:
            numbers = case.problem.numbers() if len(self.problems) > 1 else {}
            table = {name: np.full(len(lines["t"]), n) for name, n in numbers.items()} | lines
            for suffix, found in stages.items() if self.with_edges else ():
                table[f"stops_below{suffix}"] = found.stops_below.astype(int)
                table |= {f"edge_{k}{suffix}": found.edges[:, k] for k in range(most)}
            yield table

    def some_curves(self) -> dict[str, dict[str, Any]]:
        """The curves and `regions` of as many problems as a plot can show, by their labels."""
        shown = [self.problems[k] for k in spread(len(self.problems))]
        lines = (whole.curves | {"regions": whole.regions} for whole in shown)
        return dict(zip(labels([whole.case for whole in shown]), lines, strict=True))


def solve_cases(cases: Sequence[Case], solver: Solver, to_draw: bool = False) -> Solved:
    """Solve each problem once, for all its cases."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for index, case in enumerate(cases):
        groups.setdefault(tuple(case.problem.numbers().values()), []).append(index)
    results, problems, failures, with_edges = {}, [], {}, solver.max_edges > 1
    for group in groups.values():
        problem = cases[group[0]].problem
        with _noting_failures() as said:
            solved = solutions(problem, solver)
        own, lines = solved[""], curves(solved)
        stages = regions(problem, solved, lines["t"]) if with_edges or to_draw else {}
        problems.append(Whole(cases[group[0]], solved, lines, stages))
        boundary: dict[str, Any] = dict(lines)
        for suffix, found in stages.items() if with_edges else ():
            boundary[f"edges{suffix}"] = found.listed()
            boundary[f"stops_below{suffix}"] = found.stops_below
        shared = {
            "iterations": int(own.iterations),
            "converged": all(bool(each.converged) for each in solved.values()),
            "boundary_error": max(float(each.boundary_error()) for each in solved.values()),
            "errors": np.asarray(own.errors)[: int(own.iterations)],
            "boundary": boundary,
        }
        for index in group:
            with _noting_failures() as more:
                point = _at_point(cases[index], solved, with_edges)
            results[index] = cases[index].inputs | point | shared
            if said or more:
                results[index]["converged"], failures[index] = False, [*said, *more][0]
    ordered = [results[index] for index in range(len(cases))]
    return Solved(ordered, problems, failures[min(failures)] if failures else "", with_edges)


@contextlib.contextmanager
def _noting_failures() -> Iterator[list[str]]:
    """Gather the texts of convergence warnings, and let any other warning through."""
    failures: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield failures
    for each in caught:
        if each.category is ConvergenceWarning:
            failures.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _at_point(case: Case, solved: dict[str, Solution], with_edges: bool) -> dict[str, Any]:
    t, x, own = case.inputs["t"], case.inputs["x"], solved[""]
    found: dict[str, Any] = {f"b{k}": float(b_at(each, t)) for k, each in solved.items()}
    if not with_edges:
        return found | {"v": float(own.value(t, x))}
    found |= {f"edges{k}": at.listed()[0] for k, at in regions(case.problem, solved, t).items()}
    found |= {"stops": bool(own.stops(t, x)), "v": float(own.value(t, x))}
    return found | {"value_error": float(own.value_error(t, x))}
