"""Run a sweep's chunks on every core of a CPU.

XLA shares one operation among threads, which does nothing for a solver that takes its rows one by
one. So whole chunks run side by side, each in a thread that waits for XLA outside Python's lock.
"""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

_MOST_BYTES = 1 << 30
"""The working memory of all the chunks that run at once."""


def cores() -> int:
    """How many this process may use, as `taskset` or a launcher has set."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(compiled: Any) -> int:
    """One for each core, as far as this program's copies fit in memory."""
    sizes = compiled.memory_analysis()
    each = sizes.temp_size_in_bytes + sizes.output_size_in_bytes if sizes else 0
    return max(1, min(cores(), _MOST_BYTES // max(each, 1)))


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> Iterator[Any]:
    """`map`, in so many threads. It reads only a little ahead, so its memory is bounded."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def work(item: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):  # JAX keeps these for each thread.
            return function(item)

    pool, running = ThreadPoolExecutor(threads), collections.deque[Future]()
    try:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > 4 * threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
    finally:
        pool.shutdown(cancel_futures=True)
