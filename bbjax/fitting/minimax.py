"""The least largest misfit, by a sequence of damped linear Chebyshev problems.

K. Madsen, "An algorithm for minimax solution of overdetermined systems of non-linear equations"
(1975). The objective is h² + |penalty|², where h is the largest misfit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag, lu_factor, lu_solve
from jaxtyping import Array

from bbjax.fitting import linear
from bbjax.fitting.linear import Vector, norms
from bbjax.fitting.objectives import Squares
from bbjax.fitting.search import Minimum
from bbjax.numerics.guards import product

_INNER_STEPS = 60
_LEAST_DAMPING = 1e-6


class _Interior(NamedTuple):
    """z = (d, h), and the slack and the price of each of the bounds ±misfit ≤ h."""

    z: Array
    slack: Array
    price: Array

    @property
    def gap(self) -> Array:
        return jnp.sum(self.slack * self.price)


def _chebyshev(values: Array, slopes: Array, curvature: Array, gradient: Vector) -> _Interior:
    """Minimise h²/2 + gradient·d + d·curvature·d/2, with h = max |values + d·slopes|.

    It is Mehrotra's interior-point method, and expects values and slopes of order 1.
    """
    levels = jnp.concatenate([values, -values])
    bounds = jnp.pad(jnp.hstack([slopes, -slopes]), ((0, 1), (0, 0)), constant_values=-1)
    curvature, gradient = jnp.pad(curvature, (0, 1)).at[-1, -1].set(1), jnp.pad(gradient, (0, 1))

    def advance(state: tuple[_Interior, Array]) -> tuple[_Interior, Array]:
        old, count = state
        z, slack, price = old
        factors = lu_factor(curvature + product(bounds * (price / slack), bounds.T))
        pull = product(curvature, z) + gradient

        def towards(target: Array) -> _Interior:
            """Newton's step to slack·price = target."""
            dz = -lu_solve(factors, pull + product(bounds, target / slack))
            change = -product(dz, bounds)
            return _Interior(dz, change, (target - price * change) / slack - price)

        def moved(step: _Interior) -> _Interior:
            shrink = jnp.max(jnp.maximum(-step.slack / slack, -step.price / price))
            length = 0.99 / jnp.maximum(shrink, 0.99)
            return jax.tree.map(lambda here, along: here + length * along, old, step)

        trial = towards(jnp.zeros_like(slack))
        centre = (moved(trial).gap / old.gap) ** 3 * old.gap / len(slack)
        new = moved(towards(centre - trial.slack * trial.price))
        sound = jnp.isfinite(new.gap)
        return linear.choose(sound, new, old), jnp.where(sound, count + 1, _INNER_STEPS)

    height = 1.5 * jnp.max(levels)
    z = jnp.zeros_like(gradient).at[-1].set(height)
    start = _Interior(z, height - levels, jnp.full_like(levels, 1 / len(levels)))
    tolerance = 16 * linear.epsilon(values)
    return lax.while_loop(
        lambda state: (state[0].gap > tolerance) & (state[1] < _INNER_STEPS),
        advance,
        (start, jnp.int32(0)),
    )[0]


class _Descent(NamedTuple):
    theta: Vector
    prices: Array
    """For each point, the Lagrange multiplier with the sign of its misfit, or 0 if it is slack."""
    damping: Array
    bend: Array
    """What the linear model missed on a step that was refused, for a second try. Otherwise 0."""
    steps: Array
    over: Array
    converged: Array


