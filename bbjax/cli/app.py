"""The `bbjax` command: its subcommands, and how a failure becomes one line and an exit code."""

import contextlib
import gc
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer

from bbjax.cli import bond, fit, simulate, solve, sweep
from bbjax.cli.cache import compilation_cache
from bbjax.cli.output import NotConvergedError, note
from bbjax.version import __version__, release

# How XLA words it, in a `JaxRuntimeError` or a `ValueError`.
_OUT_OF_MEMORY = re.compile(r"RESOURCE_EXHAUSTED: |(INTERNAL|UNKNOWN): .*[Oo]ut of memory")

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown")
for _command in (solve.solve, sweep.sweep, fit.fit, simulate.simulate, bond.bond):
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """When to sell an asset whose log-price is a Brownian bridge."""
    if version or context.invoked_subcommand is None:
        print(f"bbjax {__version__}" if version else context.get_help())
        raise typer.Exit


@contextlib.contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """Print each distinct warning once, at the end, whether or not the command succeeds."""
    with warnings.catch_warnings(record=True) as caught:
        # The commands report this themselves, with an exit code.
        warnings.filterwarnings("ignore", ".*did not converge")
        warnings.filterwarnings("always", ".*too coarse")
        # A cache that cannot be read or written costs time, and nothing else.
        warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
        try:
            yield
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                for line in filter(None, message.split("\n")):
                    note(f"warning: {line}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    try:
        with _warnings_as_notes():
            code = app(arguments, prog_name="bbjax", standalone_mode=False)
        sys.stdout.flush()
        return code or 0
    except BrokenPipeError:  # The reader has gone, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except typer.TyperException as error:
        cause, code = getattr(error, "format_message", error.__str__)(), 2
    except NotConvergedError as error:
        cause, code = str(error), 1
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        cause, code = str(error), 2
        if isinstance(error, MemoryError) or _OUT_OF_MEMORY.match(cause):
            cause = "out of memory; a sweep needs less with a smaller --chunk-size"
        elif isinstance(error, RuntimeError):
            raise
    note(f"error: {cause}")
    return code


def run() -> None:
    """The process's entry point."""
    # Importing JAX and tracing make many objects and little garbage. Collecting rarely, and not
    # at exit, takes a fifth off a short command.
    gc.set_threshold(100_000)
    # NumPy's matrices here are small, and its idle threads would spin on the cores that XLA needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    computes = len(sys.argv) > 1 and not {"--help", "--version"}.intersection(sys.argv)
    with compilation_cache() if computes else contextlib.nullcontext() as folder:
        if folder:
            release()  # Read the source before it is imported, so that a later edit is noticed.
            from bbjax.numerics.programs import keep_programs_in

            keep_programs_in(folder)
        code = main()
    gc.freeze()
    sys.exit(code)
