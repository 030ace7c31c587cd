"""The paper's figure 4: the boundaries for T = 1, 5 and 10, over the lines (T − t)/2."""

from common import COLOURS, new_figure, save

import bbjax

figure, ax = new_figure()
for T, colour in zip((1, 5, 10), COLOURS, strict=False):
    solution = bbjax.solve(bbjax.Bridge(T), bbjax.Picard(n=1000, tol=1e-6))
    ax.plot(solution.t, solution.b, color=colour, lw=2, label=f"$T = {T}$")
    ax.plot([0, T], [T / 2, 0], "--", color=colour, lw=1)
ax.plot([], [], "k--", lw=1, label="$(T - t)/2$")
ax.set(xlabel="time $t$", ylabel="boundary $b(t)$", xlim=(0, 10.2), ylim=(0, None))
ax.legend()
save(figure, "4-pinning-times")
