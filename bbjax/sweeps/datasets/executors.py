"""Hand a dataset's parts to any `concurrent.futures.Executor`, a bounded number at a time."""

import collections
import io
import pickle
import secrets
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from typing import Any

import jax
import numpy as np

from bbjax.sweeps.checked_sweep import CheckedSweep
from bbjax.sweeps.datasets import worker
from bbjax.sweeps.datasets.parts import Dataset
from bbjax.sweeps.datasets.settings import describe_problem
from bbjax.sweeps.inputs import with_inputs
from bbjax.sweeps.rows.arrays import unexpanded

# An executor does not say how many workers it has. So the parts in flight grow with the workers
# that have answered, and the spare ones reach those that have not.
_FIRST_PARTS, _PARTS_A_WORKER = 8, 3
_SILENCE = 20  # Seconds. With the 30 that Dask spends reconnecting, its loss shows within a minute.
_TRIES = 3  # Dask gives a task up once it has been queued on four workers that died.
RESUME = "run the same sweep again to resume"


def pack(sweep: CheckedSweep) -> bytes:
    """What every task of this sweep shares."""
    import cloudpickle  # Plain pickle, which a process pool uses, refuses lambdas and closures.

    # A traced function cannot travel, so a worker gets the user's own, in the first row's problem.
    problem = with_inputs(sweep.problem, sweep.rows.take(slice(0, 1)))
    described = describe_problem(problem, sweep.recipe.kind.dtype)
    try:
        return cloudpickle.dumps((sweep.recipe._replace(kind=problem), described))
    except (pickle.PicklingError, TypeError) as error:
        raise ValueError(f"the problem cannot be sent to a worker: {error}") from error


def hand_out(
    executor: Executor, job: bytes, sweep: CheckedSweep, dataset: Dataset, parts: Sequence[int]
) -> Iterator[tuple[int, bytes]]:
    """Yield each of these parts with its bytes, as it comes back."""
    waiting, workers = collections.deque(parts), set[str]()
    in_flight: dict[Future, int] = {}
    failures, silences = collections.Counter[int](), 0

    def submit(part: int) -> None:
        task = jax.enable_x64.value, job, sweep.take(dataset.span(part)), dataset.stamp(part)
        _Pickler(file := io.BytesIO(), protocol=5).dump(task)
        # Dask may answer a call that it has seen with its old error. Unpickling ignores the suffix.
        call = pickle.dumps(_Call(file.getvalue())) + secrets.token_bytes(16)
        in_flight[executor.submit(pickle.loads, call)] = part

    try:
        while waiting or in_flight:
            while waiting and len(in_flight) < max(_FIRST_PARTS, _PARTS_A_WORKER * len(workers)):
                submit(waiting.popleft())
            done = wait(in_flight, _SILENCE, FIRST_COMPLETED).done
            silences = 0 if done else silences + 1
            if not done:
                # Dask never resolves a future whose fetch has failed. If its scheduler is dead, a
                # new task is refused. If not, the parts are sent again, and the first answer wins.
                executor.submit(len, b"")
                if silences == 2 and len(pending := set(in_flight.values())) == len(in_flight):
                    for part in sorted(pending):
                        submit(part)
                continue
            part = in_flight[future := min(done, key=in_flight.__getitem__)]
            for each in [each for each in in_flight if in_flight[each] == part]:
                each.cancel()
                del in_flight[each]
            if answer := _answer(future, may_retry=failures[part] + 1 < _TRIES):
                workers.add(answer[0])
                yield part, answer[1]
            else:
                failures[part] += 1
                waiting.append(part)
    finally:
        for future in in_flight:
            future.cancel()


def _answer(future: Future, may_retry: bool) -> tuple[str, bytes] | None:
    """What `worker.serve` returned, or None if the task should be sent again."""
    try:
        return future.result()
    except ImportError as error:
        raise ValueError(
            f"a worker cannot load this sweep ({error}); it needs the caller's version of "
            "bbjax, and any module that the problem's functions come from"
        ) from error
    except CancelledError as error:
        raise OSError(f"a part was cancelled, as when a scheduler is lost; {RESUME}") from error
    except Exception as error:
        if type(error).__name__ != "KilledWorker":  # Dask's, which may not be installed.
            raise
        if may_retry:
            return None
        raise OSError(
            "workers keep dying: they are being stopped from outside, or need more memory or a "
            f"smaller chunk size; {RESUME}"
        ) from error


class _Call:
    """`worker.serve(...)`, run by loading its pickle.

    So an engine carries only bytes. Dask's scheduler needs no bbjax, and a worker that lacks it
    fails that task, with an error that comes back to the caller.
    """

    def __init__(self, task: bytes) -> None:
        self.task = task

    def __reduce__(self) -> tuple[Any, ...]:
        return worker.serve, (worker.versions(), self.task)


class _Pickler(pickle.Pickler):
    """It sends a constant column as one number, where NumPy would write out every row."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and (small := unexpanded(value)).size < value.size:
            return np.broadcast_to, (small, value.shape)
        return NotImplemented
