"""The boundary as the march holds it: a polynomial W on each of some panels.

    b = pin + base ± (gap + unit·W)

The breaks of the process cut the time to the end into segments. In each, the time δ from its
start is length·z^grading, and the panels divide 0 < z ≤ 1. `frame.py` has the base and the unit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev, legendre

from bbjax.numerics.guards import product
from bbjax.numerics.polynomials import chebyshev_six, regroup, sum_rows

_LOW, _HIGH = 6, 6
NODES = _LOW * _HIGH - 1
"""A panel's unknowns. Its polynomial also passes through the end of the panel before."""


class Panels(NamedTuple):
    """One panel, or a first axis of them. Each stop has a row, the last stop first."""

    segment: Int[Array, " *panels"]
    low: Float[Array, " *panels"]
    high: Float[Array, " *panels"]
    gap: Float[Array, "*panels stops"]
    series: Float[Array, "*panels stops terms"]
    """The coefficients of W in the basis T₆(y)ᵃ·yᵇ, for y in [−1, 1]."""
    flip: Float[Array, " *panels"]
    """−1 if its equation integrates over the stopping side, and otherwise 1."""
    precision: Float[Array, " *panels"]
    """The relative error that its integrals can afford."""

    def take(self, index: Any) -> "Panels":
        """Those at this index."""
        return Panels(*(field[index] for field in self))

    def put(self, index: Array, panel: "Panels") -> "Panels":
        """A copy with that panel at this index."""
        return Panels(*(old.at[index].set(new) for old, new in zip(self, panel, strict=True)))

    def place(self, z: Array) -> Array:
        """Where z lies in [−1, 1]."""
        return (z - self.low) * (2 / (self.high - self.low)) - 1

    @property
    def final(self) -> Array:
        """W at the panel's last node, where every polynomial of the basis is 1."""
        return self.series.sum(-1)

    @property
    def final_slope(self) -> Array:
        """dW/dz there, for one panel."""
        slope = (self.series * collocation(self.low.dtype).to_end_slope).sum(-1)
        return slope / (self.high - self.low)


@jax.jit
def evaluate(series: Float[Array, "... terms"], y: Array) -> Array:
    """The polynomial at y, against which the series' other axes broadcast."""
    rows = jnp.moveaxis(series, -1, 0).reshape(_HIGH, _LOW, *series.shape[:-1])
    return sum_rows(rows, y)


@jax.jit
def moments(weights: Float[Array, "stops nodes points"], y: Array) -> Array:
    """The weighted sum of every polynomial of the basis, with a row for each node and stop."""
    steps = _powers(chebyshev_six(y)[:, None, None], np.arange(_HIGH)[:, None])
    high = (weights.transpose(1, 0, 2)[:, :, None] * steps).reshape(len(y), -1, y.shape[-1])
    sums = product(high, _powers(y[..., None], np.arange(_LOW)))
    return sums.reshape(len(y) * len(weights), -1)


def _powers(y: Array, exponents: np.ndarray) -> Array:
    """y to these powers, which are below 8."""
    one, two, four = (jnp.where(exponents & bit > 0, y**bit, 1) for bit in (1, 2, 4))
    return one * two * four


class Collocation(NamedTuple):
    """Radau's nodes on (0, 1], and matrices for the values there."""

    nodes: Any
    to_chebyshev: Any
    """From the value at 0 and those at the nodes: [0] ignores the first, and [1] uses it."""
    regrouping: Any
    """From Chebyshev's series to a panel's."""
    to_series: Any
    """Both of those, for the values at the nodes."""
    to_slopes: Any
    """From the values at the nodes to the derivatives there."""
    to_end_slope: Any
    """From a series to its derivative at the last node."""


@functools.cache
def collocation(dtype: Any) -> Collocation:
    """The constants of every panel."""
    y = np.sort(-legendre.legroots([0] * (NODES - 1) + [1, 1]).real)
    y[-1] = 1
    every = chebyshev.chebvander(np.append(-1, y), NODES)
    free = np.linalg.inv(every[1:, :-1])
    to_chebyshev = np.stack([np.pad(free, ((0, 1), (1, 0))), np.linalg.inv(every)])
    regrouping = np.stack([np.ravel(regroup(term, _LOW)) for term in np.eye(NODES + 1)], axis=1)
    back, slopes = np.linalg.inv(regrouping), 2 * every[1:, :-2] @ chebyshev.chebder(free)
    found = (
        (y + 1) / 2,
        to_chebyshev,
        regrouping,
        regrouping @ to_chebyshev[..., 1:],
        slopes,
        2 * np.arange(NODES + 1) ** 2 @ back,
    )
    return Collocation(*(np.asarray(matrix, dtype) for matrix in found))
