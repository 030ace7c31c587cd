"""The paper's figure 2: the error of each Picard iteration."""

import numpy as np
from common import BLUE, new_figure, save

import bbjax

solver = bbjax.Picard(n=1000, tol=1e-3)
solution = bbjax.solve(bbjax.Bridge(), solver)
steps = np.arange(1, int(solution.iterations) + 1)

figure, ax = new_figure()
ax.semilogy(steps, solution.errors[: len(steps)], "o-", color=BLUE, label="$e_k$")
ax.axhline(solver.tol, color="black", ls="--", lw=1, label=r"tolerance $\varepsilon$")
ax.set(xlabel="iteration $k$", ylabel="$e_k = \\max_j\\,|b^{(k)}(t_j) - b^{(k-1)}(t_j)|$")
ax.set_xticks(steps)
ax.legend()
save(figure, "2-errors")
