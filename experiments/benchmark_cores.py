"""The benchmark's rows for sweeps on two cores against one. It needs Linux's `taskset`."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial

from common import seconds

SWEEP = """
import hashlib, sys, time, jax, numpy as np, bbjax
jax.config.update("jax_enable_x64", True)
def run(rows):
    return np.asarray(bbjax.sweep({bridge}, columns=["{column}"])["{column}"])
run({first})  # It has the same chunks, and compiles them.
start = time.perf_counter()
digest = hashlib.sha256(run({rows}).tobytes()).hexdigest()
print(time.perf_counter() - start, digest)
"""
OU = "bbjax.OUBridge(pull=np.linspace(0.1, 5, rows))"
RANDOM = "bbjax.RandomBridge(sigma=np.linspace(0.2, 1, rows), spread=0.1)"
COMMAND = "-m bbjax sweep --process ou --pull 0.1:5:20000 --columns pull,b"


def on_cores(count: int, *arguments: str, **env: str) -> str:
    cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:count]))
    command = ["taskset", "-c", cores, sys.executable, *arguments]
    return subprocess.check_output(
        command, env=os.environ | env, stderr=subprocess.DEVNULL
    ).decode()


def show(job: str, one: float, two: float) -> None:
    cells = f"{job}, on two cores", f"{two:.1f} s", "on one core", f"{one:.1f} s"
    print("|", " | ".join(cells), f"| {two / one:.2f}× the time | apart |", flush=True)


def main() -> None:
    if not shutil.which("taskset") or len(os.sched_getaffinity(0)) < 2:
        return
    for job, bridge, column, first, rows in (
        ("`sweep` of b for 20,000 `OUBridge`s", OU, "b", 254, 20_000),
        ("`sweep` of v for 1,024 `RandomBridge`s", RANDOM, "v", 8, 1024),
    ):
        program = SWEEP.format(bridge=bridge, column=column, first=first, rows=rows)
        (one, alone), (two, shared) = (on_cores(n, "-c", program).split() for n in (1, 2))
        assert alone == shared
        show(job, float(one), float(two))
    with tempfile.TemporaryDirectory() as folder:
        command = partial(on_cores, XDG_CACHE_HOME=folder)
        command(2, *COMMAND.split())
        times = (seconds(partial(command, n, *COMMAND.split())) for n in (1, 2))
        show("a second `bbjax sweep` of b for 20,000 `OUBridge`s", *times)


if __name__ == "__main__":
    main()
