"""One loop that runs any optax optimiser, and one test of whether it has found a minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from bbjax.checks import as_count
from bbjax.fitting import linear
from bbjax.fitting.linear import Vector, choose, epsilon, norms, rounding
from bbjax.fitting.objectives import Quadratic, Smooth, Squares
from bbjax.fitting.trust_region import SCALINGS, trust_region
from bbjax.numerics.guards import product

MAX_STEPS = 4000
"""The default for all of a fit's searches together."""
_REVIEW = 200  # The steps between two looks at whether the cost is nearing a limit.
_STALL = 8  # So many steps that move nothing end a search. A schedule may begin with one.
_EASY = 12  # A search that is over within so many steps, none of them refused, needs no rival.


class Minimum(NamedTuple):
    """Where a search ended."""

    theta: Vector
    steps: Array
    converged: Array
    model: Quadratic
    """The cost at the best point that was tried."""


class _Search(NamedTuple):
    theta: Vector
    state: Any
    best: Quadratic
    tried: Array
    refused: Array
    stalled: Array
    """The number of steps in a row that have not moved θ."""
    marks: Array
    """The least cost at the last three multiples of `_REVIEW` steps."""


def checked_steps(optimizer: Any, max_steps: Any) -> int:
    """The limit on the steps, once both of a user's arguments are checked."""
    if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
        raise TypeError(f"optimizer must be one such as optax.adam(0.01), got {optimizer!r:.60}")
    return MAX_STEPS if max_steps is None else as_count("max_steps", max_steps, 1, 10**9)


def _is_near(model: Quadratic, tolerance: float, floor: float) -> Array:
    """Whether a full step would move the residuals by no more than this share of their length."""
    return model.decrement <= tolerance * model.misfit + floor


def _is_minimum(model: Quadratic) -> Array:
    """Whether all that is left to gain is rounding."""
    return _is_near(model, epsilon(model.theta) ** 0.5, rounding(model.theta))


def _is_limit(marks: Array) -> Array:
    """Whether the misfit is within 1e-5 of a limit, which parameters approach by running off.

    Slow gains alone prove nothing: along a winding valley they can grow again.
    """
    earlier, later = marks[0] - marks[1], marks[1] - marks[2]
    return (later < earlier / 2) & (later < 2e-5 * jnp.abs(marks[2]))


def _is_stranded(cost: Callable[[Vector], Array], model: Quadratic) -> Array:
    """Whether a parameter has no slope here, yet matters: a saddle, or a peak far from the data.

    One that matters nowhere is merely undetermined.
    """
    theta, idle = model.theta, linear.is_idle(model.factor, model.theta)
    plain = jnp.sqrt(jnp.linspace(0.4, 1.3, len(theta), dtype=theta.dtype))
    probes = jnp.where(idle, jnp.stack([plain, theta / 100, theta * 100]), theta)

    def differs(probes: Array) -> Array:
        return jnp.any(jnp.abs(lax.map(cost, probes) - model.value) > model.noise)

    suspect = jnp.any(idle) & (model.misfit > rounding(theta))
    return linear.only_if(suspect, differs, probes, jnp.array(False))


