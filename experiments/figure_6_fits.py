"""The paper's figure 6: the ansatz fitted to the paper's scheme, for four pinning times."""

from common import BLUE, RED, new_figure, save

import bbjax

figure, axes = new_figure(2, 2)
for T, ax in zip((1, 5, 10, 20), axes.flat, strict=True):
    solution = bbjax.solve(bbjax.Bridge(T), bbjax.Picard(n=1000, tol=1e-6))
    fit = bbjax.fit(solution.t, solution.b, T)
    label = "fit: $A = {A:.4f}$, $B = {B:.4f}$".format(**fit.params)
    ax.plot(solution.t, solution.b, color=RED, lw=2.5, label="boundary")
    ax.plot(solution.t, fit.boundary(solution.t), "--", color=BLUE, lw=1.5, label=label)
    ax.set(xlabel="time $t$", ylabel="$b(t)$", title=f"$T = {T}$")
    ax.legend(loc="lower left", fontsize=10)
save(figure, "6-fits")
