"""Chebyshev series in a form that a vector unit evaluates quickly.

Clenshaw's sum is one long chain of dependent operations, and piecewise polynomials need
gathers. Here a series is rewritten as Σₖ cₖ(y)·T₄(y)ᵏ, with cubics cₖ: many short independent
chains, at one multiply-add a term. Powers of T₄ are safe where powers of y would cancel,
because the coefficients decay four times as fast in it.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev


def gauss_rules(
    points: Float[np.ndarray, "*batch points"],
    masses: Float[np.ndarray, "*batch points"],
    count: int,
) -> tuple[Float[np.ndarray, "*batch count"], Float[np.ndarray, "*batch count"]]:
    """The nodes and weights of the Gauss rule of each discrete measure.

    Stieltjes's recurrence gives the orthonormal polynomials, and Golub and Welsch's eigenvalue
    problem gives the rule.
    """
    total = masses.sum(-1, keepdims=True)
    jacobi = np.zeros((*points.shape[:-1], count + 1, count))
    before, current = np.zeros_like(masses), np.sqrt(masses / total)
    for n in range(count):
        following = points * current - jacobi[..., n, n - 1, None] * before
        jacobi[..., n, n] = np.vecdot(following, current)
        following -= jacobi[..., n, n, None] * current
        jacobi[..., n + 1, n] = np.sqrt(np.vecdot(following, following))
        before, current = current, following / jacobi[..., n + 1, n, None]
    nodes, vectors = np.linalg.eigh(jacobi[..., :-1, :])
    return nodes, total * vectors[..., 0, :] ** 2


def regroup(series: Float[np.ndarray, " terms"], degree: int = 4) -> list[list[float]]:
    """Return c such that the Chebyshev `series` is Σ c[k][j]·yʲ·T₄(y)ᵏ, or that with another T."""
    rows = []
    for _ in range(-(-len(series) // degree)):
        series, rest = chebyshev.chebdiv(series, [0] * degree + [1])
        powers = chebyshev.cheb2poly(rest)
        rows.append(np.pad(powers, (0, degree - len(powers))))
    return np.array(rows).tolist()


def horner(coefficients: Sequence[Any], y: Any) -> Any:
    """Σ coefficients[k]·yᵏ."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * y + coefficient
    return total


def evaluate(cubics: Iterable[Any], y: Array) -> Array:
    """Sum a series from `regroup` at y in [−1, 1], pairing the terms as in Estrin's scheme."""
    square = y * y
    power = 8 * square * (square - 1) + 1
    terms = [horner(cubic, y) for cubic in cubics]
    while len(terms) > 1:
        terms = [horner(terms[k : k + 2], power) for k in range(0, len(terms), 2)]
        power = power * power
    return terms[0]


def chebyshev_six(y: Array) -> Array:
    """T₆(y)."""
    return horner([-1, 18, -48, 32], y * y)


def sum_rows(rows: Any, y: Array) -> Array:
    """Σ rows[k][j]·yʲ·T₆(y)ᵏ, for a few thousand y.

    Written out, XLA would repeat the sum in each of its consumers, and share it among threads that
    take longer to wake than to work. It does neither to the short steps of a loop.
    """
    step = chebyshev_six(y)
    zero = jnp.zeros(jnp.broadcast_shapes(rows.shape[2:], y.shape), y.dtype)
    return lax.scan(lambda sum, row: (sum * step + horner(list(row), y), None), zero, rows[::-1])[0]
