"""For `bbjax fit`: formulas fitted to the boundary of each problem, and ranked."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.fitting.fit import fit, fitted_curve
from bbjax.fitting.formulas import as_formula
from bbjax.fitting.search import MAX_STEPS
from bbjax.numerics.expressions import Expression
from bbjax.paths.fit_rule import earn_most
from bbjax.paths.follow import follow
from bbjax.reports.cases import Case, labels
from bbjax.solvers.problem import Problem, checked_problem
from bbjax.solvers.solve import solve
from bbjax.solvers.solver import Solver
from bbjax.sweeps.rows import spread

MEASURES = {"squares": "rmse", "max": "max_error", "earnings": "loss"}
"""The norms, and what each ranks by."""

Points = tuple[np.ndarray, np.ndarray]


class UnsolvedError(RuntimeError):
    """There is no boundary to fit, because its solve did not converge."""


@dataclasses.dataclass(frozen=True)
class _Written:
    """A formula as `fit`'s model. Equal formulas share their compiled code."""

    formula: Expression

    def __call__(self, params: dict[str, Array], tau: Array) -> Array:
        return self.formula(tau, **params)


class Fitted(NamedTuple):
    """One model's fit to one problem's boundary."""

    case: Case
    model: str
    """A built-in model's name, or a formula's text."""
    rank: int
    params: dict[str, float]
    standard_errors: dict[str, float]
    misfit: dict[str, Any]
    """rmse, max_error, for a solved boundary loss and loss_error, and converged."""
    curves: dict[str, np.ndarray]
    """t, b, fitted and residual."""
    note: str
    """Why the loss is NaN, if `follow` refused the problem or the curve."""


class Ranking(NamedTuple):
    """What `fit_cases` found: for each case, its fits from the best to the worst."""

    by_case: list[list[Fitted]]

    @property
    def fits(self) -> list[Fitted]:
        """All of them, in that order."""
        return [found for ranked in self.by_case for found in ranked]

    def tables(self) -> Iterator[dict[str, Any]]:
        """Each fit's curves, after its numbers and its formula if there are several."""
        for found in self.fits:
            keys: dict[str, Any] = dict(found.case.inputs) if len(self.by_case) > 1 else {}
            keys |= {"formula": found.model} if len(self.by_case[0]) > 1 else {}
            points = len(found.curves["t"])
            yield {name: np.full(points, key) for name, key in keys.items()} | found.curves

    def some_curves(self) -> dict[str, dict[str, dict[str, np.ndarray]]]:
        """For as many problems as a plot can show, by label, the curves of their best models."""
        shown = [self.by_case[k] for k in spread(len(self.by_case))]
        return {
            label: {found.model: found.curves for found in ranked[: 6 // len(shown)]}
            for label, ranked in zip(
                labels([ranked[0].case for ranked in shown]), shown, strict=True
            )
        }


def fit_cases(
    cases: Sequence[Case],
    source: Solver | Points,
    models: Sequence[str | Expression],
    init: Mapping[str, float],
    norm: str,
    x: float,
) -> Ranking:
    """Fit each model to b − (pin − rate·τ) against u = σ²τ, and rank them by the norm's misfit.

    Args:
        cases: the problems.
        source: what solves for each boundary, or the points (t, b) of one.
        models: names of built-in models, and formulas in one variable, which stands for u.
        init: where the formulas' parameters start, if not at 1.
        norm: one of the `MEASURES`.
        x: the log-price at time 0, from which the rules earn. It plays no part with points.
    """
    by_case = []
    for case in cases:
        points, start = (_solved(case, source), x) if isinstance(source, Solver) else (source, None)
        fits = [_fit_case(case, points, model, init, norm, start) for model in models]
        fits.sort(key=lambda found: np.nan_to_num(found.misfit[MEASURES[norm]], nan=math.inf))
        by_case.append([found._replace(rank=rank) for rank, found in enumerate(fits, 1)])
    return Ranking(by_case)


def _solved(case: Case, solver: Solver) -> Points:
    solution = solve(case.problem.bridge, solver, goal=case.problem.goal)
    if not solution.converged:
        raise UnsolvedError(f"{solver} did not converge for T = {case.inputs['T']:g}")
    t, b = np.asarray(solution.t), np.asarray(solution.b)
    if (gaps := np.isnan(b)).any():
        raise ValueError(
            f"fit needs a single boundary, but at t = {t[gaps][0]:g} there is not exactly one "
            "edge; bbjax solve shows the region"
        )
    return t, b


@functools.partial(jax.jit, static_argnums=0)
def _earn_most(model: Any, problem: Problem, x: Array, init: Any, u: Array, gap: Array) -> Any:
    """`fit_rule` for a formula in u that is measured from the origin, and starts near `gap`."""
    bridge, plain = problem.bridge, as_formula(model, init).coordinates(u, gap, jnp.ones(()))

    def curve(left: Array) -> Any:
        return lambda theta: bridge.origin(left) + plain.curve(bridge.clock(left))(theta)

    formula = plain._replace(curve=curve)
    return earn_most(problem, 0 * x, x, 1.0, bridge.T, formula, None, MAX_STEPS)


def _fit_case(
    case: Case, points: Points, model: Any, init: Mapping[str, float], norm: str, x: float | None
) -> Fitted:
    """One fit, with its loss from the log-price x unless that is None."""
    (t, b), (problem, start) = points, checked_problem(*case.problem, x=x or 0.0)
    bridge, note = problem.bridge, ""
    left = np.maximum(bridge.T - t, 0)
    u, gap = np.asarray(bridge.clock(left)), b - bridge.origin(left)
    span, own = u.max() or 1.0, isinstance(model, Expression)
    chosen = _Written(model) if own else model
    first = {name: init.get(name, 1.0) for name in model.parameters} if own else None
    plain = "max" if norm == "max" else "squares"  # A fit for earnings goes on from the squares.
    try:
        found = fit(span - u, gap, span, model=chosen, init=first, norm=plain)
    except ValueError as error:
        raise ValueError(f"{model}: {error}" if own else str(error)) from None
    params, errors, converged = found.params, found.standard_errors, found.converged
    if norm == "earnings":
        params, _, converged, _ = _earn_most(chosen, problem, start, first and params, u, gap)
        errors = {}

    def level(t: Any) -> Any:
        left = jnp.maximum(bridge.T - t, 0)
        return bridge.origin(left) + fitted_curve(chosen, params, -bridge.clock(left), 0.0)

    fitted = np.asarray(level(t))
    sizes = np.abs(fitted - b)
    misfit = {"rmse": np.hypot.reduce(sizes) / len(b) ** 0.5, "max_error": sizes.max()}
    if x is not None:
        try:
            outcome = follow(bridge, 0.0, x, goal=problem.goal, rule=level)
            misfit |= {"loss": float(outcome.loss) + 0.0, "loss_error": float(outcome.error)}
        except ValueError as error:
            misfit, note = misfit | {"loss": math.nan, "loss_error": math.nan}, str(error)
    names = model.parameters if own else list(params)
    return Fitted(
        case,
        str(model),
        1,
        {name: float(params[name]) for name in names},
        {name: float(errors[name]) for name in names if errors},
        misfit | {"converged": bool(converged)},
        {"t": t, "b": b, "fitted": fitted, "residual": fitted - b},
        note,
    )
