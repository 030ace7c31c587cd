"""How well the data determine a fit's parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from bbjax.fitting import linear
from bbjax.fitting.linear import Vector
from bbjax.fitting.objectives import Squares
from bbjax.numerics.guards import broadcasting, product, safe_sqrt


@jax.custom_jvp
def _inverse_gram(rows: Array, identity: Array) -> Array:
    """(rows·rowsᵀ)⁻¹ for rows that are orthonormal: the `identity`, but with its derivatives."""
    return identity


@_inverse_gram.defjvp
@broadcasting
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse, half = _inverse_gram(*primals), product(tangents[0], primals[0].T)
    return inverse, -product(inverse, product(half + half.T, inverse))


def uncertainty(
    squares: Squares, theta: Vector, factor: Any, params: Callable[[Vector], Any], variance: Array
) -> tuple[Array, Any]:
    """The covariance, variance·(JᵀJ)⁻¹, of `params(θ)` raveled, and their standard errors.

    `factor` is the `triangle` of the residuals' Jacobian, or None if that is not at hand.
    A parameter that the misfit does not determine has an infinite row and column.
    """
    _, slopes = linear.linearise(squares.misfit, theta, squares.unguarded is not None)
    if factor is None or len(squares.penalty(theta)):
        factor = linear.triangle(squares.linearise(theta)[1][:, : slopes.shape[1]])
    axes = linear.axes(factor, theta)
    moves = product(jax.jacfwd(lambda theta: ravel_pytree(params(theta))[0])(theta), axes.vectors)
    firm = jnp.where(axes.firm, moves, 0)
    # A standard error may be in range when its square is not.
    units = lax.stop_gradient(jnp.max(jnp.abs(firm), axis=1))
    rows = firm / jnp.where(units == 0, 1, units)[:, None]
    # `vmap` needs a value to be batched whenever its tangent is, so this one is not a constant.
    identity = jnp.eye(len(theta), dtype=theta.dtype) + 0 * variance
    inverse = _inverse_gram(product(axes.basis.T, slopes), identity)
    scaled = variance * product(product(rows, inverse), rows.T)
    # Rounding alone gives every parameter a share of a loose axis, but less than of the firm ones.
    loose = jnp.max(jnp.abs(moves - firm), axis=1) > units
    covariance = (scaled + scaled.T) / 2 * (units[:, None] * units)
    errors = jnp.where(loose, jnp.inf, units * safe_sqrt(jnp.diagonal(scaled)))
    unravel = ravel_pytree(params(theta))[1]
    return jnp.where(loose[:, None] | loose, jnp.inf, covariance), unravel(errors)