def _descend(
    objective: Squares | Smooth, start: Any, optimizer: Any, scaling: Any, max_steps: Any
) -> tuple[Minimum, Array]:
    """The best point that the optimiser reaches, and whether it went straight there."""
    (theta, unravel), is_ours = ravel_pytree(start), optimizer is None
    optimizer = trust_region(scaling) if is_ours else optax.with_extra_args_support(optimizer)

    def cost(params: Any) -> Array:
        return objective.cost(ravel_pytree(params)[0])

    def advance(search: _Search) -> _Search:
        here, first = objective.expand(search.theta), search.tried == 0
        improves = first | here.improves_on(search.best)
        best = choose(improves, here, search.best)
        params, grad = unravel(here.theta), unravel(here.gradient)
        extras = {"quadratic": here} if is_ours else {"value": here.value, "grad": grad}
        found = optimizer.update(grad, search.state, params, value_fn=cost, **extras)
        updates, state = lax.stop_gradient(found)
        step = ravel_pytree(updates)[0].astype(theta.dtype)
        moves = jnp.any(jnp.abs(step) > rounding(theta) * jnp.abs(here.theta))
        # Only the trust region's gains show a limit: another's may fall with its learning rate.
        review = (search.tried % _REVIEW == 0) & ~first & is_ours
        return _Search(
            here.theta + step,
            jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, search.state),
            best,
            search.tried + 1,
            search.refused | ~improves,
            jnp.where(moves, 0, search.stalled + 1),
            jnp.where(review, jnp.append(search.marks[1:], best.value), search.marks),
        )

    def goes_on(search: _Search) -> Array:
        over = _is_minimum(search.best) | _is_limit(search.marks) | (search.stalled >= _STALL)
        return (search.tried == 0) | (~over & (search.tried <= max_steps))

    # With a weak dtype in the state, the loop would be traced twice.
    state = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), optimizer.init(start))
    zero, marks = jnp.int32(0), jnp.full(3, jnp.nan, theta.dtype)
    blank = _Search(theta, state, Quadratic.blank(theta), zero, jnp.array(False), zero, marks)
    _, _, best, tried, refused, stalled, marks = lax.while_loop(goes_on, advance, blank)

    # A formula's own rounding may hide the last digits. Then it is enough to be near the minimum,
    # or to have stalled where no one parameter can lower the cost.
    third = epsilon(theta) ** (1 / 3)
    level = jnp.abs(best.gradient) <= norms(best.factor) * third * (best.misfit + third)
    level = jnp.all(level | linear.is_idle(best.factor, best.theta)) & (stalled >= _STALL)
    converged = _is_near(best, third, third**2) | level | _is_limit(marks)
    converged &= best.is_convex & jnp.isfinite(best.value)
    direct = (~refused & (tried <= _EASY)) | (best.misfit <= rounding(theta))
    return Minimum(best.theta, jnp.minimum(tried, max_steps), converged, best), direct


def minimise(
    objective: Squares | Smooth, start: Any, optimizer: Any, max_steps: Any, is_rough: bool
) -> Minimum:
    """A local minimum, raveled. It is differentiable in whatever the objective closes over.

    Args:
        objective: a function of the raveled parameters.
        start: the parameters, in the structure in which the optimiser is to see them.
        optimizer: any optax transformation, or None for the trust region.
        max_steps: the limit for all searches together.
        is_rough: whether the start may be far off. Then each shape of the trust region has
            problems on which it runs into a shallow valley and another does not, so all are tried.
    """
    start = lax.stop_gradient(start)
    theta = ravel_pytree(start)[0]

    def attempt(scaling: Any, steps: Any) -> tuple[Minimum, Array]:
        found, direct = _descend(objective, start, optimizer, scaling, steps)
        idle = linear.is_idle(found.model.factor, found.theta).any() & ~_is_minimum(found.model)
        stranded = _is_stranded(objective.cost, found.model) if is_rough else idle
        converged = found.converged & ~stranded
        return found._replace(converged=converged), converged & direct

    def compete(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        scaling, best = state
        share = jnp.maximum(max_steps, MAX_STEPS) // (SCALINGS + 1)  # Some are left for minimax.
        found, settled = attempt(scaling, jnp.minimum(share, max_steps - best.steps))
        margin = rounding(theta) ** 0.5 * jnp.abs(found.model.value) + found.model.noise
        margin = jnp.where(found.converged & ~best.converged, -margin, margin)
        better = (scaling == 0) | (found.model.value + margin < best.model.value)
        best = choose(better, found, best)._replace(steps=best.steps + found.steps)
        return jnp.where(settled | (best.steps >= max_steps), SCALINGS, scaling + 1), best

    if is_rough and optimizer is None:
        blank = Minimum(theta, jnp.int32(0), jnp.array(False), Quadratic.blank(theta))
        _, found = lax.while_loop(lambda state: state[0] < SCALINGS, compete, (jnp.int32(0), blank))
    else:
        found, _ = attempt(0, max_steps)
    # A last step of Newton's that is too small to need a check still gains digits.
    basis = linear.axes(found.model.factor, found.theta).basis
    step = product(basis, product(found.model.gradient, basis))
    small = jnp.abs(step) <= rounding(theta) ** 0.25 * jnp.abs(found.theta) + rounding(theta) ** 0.5
    theta = jnp.where(_is_minimum(found.model) & small.all(), found.theta - step, found.theta)
    return found._replace(theta=linear.stationary(objective.cost, theta, basis))
