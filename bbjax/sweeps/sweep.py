"""`sweep` and `sweep_to`: a batch of problems as a table, in memory or on disk."""

import logging
import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array

from bbjax.bridge.process import Process
from bbjax.checks import (
    ConvergenceWarning,
    Numbers,
    as_count,
    as_inputs,
    as_real,
    broadcast_shape,
    is_staging,
    is_traced,
    warn,
)
from bbjax.goals import Goal, Sell
from bbjax.numerics.closures import close
from bbjax.numerics.guards import broadcasting
from bbjax.numerics.lists import as_list, first_items
from bbjax.solvers.problem import Problem, checked_problem
from bbjax.solvers.solve import as_solver
from bbjax.solvers.solver import Solver
from bbjax.sweeps.checked_sweep import MAX_ROWS, checked_sweep
from bbjax.sweeps.columns import case_clash
from bbjax.sweeps.compute_rows import compute_rows, empty_aligned
from bbjax.sweeps.datasets.hosts import ALONE, current_hosts
from bbjax.sweeps.inputs import LONGEST_LISTS, input_names, item_names
from bbjax.sweeps.progress import progress_bar
from bbjax.sweeps.rows.arrays import Broadcast, unexpanded
from bbjax.sweeps.tabulate import MAX_IN_DATASET, tabulate
from bbjax.sweeps.traced import traced_sweep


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

    The process, the goal, `t` and `x` broadcast, and the rows run through that shape in C order.
    The default columns are the inputs (the process's numeric fields, `t`, `x` and any `cost` or
    `deadline`), then `b`, `v`, `db_dT` and `dv_dT` at (t, x), then `A`, `B` and `rmse` from fitting
    b − (pin − rate·τ) = A·(1 − exp(B·√(σ²τ))) on 1,001 equal steps from time 0 to the end.

    With `Lattice` the fit is not a default, and b is NaN where there is not exactly one edge.
    `offsets`, `chances` or `dates` that have axes of the batch are the inputs `dates_0` and so on.

    Any first or second derivative of b, v, A or B in the inputs is a column too, such as `dv_dx`,
    `d2v_dx2` or `d2b_dT_dsigma`. `time`, `fit_A` and `fit_B` are other names for t, A and B.
    On request there are also `result`, which `bbjax.Result` names; `mean_time` and `std_time`, of
    the optimal stop; and `ansatz_loss`, which is how much worse than v the fitted rule does.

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
    problem, inputs, shape = _gather_inputs(bridge, goal, t, x)
    count = as_count("the number of rows", math.prod(shape), 0, MAX_ROWS)
    solver = as_solver(solver, problem)
    if _is_transformed(problem, inputs):
        return traced_sweep(problem, inputs, shape, solver, columns, chunk_size)
    checked = checked_sweep(problem, Broadcast.of(inputs, shape), solver, columns, chunk_size)
    recipe = checked.recipe
    with progress_bar(count, count > recipe.layout().size) as advance:
        table, failures = compute_rows(recipe, checked.take(slice(0, count)), advance)
    if failures:
        warn(checked.describe_failures(failures), ConvergenceWarning)
    # An input's column may be the caller's own array, whose memory a CPU device would share.
    for name in (name for name, (of, _) in recipe.columns.items() if of in inputs):
        given, table[name] = table[name], empty_aligned(count, recipe.kind.dtype)
        table[name][:] = given
    return {name: jax.device_put(column) for name, column in table.items()}


def sweep_to(
    path: str | os.PathLike[str],
    bridge: Process,
    t: Numbers = 0.0,
    x: Numbers = 0.0,
    *,
    overwrite: bool = False,
    goal: Goal | None = None,
    solver: Solver | None = None,
    columns: Sequence[str] | None = None,
    chunk_size: int | None = None,
    executor: Executor | None = None,
) -> Path:
    """Stream the rows of `sweep`, at most 1e9, to a folder of Parquet parts, and return its path.

    The inputs broadcast without being expanded, so memory does not grow with the rows. After an
    interruption the same call writes the parts that are missing. If `jax.distributed` has been
    started and there is no executor, every process must make the call, and they share the work.

    Args:
        path: the folder, such as `"results.parquet"`.
        overwrite: whether to replace a dataset that has other settings.
        executor: what computes the parts, such as a process pool or Dask's
            `client.get_executor()`. This process writes them, so the workers need not see `path`.

    Raises:
        ValueError: for what `sweep` refuses, and if `path` holds anything but this sweep.

    Warns:
        ConvergenceWarning: if any row of the dataset did not converge.

    Example:
        >>> import bbjax, pyarrow.parquet, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = bbjax.sweep_to(f"{folder}/b.parquet", bbjax.Bridge([1, 5]), columns=["b"])
        ...     [f"{b:.4f}" for b in pyarrow.parquet.read_table(path)["b"].to_pylist()]
        ['1.0217', '3.0842']
    """
    problem, inputs, shape = _gather_inputs(bridge, goal, t, x)
    if _is_transformed(problem, inputs):
        raise ValueError("sweep_to writes files, so it cannot be transformed by JAX; use sweep")
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as a Dask client's "
            f"get_executor(), got {executor!r:.60}"
        )
    as_count("the number of rows", math.prod(shape), 1, MAX_IN_DATASET)
    rows, path, solver = Broadcast.of(inputs, shape), Path(path), as_solver(solver, problem)
    hosts = current_hosts() if executor is None else ALONE
    result = tabulate(problem, rows, solver, columns, chunk_size, path, overwrite, hosts, executor)
    if hosts.rank == 0 and (clash := case_clash(result.sweep.names)):
        logging.getLogger("bbjax").warning("%s: %s", path, clash)
    if result.failures:
        warn(result.sweep.describe_failures(result.failures), ConvergenceWarning)
    return path


@broadcasting
def _gather_inputs(
    bridge: Process, goal: Goal | None, t: Numbers, x: Numbers
) -> tuple[Problem, dict[str, Any], tuple[int, ...]]:
    """The problem, its inputs in one dtype, and their common shape. Nothing is expanded."""
    goal = Sell() if goal is None else goal
    if not (isinstance(bridge, Process) and isinstance(goal, Goal)):
        checked_problem(bridge, goal)  # It raises, and says which.
    problem = Problem(bridge, goal)
    given = problem.numbers() | {"t": t, "x": x}
    inputs = {name: as_real(name, value) for name, value in given.items()}
    arrays = as_inputs(**{name: unexpanded(value) for name, value in inputs.items()})
    lists = {
        name: as_list(name, items, arrays["t"].dtype, LONGEST_LISTS[name])
        for name, items in problem.lists().items()
    }
    problem = problem.replace(**lists)
    for name, names in item_names(problem).items():
        arrays |= {item: lists[name][..., k] for k, item in enumerate(names)}
    shape = broadcast_shape(**inputs, **first_items(lists))
    return problem, {name: arrays[name] for name in input_names(problem)}, shape


def _is_transformed(problem: Problem, inputs: dict[str, Any]) -> bool:
    """Whether a JAX transformation is at work, so that no result can be fetched."""
    functions = problem.bridge.functions() | problem.goal.functions()
    closures = [close(name, f, inputs["t"].dtype) for name, f in functions.items()]
    return is_traced(inputs, problem.lists(), closures) or is_staging()
