"""A fit near one point: its slopes, what they determine, and the derivative of a minimum."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bbjax.numerics.blocks import on_cpu
from bbjax.numerics.guards import product

Vector = Float[Array, " params"]
Residuals = Callable[[Vector], Float[Array, " points"]]


def epsilon(array: Array) -> float:
    """The relative spacing of this array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def rounding(array: Array) -> float:
    """The error that a short formula leaves in a number of order 1."""
    return 8 * epsilon(array)


def norms(matrix: Array) -> Array:
    """The length of each column, or of a vector."""
    return jnp.sqrt(jnp.sum(matrix * matrix, axis=0))


def sums(*arrays: Array) -> list[Array]:
    """The sum of each of some vectors of one length, with no derivative."""
    arrays = lax.stop_gradient(arrays)
    # A CPU takes several sums fastest side by side. It then adds in order, which costs digits.
    if arrays[0].dtype != jnp.float64 or len(arrays[0]) > 4096 or not on_cpu():
        return [jnp.sum(array) for array in arrays]
    zeros = [np.float64(0)] * len(arrays)
    return lax.reduce(list(arrays), zeros, lambda a, b: list(map(jnp.add, a, b)), [0])


def linearise(residuals: Residuals, theta: Vector, may_overflow: bool) -> tuple[Array, Array]:
    """The residuals, and Jᵀ: a row of their slopes for each parameter."""
    units = jnp.eye(len(theta), dtype=theta.dtype)
    values, slopes = jax.vmap(lambda unit: jax.jvp(residuals, (theta,), (unit,)), 0, (None, 0))(
        units
    )
    if may_overflow:
        # 1/(1 + exp(800)) is 0, but the chain rule makes ∞/∞ of its slope. A difference does not.
        steps = epsilon(theta) ** 0.5 * jnp.where(theta == 0, 1, theta)
        differences = (jax.vmap(residuals)(theta + steps * units) - values) / steps[:, None]
        slopes = jnp.where(jnp.isfinite(slopes), slopes, lax.stop_gradient(differences))
    return values, slopes


def _negligible(array: Array) -> float:
    """The share of a column below which its part outside the others' span is rounding."""
    return epsilon(array) ** 0.75


def triangle(rows: Array) -> Array:
    """R of the QR factorisation of the matrix whose columns are these rows. It has no derivative.

    It is modified Gram-Schmidt, which is stable for least squares when the last column is the
    right-hand side. A column in the span of the earlier ones gets a row of zeros.
    """
    index = jnp.arange(len(rows))

    def remove(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        rows, earlier = state
        dots = jnp.where(index >= j, product(rows, rows[j]), 0)
        lost = dots[j] <= _negligible(rows) ** 2 * earlier[j]
        line = dots * jnp.where(lost, 0, lax.rsqrt(dots[j]))
        shares = dots * jnp.where(lost, 0, 1 / dots[j])
        return (rows - shares[:, None] * rows[j], earlier + line * line), line

    return lax.scan(remove, (lax.stop_gradient(rows), jnp.zeros_like(rows[:, 0])), index)[1]


def quick_triangle(first: Array, second: Array, third: Array) -> Array:
    """`triangle` of three rows from one pass over them, which resolves half as many digits.

    It pays: with `triangle` in its place, the benchmark's 1,000 fits take 1.5 times as long.
    """
    aa, ab, ac, bb, bc, cc = sums(
        *(a * b for a, b in itertools.combinations_with_replacement((first, second, third), 2))
    )
    top = jnp.stack([aa, ab, ac]) * jnp.where(aa == 0, 0, lax.rsqrt(aa))
    middle = jnp.stack([aa, bb, bc]) - top[1] * top
    middle *= jnp.where(middle[1] <= _negligible(bb) * bb, 0, lax.rsqrt(middle[1]))
    rest = jnp.sqrt(jnp.maximum(cc - top[2] ** 2 - middle[2] ** 2, 0))
    return jnp.triu(jnp.stack([top, middle, jnp.full_like(top, rest)]))


def is_idle(factor: Array, theta: Vector) -> Array:
    """For each parameter, whether its slope is no more than rounding, as B's is in A·B/B."""
    return norms(factor) * jnp.maximum(jnp.abs(theta), 1) <= 4 * epsilon(theta)


class Axes(NamedTuple):
    """The principal axes of J, as columns in the space of the parameters. They are constants."""

    vectors: Float[Array, "params params"]
    """Each moves the residuals by a length of 1, at right angles to the others, if it is `firm`."""
    firm: Bool[Array, " params"]
    """False where the data do not notice a move. Such a vector is as long as rounding allows."""

    @property
    def basis(self) -> Array:
        """The firm vectors, and zeros for the others."""
        return jnp.where(self.firm, self.vectors, 0)


def axes(factor: Array, theta: Vector) -> Axes:
    """Find what a Jacobian determines, from its `triangle`, whatever the parameters' units."""
    factor, theta = lax.stop_gradient((factor, theta))
    factor = jnp.where(jnp.isfinite(factor), factor, 0)
    noticed = ~is_idle(factor, theta)  # Rounding must not be scaled up to look real.
    units = jnp.where(noticed, 1 / norms(factor), jnp.maximum(jnp.abs(theta), 1))
    _, singular, turn = jnp.linalg.svd(jnp.where(noticed, factor * units, 0))
    least = _negligible(theta)
    return Axes(units[:, None] * turn.T / jnp.maximum(singular, least), singular > least)


def stationary(function: Callable[[Vector], Array], at: Vector, basis: Array) -> Vector:
    """`at`, where `function` is stationary, with derivatives by the implicit function theorem.

    They are in whatever `function` closes over. The point moves in the span of the columns of
    `basis`, which should suit the function's scale, and not where the function is flat. It is
    `numerics.roots.implicit_root` for a vector of coupled unknowns.
    """

    def solve_linear(hessian: Callable[[Vector], Vector], right: Vector) -> Vector:
        inverse = jnp.linalg.pinv(product(jax.vmap(hessian)(basis.T), basis))
        return product(basis, product(inverse, product(right, basis)))

    return lax.custom_root(jax.grad(function), at, lambda _, root: root, solve_linear)


def choose(condition: Array, first: Any, second: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def only_if(needed: Array, compute: Callable[[Array], Any], operand: Array, otherwise: Any) -> Any:
    """`lax.cond`, except that under `vmap` the work is skipped when no element needs it."""

    def once(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # Unless the work depends on the loop's state, XLA moves it out of the loop.
        return jnp.array(False), compute(jnp.where(state[0], operand, 0))

    return lax.while_loop(lambda state: state[0], once, (needed, otherwise))[1]
