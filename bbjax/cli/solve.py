"""`bbjax solve`."""

from typing import TYPE_CHECKING, Any

from bbjax.cli import options as o
from bbjax.cli import output

if TYPE_CHECKING:
    from bbjax.reports.solve import Whole

_MAX_POINTS = 10_000_000


@o.grouped
def solve(
    problem: o.Problem,
    point: o.Point,
    method: o.Method,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """Find the boundary b, or the edges of the stopping region, and the value v at (t, x).

    --out writes them from time 0 to the end, and --plot shades where to stop.
    """
    from bbjax.cli import parsing
    from bbjax.reports.solve import solve_cases
    from bbjax.sweeps.datasets.settings import describe_problem, describe_solver
    from bbjax.tables.write import write_table

    parsing.use_float64()
    parsing.check_outputs(out, plot=plot)
    cases, solver = parsing.cases_of({**problem, **point}, method, whole=True)
    if len(cases) * solver.n > _MAX_POINTS:
        raise ValueError(f"the grid's rows times n must be at most {_MAX_POINTS:,}")

    solved = solve_cases(cases, solver, to_draw=plot is not None)

    failed = [result for result in solved.results if not result["converged"]]
    if out and not failed:
        write_table(out, solved.tables())
    if plot and not failed:
        import bbjax.plots as plots

        with plots.figure(plot) as (ax,):
            plots.solved(ax, solved.some_curves(), cases[0].problem.goal.name)
    if as_json:
        kind, settings = describe_problem(cases[0].problem), {"solver": describe_solver(solver)}
        output.print_json([kind | result | settings for result in solved.results])
    else:
        long = "boundary", "errors"
        output.print_table([{k: r[k] for k in r if k not in long} for r in solved.results])
        if len(solved.problems) == 1:
            print()
            output.print_table(_some_times(solved.problems[0], solved.with_edges))
    if failed:
        unwritten = "; no file was written" * bool(out or plot)
        raise output.NotConvergedError(f"for T = {failed[0]['T']:g}, {solved.warning}{unwritten}")


def _some_times(whole: "Whole", in_words: bool) -> list[dict[str, Any]]:
    from bbjax.reports.cases import b_at, regions

    columns: dict[str, Any]
    times, stages = whole.round_times(), whole.case.problem.goal.stages
    if in_words:
        verbs = [f"{'then ' * later}{stage.name} when" for later, stage in enumerate(stages)]
        found = regions(whole.case.problem, whole.solutions, times).values()
        columns = {v: map(r.in_words, range(len(times))) for v, r in zip(verbs, found, strict=True)}
    else:
        columns = {f"b{k}(t)": b_at(each, times) for k, each in whole.solutions.items()}
    rows = zip(times, *columns.values(), strict=True)
    return [dict(zip(["t", *columns], row, strict=True)) for row in rows]
