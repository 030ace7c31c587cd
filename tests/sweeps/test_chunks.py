"""How rows share solves, seen through a solver that reports what it was given."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bbjax
from bbjax import OUBridge, sweep
from bbjax.solvers.answer import Run
from bbjax.solvers.method import SingleBoundary
from bbjax.solvers.solver import Batching, Solver

SOLVES = []


@dataclasses.dataclass(frozen=True)
class Probe(Solver, SingleBoundary):
    """b spells out its pull, its horizon and its power. It converges if pull·horizon ≤ power."""

    power: int = 900
    name, smooth, n = "probe", True, 2

    def method(self, problem):
        return self

    def check(self, problem, t, edges=True, value=""):
        pass

    def batching(self, problem):
        return Batching(3, ("T", "t", "x"))

    def run(self, problem, t, longest=None):
        pull = problem.bridge.pull
        jax.debug.callback(lambda pull: SOLVES.append(pull.size), pull)
        horizon = jnp.ceil(problem.horizon(problem.when(t), problem.solves().shape, longest))
        return Run(
            horizon, pull, bbjax.Result.WORK_LIMIT.unless(pull * horizon <= self.power), 0, 0
        )

    def boundary(self, run, problem, when):
        return 1e6 * run.state + 1e3 * run.horizon + jnp.full_like(when.left, self.power)

    def estimate(self, run, problem, when, x):
        raise NotImplementedError


def probe(bridge, t=0, solver=None, under=lambda function: function, **options):
    """Each row's horizon and power, and the number of solves."""
    SOLVES.clear()
    options |= {"solver": solver or Probe(), "columns": ["pull", "b"]}
    table = under(functools.partial(sweep, **options))(bridge, t)
    jax.effects_barrier()
    pull, rest = np.divmod(np.asarray(table["b"]), 1e6)
    assert_array_equal(pull, np.where(np.isnan(rest), np.nan, table["pull"]))
    return *np.divmod(rest, 1e3), sum(SOLVES)


def test_many_pinning_times_share_one_solve():
    horizon, _, solves = probe(OUBridge(np.linspace(1, 7, 100_000), pull=np.full(100_000, 2)))
    assert (set(horizon), solves) == ({7}, 1)


@pytest.mark.parametrize("chunk_size", [None, 1, 7])
def test_each_process_is_solved_to_one_horizon_whatever_the_chunks(chunk_size):
    T, pull = np.arange(1, 12)[:, None], np.arange(1, 7)
    horizon, _, solves = probe(OUBridge(T, pull=pull), chunk_size=chunk_size)
    assert set(horizon) == {11}
    assert chunk_size or solves == 6
    # Here T tells the solves apart, since each has its own pull.
    horizon, *_ = probe(OUBridge(pull + 1, pull=pull), 1 - T, chunk_size=chunk_size)
    assert_array_equal(horizon, np.tile(pull + 11, 11))


def test_a_shared_solve_has_a_horizon_even_at_the_end():
    horizon, _, solves = probe(OUBridge(1024), 1024, x=[0, 1])
    assert (horizon.tolist(), solves) == ([1, 1], 1)


def test_rows_that_share_nothing_are_solved_alone():
    horizon, _, solves = probe(OUBridge([1, 2, 3, 4, 5, 6], pull=[6, 5, 4, 3, 2, 1]))
    assert (horizon.tolist(), solves) == ([1, 2, 3, 4, 5, 6], 6)


def test_rows_that_are_not_resolved_are_nan_and_counted():
    with pytest.warns(bbjax.ConvergenceWarning, match="3 of 9 rows"):
        horizon, *_ = probe(OUBridge([[1], [2], [8]], pull=[1, 4, 16]), solver=Probe(40))
    assert_array_equal(horizon, [8, 8, np.nan] * 3)


@pytest.mark.parametrize("chunk_size", [None, 1, 7])
def test_a_traced_sweep_has_the_solves_of_a_plain_one(chunk_size):
    T, pull, t = np.arange(1.0, 6).reshape(5, 1, 1), np.arange(1, 5)[:, None], -np.arange(3.0)
    for bridge in OUBridge(T, pull=pull), OUBridge(T, pull=3), OUBridge(T + t + 9, pull=T + pull):
        plain, traced = (
            probe(bridge, t, under=under, chunk_size=chunk_size) for under in (lambda f: f, jax.jit)
        )
        assert_array_equal(traced[0], plain[0])
        assert chunk_size or traced[2] == plain[2]


def test_a_traced_bad_row_does_not_set_the_horizon_of_the_others():
    horizon, *_ = probe(OUBridge([2, np.nan, 3, 9]), np.array([0, 0, 0, 10.0]), under=jax.jit)
    assert_array_equal(horizon[[0, 2]], [3, 3])


def test_a_dataset_has_the_same_rows_in_any_parts(cli, monkeypatch):
    monkeypatch.setitem(bbjax.solvers.solve.SOLVERS, "probe", Probe)
    command = "sweep --process ou --T 1:11:11 --pull 1:6:6 --solver probe --columns b --json"
    rows = cli(f"{command} --chunk-size 1 --out r.parquet").json
    assert rows == cli(command).json == [{"b": 1e6 * k + 11_900} for k in range(1, 7)] * 11


def test_devices_share_the_solves_or_the_points(python):
    python(
        "import runpy, jax\n"
        "jax.config.update('jax_enable_x64', True)\n"
        f"tests = runpy.run_path({__file__!r})\n"
        "tests['test_each_process_is_solved_to_one_horizon_whatever_the_chunks'](7)\n"
        "horizon, _, solves = tests['probe'](tests['OUBridge']([1, 2, 3, 4, 5]))\n"
        "assert (set(horizon), solves) == ({5}, 2)",
        JAX_NUM_CPU_DEVICES="2",
    )
