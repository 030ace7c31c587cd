"""A sweep's fit: the ansatz on 1,001 equal steps of time, from 32 points or from a table.

The mean over the steps is an integral against a discrete measure, which has a Gauss rule of its
own. Nothing here imports optax.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from bbjax.bridge.process import Process
from bbjax.fitting import ansatz
from bbjax.numerics.guards import nan_unless, safe_sqrt
from bbjax.numerics.polynomials import evaluate, gauss_rules, regroup
from bbjax.solvers.paper.curve import curve

STEPS = 1000
_NODES = 32

_TERMS = 88
_MIDDLE = 5.0  # The table's series converge fastest when √(σ²T) is measured against this.


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Shares of the time grid, and weights that sum to 1."""
    # The last time keeps a node of its own, since a boundary is singular there. The others are
    # replaced by their Gauss rule in share^¼, in which that singularity is far away.
    points = (np.arange(1, STEPS + 1) / STEPS) ** 0.25
    nodes, weights = gauss_rules(points, np.ones(STEPS), _NODES - 1)
    return np.append(0, nodes**4), np.append(1, weights) / (STEPS + 1)


def fractions() -> Float[np.ndarray, " nodes"]:
    """The shares of the time grid that are left at the rule's nodes. They rise from exactly 0."""
    return _rule()[0].copy()


@jax.jit
def fit_on_rule(
    u: Float[Array, "*batch nodes"], gap: Float[Array, "*batch nodes"]
) -> tuple[dict[str, Float[Array, " *batch"]], Bool[Array, " *batch"]]:
    """Fit gap = A·(1 − exp(B·√u)) as if on 1,001 equal steps of time.

    Args:
        u: σ²τ at `fractions()`, along the last axis.
        gap: b − (pin − rate·τ) there.

    Returns:
        A, B and rmse by name, and whether the fit has a minimum. Where it has none they are NaN.

    Example:
        >>> u = 4 * fractions()
        >>> found, converged = fit_on_rule(u, 3 * np.expm1(0.5 * np.sqrt(u)))
        >>> print(f"{found['A']:.3f} {found['B']:.3f} {converged}")
        -3.000 0.500 True
    """
    return _fit(u, gap, _rule()[1])


@jax.jit
def fit_on_steps(
    u: Float[Array, "*batch points"], gap: Float[Array, "*batch points"]
) -> tuple[dict[str, Float[Array, " *batch"]], Bool[Array, " *batch"]]:
    """`fit_on_rule` on every step, for a boundary in pieces, which no Gauss rule suits."""
    return _fit(u, gap, np.full(gap.shape[-1], 1 / gap.shape[-1]))


def _fit(u: Array, gap: Array, shares: np.ndarray) -> tuple[dict[str, Array], Array]:
    weights = jnp.asarray(shares.astype(gap.dtype))

    def fit_one(u: Array, gap: Array) -> tuple[Array, ...]:
        longest, size = lax.stop_gradient((jnp.sqrt(jnp.max(u)), jnp.max(jnp.abs(gap))))
        s, y = safe_sqrt(u) / longest, gap / size
        k, converged = ansatz.best_rate(s, y, weights)
        shift = lax.stop_gradient(jnp.maximum(k, 0))
        best = ansatz.profile(k, s, y, weights, shift)
        found = ansatz.parameters(size * best.height[0], k, shift, longest)
        converged &= (found["A"] != 0) & jnp.isfinite(found["A"])
        columns = found["A"], found["B"], size * safe_sqrt(best.squares[0])
        return *(nan_unless(converged, column) for column in columns), converged

    A, B, rmse, converged = jnp.vectorize(fit_one, signature="(n),(n)->(),(),(),()")(
        *jnp.broadcast_arrays(u, gap)
    )
    return {"A": A, "B": B, "rmse": rmse}, converged


@functools.cache
def _table() -> Float[np.ndarray, "cubics 4 3"]:
    """Chebyshev series in 2q − 1 of A·(1 − q)², B/(1 − q) and (rmse·(1 − q)²/q³)².

    Here q = z/(z + `_MIDDLE`) and z = √(σ²T). The factors give each a limit at both ends.
    """
    y = chebyshev.chebpts1(_TERMS + 24)
    q = (y[:, None] + 1) / 2
    z = _MIDDLE * q / (1 - q)
    shares, weights = _rule()
    u = z * z * shares
    beta, k = u / 2 + curve().gap(u), 2 * q
    for _ in range(14):  # The misfit is small, so each Gauss-Newton step gains over a digit.
        best = ansatz.profile(k, np.sqrt(shares), beta, weights, 0.0, np)
        k = k - best.slope / best.curvature
    rest = 1 - q
    columns = -best.height / k * rest**2, k / (z * rest), best.squares * rest**4 / q**6
    # As z → 0 rounding takes one power of z from A and B and two from the misfit, so the nodes
    # there count for less.
    trust = np.minimum(z[:, 0], 1)
    series = [
        chebyshev.chebfit(y, column[:, 0], _TERMS - 1, w=trust**power)
        for column, power in zip(columns, (1, 1, 2), strict=True)
    ]
    return np.stack([regroup(terms) for terms in series], axis=-1)


@jax.jit
def paper_fit(
    horizon: Float[Array, " *batch"],
) -> tuple[dict[str, Float[Array, " *batch"]], Bool[Array, " *batch"]]:
    """`fit_on_rule` for the paper's boundary, which depends on `horizon` = σ²T alone.

    Example:
        >>> found, converged = paper_fit(jnp.array(1.0))
        >>> print(f"{found['A']:.4f} {found['B']:.4f} {converged}")
        -2.1245 0.3924 True
    """
    valid = (horizon > 0) & (horizon < jnp.inf)
    z = jnp.sqrt(nan_unless(valid, horizon))
    rest = _MIDDLE / (z + _MIDDLE)
    # The three series share one pass, which takes a third as long to compile.
    table = _table().astype(z.dtype).reshape(-1, 4, 3, *[1] * z.ndim)
    A, B, squares = evaluate(table, 1 - 2 * rest[None])
    growth = (1 + z / _MIDDLE) ** 2
    rmse = jnp.sqrt(squares) * (z / _MIDDLE * rest) ** 3 * growth
    return {"A": A * growth, "B": B * rest, "rmse": rmse}, valid


def fitted_boundary(bridge: Process, A: Array | float, B: Array | float, t: Array) -> Array:
    """The ansatz for a process's boundary, at the times t."""
    left = jnp.maximum(bridge.T - t, 0)
    return bridge.origin(left) - A * jnp.expm1(B * safe_sqrt(bridge.clock(left)))
