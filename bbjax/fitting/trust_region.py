"""Levenberg and Marquardt's step in a scaled trust region, as an optax transformation.

J. J. Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from bbjax.fitting.linear import Vector, choose, norms, only_if
from bbjax.fitting.objectives import Quadratic, Smooth
from bbjax.numerics.guards import product

SCALINGS = 3
"""The number of ways to measure a step: by its effect, against the parameters, and as it is."""


class TrustState(NamedTuple):
    """The region is |scale·step| ≤ radius, about the best point so far."""

    centre: Quadratic
    radius: Array
    length: Array
    """|scale·step| for the last step."""
    steepest: Vector
    """The greatest length that each column of the Jacobian has had."""
    start: Vector


def trust_region(scaling: Array | int = 0) -> optax.GradientTransformationExtraArgs:
    """The step that minimises a quadratic model, inside a region that follows the steps' success.

    Call `update` as for `optax.lbfgs`, with the `params` and a `value_fn` that gives the model by
    its Hessian, or else give a cheaper model as `quadratic`. After a step that raised the cost,
    the next update goes back and takes a shorter one.

    Args:
        scaling: which of the `SCALINGS` gives the region its shape.
    """

    def init(params: Any) -> TrustState:
        theta = ravel_pytree(params)[0]
        blank = Quadratic.blank(theta)
        return TrustState(blank, blank.value, blank.value, blank.projected, theta)

    def update(updates: Any, state: TrustState, params: Any, **extra: Any) -> tuple[Any, Any]:
        (theta, unravel), old, here = ravel_pytree(params), state.centre, extra.get("quadratic")
        if here is None:
            here = Smooth(lambda theta: extra["value_fn"](unravel(theta))).expand(theta)
        change, improves = product(old.factor, theta - old.theta), here.improves_on(old)
        predicted = -jnp.sum(change * (old.projected + change / 2))
        success = jnp.where(predicted > old.noise, (old.value - here.value) / predicted, 0.5)
        success = jnp.where(improves, success, 0)
        centre = choose(improves | (state.radius == 0), here, old)
        factor, projected = centre.factor, centre.projected

        steepest = jnp.maximum(state.steepest, norms(factor))
        size = jnp.maximum(jnp.abs(centre.theta), jnp.abs(state.start))
        scale = jnp.where(scaling == 0, steepest, jnp.where(scaling == 1, 1 / size, 1))
        scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
        radius = jnp.maximum(state.radius, jnp.where(success > 0.75, 2 * state.length, 0))
        radius = jnp.where(success >= 0.25, radius, state.length / 4)
        # The first step may be as long as the parameters, but not take each through 0.
        first = norms(scale * centre.theta) * jnp.where(scaling == 1, 0.3, 1)
        radius = jnp.where(state.radius > 0, radius, jnp.where(first > 0, first, 1))

        # A parameter that adds nothing to the earlier ones has a row of zeros, and stays put.
        full = -solve_triangular(factor + jnp.diag(jnp.diagonal(factor) == 0), projected)
        step = only_if(
            ~(norms(scale * full) <= radius),
            lambda factor: _on_sphere(factor / scale, projected, radius) / scale,
            factor,
            full,
        )
        state = TrustState(centre, radius, norms(scale * step), steepest, state.start)
        return unravel(centre.theta - theta + step), state

    return optax.GradientTransformationExtraArgs(init, update)


def _on_sphere(factor: Array, projected: Vector, radius: Array) -> Vector:
    """−(RᵀR + λ)⁻¹·Rᵀq, with the λ ≥ 0 that makes it as long as the radius."""
    left, singular, right = jnp.linalg.svd(jnp.where(jnp.isfinite(factor), factor, 0))
    # In these units the radius is 1, and no square overflows.
    top = jnp.where(singular[0] > 0, singular[0], 1)
    singular = singular / top
    pull, squares = singular * product(projected, left) / (top * radius), singular * singular
    tiny = jnp.finfo(factor.dtype).tiny

    def improve(_: Any, damping: Array) -> Array:
        # Newton's method on 1/length, which is nearly linear in λ and is approached from below.
        step = pull / (squares + damping)
        length = norms(step)
        rise = (length - 1) * length**2 / jnp.sum(step * step / (squares + damping))
        return damping + jnp.where(rise > 0, rise, 0)

    damping = lax.fori_loop(0, 6, improve, jnp.max(jnp.abs(pull) - squares, initial=tiny))
    return -radius * product(pull / (squares + damping), right)
