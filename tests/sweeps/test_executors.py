import multiprocessing
import re
import sys
import threading
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bbjax
from bbjax import Bridge, sweep_to
from bbjax.sweeps import compute_rows
from bbjax.sweeps.datasets import worker
from bbjax.sweeps.datasets.parts import Dataset

T = np.linspace(1, 9, 50)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "r.parquet"


@pytest.fixture(scope="module")
def pool():
    """One process, whose own precision is float32."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor


def test_a_process_pool_takes_closures(path, pool):
    slope = jnp.array(0.1)
    bridge = bbjax.GaussMarkovBridge(T[:3] / 2, sigma=lambda t: 1 + slope * t)
    options = {"goal": bbjax.Sell(lambda x: slope * x), "columns": ["T", "b"], "chunk_size": 1}
    table = pd.read_parquet(sweep_to(path, bridge, executor=pool, **options))
    np.testing.assert_allclose(table["b"], bbjax.sweep(bridge, **options)["b"], rtol=1e-12)


def test_a_worker_has_the_callers_precision_and_compiles_once(tmp_path):
    with ThreadPoolExecutor(2) as threads:
        for x64, dtype in (True, "float64"), (False, "float32"):
            before = compute_rows._unoptimised_chunk.jitted()._cache_size()
            with jax.enable_x64(x64):
                options = {"columns": ["b"], "chunk_size": 3, "executor": threads}
                table = pd.read_parquet(sweep_to(tmp_path / dtype, Bridge(T), **options))
                assert compute_rows._unoptimised_chunk.jitted()._cache_size() <= before + 1
                assert table["b"].dtype == dtype
                np.testing.assert_allclose(table["b"], bbjax.boundary(Bridge(T)), rtol=1e-6)


@pytest.mark.quick
def test_few_parts_are_in_flight_and_constants_travel_as_one_number(path, monkeypatch):
    sizes, written, ahead, write = [], [], [], Dataset.write
    monkeypatch.setattr(Dataset, "write", lambda *a: (write(*a), written.append(a[1])))

    class Counting(ThreadPoolExecutor):
        def submit(self, function, task):
            sizes.append(len(task))
            ahead.append(len(sizes) - len(written))
            return super().submit(function, task)

    with Counting(2) as threads:
        bridge = Bridge(np.linspace(1, 2, 160_000))
        sweep_to(path, bridge, columns=["T"], chunk_size=5000, executor=threads)
    assert sorted(written) == list(range(32))
    assert max(ahead) == 8
    assert max(sizes) < 1.5 * 8 * 5000


def test_unconverged_rows_are_counted(path):
    options = {"solver": bbjax.Picard(50, max_steps=100), "columns": ["b"]}
    with ThreadPoolExecutor(1) as one, pytest.warns(bbjax.ConvergenceWarning, match="1 of 2 rows"):
        sweep_to(path, Bridge([1, 30]), executor=one, **options)


def test_another_version_is_refused(path, pool, monkeypatch):
    monkeypatch.setattr(worker, "release", lambda: "0.0.1")
    with pytest.raises(ValueError, match="install one version everywhere"):
        sweep_to(path, Bridge(), executor=pool)
    assert not list(path.glob("part-*"))


def test_another_python_is_refused_before_anything_is_unpickled():
    own = f"Python 3.{sys.version_info.minor}"
    with pytest.raises(ValueError, match=rf"{own}, and the caller has .* Python 3\.99;"):
        worker.serve(worker.versions().replace(own, "Python 3.99"), b"no pickle")


def test_a_function_that_the_worker_lacks_or_has_otherwise_is_refused(path, pool, monkeypatch):
    def write(module):
        exec("def gain(x): return 5 * x", vars(module))
        sweep_to(path, Bridge(), goal=bbjax.Sell(module.gain), overwrite=True, executor=pool)

    monkeypatch.setitem(sys.modules, "mine", module := types.ModuleType("mine"))
    with pytest.raises(ValueError, match=r"a worker cannot load this sweep.*'mine'"):
        write(module)
    theirs = "import sys; m = sys.modules['mine'] = type(sys)('mine'); m.gain = lambda x: 7 * x"
    pool.submit(exec, theirs).result()
    with pytest.raises(ValueError, match="gain is not the same function on the worker"):
        write(module)


def test_what_cannot_travel_is_refused_before_anything_is_written(path, pool):
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to a worker"):
        sweep_to(path, Bridge(), goal=bbjax.Sell(lambda x: x + lock.locked()), executor=pool)
    with pytest.raises(TypeError, match=r"get_executor\(\)"):
        sweep_to(path, Bridge(), executor="tcp://127.0.0.1:8786")
    assert not path.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_is_refused_rather_than_left_to_hang(spawn):
    program = (
        "import bbjax, jax, concurrent.futures as f, multiprocessing as m\n"
        "jax.numpy.zeros(1)\n"
        "with f.ProcessPoolExecutor(1, m.get_context('fork')) as pool:\n"
        "    pool.submit(int).result()\n"  # So it forks before bbjax's worker is imported.
        "    bbjax.sweep_to('r.parquet', bbjax.Bridge(), executor=pool)"
    )
    assert 'get_context("spawn")' in spawn("-c", program).communicate(timeout=120)[1]


def test_the_process_pool_of_the_docs_runs_and_reserves_no_gpu(spawn, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "datasets.md").read_text()
    recipe = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1]
    ask = "        print(pool.submit(os.getenv, 'XLA_PYTHON_CLIENT_PREALLOCATE').result())"
    (tmp_path / "pool.py").write_text(recipe + ask)
    out, err = spawn("pool.py").communicate(timeout=300)
    assert out == "false\n", err
    assert pd.read_parquet(tmp_path / "results.parquet")["T"].tolist() == [1, 5]