def _descend(objective: Squares, start: Vector, points: int, max_steps: Array) -> _Descent:
    eps = linear.epsilon(start)

    def cost(residuals: Array) -> Array:
        return jnp.max(jnp.abs(residuals[:points])) ** 2 + jnp.sum(residuals[points:] ** 2)

    def advance(state: _Descent) -> _Descent:
        theta, _, damping, bend, steps, _, _ = state
        values, slopes = objective.linearise(theta)
        # In these units the cost is 1, and a step of length 1 changes a typical misfit by 1.
        unit = jnp.sqrt(cost(values))
        basis = linear.axes(linear.triangle(slopes), theta).basis * points**0.5
        values, slopes = values / unit, product(basis.T, slopes)
        aim, soft = values + bend, slopes[:, points:]
        curvature = product(soft, soft.T) + damping * jnp.eye(len(theta), dtype=theta.dtype)
        z, slack, price = _chebyshev(
            aim[:points], slopes[:, :points], curvature, product(soft, aim[points:])
        )
        step, prices = z[:-1], jnp.where(price > slack, price, 0)
        trial, change = theta + unit * product(basis, step), product(step, slopes)
        reached = objective.linearise(trial)[0] / unit

        predicted, actual = 1 - cost(aim + change), 1 - cost(reached)
        noise, retry = 64 * eps + 8 * eps / unit, jnp.any(bend != 0)
        over = ~(predicted > noise) & ~retry
        accepted = jnp.where(over, actual >= -noise, (actual > 0) & (actual > predicted / 10))
        # On a curved ridge a good step can raise the cost. Allow for the curve, and try again.
        again = ~accepted & ~retry & jnp.isfinite(actual)
        growth = jnp.where(actual > 0.75 * predicted, 0.25, jnp.where(actual > predicted / 4, 1, 2))
        growth = jnp.where(accepted, growth, jnp.where(again, 1, 8))
        return _Descent(
            jnp.where(accepted, trial, theta),
            prices[:points] - prices[points:],
            jnp.maximum(damping * growth, _LEAST_DAMPING),
            jnp.where(again, reached - values - change, 0),
            steps + 1,
            over,
            # damping·step is what is left of the gradient, as a share of the most it could be.
            (over & (damping * norms(step) <= 0.01 + noise**0.5)) | (unit <= 8 * eps),
        )

    zeros = jnp.zeros(jax.eval_shape(objective.residuals, start).shape, start.dtype)
    damping, no = jnp.asarray(1e-3, start.dtype), jnp.array(False)
    first = _Descent(start, zeros[:points], damping, zeros, jnp.int32(0), no, no)
    return lax.while_loop(lambda state: ~state.over & (state.steps < max_steps), advance, first)


def _balanced(objective: Squares, theta: Vector, prices: Array) -> Vector:
    """θ, which moves as it must for the largest misfits to stay equal and in balance."""
    count, points, signs = len(theta), len(prices), jnp.sign(prices)
    values, slopes = objective.linearise(theta)
    height = jnp.max(jnp.abs(values[:points]))
    unit = jnp.sqrt(height**2 + jnp.sum(values[points:] ** 2)) + linear.epsilon(theta) ** 2
    basis = linear.axes(linear.triangle(slopes), theta).basis * points**0.5
    # Repeated points make their prices ambiguous, so let those move only in the bounds' own span.
    span = jnp.vstack([product(basis.T, slopes[:, :points]) * signs, -jnp.abs(signs)])

    def lagrangian(x: Array) -> Array:
        moved, h, repricing = x[:count], height / unit + x[count], x[count + 1 :]
        residuals = objective.residuals(moved) / unit
        excess = signs * residuals[:points] - h
        costs = h * h + jnp.sum(residuals[points:] ** 2)
        return costs / 2 + jnp.sum((jnp.abs(prices) + product(repricing, span)) * excess)

    scales = block_diag(unit * basis, jnp.eye(count + 2, dtype=theta.dtype))
    return linear.stationary(lagrangian, jnp.pad(theta, (0, count + 2)), scales)[:count]


def minimax(objective: Squares, squares: Minimum, max_steps: Array) -> Minimum:
    """Go on from the least squares. θ is differentiable in whatever the objective closes over."""
    start = lax.stop_gradient(squares.theta)
    misfit = lax.stop_gradient((objective.unguarded or objective.misfit)(start))
    found = _descend(objective, start, len(misfit), max_steps - squares.steps)
    # Where the formula is exact no misfit is the largest, and the two norms agree.
    exact = jnp.max(jnp.abs(misfit)) <= 32 * linear.epsilon(start)
    theta = _balanced(objective, found.theta, jnp.where(exact, 0, found.prices))
    # If the squares found no minimum and nothing moved, this is their plateau too.
    converged = jnp.where(exact | (found.steps == 1), squares.converged, True)
    return squares._replace(
        theta=jnp.where(exact, squares.theta, theta),
        steps=squares.steps + found.steps,
        converged=converged & (exact | found.converged),
    )
