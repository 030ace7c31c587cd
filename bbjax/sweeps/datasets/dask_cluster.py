"""A running Dask cluster as an executor, for `bbjax sweep --scheduler`."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Executor

from bbjax.sweeps.datasets.executors import RESUME
from bbjax.sweeps.datasets.hosts import with_timeout

_PATIENCE = 5  # Seconds. A scheduler that is there answers at once, even with no workers.


@contextlib.contextmanager
def dask_executor(address: str, note: Callable[[str], None]) -> Iterator[Executor]:
    """Connect to a scheduler. A failure of the cluster becomes an `OSError` of one line."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "bbjax[dask]"') from None
    if not address.strip():  # Dask would take that for a wish to start a cluster of its own.
        raise ValueError("--scheduler must be an address such as tcp://HOST:8786, got ''")
    # These would log, with tracebacks, what the errors below say, and each task that is cancelled.
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        # A client's own timeout does not cover a port that is open but silent, as a dashboard's is.
        client = with_timeout(
            lambda: Client(address, timeout=_PATIENCE, set_as_default=False), _PATIENCE + 2
        )
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        cause = str(error) or "something else listens there"
        raise OSError(f"cannot reach a Dask scheduler at {address}: {cause}") from error
    if not client.nthreads():
        note(f"the scheduler at {address} has no workers yet; waiting for one")
    with contextlib.closing(client):
        try:
            yield client.get_executor()
        except Exception as error:
            if client.status == "running":
                raise
            raise OSError(f"lost the scheduler at {address}; {RESUME}") from error
