"""Make one part of a dataset: in the caller's process, or in an executor's worker."""

import functools
import io
import json
import multiprocessing
import os
import pickle
import socket
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax
import pyarrow as pa
import pyarrow.parquet as pq

from bbjax.solvers.problem import checked_problem
from bbjax.sweeps.compute_rows import Recipe, SomeRows, compute_rows
from bbjax.sweeps.datasets.settings import describe_problem
from bbjax.sweeps.inputs import kind_of
from bbjax.version import release


def make_part(
    recipe: Recipe,
    rows: SomeRows,
    stamp: dict[str, Any],
    advance: Callable[[int], None] = lambda done: None,
) -> bytes:
    """The bytes of the part that has these rows."""
    table, failures = compute_rows(recipe, rows, advance)
    metadata = {"bbjax": json.dumps(stamp | {"unconverged": failures})}
    pq.write_table(pa.table(table, metadata=metadata), file := io.BytesIO(), use_dictionary=False)
    return file.getvalue()


def versions() -> str:
    """What a worker must share with its caller. A pickled function can crash another Python."""
    return f"{release()} on Python {sys.version_info.major}.{sys.version_info.minor}"


def serve(callers_versions: str, task: bytes) -> tuple[str, bytes]:
    """Do a task from `executors.hand_out`. Return who did it, and the part.

    This signature is the same in every release, so that any two can find out that they differ.
    """
    host = socket.gethostname()
    if callers_versions != versions():
        raise ValueError(
            f"a worker on {host} has bbjax {versions()}, and the caller has {callers_versions}; "
            "install one version everywhere"
        )
    if multiprocessing.parent_process() and multiprocessing.get_start_method() == "fork":
        raise ValueError(
            "JAX would hang in a forked worker, which lacks its threads; make the pool with "
            'mp_context=multiprocessing.get_context("spawn")'
        )
    x64, job, rows, stamp = pickle.loads(task)
    with jax.enable_x64(x64):
        part = make_part(_unpack(job, x64), rows, stamp)
    return f"{host} {os.getpid()} {threading.get_ident()}", part


@functools.lru_cache(maxsize=4)
def _unpack(job: bytes, x64: bool) -> Recipe:
    """Undo `executors.pack`, in the caller's precision: a function may close over JAX arrays."""
    recipe, described = pickle.loads(job)
    kind = kind_of(checked_problem(*recipe.kind)[0])
    # A function in a module travels by its name alone, and this host's may be another.
    own = describe_problem(recipe.kind, kind.dtype)
    if changed := [name for name in described if own[name] != described[name]]:
        raise ValueError(
            f"{changed[0]} is not the same function on the worker on {socket.gethostname()}; "
            "give it the caller's modules, the values that they hold, and its version of JAX"
        )
    return recipe._replace(kind=kind)
