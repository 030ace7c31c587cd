"""The JSON that tells one sweep from another, in its dataset and across restarts."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bbjax.numerics.closures import close
from bbjax.numerics.expressions import Expression
from bbjax.solvers.problem import Problem
from bbjax.sweeps.checked_sweep import CheckedSweep
from bbjax.sweeps.rows import Rows, blocks
from bbjax.sweeps.rows.grids import Factor, Grid, Range, Values


def digest(settings: dict[str, Any]) -> str:
    """A short name for these settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


def describe_sweep(sweep: CheckedSweep) -> dict[str, Any]:
    """What decides the rows. Whatever is the paper's, or float64, goes without saying."""
    recipe, dtype = sweep.recipe, sweep.recipe.kind.dtype
    return {
        **describe_problem(sweep.problem, dtype),
        **sweep.rows.settings(),
        **({} if dtype == np.float64 else {"dtype": str(dtype)}),
        "solver": describe_solver(recipe.solver),
        "columns": [*recipe.columns],
    }


def describe_solver(solver: Any) -> dict[str, Any]:
    """A solver's name, and those of its fields that are set.

    A field that is added later has `omit_default` in its metadata, so older datasets still resume.
    """
    described = {"name": solver.name}
    for field in dataclasses.fields(solver):
        value = getattr(solver, field.name)
        if not (value is None or (field.metadata.get("omit_default") and value == field.default)):
            described[field.name] = value
    return described


def describe_problem(problem: Problem, dtype: Any = np.float64) -> dict[str, Any]:
    """All of a problem but its inputs. The paper's needs no words."""
    if problem.is_paper:
        return {}
    functions = {"gain": problem.goal.gain, **problem.bridge.functions()}
    named = {
        name: str(f) if isinstance(f, str | Expression) else _identity(name, f, dtype)
        for name, f in functions.items()
    }
    shared = {
        name: np.array(items, float, ndmin=1).tolist()
        for name, items in problem.lists().items()
        if np.ndim(items) <= 1
    }
    return {"process": problem.bridge.name, "goal": problem.goal.name} | named | shared


def _identity(name: str, function: Callable[[Any], Any], dtype: Any) -> dict[str, str]:
    """A digest of the program that computes a function and two derivatives, constants and all.

    A name or an address would miss a change to what the function closes over or calls.
    """

    def slope(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda x: jax.jvp(f, (x,), (np.ones((), dtype),))

    closure = close(name, function, dtype)
    traced = jax.jit(lambda f, x: slope(slope(f))(x)).trace(closure, np.zeros((), dtype))
    program = traced.lower(lowering_platforms=("cpu",)).as_text()
    if "python_cpu_callback" in program:
        raise ValueError(f"{name} calls back to Python, so a dataset cannot tell when it changes")
    hashed = hashlib.sha256(program.encode())
    for constant in closure.constants:
        hashed.update(np.asarray(constant).tobytes())
    return {"sha256": hashed.hexdigest()}


def is_function_digest(setting: Any) -> bool:
    """Whether a setting stands for a Python function."""
    return isinstance(setting, dict) and setting.keys() == {"sha256"}


def differences(stored: dict[str, Any], wanted: dict[str, Any], rows: Rows) -> list[str]:
    """The settings that differ, but for those that only spell the same `rows` another way."""
    changed = [key for key in stored | wanted if stored.get(key) != wanted.get(key)]
    names = list(rows.take(slice(0, 1)))
    others = [key for key in changed if key not in (*names, "shape", "from")]
    factors = [factor for name in names if (factor := _factor(name, stored.get(name)))]
    if others == changed or len(factors) < len(names) or "shape" in stored:
        return changed
    return others if _same_rows(Grid(factors), rows) else changed


def _factor(name: str, setting: Any) -> Factor | None:
    match setting:
        case [float(), *_]:
            return Values(name, setting)
        case {"start": float(start), "stop": float(stop), "count": int(count)} if count > 1:
            return Range(name, start, stop, count)
    return None


def _same_rows(one: Rows, other: Rows) -> bool:
    pairs = ((one.take(block), other.take(block)) for block in blocks(one.rows))
    same = (np.array_equal(a[name], b[name]) for a, b in pairs for name in a)
    return one.rows == other.rows and all(same)
