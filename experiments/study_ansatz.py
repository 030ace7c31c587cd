"""How the fitted ansatz depends on T, and what it costs to sell on it."""

import jax
import numpy as np
from common import BLUE, RED, new_figure, save

import bbjax

T = np.unique(np.r_[np.geomspace(0.01, 100, 41).round(6), 5, 20])
solution = bbjax.solve(bbjax.Bridge(T))
fit = bbjax.fit(solution.t, solution.b, T)
A, B = (np.asarray(fit.params[name]) for name in "AB")
# The two rules differ little, so most of the error cancels between their values.
best = np.asarray(bbjax.follow(bbjax.Bridge(T), n=1024).value)
earned = np.asarray(bbjax.follow(bbjax.Bridge(T), rule=fit, n=1024).value)
loss = 1 - earned / best

print("     T        A       B  max misfit  value lost")
for k in np.flatnonzero(np.isin(T, [0.01, 0.1, 1, 5, 10, 20, 100])):
    print(
        f"{T[k]:6g} {A[k]:8.4f} {B[k]:7.4f}",
        f"{fit.max_error[k]:11.1e} {loss[k]:11.2e}",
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
axes[1, 1].loglog(T, loss, color=BLUE, lw=2)
labels = "fitted $A$", "fitted $B$", "misfit in $b$", "share of $v(0, 0)$ lost"
for ax, label in zip(axes.flat, labels, strict=True):
    ax.set(xlabel="pinning time $T$", ylabel=label, xlim=(0.01, 100))
save(figure, "ansatz")
