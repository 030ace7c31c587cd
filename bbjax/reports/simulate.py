"""For `bbjax simulate`: stopping rules tried on simulated paths of each problem."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bbjax.checks import ConvergenceWarning
from bbjax.numerics.expressions import Expression
from bbjax.paths import monte_carlo, simulate
from bbjax.paths.follow import Outcome, Unfollowable, follow
from bbjax.paths.rules import as_rule, exact_solver, where_to_stop
from bbjax.reports.cases import Case
from bbjax.reports.regions import Regions
from bbjax.solvers.answer import Region
from bbjax.solvers.problem import checked_problem
from bbjax.solvers.solve import value
from bbjax.solvers.solver import Solver

EXACT = ("exact_value", "exact_error", "loss", "mean_time")
"""The figures from `follow`, which are NaN where it refuses."""

_SAMPLE_STEPS = 500


class Trial(NamedTuple):
    """How the rules did on one problem."""

    case: Case
    seed: int
    v: float
    solver: Solver
    rules: dict[str, Any]
    estimates: list[dict[str, Any]]
    """For each rule: its name, what the paths gave, and any exact figures."""
    outcomes: dict[str, Outcome | str]
    """For each rule, what `follow` found, or what it does not take."""
    stops: dict[str, dict[str, np.ndarray]]
    """For each rule, if they were kept: every path's stopping time and proceeds."""

    def sample(self, paths: int) -> tuple[np.ndarray, np.ndarray]:
        """Times from the start to the end, and some whole paths."""
        problem, inputs = self.case
        t = np.linspace(inputs["t"], problem.end, _SAMPLE_STEPS + 1)
        key = jax.random.key(self.seed)
        return t, np.asarray(simulate(key, problem.bridge, t, inputs["x"], paths))

    def levels(self, t: np.ndarray) -> dict[str, np.ndarray | Regions]:
        """Where the rules stop: `Regions`, or times and levels, unless none is ever reached."""
        problem, start = checked_problem(*self.case.problem, t=t[0])
        if problem.dates is not None:
            t = np.union1d(t[0], np.maximum(problem.dates, t[0]))
        goal, drawn = problem.goal, dict[str, np.ndarray | Regions]()
        for name, rule in self.rules.items():
            found = where_to_stop(as_rule(rule, problem, start, self.solver)[0], problem, t)
            for where, stage, later in zip(found, goal.stages, goal.from_each_stage(), strict=True):
                label = f"{name}, {stage.name}" if len(found) > 1 else name
                if isinstance(where, Region):
                    drawn[label] = Regions.of(where, t, problem._replace(goal=later))
                elif np.isfinite(where).any():
                    drawn[label] = np.stack([t, where])
        return drawn

    def laws(self, t: np.ndarray) -> dict[str, np.ndarray]:
        """The chance of having stopped by these times, for each rule that `follow` takes."""
        return {k: np.asarray(v.cdf(t)) for k, v in self.outcomes.items() if isinstance(v, Outcome)}


def stop_tables(trials: Sequence[Trial]) -> Iterator[dict[str, np.ndarray]]:
    """Each path's stop under each rule, after its case's inputs if there are several."""
    for trial in trials:
        for name, columns in trial.stops.items():
            paths = len(columns["proceeds"])
            keys = (trial.case.inputs if len(trials) > 1 else {}) | {"rule": name}
            repeated = {key: np.broadcast_to(cell, paths) for key, cell in keys.items()}
            yield repeated | {"path": np.arange(paths)} | columns


def try_rules(
    cases: Sequence[Case],
    rules: Mapping[str, str | Expression],
    solver: Solver,
    seed: int,
    paths: int,
    steps: int | None,
    keep_stops: bool,
) -> list[Trial]:
    """Value rules on the same paths, and exactly. `solver` finds the optimal one.

    A rule is a name, or a formula in t and the time tau to T.

    Raises:
        ConvergenceWarning: if a boundary or a value is not resolved, or a few paths carry a mean.
    """
    trials, key = [], jax.random.key(seed)
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        for case in cases:
            (bridge, goal), start = case.problem, (case.inputs["t"], case.inputs["x"])
            exact = exact_solver(case.problem, start[0], solver)
            v = float(value(bridge, *start, goal=goal, solver=exact))
            own = {k: r if isinstance(r, str) else _of_t(r, bridge.T) for k, r in rules.items()}
            trial = Trial(case, seed, v, solver, own, [], {}, {})
            for name, rule in own.items():
                options: dict[str, Any] = {"goal": goal, "rule": rule, "solver": solver}
                run = monte_carlo(key, bridge, *start, paths=paths, steps=steps, **options)
                times, proceeds = np.asarray(run.stopping_times), np.asarray(run.proceeds)
                row = {"rule": name, "value": run.value, "standard_error": run.standard_error}
                row["mean_stopping_time"] = times.mean()
                figures: list[Any] = [np.nan] * len(EXACT)
                try:
                    trial.outcomes[name] = found = follow(bridge, *start, **options)
                    loss = goal.sign * (v - float(found.value))
                    figures = [found.value, found.error, loss, found.mean_time]
                except Unfollowable as error:
                    trial.outcomes[name] = error.args[0]
                trial.estimates.append(row | dict(zip(EXACT, figures, strict=True)))
                if keep_stops:
                    trial.stops[name] = {"stopping_time": times, "proceeds": proceeds}
            trials.append(trial)
    return trials


def _of_t(formula: Expression, T: Any) -> Any:
    return lambda t: formula(t, np.maximum(T - np.asarray(t), 0))
