"""Start `jax.distributed` for `bbjax sweep --distributed`, from what a launcher says."""

import contextlib
import os
import re
import socket
import time
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import jax

from bbjax.sweeps.datasets import hosts
from bbjax.tables.write import replacing

_LOOPBACK = ("127.", "localhost:", "[::1]:")
_FIRST_PORT, _PORTS = 61_440, 4096  # Those that JAX picks from, above Linux's ephemeral ones.

# The variables that hold a `Launch`'s numbers: Open MPI's, then MPICH's and Intel MPI's.
_MPI = (
    tuple(f"OMPI_COMM_WORLD_{name}" for name in ("RANK", "SIZE", "LOCAL_RANK", "LOCAL_SIZE")),
    ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
)
_JOB_NAMES = ("PMIX_NAMESPACE", "OMPI_MCA_orte_hnp_uri", "SLURM_JOB_ID")


class Launch(NamedTuple):
    """This process's place in its job, and among those on its own machine."""

    by_mpi: bool
    rank: int
    size: int
    local_rank: int
    local_size: int


def find_launch(env: Mapping[str, str]) -> Launch | None:
    """MPI comes first: inside Slurm, its ranks on one machine share a `SLURM_PROCID`."""
    for rank, size, local_rank, local_size in _MPI:
        if {rank, size, local_rank} <= env.keys():
            numbers = env[rank], env[size], env[local_rank], env.get(local_size, env[size])
            return Launch(True, *map(int, numbers))
    if {"SLURM_STEP_NODELIST", "SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID"} <= env.keys():
        # "2(x3),1" is two tasks on each of three machines, and one on the fourth.
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", env.get("SLURM_STEP_TASKS_PER_NODE", ""))
        tasks = [count for count, machines in runs for _ in range(int(machines or 1))]
        here = tasks[int(env.get("SLURM_NODEID", 0))] if tasks else env["SLURM_NTASKS"]
        numbers = env["SLURM_PROCID"], env["SLURM_NTASKS"], env["SLURM_LOCALID"], here
        return Launch(False, *map(int, numbers))
    return None


def own_gpus(launch: Launch, env: Mapping[str, str]) -> list[int]:
    """This process's share of the GPUs that it sees. None at all stands for every one."""
    if launch.local_size == 1 or "SLURM_GPUS_PER_TASK" in env:
        return []
    # Asking JAX how many there are would open them all.
    listed = env.get("CUDA_VISIBLE_DEVICES", env.get("ROCR_VISIBLE_DEVICES"))
    visible = list(Path("/dev").glob("nvidia[0-9]*")) if listed is None else listed.split(",")
    count = len(visible) or launch.local_size
    return list(range(launch.local_rank % count, count, launch.local_size))


def join(coordinator: str | None, size: int | None, rank: int | None, folder: Path) -> hosts.Hosts:
    """Connect to the other processes that write `folder`. What is not given is the launcher's."""
    env = os.environ
    coordinator = coordinator or env.get("JAX_COORDINATOR_ADDRESS")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdecimal():
        raise ValueError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
    launch, gpus = None if None not in (coordinator, size, rank) else find_launch(env), None
    if launch:
        size, rank = size or launch.size, launch.rank if rank is None else rank
        # JAX would take the local rank for a GPU's index, whether or not there is such a GPU.
        gpus = None if env.get("JAX_LOCAL_DEVICE_IDS") else own_gpus(launch, env)
        # Processes may share a GPU, and by default each would claim most of its memory.
        env.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    elif "SLURM_JOB_ID" in env and None in (coordinator, size, rank):
        raise ValueError("a batch script is one process; start the command with srun")
    with contextlib.ExitStack() as stack:
        if launch and launch.by_mpi and coordinator is None:
            coordinator = stack.enter_context(_address(launch, folder))
        _initialize(coordinator, size, rank, gpus)
    return hosts.current_hosts()._replace(own_connection=True)


@contextlib.contextmanager
def _address(launch: Launch, folder: Path) -> Iterator[str]:
    """Where process 0 listens. MPI does not say on which machine, so that goes through a file."""
    job = next((os.environ[name] for name in _JOB_NAMES if name in os.environ), os.getcwd())
    file = hosts.message_file(folder, job)
    port = os.environ.get(
        "JAX_COORDINATOR_PORT", _FIRST_PORT + zlib.crc32(file.name.encode()) % _PORTS
    )
    if launch.local_size == launch.size:
        yield f"127.0.0.1:{port}"
        return
    if launch.rank == 0:
        with replacing(file) as draft:
            draft.write((address := f"{socket.gethostname()}:{port}").encode())
        try:
            yield address
        finally:
            file.unlink(missing_ok=True)
        return
    deadline = time.monotonic() + hosts.ARRIVAL_TIMEOUT
    while file.name not in os.listdir(file.parent):  # NFS would remember a failed look for it.
        if time.monotonic() > deadline:
            raise OSError(f"process 0 never reached {file.parent}; {hosts.SHARE_THE_FOLDER}")
        time.sleep(0.1)
    yield file.read_text()


def _initialize(
    coordinator: str | None, size: int | None, rank: int | None, gpus: list[int] | None
) -> None:
    # No collectives are needed, so open no sockets for them; and let SIGTERM end the process.
    jax.config.update("jax_cpu_collectives_implementation", None)
    if "jax_enable_preemption_service" in jax.config.values:  # Older JAX has no such switch.
        jax.config.update("jax_enable_preemption_service", False)
    explicit = None not in (coordinator, size, rank)
    # By default the coordinator listens on every interface.
    private = str(coordinator).startswith(_LOOPBACK)
    try:
        jax.distributed.initialize(
            coordinator,
            size,
            rank,
            gpus,
            cluster_detection_method="deactivate" if explicit else None,
            coordinator_bind_address=coordinator if private else None,
        )
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"cannot join the other processes: {str(error).rstrip('.')}; "
            "outside Slurm and MPI, give --coordinator, --num-processes and --process-id"
        ) from error
