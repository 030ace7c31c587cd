"""The paper's figure 5: Picard against the traditional scheme, both timed after compiling."""

from functools import partial

from common import BLUE, RED, new_figure, save, warm_seconds

import bbjax

figure, ax = new_figure()
for name, solver, colour, style in (
    ("Picard", bbjax.Picard(n=200, tol=1e-5), BLUE, "-"),
    ("traditional", bbjax.Backward(n=200), RED, (0, (4, 4))),
):
    run = partial(bbjax.solve, bbjax.Bridge(), solver)
    solution = run()
    label = f"{name}: {solution.iterations} steps, {1e3 * warm_seconds(run, 21):.0f} ms"
    print(label)
    ax.plot(solution.t, solution.b, color=colour, ls=style, lw=2.2, label=label)
ax.set(xlabel="time $t$", ylabel="boundary $b(t)$")
ax.legend(loc="lower left")
save(figure, "5-schemes")
