"""The discrete equations of De Angelis and Milazzo (2020), which `Picard` and `Backward` solve.

Nodes are numbered by the time left: βⱼ belongs to u = j·h, and β₀ = 0. By the midpoint rule,

    βⱼ = log(1 + h·Σₖ I(j·h, βⱼ; (k + ½)·h, (βₖ + βₖ₊₁)/2)),      k = 0 … j − 1.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bbjax.bridge.reduction import require_variance, within
from bbjax.checks import is_traced, warn
from bbjax.numerics.fixed_point import Status
from bbjax.numerics.forward import by_columns
from bbjax.numerics.guards import broadcasting
from bbjax.numerics.interpolation import interpolate
from bbjax.solvers.answer import Run
from bbjax.solvers.method import Method
from bbjax.solvers.paper.grid import PaperGrid
from bbjax.solvers.paper.kernel import Leg, gaussian_integral, leg
from bbjax.solvers.problem import Problem
from bbjax.solvers.solver import Solver

MAX_N = 20_000

_TILE = 64  # Wider tiles waste more on the diagonal; narrower ones vectorise worse.
_TILES_AT_ONCE = 160  # 5 MB of terms. n = 1000 is a single group.


def _levels(beta: Array, h: Array) -> Array:
    """The boundary's gap at the midpoints, by linear interpolation."""
    return (beta[1:] + beta[:-1]) / 2 - h * (jnp.arange(len(beta) - 1, dtype=h.dtype) + 0.5) / 2


