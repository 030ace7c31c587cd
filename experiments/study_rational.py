"""One formula for every u: the rational model's eight constants, by a minimax fit."""

from typing import Any

import numpy as np
from common import BLUE, new_figure, save
from numpy.polynomial.polynomial import polyval
from scipy import optimize

import bbjax

NAMES = "p1", "p2", "p3", "q1", "q2", "q3", "q4", "q5"


def misfit(constants: Any, z: Any, gap: Any) -> Any:
    p1, p2, p3, *q = constants
    return polyval(z, [0, p1, p2, p3, q[3] / 2, q[4] / 2]) / polyval(z, [1, *q]) - gap


def curve(count: int) -> tuple[Any, Any]:
    """z = √u over all of (0, ∞), and β − u/2 there."""
    z = 3 * np.tan(np.linspace(0, np.pi / 2, count)[1:-1])
    return z, np.asarray(bbjax.boundary(bbjax.Bridge(z * z), 0)) - z * z / 2


z, gap = curve(800)
p1 = bbjax.shepp.constant()
start = optimize.least_squares(lambda free: misfit([p1, *free], z, gap), np.full(7, 0.2)).x


def slack(unknowns: Any) -> Any:
    """Positive when the last unknown bounds the misfit, in units of 1e-4."""
    errors = 1e4 * misfit([p1, *unknowns[:-1]], z, gap)
    return np.r_[unknowns[-1] - errors, unknowns[-1] + errors]


best = optimize.minimize(
    lambda unknowns: unknowns[-1],
    np.r_[start, 10],
    method="SLSQP",
    constraints={"type": "ineq", "fun": slack},
    options={"maxiter": 500, "ftol": 1e-10},
)
constants = np.r_[p1, best.x[:-1]].round(6)
z, gap = curve(200_000)
errors = misfit(constants, z, gap)
roots = np.roots([*constants[:2:-1], 1])
print(
    *(f"{name} = {constant:.6f}" for name, constant in zip(NAMES, constants, strict=True)), sep="\n"
)
print(f"largest error, as rounded: {np.abs(errors).max():.2e}")
print("poles at real z:", roots[roots.imag == 0].real)

figure, ax = new_figure()
ax.axhline(0, color="0.7", lw=0.8)
ax.semilogx(z * z, 1e4 * errors, color=BLUE, lw=2)
ax.set(xlabel="variance left, $u$", ylabel=r"(formula $-\ \beta$) $\times\ 10^4$", xlim=(1e-5, 1e5))
save(figure, "rational")
