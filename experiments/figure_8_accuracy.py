"""Error against warm run time, for the four solvers at T = 1.

The spectral solver is the others' reference. Its own error is against the test data.
"""

from functools import partial
from typing import Any

import numpy as np
from common import COLOURS, ROOT, new_figure, save, warm_seconds

import bbjax

bridge = bbjax.Bridge()
families: dict[str, list[Any]] = {
    "Picard, $n$ = 50 to 1600": [bbjax.Picard(50 * 2**k, 1e-8) for k in range(6)],
    "Backward, $n$ = 50 to 1600": [bbjax.Backward(50 * 2**k) for k in range(6)],
    "FiniteDifference, $n$ = 30 to 960": [
        bbjax.FiniteDifference(30 * 2**k, 240 * 2**k) for k in range(6)
    ],
}


def measure(solver: Any) -> tuple[float, float]:
    run = partial(bbjax.solve, bridge, solver)
    solution = run()
    return warm_seconds(run, 3), np.abs(solution.b - bbjax.boundary(bridge, solution.t)).max()


figure, ax = new_figure()
for (label, solvers), colour, marker in zip(families.items(), COLOURS, "os^", strict=False):
    ax.loglog(*np.transpose([*map(measure, solvers)]), marker=marker, color=colour, label=label)
u, beta, _ = np.loadtxt(ROOT / "tests/data/boundary.csv", delimiter=",", skiprows=1).T
error = np.abs(bbjax.boundary(bbjax.Bridge(u), 0) - beta)[u <= 1].max()
elapsed = warm_seconds(partial(bbjax.solve, bridge))
ax.loglog(elapsed, error, "D", color=COLOURS[3], label=r"Spectral, once $\beta$ is solved")
ax.set(xlabel="run time (s)", ylabel="largest error in $b$ on $[0, 1]$")
ax.legend(loc="lower right")
save(figure, "8-accuracy")
