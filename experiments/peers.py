"""The benchmark's peers: the same jobs, written with care in NumPy, Numba and SciPy."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy import optimize, special


def _iterate(step: Callable[[Any], Any], n: int, tol: float) -> Any:
    beta, error = np.zeros(n + 1), math.inf
    while error >= tol:
        new = step(beta)
        beta, error = new, np.abs(new - beta).max()
    return beta[::-1]


def numpy_picard(n: int, tol: float) -> Any:
    """The paper's scheme at T = 1, vectorised over the triangle, with its constants hoisted."""
    h = 1 / n
    row, column = np.tril_indices(n)
    u, r = h * (row + 1), h * (column + 0.5)
    s = u - r
    zeta, kept = np.sqrt(s / (r * u)), r / u

    def step(beta: Any) -> Any:
        x, level = beta[1:][row], ((beta[1:] + beta[:-1]) / 2)[column]
        eta = (x + s) / u
        xi = (level / r - eta) / zeta
        inner = zeta * np.exp(-xi * xi / 2) / math.sqrt(2 * math.pi) + (eta - 0.5) * special.ndtr(
            -xi
        )
        return np.r_[0, np.log1p(h * np.bincount(row, np.exp((x + s / 2) * kept) * inner))]

    return _iterate(step, n, tol)


@numba.njit(parallel=True, fastmath=True)
def _numba_step(beta: Any) -> Any:
    n = len(beta) - 1
    h = 1 / n
    r = (np.arange(n) + 0.5) * h
    level, root = (beta[1:] + beta[:-1]) / (2 * r), np.sqrt(r)
    per_root, new = 1 / root, np.zeros(n + 1)
    for task in numba.prange(n):
        j = task // 2 + 1 if task % 2 else n - task // 2  # Long and short rows alternate.
        x, per_u, root_u, total = beta[j], 1 / (j * h), math.sqrt(j * h), 0.0
        for k in range(j):
            lag = j - 1 - k
            eta = (x + r[lag]) * per_u
            xi = (level[k] - eta) * per_root[lag] * root[k] * root_u
            zeta = root[lag] * per_root[k] * root_u * per_u
            density = zeta * math.exp(-xi * xi / 2) / math.sqrt(2 * math.pi)
            tail = (eta - 0.5) * math.erfc(xi / math.sqrt(2)) / 2
            total += math.exp((x + r[lag] / 2) * r[k] * per_u) * (density + tail)
        new[j] = math.log1p(h * total)
    return new


def numba_picard(n: int, tol: float) -> Any:
    """The paper's scheme at T = 1, on every core, with no square root or division for a term."""
    return _iterate(_numba_step, n, tol)


def scipy_fits(t: Any, b: Any, T: Any) -> Any:
    """A of the ansatz for each curve, from a start near the answer."""

    def ansatz(z: Any, A: float, B: float) -> Any:
        return -A * np.expm1(B * z)

    curves = zip(np.sqrt(T[:, None] - t), b, strict=True)
    return np.array([optimize.curve_fit(ansatz, z, curve, (-2, 0.4))[0][0] for z, curve in curves])
