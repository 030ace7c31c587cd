"""An even grid for a standard normal, and the Gaussian step on it.

X less its mean, over its standard deviation, is standard normal at every date, and between dates it
is an Ornstein-Uhlenbeck process, whatever X is. All steps of that have the same eigenvectors, so
every step of every problem is a product with the same matrices.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.guards import product

STENCIL = 8
"""How many points a local polynomial passes through."""
NODES = np.arange(STENCIL) - (STENCIL - 1) / 2
"""Those points, in cells from the centre of the middle one."""
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
"""From the values at `NODES` to the polynomial's coefficients."""

# The trapezoid rule's error on a Gaussian that is this many cells wide is exp(−2π²·1.3²) < 1e-14.
_EXACT_WIDTH = 1.3
_PARITIES = np.array([1, -1])[:, None, None]


@dataclasses.dataclass(frozen=True)
class NormalGrid:
    """An even number of points between ±`reach`. Paths are reflected there."""

    size: int
    reach: float

    @classmethod
    def spaced(cls, spacing: float, reach: float) -> "NormalGrid":
        """A grid at least this fine, whose halves fill whole vectors."""
        return cls(16 * int(np.ceil(reach / spacing / 8)), reach)

    @property
    def spacing(self) -> float:
        return 2 * self.reach / self.size

    def points(self, dtype: Any = float) -> np.ndarray:
        return ((np.arange(self.size) - (self.size - 1) / 2) * self.spacing).astype(dtype)

    def step(self, values: Array, ou_time: Array) -> Array:
        """The expectation of `values`, a date earlier, along their last axis."""
        analysis, rates, synthesis = (array.astype(values.dtype) for array in _modes(self))
        lower, upper = jnp.split(values.reshape(-1, self.size), 2, axis=-1)
        halves = upper + _PARITIES.astype(values.dtype) * lower[:, ::-1]
        # Only the change goes through the matrices, so their rounding does not add up.
        even, odd = product(product(halves, analysis) * (jnp.exp(-rates * ou_time) - 1), synthesis)
        return values + jnp.hstack([(even - odd)[:, ::-1], even + odd]).reshape(values.shape)

    def shifted(self, values: Array, cells: Array) -> Array:
        """Smooth `values`, read this many cells further up. Beyond the grid they are constant."""
        cells = jnp.clip(cells, -self.size, self.size)
        whole = jnp.floor(cells)
        taps = small_product(powers(cells - whole - 0.5, STENCIL), TO_POWERS)
        places = np.arange(1 - STENCIL // 2, self.size + STENCIL // 2, dtype=np.int32)
        near = jnp.take(values, whole.astype(jnp.int32) + places, mode="clip")
        return sum(taps[k] * near[k : k + self.size] for k in range(STENCIL))  # type: ignore[return-value]


def small_product(rows: Array, matrix: np.ndarray) -> Array:
    """`product` with a small constant matrix, as a sum, which saves a call to XLA's library."""

    @jax.custom_jvp
    def summed(rows: Array) -> Array:
        return (rows[..., None, :] * matrix.T.astype(rows.dtype)).sum(axis=-1)

    # XLA would fuse all that follows into the sum's transpose, and redo it for each term.
    summed.defjvps(lambda tangent, *_: product(tangent, matrix))
    return summed(rows)


def powers(x: Array, count: int) -> Array:
    """1, x, x², … on a new last axis."""
    # By squaring, which XLA fuses into one loop.
    found, square = jnp.ones((), x.dtype), x[..., None]
    for bit in range((count - 1).bit_length()):
        found, square = found * jnp.where(np.arange(count) >> bit & 1, square, 1), square * square
    return found


def largest(scores: Array, count: int) -> tuple[Array, Array]:
    """The largest scores, in float32, and their indices."""
    # XLA sorts everything instead, 50 times slower, in float64 or if it sees the result sliced.
    # One barrier around both results makes it abort under shard_map.
    best, index = lax.top_k(lax.stop_gradient(scores).astype(jnp.float32), count)
    return lax.optimization_barrier(best), lax.optimization_barrier(index)


@functools.lru_cache(maxsize=8)
def _modes(grid: NormalGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Diagonalise the narrowest step that the grid takes exactly. Any other is a power of it.

    The results are a matrix to the modes, their rates of decay, and a matrix back. Each has the
    even and the odd modes along its first axis, on the upper half of the grid.
    """
    points, variance = grid.points()[grid.size // 2 :], (_EXACT_WIDTH * grid.spacing) ** 2
    ou_time, correlation = -np.log1p(-variance), np.sqrt(1 - variance)
    squares = ((points - sign * correlation * points[:, None]) ** 2 / variance for sign in (1, -1))
    same, opposite = (np.exp(-(points[:, None] ** 2 + square) / 2) for square in squares)
    root = np.sqrt((same + opposite).sum(axis=1))[:, None]
    factors, vectors = np.linalg.eigh((same + _PARITIES * opposite) / root / root.T)
    rates = -np.log(factors[:, None]) / ou_time
    rates[0, 0, -1] = 0  # A constant stays as it is, to the last digit.
    return root * vectors / 2, rates, (vectors / root).mT.copy()
