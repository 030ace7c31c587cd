"""`bbjax simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bbjax.cli import options as o
from bbjax.cli import output

_SAMPLE_PATHS = 20
_RULES = (
    "optimal, hold and, for the paper's problem, ansatz and shepp; or a formula in t and tau, the "
    "time to T. Commas part several. The default is every name."
)
_PIECES = (
    "How many pieces stand for a rule: 100, or more for a strong pull. Lattice's region is looked "
    "at only so many times, 500 by default, which errs low, or high for buy."
)

Rules = Annotated[str | None, Option(help=_RULES, metavar="RULES")]
Paths = Annotated[int, Option(help="How many paths to draw.")]
Pieces = Annotated[int | None, Option(help=_PIECES)]
Seed = Annotated[int, Option(help="The random seed.", min=0, max=2**63 - 1)]
Sample = Annotated[
    Path | None,
    Option(
        help=f"Write {_SAMPLE_PATHS} whole paths here.", metavar="FILE", rich_help_panel="Output"
    ),
]


@o.grouped
def simulate(
    *,
    rule: Rules = None,
    paths: Paths = 100_000,
    steps: Pieces = None,
    seed: Seed = 0,
    problem: o.Problem,
    point: o.Point,
    method: o.Method,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    sample: Sample = None,
) -> None:
    """Value stopping rules by Monte Carlo from (t, x), beside their exact values and the best, v.

    --solver finds the optimal rule. --out writes each path's stopping time and proceeds, and
    --plot draws some paths under the rules, and the law of the stopping time.
    """
    from bbjax.checks import ConvergenceWarning, as_count
    from bbjax.cli import parsing
    from bbjax.numerics.expressions import parse
    from bbjax.paths import MAX_PATHS
    from bbjax.paths.rules import rule_names
    from bbjax.reports.simulate import EXACT, stop_tables, try_rules
    from bbjax.tables.write import write_table

    parsing.use_float64()
    parsing.check_outputs(out, sample, plot=plot)
    cases, solver = parsing.cases_of({**problem, **point}, method, whole=False)
    known = rule_names(cases[0].problem)
    names = known if rule is None else _split(rule)
    try:
        rules = {n: n if n in known else parse(n, ["t", "tau"], name="the formula") for n in names}
    except ValueError as error:
        among = f"among {', '.join(known)} for this problem, or a formula"
        raise ValueError(f"--rule must be {among}, but {error}") from None
    as_count("--paths", paths, 2, MAX_PATHS // (len(cases) * len(rules) if out else 1))
    if (plot or sample) and len(cases) > 1:
        raise ValueError("--plot and --sample show one bridge; give one value for each option")

    try:
        trials = try_rules(cases, rules, solver, seed, paths, steps, keep_stops=out is not None)
    except ConvergenceWarning as error:
        raise output.NotConvergedError(str(error)) from None

    if out:
        write_table(out, stop_tables(trials))
    if plot or sample:
        t, x = trials[0].sample(_SAMPLE_PATHS)
    if sample:
        write_table(sample, [{"t": t} | {f"path_{k}": path for k, path in enumerate(x)}])
    if plot:
        import bbjax.plots as plots

        laws = trials[0].laws(t)
        with plots.figure(plot, 1 + bool(laws)) as (top, *below):
            plots.paths(top, t, x, trials[0].levels(t))
            for ax in below:
                plots.stopping_laws(ax, t, laws, top)
    if as_json:
        output.print_json(
            [r.case.describe() | {"paths": paths, "v": r.v, "rules": r.estimates} for r in trials]
        )
        return
    refused = [found for r in trials for found in r.outcomes.values() if isinstance(found, str)]
    rows = [r.case.inputs | e | {"v": r.v} for r in trials for e in r.estimates]
    hidden = EXACT if len(refused) == len(rows) else ()
    output.print_table([{k: cell for k, cell in row.items() if k not in hidden} for row in rows])
    if refused and not hidden:
        output.note(f"there is no exact value for {refused[0]}")


def _split(text: str) -> list[str]:
    """The parts between commas, but for those inside a formula's brackets."""
    parts: list[str] = []
    for piece in text.split(","):
        is_inside = parts and parts[-1].count("(") > parts[-1].count(")")
        parts.append(f"{parts.pop()},{piece}" if is_inside else piece)
    return [part.strip() for part in parts]
