"""What a search minimises: a sum of squares or any smooth cost, and its quadratic model."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.fitting import linear
from bbjax.fitting.linear import Residuals, Vector, epsilon, norms, rounding
from bbjax.numerics.guards import product


class Quadratic(NamedTuple):
    """A cost near θ: value + (|factor·step + projected|² − |projected|²)/2.

    For half a sum of squares with the Jacobian Q·R, `factor` is R and `projected` is Qᵀ·residuals.
    """

    theta: Vector
    value: Array
    factor: Array
    projected: Vector
    is_convex: Array
    """False if the cost curves down in some direction, which the model takes as curving up."""

    @classmethod
    def blank(cls, theta: Vector) -> "Quadratic":
        """What a loop starts from."""
        zeros = jnp.zeros_like(theta)
        return cls(theta, zeros[0], jnp.diag(zeros), zeros, jnp.array(False))

    @property
    def gradient(self) -> Vector:
        """The cost's own, at θ."""
        return product(self.projected, self.factor)

    @property
    def misfit(self) -> Array:
        """The length of the residuals, for a sum of squares."""
        return jnp.sqrt(2 * jnp.abs(self.value))

    @property
    def decrement(self) -> Array:
        """Newton's decrement: how far a full step would move the residuals."""
        return norms(self.projected)

    @property
    def noise(self) -> Array:
        """The rounding in `value`: that of residuals of data of order 1, and that of a long sum."""
        least = rounding(self.theta)
        return least * (self.misfit + least) + epsilon(self.theta) ** 0.75 * jnp.abs(self.value)

    def improves_on(self, old: "Quadratic") -> Array:
        """Whether the cost is lower or, where rounding hides that, the minimum is nearer."""
        gain = old.value - self.value
        nearer = (gain >= -old.noise) & (self.decrement < old.decrement)
        return jnp.isfinite(gain + jnp.sum(self.factor**2)) & ((gain > old.noise) | nearer)


class Squares(NamedTuple):
    """Half a sum of squares, in units in which the data have a norm near 1."""

    misfit: Residuals
    penalty: Residuals
    """Terms whose squares are added, whatever the norm of the misfit. Most formulas have none."""
    unguarded: Residuals | None = None
    """For a user's formula, `misfit` with no care for slopes at τ = 0, which compiles faster."""

    def residuals(self, theta: Vector, misfit: Residuals | None = None) -> Array:
        """The misfit, followed by the penalty's terms."""
        values, penalty = (misfit or self.misfit)(theta), self.penalty(theta)
        return jnp.concatenate([values, penalty]) if len(penalty) else values

    def cost(self, theta: Vector) -> Array:
        """What is minimised."""
        return jnp.sum(self.residuals(theta) ** 2) / 2

    def linearise(self, theta: Vector) -> tuple[Array, Array]:
        """The residuals and their slopes, with no derivative."""
        residuals = functools.partial(self.residuals, misfit=self.unguarded)
        return lax.stop_gradient(linear.linearise(residuals, theta, self.unguarded is not None))

    def expand(self, theta: Vector) -> Quadratic:
        """Gauss and Newton's model."""
        if len(theta) == 2 and not self.unguarded:  # The ansatz, whose coordinates are well apart.
            values, along = jax.linearize(self.residuals, theta)
            first, second = map(along, np.eye(2, dtype=theta.dtype))
            upper = linear.quick_triangle(first, second, values)
        else:
            upper = linear.triangle(jnp.vstack(self.linearise(theta)[::-1]))
        value = jnp.sum(upper[:, -1] ** 2) / 2
        return Quadratic(theta, value, upper[:-1, :-1], upper[:-1, -1], jnp.array(True))


class Smooth(NamedTuple):
    """Any cost that has two derivatives, scaled so that a change of 1 is a large one."""

    cost: Callable[[Vector], Array]

    def expand(self, theta: Vector) -> Quadratic:
        """Newton's model, with each eigenvalue of the Hessian replaced by its magnitude."""

        def slopes(theta: Vector) -> tuple[Vector, tuple[Array, Vector]]:
            value, gradient = jax.value_and_grad(self.cost)(theta)
            return gradient, (value, gradient)

        hessian, (value, gradient) = lax.stop_gradient(jax.jacfwd(slopes, has_aux=True)(theta))
        # Scale the parameters to a like effect, so that the small eigenvalues keep their digits.
        sizes = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)) + gradient**2 / (1 + jnp.abs(value)))
        units = jnp.where(sizes == 0, 0, 1 / sizes)
        curvatures, vectors = jnp.linalg.eigh(hessian * units * units[:, None])
        roots = jnp.sqrt(jnp.maximum(jnp.abs(curvatures), epsilon(theta) ** 0.75))
        rows = sizes[:, None] * vectors * roots, product(gradient * units, vectors) / roots
        upper = linear.triangle(jnp.vstack(rows))
        is_convex = curvatures[0] >= -(epsilon(theta) ** (1 / 3))
        return Quadratic(theta, value, upper[:-1, :-1], upper[:-1, -1], is_convex)
