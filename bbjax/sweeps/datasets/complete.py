"""Write the parts that a dataset lacks. They are independent, and one may be written twice."""

import contextlib
import random
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path

from bbjax.sweeps.checked_sweep import CheckedSweep
from bbjax.sweeps.datasets import executors, manifest
from bbjax.sweeps.datasets.hosts import SHARE_THE_FOLDER, Hosts
from bbjax.sweeps.datasets.lock import locked
from bbjax.sweeps.datasets.parts import Dataset
from bbjax.sweeps.datasets.settings import describe_sweep, digest
from bbjax.sweeps.datasets.worker import make_part
from bbjax.sweeps.progress import progress_bar

_WORKERS = 32  # An executor does not say how many it has, so a short sweep is cut for this many.


def complete(
    check: Callable[[], CheckedSweep],
    path: Path,
    overwrite: bool,
    hosts: Hosts,
    executor: Executor | None,
) -> tuple[CheckedSweep, Dataset, int]:
    """The sweep from `check`, its finished dataset, and how many parts that lacked.

    Every one of the hosts calls this. If one fails, those that are still connected all raise.
    """
    rounds = 2 if hosts.own_connection else 3  # Those that disconnect do not meet after the work.
    with contextlib.ExitStack() as stack, hosts.meeting(path, rounds) as gather:
        sweep = check()
        settings = describe_sweep(sweep)
        if len(set(gather(digest(settings)).values())) > 1:
            raise ValueError("the processes were given different settings; run one command on all")
        job, plan = executors.pack(sweep) if executor else b"", None
        if hosts.rank == 0:
            stack.enter_context(locked(path))
            part_rows = sweep.part_rows(_WORKERS if executor else hosts.size)
            wanted = Dataset(path, settings, sweep.rows.rows, part_rows)
            dataset = manifest.prepare(wanted, sweep, overwrite)
            plan = dataset.settings, dataset.part_rows, dataset.discard_damaged()
        plan = gather(plan).get(0)
        hosts.disconnect()
        if plan is None:
            raise _not_found(hosts.rank, path)
        settings, part_rows, missing = plan
        dataset = Dataset(path, settings, sweep.rows.rows, part_rows)
        share = missing[hosts.rank :: hosts.size]
        with progress_bar(sum(map(dataset.count, share))) as advance:
            if executor:
                for part, encoded in executors.hand_out(executor, job, sweep, dataset, missing):
                    dataset.write(part, encoded)
                    advance(dataset.count(part))
            else:
                for part in share:
                    _write(sweep, dataset, hosts.rank, part, advance)
                # Instead of waiting for hosts that may have died, each computes what they have
                # not. Its own order keeps it clear of the others that are doing the same.
                rest = sorted(set(missing) - set(share))
                for part in random.Random(hosts.rank).sample(rest, len(rest)):
                    _write(sweep, dataset, hosts.rank, part, lambda done: None)
        gather(None)
        if hosts.rank == 0:
            manifest.clear_drafts(path)
    return sweep, dataset, len(missing)


def _write(
    sweep: CheckedSweep, dataset: Dataset, rank: int, part: int, advance: Callable[[int], None]
) -> None:
    """Compute a part in this process, unless another gets there first."""
    if dataset.file(part).exists():
        return advance(dataset.count(part))
    encoded = make_part(sweep.recipe, sweep.take(dataset.span(part)), dataset.stamp(part), advance)
    # Only process 0 holds the lock, and the others may outlive it.
    if rank and manifest.find(dataset.path) != dataset:
        raise _not_found(rank, dataset.path)
    if not dataset.file(part).exists():
        dataset.write(part, encoded)


def _not_found(rank: int, path: Path) -> OSError:
    return OSError(f"process {rank} does not find this sweep in {path}; {SHARE_THE_FOLDER}")
