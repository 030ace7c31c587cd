"""The paper's figure 1: a path from 0.3 that meets the boundary near t = 0.3."""

import jax
import numpy as np
from common import BLUE, RED, new_figure, save

import bbjax

bridge = bbjax.Bridge()
solution = bbjax.solve(bridge, bbjax.Picard(n=1000, tol=1e-6))
t, b = np.asarray(solution.t), np.asarray(solution.b)
paths = np.asarray(bbjax.simulate(jax.random.key(0), bridge, t, x0=0.3, paths=200))
hits = (paths >= b).argmax(axis=1)
chosen = np.abs(t[hits] - 0.3).argmin()
x, hit = paths[chosen], hits[chosen]

figure, ax = new_figure()
low, high = min(x.min(), 0) - 0.45, max(x.max(), b[0]) + 0.4
ax.fill_between(t, low, b, color=BLUE, alpha=0.15, lw=0, label="continuation region")
ax.fill_between(t, b, high, color=RED, alpha=0.2, lw=0, label="stopping region")
ax.plot(t, b, color=RED, lw=2, label="boundary $b(t)$")
ax.plot(t, x, color="black", lw=0.7, label="path $X_t$")
ax.plot(t[hit], b[hit], "o", color="black", mfc="white", label=rf"$\tau^* = {t[hit]:.2f}$")
ax.set(xlabel="time $t$", ylabel="log-price $x$", xlim=(0, 1), ylim=(low, high))
ax.legend(loc="lower left", ncols=3, fontsize=10)
save(figure, "1-path")
