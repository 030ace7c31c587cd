"""`bbjax sweep`."""

import contextlib
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

from typer import Option

from bbjax.cli import options as o
from bbjax.cli import output

if TYPE_CHECKING:
    from bbjax.sweeps.rows.grids import Grid
    from bbjax.sweeps.tabulate import Tabulated
    from bbjax.tables.table import Table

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


def _host(flag: str, text: str, metavar: str | None = None, **more: Any) -> object:
    return Option(flag, help=text, metavar=metavar, rich_help_panel=_HOSTS, **more)


class Workers(TypedDict):
    """Who computes a dataset's parts."""

    scheduler: Annotated[str | None, _host("--scheduler", "Use a running Dask cluster.", "ADDRESS")]
    distributed: Annotated[bool | None, _host("--distributed", "Join a Slurm or MPI job.")]
    coordinator: Annotated[str | None, _host("--coordinator", "Process 0's address.", "HOST:PORT")]
    num_processes: Annotated[int | None, _host("--num-processes", "How many there are.", min=1)]
    process_id: Annotated[int | None, _host("--process-id", "Which this is, from 0.", min=0)]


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
    workers: Workers,
) -> None:
    """Tabulate b, v, their sensitivities, and the fitted A and B, for many problems.

    --out NAME.parquet streams to a folder of parts; if it is interrupted, the same command
    finishes it. --plot draws heat maps for a grid in two inputs, and otherwise the boundaries.
    """
    from bbjax.cli import parsing
    from bbjax.sweeps.tabulate import MAX_IN_DATASET, tabulate
    from bbjax.tables.write import is_parquet

    parsing.use_float64()
    folder = out if out and is_parquet(out) else None
    parsing.check_outputs(None if folder else out, plot=plot, source=source)
    if folder and source and source.resolve().is_relative_to(folder.resolve()):
        raise ValueError(f"cannot write {folder}: this command already reads it")
    kind, factors = parsing.parse_problem({**problem, **point})
    if source:
        from bbjax.cli.files import read_rows

        kind, grid, table = read_rows(kind, factors, source, reading)
    else:
        parsing.refuse_unused("needs --from", **reading)
        grid, table = parsing.make_grid(kind, factors), None
    advice = "" if folder else "; --out NAME.parquet takes more"
    parsing.check_size(grid, MAX_IN_DATASET if folder else MAX_IN_MEMORY, advice)
    names = None if columns is None else [name.strip() for name in columns.split(",")]
    parsing.parse_solver(kind, **method)  # A bad option is refused before any host is waited for.

    with _connect(folder, **workers) as who, parsing.blaming(table, len(grid.factors)):
        result = parsing.with_solver(
            lambda s: tabulate(kind, grid, s, names, chunk_size, folder, overwrite, **who),
            kind,
            grid,
            method,
        )

    if "hosts" in who and who["hosts"].rank:
        return
    parsing.note_start(grid, point["x"] is not None)
    _write_files(result, grid, table, out, plot)
    _print_rows(result, as_json, saved=out is not None)
    if result.failures:
        raise output.NotConvergedError(result.sweep.describe_failures(result.failures))


@contextlib.contextmanager
def _connect(folder: Path | None, scheduler: str | None, **job: Any) -> Iterator[dict[str, Any]]:
    """The `executor` or the `hosts` that the options ask for. JAX must not have computed yet."""
    from bbjax.cli.parsing import refuse_unused

    if scheduler is None and all(value is None for value in job.values()):
        yield {}
    elif folder is None:
        raise ValueError("a sweep on many hosts needs --out NAME.parquet")
    elif scheduler is not None:
        from bbjax.sweeps.datasets.dask_cluster import dask_executor

        refuse_unused("does not go with --scheduler", **job)
        with dask_executor(scheduler, output.note) as executor:
            yield {"executor": executor}
    else:
        from bbjax.sweeps.datasets.launchers import join

        hosts = join(job["coordinator"], job["num_processes"], job["process_id"], folder)
        resume = f"run the same command again to resume {folder}"
        if hosts.size > 1:
            _on_termination(f"error: process {hosts.rank} was stopped; {resume}")
        try:
            yield {"hosts": hosts}
        finally:
            hosts.disconnect()


def _write_files(
    result: "Tabulated", grid: "Grid", table: "Table | None", out: Path | None, plot: Path | None
) -> None:
    from bbjax.sweeps.columns import case_clash
    from bbjax.tables.write import is_parquet, write_table

    if out and is_parquet(out):
        for text in filter(None, (result.progress, case_clash(result.sweep.names))):
            output.note(f"{out}: {text}")
    elif out:
        write_table(out, result.parts())
    if table:
        from bbjax.cli.files import report_notes

        report_notes(table)
    if plot:
        import bbjax.plots as plots
        from bbjax.reports.sweep import view

        plots.sweep(plot, view(result, grid), result.sweep.problem.goal.name)


def _print_rows(result: "Tabulated", as_json: bool, saved: bool) -> None:
    from bbjax.sweeps.rows import rows_of

    if as_json:
        output.print_json_list(row for part in result.parts() for row in rows_of(part))
    elif (rows := result.sweep.rows.rows) <= _MOST_PRINTED:
        output.print_table(list(rows_of(result.take(range(rows)))))
    else:
        ends = list(rows_of(result.take([*range(_PREVIEW), *range(rows - _PREVIEW, rows)])))
        output.print_table([*ends[:_PREVIEW], dict.fromkeys(ends[0], "..."), *ends[_PREVIEW:]])
        if not saved:
            output.note(f"showing {len(ends)} of {rows:,} rows; --out or --json gives them all")


def _on_termination(text: str) -> None:
    """Say this if the process is told to end, as a launcher tells the rest when one has died."""

    def end(number: int, _: object) -> None:
        output.note(text)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    signal.signal(signal.SIGTERM, end)
