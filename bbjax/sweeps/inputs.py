"""A problem's inputs as columns, and their checks.

A list, such as the dates, that all the rows share is a setting, as the gain is. One that has axes
of the batch is a column for each of its items: `dates_0`, `dates_1` and so on.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from bbjax.bridge.random_pin import MAX_OFFSETS
from bbjax.checks import ElementError, is_traced
from bbjax.goals import MAX_DATES
from bbjax.solvers.problem import Problem, checked_problem
from bbjax.solvers.solver import Solver
from bbjax.sweeps.rows import Rows

LONGEST_LISTS = {"offsets": MAX_OFFSETS, "chances": MAX_OFFSETS, "dates": MAX_DATES}


def item_names(problem: Problem) -> dict[str, list[str]]:
    """The columns of each list that has axes of the batch."""
    shapes = {name: np.shape(items) for name, items in problem.lists().items()}
    return {
        name: [f"{name}_{k}" for k in range(shape[-1])]
        for name, shape in shapes.items()
        if len(shape) > 1
    }


def input_names(problem: Problem) -> tuple[str, ...]:
    """The process's numeric fields, t, x, those of the goal's that are set, and lists' items."""
    items = (item for names in item_names(problem).values() for item in names)
    return (*problem.bridge.numbers(), "t", "x", *problem.goal.numbers(), *items)


def with_inputs(problem: Problem, inputs: Mapping[str, Any]) -> Problem:
    """The same kind of problem, with its numbers from these columns."""
    fields = {name: inputs[name] for name in problem.numbers()}
    for name, names in item_names(problem).items():
        items = [inputs[item] for item in names]
        xp = jnp if is_traced(items) else np
        fields[name] = xp.stack(xp.broadcast_arrays(*items), axis=-1)
    return problem.replace(**fields)


def kind_of(checked: Problem) -> Problem:
    """A checked problem with its functions traced, and zeros for its inputs."""
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(checked.numbers(), ())
    shapes |= {name: (1, len(names)) for name, names in item_names(checked).items()}
    return checked.replace(**{name: np.zeros(s, checked.dtype) for name, s in shapes.items()})


def check_inputs(
    problem: Problem, inputs: Mapping[str, Any], solver: Solver, value: str, whole: bool
) -> Problem:
    """Refuse what the solver cannot do, and return the checked problem.

    `value` says for what v is wanted, if it is, and `whole` whether b is wanted from time 0.
    """
    problem, t, _ = checked_problem(*with_inputs(problem, inputs), t=inputs["t"], x=inputs["x"])
    solver.check(problem, t, value=value)
    if whole:
        solver.check(*checked_problem(*problem, t=0.0))
    solver.advise(problem)
    return problem


def check_rows(problem: Problem, rows: Rows, solver: Solver, value: str, whole: bool) -> Problem:
    """`check_inputs` for every row, in memory that does not grow with their number."""
    for corner, inputs in rows.boxes():
        try:
            problem = check_inputs(problem, inputs, solver, value, whole)
        except ElementError as error:
            if len(error.index) != len(corner):
                raise
            index = tuple(map(int, np.add(corner, error.index)))
            alone = str(error) == error.cause and not any(corner)
            ElementError.__init__(error, error.cause, index, alone)  # It keeps its own class.
            raise
    return problem
