"""The processes that share a sweep through `jax.distributed`, and how they talk.

JAX's public ways to talk are a barrier, and collectives, which would need sockets between every
pair of hosts. So they wait at its barrier, and leave their messages on the shared file system.
"""

import contextlib
import json
import os
import threading
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax

from bbjax.tables.write import replacing

ARRIVAL_TIMEOUT = 300.0
"""Seconds, as long as `jax.distributed.initialize` waits."""
SHARE_THE_FOLDER = "every process needs the same folder, on a file system that every host shares"


class Hosts(NamedTuple):
    """This process's place among them."""

    rank: int = 0
    size: int = 1
    own_connection: bool = False
    """Whether bbjax started `jax.distributed`, and so may end it."""

    @contextlib.contextmanager
    def meeting(self, folder: Path, rounds: int) -> Iterator[Callable[[Any], dict[int, Any]]]:
        """Yield an all-gather of JSON, by rank, which every process calls `rounds` times.

        If one fails, the rest raise its error. It attends the rounds that are left, so that none
        waits for it. Processes that do not share `folder` do not get each other's messages.
        """

        def gather(message: Any) -> dict[int, Any]:
            nonlocal rounds
            rounds -= 1
            heard = self._exchange(folder, {"message": message})
            if errors := [each["error"] for each in heard.values() if "error" in each]:
                raise ValueError(errors[0])
            return {rank: each["message"] for rank, each in heard.items()}

        if self._is_connected():
            try:
                with_timeout(_barrier, ARRIVAL_TIMEOUT)
            except TimeoutError:
                raise OSError("not every process has joined in this sweep") from None
        try:
            yield gather
        except Exception as error:
            for _ in range(rounds):
                self._exchange(folder, {"error": f"process {self.rank}: {error}"})
            raise

    def disconnect(self) -> None:
        """While they stay connected, JAX answers the death of one process by aborting the rest."""
        if self.own_connection:
            jax.distributed.shutdown()

    def _is_connected(self) -> bool:
        return self.size > 1 and jax.distributed.is_initialized()

    def _exchange(self, folder: Path, message: Any) -> dict[int, Any]:
        heard = {self.rank: message}
        if not self._is_connected():
            return heard
        _barrier()  # From here to the last one, no process makes the folder or clears it.
        files = [message_file(folder, rank) for rank in range(self.size)]
        with contextlib.suppress(OSError), replacing(files[self.rank]) as draft:
            draft.write(json.dumps(message).encode())
        _barrier()
        refresh(files[0].parent)
        for rank, file in enumerate(files):
            with contextlib.suppress(OSError):
                heard[rank] = json.loads(file.read_bytes())
        _barrier()
        with contextlib.suppress(OSError):
            files[self.rank].unlink()
        return heard


ALONE = Hosts()


def current_hosts() -> Hosts:
    """The processes of `jax.distributed`, if that was started."""
    if not jax.distributed.is_initialized():
        return ALONE
    return Hosts(jax.process_index(), jax.process_count())


def _barrier() -> None:
    from jax.experimental.multihost_utils import live_devices

    with live_devices(jax.devices()):
        pass


def refresh(folder: Path) -> None:
    """NFS remembers a failed look for a name until the folder that lacked it is opened again."""
    with contextlib.suppress(OSError):
        os.scandir(folder).close()


def message_file(folder: Path, topic: object) -> Path:
    """A hidden file in a dataset's folder, or beside it if that does not exist yet."""
    refresh(folder.parent)
    code = zlib.crc32(os.fsencode(f"{topic} {folder.name}"))
    return (folder if folder.is_dir() else folder.parent) / f".bbjax-{code:016x}.tmp"


def with_timeout(function: Callable[[], Any], seconds: float) -> Any:
    """Its result, or `TimeoutError`. A call that never returns is left in a daemon thread."""
    outcome: Future = Future()

    def attempt() -> None:
        try:
            outcome.set_result(function())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds)
