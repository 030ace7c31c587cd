"""`fit_rule`: the formula that earns most as a stopping rule, over weighted scenarios."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

import bbjax.checks as checks
import bbjax.shepp as shepp
from bbjax.bridge.process import Process
from bbjax.checks import ConvergenceWarning, Numbers, is_in_time, is_traced, require
from bbjax.fitting.fit import fitted_curve
from bbjax.fitting.formulas import Coordinates, Model, as_formula, checked_init, warn_if_swapped
from bbjax.fitting.linear import epsilon
from bbjax.fitting.objectives import Smooth
from bbjax.fitting.search import checked_steps, minimise
from bbjax.goals import Goal
from bbjax.numerics.guards import broadcasting, nan_unless
from bbjax.paths.follow import Outcome, follow
from bbjax.paths.rules import stopping_side
from bbjax.solvers.problem import Problem, checked_problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RuleFit:
    """A formula fitted for what it earns. It is a pytree, and a `rule` for `follow`.

    Attributes:
        params: the parameters by name, or in the structure of `init` for your own model.
        value: the rule's expected discounted gain, averaged over the scenarios.
        converged: whether no nearby parameters do better.
        iterations: the number of steps that the optimiser took.
    """

    params: Any
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    _T: Float[Array, ""] = dataclasses.field(repr=False)
    _model: str | Model = dataclasses.field(repr=False, metadata={"static": True})

    def boundary(self, t: Numbers) -> Array:
        """The fitted level at times t ≤ T."""
        return fitted_curve(self._model, self.params, t, self._T)


@broadcasting
def fit_rule(
    bridge: Process,
    t: Numbers = 0.0,
    x: Numbers = 0.0,
    *,
    goal: Goal | None = None,
    chances: Numbers | None = None,
    model: str | Model = "ansatz",
    init: Any = None,
    T: Numbers | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> RuleFit:
    """The parameters with which stopping at the level `model(params, T − t)` earns most.

    The first four arguments are those of `follow`, and each element of their broadcast batch is
    a scenario. One rule serves them all, so use `jax.vmap` for several fits. `model`, `init`,
    `optimizer` and `max_steps` are those of `fit`, and the derivatives are implicit, as there.

    Args:
        chances: the scenarios' weights, in the shape of the batch. They are scaled to sum to 1.
        T: the time that τ counts down to, by default the latest pinning time.

    Raises:
        ValueError: for bad chances, a T before a scenario's end, or a problem or a starting rule
            that `follow` refuses. Under `jit` or `vmap`, bad numbers make the fit NaN instead.

    Warns:
        ConvergenceWarning: if it found no best rule. Under `jit` or `vmap`, read `converged`.

    Example:
        >>> import bbjax
        >>> best = bbjax.fit_rule(bbjax.Bridge(T=20))
        >>> print(f"{best.params['A']:.4f} {best.params['B']:.4f} {best.value:.4f}")
        -1.9705 0.4221 18.6470
    """
    problem, t, x = checked_problem(bridge, goal, t=t, x=x)
    shape = np.broadcast_shapes(problem.shape, t.shape, x.shape)
    chances = np.ones(shape) if chances is None else chances
    T = problem.bridge.T.max(initial=0) if T is None else T
    chances, T = (array.astype(t.dtype) for array in checks.as_floats(chances=chances, T=T))
    if 0 in shape:
        raise ValueError(f"there is no scenario to fit: their shape is {shape}")
    if chances.shape != shape:
        raise ValueError(f"chances must have the scenarios' shape, {shape}, got {chances.shape}")
    if not is_traced(chances):
        require("chances", chances, np.asarray(chances) >= 0, "at least 0")
        require("the sum of the chances", 0, np.asarray(chances).any(), "positive")
    if T.ndim:
        raise ValueError(f"T must be one time for all the scenarios, got the shape {T.shape}")
    if not is_traced(T, end := problem.end):
        in_time = is_in_time(np.max(end), np.asarray(T))
        require("T", T, in_time, f"at least {np.max(end)}, where the last scenario ends")
    init, steps = checked_init(model, init, t.dtype), np.int32(checked_steps(optimizer, max_steps))
    found = _fit(model, optimizer, problem, t, x, chances, T, init, steps)
    warn_if_swapped(model)
    if not is_traced(found.converged) and not found.converged:
        if init is not None:  # If the start is what is wrong, this raises an error that says how.
            follow(bridge, t, x, goal=goal, rule=dataclasses.replace(found, params=init))
        message = "the fit did not converge; none can where the rule stops at once, or never"
        checks.warn(message, ConvergenceWarning)
    return found


@functools.partial(jax.jit, static_argnums=(0, 1))
@broadcasting
def _fit(model: str | Model, optimizer: Any, problem: Problem, *numbers: Any) -> RuleFit:
    t, x, chances, T, init, max_steps = numbers
    shares, bridge = chances / chances.sum(), problem.bridge
    # A named formula starts from Shepp's square root, so far out that no scenario stops at once.
    side, deviation = stopping_side(problem).ravel()[0], jnp.sqrt(bridge.clock(bridge.T - t))
    height = jnp.maximum(side * bridge.pin, side * x).max()
    height = side * (height + shepp.constant() * jnp.sum(shares * deviation))
    s = jnp.linspace(0, 1, 33, dtype=t.dtype)
    formula = as_formula(model, init).coordinates((T - t.min()) * s * s, height * s, s[-1])
    valid = (chances >= 0).all() & is_in_time(problem.end, T).all()
    x = nan_unless(valid, x)
    return RuleFit(*earn_most(problem, t, x, shares, T, formula, optimizer, max_steps), T, model)


def earn_most(
    problem: Problem,
    t: Array,
    x: Array,
    shares: Any,
    T: Array,
    formula: Coordinates,
    optimizer: Any,
    max_steps: Any,
) -> tuple[Any, Array, Array, Array]:
    """The public fields of a `RuleFit`, for checked arguments and chances that sum to 1."""
    bridge, goal = problem
    deviation = jnp.sqrt(bridge.clock(bridge.T - t))
    sizes = abs(goal.payoff(bridge.pin + deviation)) + abs(goal.payoff(bridge.pin - deviation))
    size = lax.stop_gradient(jnp.where(sizes.any(), jnp.sum(shares * sizes), 1))

    def outcome(theta: Array) -> Outcome:
        def level(times: Array) -> Array:
            return formula.curve(jnp.maximum(T - times, 0).ravel())(theta).reshape(times.shape)

        return follow(bridge, t, x, goal=goal, rule=level)

    def cost(theta: Array) -> Array:
        earned = goal.sign * jnp.sum(shares * outcome(theta).value)
        return jnp.sum(formula.penalty(theta) ** 2) / 2 - earned / size

    found = minimise(Smooth(cost), formula.start, optimizer, max_steps, bool(formula.unguarded))
    best = outcome(found.theta)
    value, error = jnp.sum(shares * best.value), jnp.sum(shares * best.error)
    # An optimiser may have climbed the error of a value that is not resolved.
    converged = found.converged & (error <= epsilon(t) ** 0.25 * (size + abs(value)))
    # The value is flat among the rules that stop at once, which says nothing of those that wait.
    converged &= jnp.sum(shares * (best.mean_time - t)) > 0
    params = jax.tree.map(lambda p: nan_unless(~jnp.isnan(value), p), formula.params(found.theta))
    return params, value, converged, found.steps
