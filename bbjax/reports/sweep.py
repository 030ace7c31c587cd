"""For `bbjax sweep --plot`: what there is to draw of a finished sweep."""

from typing import Any, NamedTuple

import numpy as np

from bbjax.fitting.ansatz_rule import fitted_boundary
from bbjax.reports.cases import Case, curves, labels, regions, solutions
from bbjax.sweeps.compute_rows import Recipe
from bbjax.sweeps.inputs import input_names, with_inputs
from bbjax.sweeps.rows import rows_of, spread
from bbjax.sweeps.rows.grids import Grid
from bbjax.sweeps.tabulate import Tabulated

_MOST_CELLS, _MOST_DOTS, _MOST_PANELS = 90_000, 2000, 4


class View(NamedTuple):
    """Some rows of a sweep, and some of its boundaries."""

    table: dict[str, Any]
    across: list[str]
    """Two inputs that make a grid, or else the one that varies most."""
    outputs: list[str]
    """The columns to draw against them."""
    curves: dict[str, dict[str, Any]]
    """For each label: `cases.curves`, any `fitted` ansatz, and `Lattice`'s `regions`."""


def view(result: Tabulated, grid: Grid) -> View:
    """Every output over a grid in two inputs. For other rows, a few boundaries and outputs."""
    problem, recipe = result.sweep.problem, result.sweep.recipe
    inputs = input_names(problem)
    outputs = [name for name, (of, _) in recipe.columns.items() if of not in inputs]

    def rows(index: Any) -> dict[str, Any]:
        return grid.take(np.asarray(index)) | result.take(index)

    cells = grid.take(index := grid.sample(_MOST_CELLS))
    counts = {name: len(np.unique(cells[name])) for name in inputs}
    if outputs and len(across := [name for name in inputs if counts[name] > 1]) == 2:
        points = np.unique(np.stack([cells[name] for name in across]), axis=1)
        if points.shape[1] == counts[across[0]] * counts[across[1]]:
            return View(rows(index), across, outputs, {})

    shown, dots = spread(grid.rows), spread(grid.rows, _MOST_DOTS)
    cases = [Case(with_inputs(problem, row), row) for row in rows_of(rows(shown))]
    lines = {label: _lines(recipe, case) for label, case in zip(labels(cases), cases, strict=True)}
    panels = outputs[:_MOST_PANELS] if len(dots) > len(shown) else []
    return View(rows(dots), [max(inputs, key=counts.__getitem__)], panels, lines)


def _lines(recipe: Recipe, case: Case) -> dict[str, Any]:
    solved = solutions(case.problem, recipe.solver)
    lines: dict[str, Any] = curves(solved)
    lines |= {f"b{k}": lines[f"b{k}"] * np.nan for k in solved if not solved[k].converged}
    if recipe.solver.max_edges > 1:
        found = regions(case.problem, solved, lines["t"])
        lines["regions"] = {k: found[k] for k in solved if solved[k].converged}
    row = {of: case.inputs[name] for name, (of, by) in recipe.columns.items() if not by}
    if "A" in row and "B" in row:
        fitted = fitted_boundary(case.problem.bridge, row["A"], row["B"], lines["t"])
        lines["fitted"] = np.asarray(fitted)
    return lines
