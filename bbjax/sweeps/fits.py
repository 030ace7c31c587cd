"""The ansatz, fitted to each row's boundary."""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.fitting import ansatz_rule
from bbjax.numerics.guards import nan_unless
from bbjax.solvers.answer import Run
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result, first_failure
from bbjax.solvers.solver import Solver
from bbjax.sweeps.columns import Quantity, has_fit
from bbjax.sweeps.shared_solves import is_cheap


def fit_points(solver: Solver, problem: Problem, wanted: Collection[Quantity]) -> int:
    """At how many times a row's fit looks at the boundary. The paper's comes from a table."""
    if not has_fit(wanted) or (problem.is_paper and is_cheap(solver, problem)):
        return 0
    # A Gauss rule would miss the pieces of a grid, or a sharp turn in a function of t.
    smooth = solver.smooth and not problem.bridge.functions()
    return len(ansatz_rule.fractions()) if smooth else ansatz_rule.STEPS + 1


def fitted(
    solver: Solver, run: Run, problem: Problem, t: Array, points: int
) -> tuple[dict[str, Array], Array]:
    """A, B and rmse, from so many `fit_points`, and the code of their result."""
    (bridge, _), method = problem, solver.method(problem)
    result = method.result(run, problem.when(jnp.zeros_like(t)))
    solved = (result == Result.OK.value) & problem.when(t).valid
    if not points:
        found, has_best = ansatz_rule.paper_fit(bridge.clock(bridge.T))
    else:
        on_steps = points > ansatz_rule.STEPS
        fractions = np.linspace(0, 1, points) if on_steps else ansatz_rule.fractions()
        grid = problem.grid(fractions)
        left, curve = problem.gap + grid.left, method.region(run, problem, grid).boundary
        rise = jnp.moveaxis(curve - bridge.origin(left), 0, -1)
        fit = ansatz_rule.fit_on_steps if on_steps else ansatz_rule.fit_on_rule
        found, has_best = fit(jnp.moveaxis(bridge.clock(left), 0, -1), rise)
        has_best |= jnp.isnan(rise).any(axis=-1)  # With no single boundary there is nothing to fit.
    found = {name: nan_unless(solved, column) for name, column in found.items()}
    return found, first_failure(result, Result.NO_BEST_FIT.unless(has_best))
