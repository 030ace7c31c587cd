"""How the fitted ansatz depends on T, and what it costs to sell on it."""

from typing import Any

import jax
import numpy as np
from common import BLUE, RED, new_figure, save
from numpy.polynomial import chebyshev, legendre

import bbjax


def rule_value(T: float, A: float, B: float) -> tuple[float, float]:
    """The value at (0, 0) of selling on A(1 − exp(B√u)), and a bound on its relative error.

    The loss is far below what Monte Carlo can see. So solve the PDE under the curve, as a mixture
    of its exact solutions exp((w·x − w²/2)/u) that equals e^x on the curve. By the maximum
    principle, the largest misfit there bounds the error.
    """
    points, weights = legendre.leggauss(200)
    scale = min(20, 6 * np.sqrt(T))

    def basis(u: Any, x: Any) -> Any:
        u, x = np.atleast_1d(u)[:, None], np.atleast_1d(x)[:, None]
        top = x + u / 2 + 9 * np.sqrt(u)
        w = top * (points + 1) / 2
        mass = top * weights * np.exp(w * (x + u / 2 - w / 2) / u - x) / np.sqrt(2 + w)
        return np.einsum("ij,ijk->ik", mass, chebyshev.chebvander((w - scale) / (w + scale), 63))

    def conditions(count: int) -> tuple[Any, Any]:
        u = T * ((chebyshev.chebpts1(count) + 1) / 2) ** 2
        x = -A * np.expm1(B * np.sqrt(u))
        return basis(u, x), -np.expm1(-x)

    series = np.linalg.lstsq(*conditions(300), rcond=1e-15)[0]
    matrix, target = conditions(701)
    return 1 + (basis(T, 0.0) @ series)[0], np.abs(matrix @ series - target).max()


T = np.unique(np.r_[np.geomspace(0.01, 100, 41).round(6), 5, 20])
solution = bbjax.solve(bbjax.Bridge(T))
fit = bbjax.fit(solution.t, solution.b, T)
A, B = (np.asarray(fit.params[name]) for name in "AB")
earned, bound = np.transpose([rule_value(*row) for row in zip(T, A, B, strict=True)])
best = np.asarray(bbjax.value(bbjax.Bridge(T), 0, 0))
loss = 1 - earned / best

print("     T        A       B  max misfit  value lost  ± at most")
for k in np.flatnonzero(np.isin(T, [0.01, 0.1, 1, 5, 10, 20, 100])):
    print(
        f"{T[k]:6g} {A[k]:8.4f} {B[k]:7.4f}",
        f"{fit.max_error[k]:11.1e} {loss[k]:11.2e} {bound[k]:10.0e}",
    )
for k in np.flatnonzero(np.isin(T, [5, 20])):
    found = bbjax.monte_carlo(jax.random.key(0), bbjax.Bridge(T[k]), rule="ansatz", paths=10**6)
    print(
        f"T = {T[k]:g}: {earned[k]:.4f},",
        f"by Monte Carlo {found.value:.4f} ± {found.standard_error:.4f}",
    )

figure, axes = new_figure(2, 2)
axes[0, 0].semilogx(T, A, color=BLUE, lw=2)
axes[0, 1].semilogx(T, B, color=BLUE, lw=2)
axes[1, 0].loglog(T, fit.max_error, color=BLUE, lw=2, label="largest")
axes[1, 0].loglog(T, fit.rmse, "--", color=RED, lw=2, label="root mean square")
axes[1, 0].legend()
axes[1, 1].loglog(T, np.where(loss > 3 * bound, loss, np.nan), color=BLUE, lw=2)
labels = "fitted $A$", "fitted $B$", "misfit in $b$", "share of $v(0, 0)$ lost"
for ax, label in zip(axes.flat, labels, strict=True):
    ax.set(xlabel="pinning time $T$", ylabel=label, xlim=(0.01, 100))
save(figure, "ansatz")
