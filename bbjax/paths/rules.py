"""Every way to give a stopping rule, made into one function of time."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import bbjax.shepp as shepp
from bbjax.bridge import Bridge
from bbjax.checks import as_real, broadcast_shape, is_traced, require
from bbjax.fitting.ansatz_rule import fitted_boundary, paper_fit
from bbjax.solvers.answer import Region, Run
from bbjax.solvers.method import Method, compiled
from bbjax.solvers.problem import Problem
from bbjax.solvers.solution import Solution, region_of
from bbjax.solvers.solve import able_solver, as_solver, boundary
from bbjax.solvers.solver import Solver

Rule = Callable[[Any], Any]
"""From times to levels, or to a `Region`. A round trip's gives a pair: to buy, and to sell."""

_FAR = 8  # So many deviations of X.


@functools.partial(compiled, static=0)
def stopping_side(problem: Problem) -> Array:
    """1 if the goal's first stop is at or above its level, and −1 if it is at or below."""
    gain, pin, rising = problem.goal.payoff, problem.bridge.pin, jnp.array(True)
    if not gain.closed_form:
        # A gain may be flat at the pin, as an option's is.
        slope, far = gain.derivatives(pin)[1], _FAR * jnp.sqrt(problem.bridge.clock(problem.end))
        rising = ~(jnp.where(slope == 0, gain(pin + far) - gain(pin - far), slope) < 0)
    return (problem.goal.stages[0].sign * jnp.where(rising, 1, -1)).astype(pin.dtype)


def exact_solver(problem: Problem, t: Any, solver: Solver | None) -> Solver | None:
    """What finds the optimal value: the default, unless that or `solver` finds whole regions."""
    solver = solver or able_solver(problem, t)
    return solver if solver.max_edges > 1 else None


def _optimal(problem: Problem, t: Array, solver: Solver | None) -> Rule:
    if solver is None and problem.is_paper:
        return functools.partial(boundary, problem.bridge)
    solver = solver or able_solver(problem, t)
    stages = [_solved(problem._replace(goal=g), t, solver) for g in problem.goal.from_each_stage()]
    return stages[0] if len(stages) == 1 else lambda times: [stage(times) for stage in stages]


def _solved(problem: Problem, t: Array, solver: Solver) -> Rule:
    solver.check(problem, t)
    solver.advise(problem)
    method = solver.method(problem)
    run = method.run(problem, t)
    # A rough region is still a rule, worth valuing where one can be told that it is rough.
    if can_warn := not is_traced(run.result):
        solver.warn(problem, run.result, method.progress(run), "bridges")
    return functools.partial(_read, method, can_warn, run, problem)


@functools.partial(compiled, static=2)
def _read(method: Method, forgiving: bool, run: Run, problem: Problem, times: Array) -> Any:
    answer = method.read(True, run, problem, times, None)
    if (region := answer.region).edges.shape[-1] == 1:
        return answer.b
    return region._replace(resolved=region.resolved | forgiving)


def _region(solution: Solution, times: Array) -> Region:
    region = region_of(solution, times)  # A concrete solve has warned already, if it is rough.
    return region._replace(resolved=region.resolved | (not is_traced(solution)))


def _hold(problem: Problem, *_: Any) -> Rule:
    never = jnp.inf * stopping_side(problem)
    return lambda _: never if len(problem.goal.stages) == 1 else (never, -never)


def _ansatz(problem: Problem, *_: Any) -> Rule:
    found = paper_fit(problem.bridge.clock(problem.bridge.T))[0]
    return functools.partial(fitted_boundary, problem.bridge, found["A"], found["B"])


def _shepp(problem: Problem, *_: Any) -> Rule:
    return functools.partial(shepp.boundary, Bridge(**problem.numbers()))


_RULES: dict[str, Any] = {"optimal": _optimal, "ansatz": _ansatz, "shepp": _shepp, "hold": _hold}


def rule_names(problem: Problem) -> list[str]:
    """The names of this problem's rules."""
    return list(_RULES) if problem.is_paper else ["optimal", "hold"]


def finds_regions(rule: Any, problem: Problem, t: Array, solver: Solver | None) -> bool:
    """Whether a rule gives regions rather than levels."""
    if isinstance(rule, Solution):
        return rule._solver.max_edges > 1
    return isinstance(rule, str) and rule == "optimal" and bool(exact_solver(problem, t, solver))


def as_rule(rule: Any, problem: Problem, t: Array, solver: Solver | None) -> tuple[Rule, Array]:
    """The function of a rule from t on, and t, which gains the shape of a batch of curves."""
    if isinstance(rule, str) and rule in rule_names(problem):
        return _RULES[rule](problem, t, solver and as_solver(solver)), t
    if callable(curve := getattr(rule, "boundary", None)):
        shape = broadcast_shape(rule=curve(t), fields=np.empty(problem.shape, bool))
        t = jnp.broadcast_to(t, shape)
        if isinstance(rule, Solution) and finds_regions(rule, problem, t, solver):
            if rule._goal.lists() and problem.dates is None:
                raise ValueError("a Solution with dates is a rule only for a goal with dates")
            curve = functools.partial(_region, rule)
    elif not callable(curve := rule):
        whose = f" for {problem.describe()}" if isinstance(rule, str) and rule in _RULES else ""
        kinds = f"{', '.join(rule_names(problem))}{whose}, a function of t, a fit or a Solution"
        raise ValueError(f"rule must be one of {kinds}, got {rule!r:.60}")

    def read(times: Array) -> Any:
        try:
            return curve(times)
        except (TypeError, ValueError) as error:
            cause = f"at times of shape {times.shape}, from t to the end: {error}"
            raise ValueError(f"the rule cannot be read {cause}") from error

    return read, t


def where_to_stop(rule: Rule, problem: Problem, times: Any, may_stop: Any = None) -> list[Any]:
    """For each of the goal's stages, a `Region` or else checked levels with the times' shape."""
    found, side = rule(times), stopping_side(problem)
    if len(problem.goal.stages) == 1:
        found = [found]
    elif isinstance(found, Region) or not (isinstance(found, tuple | list) and len(found) == 2):
        raise ValueError("a round trip's rule must return a pair: the levels to buy and to sell at")

    def checked(levels: Any, turn: int) -> Any:
        levels = as_real("the rule", levels)
        xp = jnp if is_traced(levels, side, may_stop) else np
        try:
            levels = xp.broadcast_to(xp.asarray(levels, times.dtype), times.shape)
        except ValueError:
            shapes = f"times of shape {times.shape}, got the shape {np.shape(levels)}"
            raise ValueError(f"the rule must give one level for each of its {shapes}") from None
        never = xp.asarray(side) * turn * np.inf
        levels = levels if may_stop is None else xp.where(may_stop, levels, never)
        if xp is np:
            allowed = ~np.isnan(levels) & (levels != -never)
            require(
                "the rule", levels, allowed, f"a log-price or {never.flat[0] if never.size else ''}"
            )
        return levels

    stages = zip(found, (1, -1), strict=False)
    return [each if isinstance(each, Region) else checked(each, turn) for each, turn in stages]
