"""The names of a sweep's columns, and what each one means."""

import difflib
import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from bbjax.paths.follow import refusal
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver
from bbjax.sweeps.inputs import input_names

FIT = ("A", "B", "rmse")
OUTCOMES = ("mean_time", "std_time", "ansatz_loss")
"""What comes of following the optimal rule, or the fitted one."""
ON_REQUEST = ("result", *OUTCOMES)
"""A user's file may have its own columns with these names, and then they are carried through."""
_DEFAULT_OUTPUTS = ("b", "v", "db_dT", "dv_dT")
_DIFFERENTIABLE = ("b", "v", "A", "B")
_OTHER_NAMES = {"t": "time", "A": "fit_A", "B": "fit_B"}


class Quantity(NamedTuple):
    """An input, or an output differentiated in none, one or two of the inputs."""

    of: str
    by: tuple[str, ...] = ()


def _spellings(names: Iterable[str]) -> list[tuple[str, str]]:
    return [(word, name) for name in names for word in (name, _OTHER_NAMES.get(name, name))]


@functools.cache
def catalogue(inputs: tuple[str, ...]) -> dict[str, Quantity]:
    """Every column that a problem with these inputs has."""
    columns = {
        word: Quantity(name) for word, name in _spellings([*inputs, "b", "v", *FIT, *ON_REQUEST])
    }
    outputs = _spellings(_DIFFERENTIABLE)
    for (f, output), (p, first) in itertools.product(outputs, _spellings(inputs)):
        columns[f"d{f}_d{p}"] = Quantity(output, (first,))
    # The items of a list, which may be a thousand, have first derivatives only.
    numbers = _spellings(name for name in inputs if name.isalpha())
    for (f, output), (p, first) in itertools.product(outputs, numbers):
        columns[f"d2{f}_d{p}2"] = Quantity(output, (first, first))
        for q, second in numbers:
            columns[f"d2{f}_d{p}_d{q}"] = Quantity(output, tuple(sorted([first, second])))
    return columns


def is_output(name: str, inputs: tuple[str, ...]) -> bool:
    """Whether a name is kept for a computed column."""
    return name in catalogue(inputs) and catalogue(inputs)[name].of not in (*inputs, *ON_REQUEST)


def checked_columns(
    names: Sequence[str] | None, problem: Problem, solver: Solver
) -> dict[str, Quantity]:
    """The meaning of each name, in order. None stands for the default columns."""
    inputs = input_names(problem)
    plain, known = (*inputs, *_DEFAULT_OUTPUTS, *FIT), catalogue(inputs)
    if isinstance(names, str):
        names = [name.strip() for name in names.split(",")]
    if names is None:  # The ansatz is for a single boundary, and a region may have none.
        names = [name for name in plain if solver.max_edges == 1 or name not in FIT]
    names = list(names)
    unknown = [name for name in names if name not in known]
    if unknown or not names:
        raise ValueError(
            f"columns must be among {', '.join(plain + ON_REQUEST)} or derivatives such as "
            "dv_dx and d2v_dx2, "
            + (f"got {unknown}; {_advice(str(unknown[0]), inputs)}" if unknown else "got none")
        )
    columns = {name: known[name] for name in names}
    for name, (of, by) in columns.items():
        if of in OUTCOMES and (reason := refusal(problem)):
            raise ValueError(f"there is no column {name} for {reason}; use monte_carlo")
        if of != "v" and len(by) > solver.boundary_order:
            raise ValueError(
                f"{type(solver).__name__} has second derivatives of v alone, so no column {name}"
            )
    return columns


def computed(columns: Mapping[str, Quantity], inputs: tuple[str, ...]) -> tuple[Quantity, ...]:
    """What has to be computed for these columns, in an order that does not depend on theirs."""
    return tuple(sorted({quantity for quantity in columns.values() if quantity.of not in inputs}))


def has_fit(wanted: Iterable[Quantity]) -> bool:
    """Whether any comes from the fit, which needs the boundary from time 0."""
    return any(of in (*FIT, "ansatz_loss") for of, _ in wanted)


def has_value(wanted: Iterable[Quantity]) -> bool:
    """Whether any needs v."""
    return any(of in ("v", "ansatz_loss") for of, _ in wanted)


def follows(wanted: Iterable[Quantity]) -> bool:
    """Whether any is the outcome of a rule, which needs that rule from t to the end."""
    return any(of in OUTCOMES for of, _ in wanted)


def start(wanted: Iterable[Quantity], t: Any) -> Any:
    """The earliest time that rows at t need. A fit starts at 0."""
    return t * (t < 0).astype(t.dtype) if has_fit(wanted) else t


def needs(wanted: Sequence[Quantity]) -> tuple[str, bool]:
    """What `check_inputs` has to know of these columns."""
    return "the columns v and dv_dT" * has_value(wanted), has_fit(wanted)


def _advice(name: str, inputs: tuple[str, ...]) -> str:
    def likeness(other: str) -> list[float]:
        pairs = (name.lower(), other.lower()), (name, other)
        return [difflib.SequenceMatcher(None, a[:80], b).ratio() for a, b in pairs]

    usual = (word for word in catalogue(inputs) if not re.search(r"(_d\w+)\1$", word))
    advice = f"the nearest is {max(usual, key=likeness)!r}"
    unset = [field for field in ("deadline", "cost") if field in name and field not in inputs]
    return advice + "".join(f", as no {field} is set" for field in unset[:1])


def case_clash(names: Iterable[str]) -> str | None:
    """A warning, if some of these names differ only in letter case."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.lower(), []).append(name)
    clashes = [" and ".join(group) for group in groups.values() if len(group) > 1]
    if not clashes:
        return None
    others = ", ".join(f"{other} for {name}" for name, other in _OTHER_NAMES.items())
    return (
        f"tools that ignore letter case, such as DuckDB, confuse the columns {', '.join(clashes)}; "
        f"ask for the columns {others}"
    )
