"""The stopping regions of the three examples in docs/regions.md."""

import jax.numpy as jnp
import numpy as np
from common import BLUE, RED, new_figure, save

import bbjax
from bbjax import plots
from bbjax.reports.cases import regions, solutions
from bbjax.solvers.problem import Problem

examples = {
    "an American put, struck at 40": (
        bbjax.BrownianMotion(1, 0.2, 0.06 - 0.2**2 / 2, 0.06),
        bbjax.Sell(lambda x: jnp.maximum(40 - jnp.exp(x), 0)),
        (3.35, 3.8),
    ),
    "a pin with two possible values": (
        bbjax.RandomBridge(0.5, 0.15, offsets=np.log([0.8, 1.1]), chances=[0.3, 0.7]),
        bbjax.Sell(),
        (-0.3, 0.25),
    ),
    "a spread traded with a fee": (
        bbjax.OUBridge(sigma=0.3, pull=4),
        bbjax.RoundTrip("linear", cost=0.02, deadline=0.75),
        (-0.25, 0.25),
    ),
}

figure, axes = new_figure(1, 3)
for ax, (title, (bridge, goal, limits)) in zip(axes, examples.items(), strict=True):
    problem = Problem(bridge, goal)
    solved = solutions(problem, bbjax.Lattice())
    ax.set(title=title, xlabel="time $t$", ylabel="$x$", ylim=limits, xlim=(0, problem.end))
    *purchase, sale = regions(problem, solved, solved[""].t).values()
    plots.region(ax, sale, "exercise" if ax is axes[0] else "sell", RED)
    for found in purchase:
        plots.region(ax, found, "buy", BLUE)
    ax.legend(loc="lower left", edgecolor="none", frameon=True, framealpha=0.9)
save(figure, "regions")
