"""`--scheduler` and `executor=`, on a real scheduler and real workers, all on loopback."""

import asyncio
import json
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bbjax

SMALL = "sweep --T 1:9:50 --sigma 1,2 --columns T,sigma,b --chunk-size 4"
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"

# After its first part, a worker holds the next for as long as a file tells it to, and says so.
HOLDING = """
import os, time
from bbjax.sweeps.datasets import worker
def holding(recipe, rows, stamp, make_part=worker.make_part):
    if os.path.exists("fail"):
        raise OSError("a passing fault")
    while os.path.exists("hold") and os.path.exists(f"held-none-{os.getpid()}"):
        open(f"held-{os.getpid()}", "w").close()
        time.sleep(0.01)
    part = make_part(recipe, rows, stamp)
    open(f"held-none-{os.getpid()}", "w").close()
    return part
worker.make_part = holding
"""


def wait_until(ready):
    deadline = time.monotonic() + 120
    while not (found := ready()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


class Cluster:
    """It runs in a folder of its own, so its workers do not see the caller's."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        (folder / "holding.py").write_text(HOLDING)
        file = folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def start(self, *arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        self.started.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.started[-1]

    def worker(self):
        options = "--nthreads", "1", "--no-nanny", "--local-directory", self.folder
        return self.start("worker", self.address, *options, "--preload", "holding.py")

    def hold(self):
        for file in self.folder.glob("held-*"):
            file.unlink()
        (self.folder / "hold").touch()

    def release(self):
        (self.folder / "hold").unlink(missing_ok=True)

    def holders(self):
        return [p for p in self.started if (self.folder / f"held-{p.pid}").exists()]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    """A scheduler with two workers, whose own precision is float32."""
    for _ in range(3 - sum(process.poll() is None for process in shared.started)):
        shared.worker()
    yield shared
    shared.release()  # Or a test that fails would leave the next one waiting.


def start_sweep(spawn, cluster):
    cluster.hold()
    options = "--out", "r.parquet", "--scheduler", cluster.address
    return spawn("-m", "bbjax", *SMALL.split(), *options)


def assert_rows_of_a_local_sweep(cli):
    cli(f"{SMALL} --out local.parquet")
    found, local = (pd.read_parquet(f"{name}.parquet") for name in ("r", "local"))
    pd.testing.assert_frame_equal(found, local, check_exact=True)
    assert [path.name for path in Path("r.parquet").glob(".*")] == []


def test_the_same_command_resumes_after_the_caller_is_killed(cli, spawn, cluster):
    caller = start_sweep(spawn, cluster)
    wait_until(lambda: cluster.holders() and list(Path().glob("r.parquet/part-*")))
    caller.kill()
    caller.wait()
    cluster.release()
    lacking = 25 - len(list(Path().glob("r.parquet/part-*")))
    outcome = cli(f"{SMALL} --out r.parquet --scheduler {cluster.address}")
    assert (outcome.code, outcome.err.count(f"wrote {lacking} of its 25 parts")) == (0, 1)
    assert_rows_of_a_local_sweep(cli)


def test_a_users_gain(cluster, tmp_path):
    from distributed import Client

    k = jnp.array(2 + 1e-7)  # float32 would round it to 2.
    bridge = bbjax.OUBridge(np.linspace(0.5, 1, 6))
    options = {"goal": bbjax.Sell(lambda x: -jnp.exp(-k * x)), "columns": ["b"], "chunk_size": 2}
    with Client(cluster.address, set_as_default=False) as client:
        executor = client.get_executor(workers=list(client.nthreads())[:1])  # One compiles.
        path = bbjax.sweep_to(tmp_path / "r.parquet", bridge, executor=executor, **options)
    local = bbjax.sweep(bridge, **options)["b"]
    np.testing.assert_allclose(pd.read_parquet(path)["b"], local, rtol=1e-12)


def test_the_sweep_finishes_when_a_worker_is_killed(cli, spawn, cluster):
    caller = start_sweep(spawn, cluster)
    wait_until(lambda: len(cluster.holders()) == 2)
    (victim := cluster.holders()[0]).kill()
    victim.wait()
    cluster.release()
    _, err = caller.communicate(timeout=120)
    assert (caller.returncode, err.count("wrote 25 of its 25 parts")) == (0, 1), err
    assert_rows_of_a_local_sweep(cli)


def test_a_retry_computes_again(cluster, tmp_path):
    from distributed import Client

    with Client(cluster.address, set_as_default=False) as client:
        submit, kept = client.submit, []  # Dask remembers an error while a future refers to it.
        client.submit = lambda *a, **k: kept.append(submit(*a, **k)) or kept[-1]
        arguments = tmp_path / "r.parquet", bbjax.Bridge(2)
        (cluster.folder / "fail").touch()
        with pytest.raises(OSError, match="a passing fault"):
            bbjax.sweep_to(*arguments, columns=["T"], executor=client.get_executor())
        (cluster.folder / "fail").unlink()
        path = bbjax.sweep_to(*arguments, columns=["T"], executor=client.get_executor())
    assert pd.read_parquet(path)["T"].tolist() == [2]


def test_the_worker_of_the_docs_has_no_memory_limit_from_its_one_thread(tmp_path):
    from distributed import Client

    page = (Path(__file__).parents[2] / "docs" / "datasets.md").read_text()
    options = re.search(r"^dask worker \S+ ([^#]*)", page, re.MULTILINE)[1].split()
    with Cluster(tmp_path) as cluster, Client(cluster.address, set_as_default=False) as client:
        cluster.start("worker", cluster.address, *options, "--no-nanny")
        client.wait_for_workers(1, timeout=120)
        (found,) = client.scheduler_info()["workers"].values()
    assert (found["nthreads"], found["memory_limit"] or None) == (1, None)


@pytest.mark.parametrize("deaths", [4, 12])
def test_the_sweep_outlasts_workers_that_are_stopped_but_not_for_ever(cli, tmp_path, deaths):
    from distributed import Client

    async def stop_and_replace(dask_scheduler):
        """Each worker is lost while it holds the part, as far as the scheduler can tell."""
        from distributed import Worker

        options = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        for _ in range(deaths):
            async with Worker(dask_scheduler.address, **options) as doomed:
                doomed.stream_handlers["compute-task"] = lambda **_: None
                while not dask_scheduler.workers[doomed.address].processing:
                    await asyncio.sleep(0.01)
                await dask_scheduler.remove_worker(doomed.address, stimulus_id="stopped")
        await Worker(dask_scheduler.address, **options)

    with Cluster(tmp_path) as cluster, Client(cluster.address, set_as_default=False) as client:
        client.run_on_scheduler(stop_and_replace, wait=False)
        outcome = cli(f"sweep --T 2 --columns T --out r.parquet --scheduler {cluster.address}")
    ending = (0, "wrote 1 of its 1 parts") if deaths == 4 else (2, "workers keep dying")
    assert (outcome.code, ending[1] in outcome.err) == (ending[0], True), outcome.err


@pytest.mark.parametrize("dies", [True, False])
def test_the_last_fetch_fails_and_the_scheduler_dies_or_not(cli, tmp_path, monkeypatch, dies):
    from distributed import Client

    monkeypatch.setattr("bbjax.sweeps.datasets.executors._SILENCE", 1)
    fetch, command = Client._gather, "sweep --T 2 --columns T --out r.parquet"

    async def fail_once(client, futures):
        if futures[0].key.startswith("loads"):
            monkeypatch.setattr(Client, "_gather", fetch)
            if not dies:
                raise ConnectionResetError
            cluster.scheduler.kill()
            cluster.scheduler.wait()
        return await fetch(client, futures)

    monkeypatch.setattr(Client, "_gather", fail_once)
    with Cluster(tmp_path) as cluster:
        cluster.worker()
        outcome = cli(f"{command} --scheduler {cluster.address}")
    assert Client._gather is fetch
    if dies:
        assert (outcome.code, "lost the scheduler" in outcome.err) == (2, True), outcome.err
        outcome = cli(command)
    assert (outcome.code, "wrote 1 of its 1 parts" in outcome.err) == (0, True), outcome.err


@pytest.mark.filterwarnings("default:Mismatched versions")
def test_dasks_warnings_are_shown_when_the_command_fails(cli, cluster, monkeypatch):
    from distributed import versions

    packages = versions.get_versions()["packages"] | {"cloudpickle": "0.1"}
    monkeypatch.setattr(versions, "get_package_info", lambda _: packages)
    Path("r.parquet").touch()
    outcome = cli(f"{SMALL} --out r.parquet --scheduler {cluster.address}")
    assert outcome.code == 2
    assert re.search(
        r"warning: Mismatched.*cloudpickle.*error: r.parquet is a", outcome.err, re.DOTALL
    )


def test_a_cluster_with_no_workers_and_then_no_scheduler(spawn, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("empty")) as cluster:
        caller = start_sweep(spawn, cluster)
        assert "no workers yet" in caller.stderr.readline()
        time.sleep(1)
        cluster.scheduler.kill()
        _, err = caller.communicate(timeout=60)
    assert (caller.returncode, err.count("\n")) == (2, 1), err
    assert "lost the scheduler" in err


def test_a_scheduler_that_is_not_there(cli, spawn, monkeypatch):
    monkeypatch.setattr("bbjax.sweeps.datasets.dask_cluster._PATIENCE", 0.2)
    command = f"{SMALL} --out r.parquet --scheduler"
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unanswered.getsockname()[1]}"
        cli(command, address).refused("cannot reach a Dask scheduler", address)
        unanswered.listen()
        caller = spawn("-m", "bbjax", *command.split(), address)
        _, err = caller.communicate(timeout=60)
        assert (caller.returncode, err.count("\n")) == (2, 1), err
        assert "something else listens there" in err
    for malformed in ("127.0.0.1", "pigeon://127.0.0.1:1", "127.0.0.1:port"):
        cli(command, malformed).refused("cannot reach a Dask scheduler")
    cli(command, "").refused("must be an address")
    assert not Path("r.parquet").exists()


def test_what_the_option_needs(cli, monkeypatch):
    command = f"{SMALL} --scheduler 127.0.0.1:1"
    cli(command).refused("needs --out NAME.parquet")
    cli(f"{command} --out r.parquet --distributed").refused("does not go with --scheduler")
    monkeypatch.setitem(sys.modules, "distributed", None)
    cli(f"{command} --out r.parquet").refused('pip install "bbjax[dask]"')
