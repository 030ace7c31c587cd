"""Chunks run side by side on a CPU's cores."""

import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import bbjax
from bbjax.sweeps import cores


def test_the_rows_are_the_same_on_any_number_of_cores(monkeypatch):
    def rows(count):
        monkeypatch.setattr(cores, "cores", lambda: count)
        bridge = bbjax.OUBridge(pull=np.linspace(0.1, 5, 70))
        return np.asarray(bbjax.sweep(bridge, columns=["b"], chunk_size=4)["b"])

    alone = rows(1)
    assert np.all(np.diff(alone) < 0)
    np.testing.assert_array_equal(rows(64), alone)


@pytest.mark.quick
def test_threads_run_at_once_in_the_callers_precision_and_read_little_ahead():
    together, taken = threading.Barrier(3, timeout=60), []

    def items():
        for item in range(300):
            taken.append(item)
            yield item

    def work(item):
        together.wait()
        return item, jax.enable_x64.value

    with jax.enable_x64(False):
        for index, found in enumerate(cores.in_threads(work, items(), 3)):
            assert found == (index, False)
            assert len(taken) <= index + 13
    assert index == 299


@pytest.mark.parametrize(("size", "threads"), [(1 << 20, 64), (1 << 27, 8), (1 << 40, 1)])
def test_many_cores_do_not_multiply_a_large_chunks_memory(size, threads, monkeypatch):
    monkeypatch.setattr(cores, "cores", lambda: 64)
    sizes = SimpleNamespace(temp_size_in_bytes=size, output_size_in_bytes=0)
    assert cores.threads_for(SimpleNamespace(memory_analysis=lambda: sizes)) == threads
