"""`sweep`: a batch of problems as a table."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Process
from bbjax.checks import (
    ConvergenceWarning,
    Numbers,
    as_count,
    as_floats,
    as_real,
    broadcast_shape,
    is_staging,
    is_traced,
)
from bbjax.goals import Goal, Sell
from bbjax.numerics.closures import close
from bbjax.numerics.guards import broadcasting
from bbjax.solvers.problem import Problem, checked_problem
from bbjax.solvers.solve import as_solver
from bbjax.solvers.solver import Solver
from bbjax.sweeps.broadcast import Broadcast, unexpanded
from bbjax.sweeps.chunks import solve_inputs
from bbjax.sweeps.columns import Quantity, checked_columns
from bbjax.sweeps.inputs import check_inputs, input_names
from bbjax.sweeps.outputs import outputs
from bbjax.sweeps.plan import MAX_ROWS, Plan, computed, empty_aligned, most_rows, needs
from bbjax.sweeps.progress import progress_bar


def sweep(
    bridge: Process,
    t: Numbers = 0.0,
    x: Numbers = 0.0,
    *,
    goal: Goal | None = None,
    solver: Solver | None = None,
    columns: Sequence[str] | None = None,
    chunk_size: int | None = None,
) -> dict[str, Array]:
    """Tabulate a batch of problems: a dict of columns, with a row for each.

    The process, the goal's deadline, `t` and `x` broadcast, and the rows run through that shape in
    C order. The default columns are the inputs (the process's numeric fields, `t`, `x` and any
    `deadline`), then `b`, `v`, `db_dT` and `dv_dT` at (t, x), then `A`, `B` and `rmse` from fitting
    b − (pin − rate·τ) = A·(1 − exp(B·√(σ²τ))) on 1,001 equal steps from time 0 to the end.

    Any first or second derivative of b, v, A or B in the inputs is a column too, such as `dv_dx`,
    `d2v_dx2` or `d2b_dT_dsigma`. `time`, `fit_A` and `fit_B` are other names for t, A and B.

    Args:
        bridge: the batch, of at most 1e8 rows.
        t: the time.
        x: the log-price.
        goal: as for `boundary`.
        solver: as for `solve`.
        columns: the names wanted, in order. Work for the others is skipped.
        chunk_size: rows at a time, rounded up to a multiple of the local devices.

    Warns:
        ConvergenceWarning: if a solve or a fit did not converge. Its columns are NaN in that row.

    Example:
        >>> import bbjax
        >>> table = bbjax.sweep(bbjax.Bridge(T=[1, 5]), columns=["T", "b"])
        >>> [f"{b:.4f}" for b in table["b"]]
        ['1.0217', '3.0842']
    """
    problem, inputs, shape = gather_inputs(bridge, goal, t, x)
    rows = as_count("the number of rows", math.prod(shape), 0, MAX_ROWS)
    if is_transformed(problem, inputs):
        return _traced(problem, inputs, shape, as_solver(solver), columns, chunk_size)
    plan = Plan.make(problem, Broadcast.of(inputs, shape), as_solver(solver), columns, chunk_size)
    with progress_bar(rows, rows > plan.layout(plan.solver).size) as advance:
        table, failures = plan.compute(slice(0, rows), advance)
    warn_unconverged(plan, failures)
    # An input's column may be the caller's own array, whose memory a CPU device would share.
    for name in (name for name, (of, _) in plan.columns.items() if of in inputs):
        given, table[name] = table[name], empty_aligned(rows, plan.checked.dtype)
        table[name][:] = given
    return {name: jax.device_put(column) for name, column in table.items()}


@broadcasting
def gather_inputs(
    bridge: Process, goal: Goal | None, t: Numbers, x: Numbers
) -> tuple[Problem, dict[str, Any], tuple[int, ...]]:
    """The problem, its inputs in one dtype, and their common shape. Nothing is expanded."""
    goal = Sell() if goal is None else goal
    if not (isinstance(bridge, Process) and isinstance(goal, Goal)):
        checked_problem(bridge, goal)  # It raises, and says which.
    problem = Problem(bridge, goal)
    given = problem.numbers() | {"t": t, "x": x}
    inputs = {name: as_real(name, given[name]) for name in input_names(problem)}
    arrays = as_floats(**{name: unexpanded(value) for name, value in inputs.items()})
    return problem, dict(zip(inputs, arrays, strict=True)), broadcast_shape(**inputs)


def is_transformed(problem: Problem, inputs: dict[str, Any]) -> bool:
    """Whether a JAX transformation is at work, so that no result can be fetched."""
    functions = problem.bridge.functions() | problem.goal.functions()
    closures = [close(name, f, inputs["t"].dtype) for name, f in functions.items()]
    return is_traced(inputs, closures) or is_staging()


def warn_unconverged(plan: Plan, failures: int) -> None:
    """Warn the caller's caller, if any rows did not converge."""
    if failures:
        warnings.warn(plan.describe_failures(failures), ConvergenceWarning, stacklevel=3)


def _traced(
    problem: Problem,
    inputs: dict[str, Any],
    shape: tuple[int, ...],
    solver: Solver,
    columns: Sequence[str] | None,
    chunk_size: int | None,
) -> dict[str, Array]:
    """The sweep as part of the caller's program: on one device, and with no refinement."""
    named = checked_columns(columns, input_names(problem))
    wanted, rows = computed(named, problem), math.prod(shape)
    problem = check_inputs(problem, inputs, solver, *needs(wanted))
    flat = {name: jnp.broadcast_to(array, shape).ravel() for name, array in inputs.items()}
    found = {Quantity(name): column for name, column in flat.items()}
    if not (wanted and rows):
        return {name: found.get(quantity, flat["t"]) for name, quantity in named.items()}

    single = {name: jnp.reshape(a, ()) for name, a in inputs.items() if a.size == 1 and name != "t"}
    size = most_rows(solver, problem, wanted)
    if not single.keys() >= set(solve_inputs(solver, problem)):
        single, size = {}, min(size, solver.batch_rows(problem))
    size = min(
        rows, size if chunk_size is None else as_count("chunk_size", chunk_size, 1, MAX_ROWS)
    )
    chunks = {
        name: jnp.pad(column, (0, -rows % size), "edge").reshape(-1, size)
        for name, column in flat.items()
        if name not in single
    }
    function = functools.partial(outputs, solver, wanted, problem)
    stacks = lax.map(lambda chunk: function(chunk | single), chunks)
    results = jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), stacks).columns(wanted)
    found |= {quantity: a.ravel()[:rows] for quantity, a in zip(wanted, results, strict=True)}
    return {name: found[quantity] for name, quantity in named.items()}