def apply_all(beta: Float[Array, " nodes"], horizon: Array) -> Float[Array, " nodes"]:
    """The right-hand side at every node: the Picard map.

    The terms fill a triangle, which is covered with square tiles. 1/ζ splits into a factor of
    j, one of k and one of j − k, so no square root is taken for each term.
    """
    n, dtype = len(beta) - 1, beta.dtype
    h = horizon / n
    size = min(_TILE, n)
    blocks = -(-n // size)
    rows, columns = np.tril_indices(blocks)
    groups = -(-len(rows) // _TILES_AT_ONCE)
    spare = (0, -len(rows) % groups)  # Spare tiles add to a block that is thrown away.
    targets = np.pad(rows, spare, constant_values=blocks)
    tiles = np.stack([np.pad(rows, spare), np.pad(columns, spare)]).astype(np.int32)

    def blocked(vector: Any) -> Array:
        return jnp.pad(vector, (0, blocks * size - len(vector)), mode="edge").reshape(blocks, size)

    # Times are in steps here. Axis 1 of a tile is k, and axis 2 is j.
    j = np.arange(1, blocks * size + 1, dtype=dtype)
    k = j - 0.5
    inside = np.arange(size, dtype=dtype)
    lags = size * np.arange(blocks, dtype=dtype)[:, None, None] + inside - inside[:, None] + 0.5
    per_root_lag = jnp.asarray(np.abs(lags) ** -0.5)
    by_row = [blocked(v) for v in (beta[1:], j, 1 / (h * j), jnp.sqrt(h * j))]
    by_column = [blocked(v) for v in (_levels(beta, h), k, 1 / (h * k), np.sqrt(k))]

    def sum_tiles(tiles: Array) -> Array:
        row, column = tiles
        # The barrier keeps the gathers out of the inner loop, which then vectorises.
        (x, j, per_u, root_u), (level, k, per_r, root_k) = lax.optimization_barrier(
            ([v[row][:, None, :] for v in by_row], [v[column][:, :, None] for v in by_column])
        )
        lag = per_root_lag[row - column]
        legs = Leg(h * jnp.abs(j - k), per_u, per_r, lag * root_u * root_k)
        terms = gaussian_integral(legs, x - h * j / 2, level, x)
        return jnp.where(k < j, terms, 0).sum(axis=1)

    if groups == 1:
        sums = sum_tiles(jnp.asarray(tiles))
    else:
        grouped = tiles.reshape(2, groups, -1).swapaxes(0, 1)
        sums = lax.map(jax.checkpoint(sum_tiles), grouped).reshape(-1, size)
    total = jax.ops.segment_sum(sums, targets, blocks + 1, indices_are_sorted=True)
    return jnp.pad(jnp.log1p(h * total.ravel()[:n]), (1, 0))


@jax.jit
def apply_one(beta: Float[Array, " nodes"], horizon: Array, j: Array) -> Array:
    """The right-hand side at node j alone."""
    n = len(beta) - 1
    h = horizon / n
    steps, k = j.astype(beta.dtype), jnp.arange(n, dtype=beta.dtype) + 0.5
    used = k < steps
    legs = leg(h * jnp.where(used, steps - k, 0.5), h * jnp.where(used, k, 0.5))
    x = beta[j]
    terms = gaussian_integral(legs, x - h * steps / 2, _levels(beta, h), jnp.where(used, x, 0))
    return jnp.log1p(h * jnp.where(used, terms, 0).sum())


def _slope(beta: Array, horizon: Array) -> Array:
    """dβ/d(horizon) at a solution. Node j sees only nodes up to j, so substitute forward."""

    def next_node(slope: Array, j: Array) -> tuple[Array, None]:
        # Two forward passes take half as long as the whole row of the Jacobian in reverse.
        _, along = jax.linearize(lambda beta, horizon: apply_one(beta, horizon, j), beta, horizon)
        earlier = along(slope, jnp.ones_like(horizon))
        own = along(jnp.zeros_like(beta).at[j].set(1), jnp.zeros_like(horizon))
        return slope.at[j].set(earlier / (1 - own)), None

    return lax.scan(next_node, jnp.zeros_like(beta), jnp.arange(1, len(beta)))[0]


@jax.custom_jvp
def _differentiable(beta: Array, horizon: Array) -> Array:
    """A solution, with its implicit derivatives of any order. No loop's history is stored."""
    return beta


@_differentiable.defjvp
@broadcasting
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    slope = by_columns(lambda horizon, _, beta: _slope(_differentiable(beta, horizon), horizon))
    return _differentiable(*primals), slope(primals[1], (), primals[0]) * tangents[1]


def require_paper(problem: Problem, user: str) -> None:
    """Refuse any other problem."""
    if not problem.is_paper:
        others = "Lattice" if problem.extras else "Spectral or FiniteDifference"
        raise ValueError(
            f"{user} solves only the paper's problem, Bridge with the default goal, not "
            f"{problem.describe()}; use {others}"
        )


class Scheme(Solver, PaperGrid):
    """A solver of the paper's discrete equations. Its state is the nodes βⱼ."""

    def method(self, problem: Problem) -> Method:
        require_paper(problem, type(self).__name__)
        return self

    def check(self, problem: Problem, t: Any, edges: bool = True, value: str = "") -> None:
        method = self.method(problem)
        require_variance(problem.bridge, 0, f"{type(self).__name__} at t = 0")
        method.require_reach(t)

    def advise(self, problem: Problem) -> None:
        T, sigma = problem.bridge.T, problem.bridge.sigma
        if is_traced(T, sigma):
            return
        if not within(np.max(np.asarray(sigma) ** 2 * np.asarray(T), initial=0), self.n):
            # The equations still have a solution, but it can be tens of percent off.
            warn(f"n = {self.n} is too coarse to trust: keep n well above sigma^2 T")

    @abc.abstractmethod
    def _find(self, horizon: Array) -> tuple[Array, Status]:
        """Solve the equations; this need not be differentiable."""

    def _run(self, horizon: Array) -> tuple[Array, Status]:
        beta, status = self._find(lax.stop_gradient(horizon))
        return _differentiable(beta, horizon), status

    def _beta(self, run: Run, fraction: Array) -> Array:
        # β is smooth in √u, not in u.
        return interpolate(np.sqrt(np.arange(self.n + 1) / self.n), run.state, jnp.sqrt(fraction))

    def _waiting_value(self, run: Run, fraction: Array, x: Array, m: Array) -> Array:
        """The paper's formula for V, by the scheme's own midpoint rule.

        A finer rule would be worse: the nodes' errors make up for this rule's.
        """
        h, steps = run.horizon / self.n, fraction * self.n
        sliver = jnp.finfo(x.dtype).eps * 4 * steps  # What rounding adds to a whole number.

        @jax.checkpoint
        def add_cell(total: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, None]:
            k, low, high = cell
            used = steps - k > sliver
            left = jnp.where(used, steps - k, 1)
            width = jnp.where(left < 1, left, 1)
            r = h * (k + width / 2)
            level = low + (high - low) * width / 2 - r / 2
            legs = leg(h * (left - width / 2), r)
            term = gaussian_integral(legs, x - h * (k + left) / 2, level, x + m)
            return total + jnp.where(used, h * width * term, 0), None

        cells = jnp.arange(self.n, dtype=x.dtype), run.state[:-1], run.state[1:]
        return lax.scan(add_cell, jnp.exp(m), cells)[0]
