import contextlib
import errno
import os
import shutil
import sys
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bbjax
from bbjax import Bridge, sweep_to
from bbjax.sweeps.datasets.lock import LOCK, locked
from bbjax.sweeps.datasets.manifest import clear_drafts, find
from bbjax.sweeps.datasets.parts import Dataset

COLUMNS = ["T", "sigma", "b"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "r.parquet"


@pytest.mark.quick
def test_it_writes_the_rows_of_sweep_and_resumes(path, rng):
    bridge = Bridge(rng.uniform(1, 9, (7, 1, 3)), rng.uniform(1, 2, (5, 3)))
    assert sweep_to(str(path), bridge, columns=COLUMNS, chunk_size=4) == path
    kept = (path / "part-000000.parquet").stat().st_mtime_ns
    (path / "part-000001.parquet").unlink()
    sweep_to(path, bridge, columns=COLUMNS)
    assert (path / "part-000000.parquet").stat().st_mtime_ns == kept
    T, sigma = (a.ravel() for a in np.broadcast_arrays(bridge.T, bridge.sigma))
    table = pd.read_parquet(path)
    np.testing.assert_array_equal(table[["T", "sigma"]].T, [T, sigma])
    np.testing.assert_allclose(table["b"], bbjax.boundary(Bridge(T, sigma)), rtol=1e-14)
    bridge.T[3, 0, 1] += 1e-9
    with pytest.raises(ValueError, match=r"other settings \(T\).*overwrite=True"):
        sweep_to(path, bridge, columns=COLUMNS)
    sweep_to(path, Bridge(2), columns=COLUMNS, overwrite=True)
    assert pd.read_parquet(path)["T"].tolist() == [2]


def test_python_and_the_command_finish_each_others_datasets(cli, data):
    shutil.copytree(data / "format-1.parquet", "old.parquet")
    Path("old.parquet/part-000002.parquet").unlink()
    sweep_to("old.parquet", Bridge(range(1, 21)), columns=["T", "b"])
    assert pd.read_parquet("old.parquet")["T"].tolist() == list(range(1, 21))
    sweep_to("new.parquet", Bridge([[1], [2], [3]], [1, 2]), columns=COLUMNS, chunk_size=4)
    command = "sweep --T 1:3:3 --sigma 1,2 --columns T,sigma,b --out new.parquet"
    assert "wrote 0 of its 1 parts" in cli(command).err
    with pytest.raises(ValueError, match="other settings"):  # The same rows in another order.
        sweep_to("new.parquet", Bridge([1, 2, 3], [[1], [2]]), columns=COLUMNS)


def test_another_problem_is_other_settings(path, monkeypatch):
    monkeypatch.setattr(bbjax.Spectral, "check", lambda *_, **__: None)  # It would only compile.

    def write(kind=bbjax.GaussMarkovBridge, goal=bbjax.Sell, k=2.0, w=1.0, f=jnp.exp, **options):
        weights = jnp.array([w, 1])
        pull = (lambda t: weights[0] + t) if kind is bbjax.GaussMarkovBridge else 1
        sweep_to(path, kind(pull=pull), goal=goal(lambda x: f(k * x)), columns=["T"], **options)

    write()
    write()
    for change, cause in [
        ({"kind": bbjax.OUBridge}, "process"),
        ({"goal": bbjax.Buy}, "goal"),
        ({"k": 2 + 1e-15}, "gain"),
        ({"f": jnp.sinh}, "gain"),
        ({"w": 1.5}, "pull"),
        ({"solver": bbjax.Spectral(nodes=20)}, "solver"),
    ]:
        with pytest.raises(ValueError, match=rf"other settings \({cause}"):
            write(**change)


def test_another_precision_is_other_settings(path):
    sweep_to(path, Bridge(), columns=["T"])
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"other settings \(dtype"):
        sweep_to(path, Bridge(), columns=["T"])


def test_the_inputs_are_never_expanded(path, monkeypatch):
    def fill_disk(self, part, encoded):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(Dataset, "write", fill_disk)
    T = np.broadcast_to(np.linspace(1, 2, 10_000)[:, None], (10_000, 10_000))
    tracemalloc.start()
    try:
        with pytest.raises(OSError, match="No space"):
            sweep_to(path, Bridge(T), np.linspace(0, 1, 10_000), columns=["T", "time"])
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()
    assert find(path).rows == 10**8


def test_names_that_clash_are_logged(path, caplog):
    sweep_to(path, Bridge(), columns=["T", "t"])
    assert "confuse the columns T and t" in caplog.text


def test_bad_input_writes_nothing(path):
    T = np.ones(600_000)
    T[500_000] = -1
    with pytest.raises(ValueError, match=r"T must be positive, got -1\.0 at index 500000"):
        sweep_to(path, Bridge(T))
    with pytest.raises(ValueError, match="rows must be at least 1"):
        sweep_to(path, Bridge([]))
    with pytest.raises(ValueError, match="cannot be transformed"):
        jax.grad(lambda k: sweep_to(path, Bridge(), goal=bbjax.Sell(lambda x: k * x)))(jnp.ones(()))
    with pytest.raises(TypeError, match="goal must be an instance"):
        sweep_to(path, Bridge(), goal=bbjax.Buy)
    assert not path.exists()


@pytest.mark.parametrize("looks", range(1, 5))
def test_another_process_may_make_the_folder_at_any_moment(path, monkeypatch, looks):
    stat, seen = os.stat, []

    def look_and_be_overtaken(name, *arguments, **options):
        try:
            return stat(name, *arguments, **options)
        finally:
            seen.append(os.fspath(name))
            if seen.count(str(path)) == looks:
                with contextlib.suppress(FileExistsError):
                    os.mkdir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", look_and_be_overtaken)
        sweep_to(path, Bridge(2), columns=["T"])
    assert pd.read_parquet(path)["T"].tolist() == [2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_the_lock_is_on_a_plain_file_as_nfs_needs(path):
    with locked(path):
        assert (path / LOCK).is_file()
        with pytest.raises(ValueError, match="another sweep"):
            sweep_to(path, Bridge(), columns=["T"])
        assert (path / LOCK).is_file()
    assert not list(path.iterdir())


def test_drafts_stay_until_the_dataset_is_whole_and_losing_one_then_is_no_error(path, monkeypatch):
    path.mkdir()
    (draft := path / ".bbjax-0123456789abcdef.tmp").touch()
    seen, write = [], Dataset.write
    monkeypatch.setattr(Dataset, "write", lambda *a: (seen.append(draft.exists()), write(*a)))
    sweep_to(path, Bridge(), columns=["T"])
    assert (seen, draft.exists()) == ([True], False)
    monkeypatch.setattr(os, "fsync", lambda _: clear_drafts(path))
    find(path).write(0, b"a straggler's copy")
    assert find(path).missing() == []
