"""`bbjax sweep`."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Option

from bbjax.cli import options as o
from bbjax.cli import output

MAX_IN_MEMORY = 10_000_000
_MOST_PRINTED, _PREVIEW = 1000, 10
_HOSTS = "Many hosts, writing one Parquet dataset"

Source = Annotated[
    Path | None,
    Option("--from", help="Take a bridge from each row.", metavar="FILE", rich_help_panel="Input"),
]
Columns = Annotated[
    str | None, Option(help="Only these, such as T,b,dv_dx,d2v_dT_dsigma.", metavar="NAMES")
]
ChunkSize = Annotated[int | None, Option(help="Rows computed at a time, over all devices.", min=1)]
Overwrite = Annotated[
    bool,
    Option("--overwrite", help="Replace a dataset with other settings.", rich_help_panel="Output"),
]
Distributed = Annotated[
    bool, Option("--distributed", help="Join a Slurm or Open MPI job.", rich_help_panel=_HOSTS)
]
Coordinator = Annotated[
    str | None, Option(help="Where process 0 listens.", metavar="HOST:PORT", rich_help_panel=_HOSTS)
]
Processes = Annotated[int | None, Option(help="How many there are.", min=1, rich_help_panel=_HOSTS)]
Process = Annotated[
    int | None, Option(help="Which this is, from 0.", min=0, rich_help_panel=_HOSTS)
]


@o.grouped
def sweep(
    *,
    problem: o.Problem,
    point: o.Point,
    columns: Columns = None,
    chunk_size: ChunkSize = None,
    method: o.Method,
    source: Source = None,
    reading: o.Reading,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    overwrite: Overwrite = False,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    num_processes: Processes = None,
    process_id: Process = None,
) -> None:
    """Tabulate b, v, their sensitivities, and the fitted A and B, for many problems.

    --out NAME.parquet streams to a folder of parts; if it is interrupted, the same command
    finishes it. --plot draws heat maps for a grid in two inputs, and otherwise the boundaries.
    """
    from bbjax.cli import parsing
    from bbjax.sweeps import hosts, jobs, views
    from bbjax.sweeps.columns import case_clash
    from bbjax.sweeps.grids import rows_of
    from bbjax.sweeps.plan import Plan
    from bbjax.sweeps.team import RESUME
    from bbjax.tables.write import is_parquet, write_table

    parsing.use_float64()
    folder = out if out and is_parquet(out) else None
    distributed = distributed or (coordinator, num_processes, process_id) != (None, None, None)
    if distributed and not folder:
        raise ValueError("a sweep on many hosts needs --out NAME.parquet")
    solver = parsing.parse_solver(**method)
    parsing.check_outputs(None if folder else out, plot=plot, source=source)
    if folder and source and source.resolve().is_relative_to(folder.resolve()):
        raise ValueError(f"cannot write {folder}: this command already reads it")
    kind, factors = parsing.parse_problem({**problem, **point})
    if source:
        from bbjax.cli import files

        kind, grid, table = files.read_rows(kind, factors, source, reading)
    else:
        parsing.refuse_unused("needs --from", **reading)
        grid, table = parsing.make_grid(kind, factors), None
    advice = "" if folder else "; --out NAME.parquet takes more"
    parsing.check_size(grid, jobs.MAX_IN_DATASET if folder else MAX_IN_MEMORY, advice)
    names = None if columns is None else [name.strip() for name in columns.split(",")]
    # JAX can join other processes only before it has computed anything.
    team = hosts.join(coordinator, num_processes, process_id) if distributed else hosts.Hosts()
    with parsing.blaming(table, len(grid.factors)):
        plan = Plan.make(kind, grid, solver, names, chunk_size)

    if team.size > 1:
        _on_termination(f"error: process {team.rank} was stopped; {RESUME} {folder}")
    result = jobs.to_dataset(plan, folder, overwrite, team) if folder else jobs.in_memory(plan)

    if team.rank:
        return
    if folder:
        for text in filter(None, (result.progress, case_clash(plan.names))):
            output.note(f"{folder}: {text}")
    elif out:
        write_table(out, result.parts())
    if table:
        files.report_notes(table)
    if plot:
        from bbjax import plots

        plots.sweep(plot, views.view(plan, grid, result), kind.goal.name)
    if as_json:
        output.print_json_list(row for part in result.parts() for row in rows_of(part))
    elif (rows := result.rows) <= _MOST_PRINTED:
        output.print_table(list(rows_of(result.take(range(rows)))))
    else:
        ends = list(rows_of(result.take([*range(_PREVIEW), *range(rows - _PREVIEW, rows)])))
        output.print_table([*ends[:_PREVIEW], dict.fromkeys(ends[0], "..."), *ends[_PREVIEW:]])
        if out is None:
            output.note(f"showing {len(ends)} of {rows:,} rows; --out or --json gives them all")
    if result.failures:
        raise output.NotConvergedError(plan.describe_failures(result.failures))


def _on_termination(text: str) -> None:
    """Say this if the process is told to end, as a launcher tells the rest when one has died."""

    def end(number: int, _: object) -> None:
        output.note(text)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    signal.signal(signal.SIGTERM, end)
