"""The result code says why a solve failed, under jit too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbjax
from bbjax import Bridge, Result, Sell, solve, sweep


def test_the_march_tells_its_failures_apart():
    @jax.jit
    def solved(sigma, rate, pull):
        found = solve(bbjax.OUBridge(3, sigma, 0, rate, pull, -1), goal=Sell("linear"))
        return found.result, found.converged

    result, converged = solved(
        *np.array([[1, 0, 1], [-1, 0, 1], [1, -0.9, 0], [1e-7, 0.05, 1e5]]).T
    )
    expected = Result.OK, Result.BAD_ARGUMENT, Result.NEEDS_LATTICE, Result.WORK_LIMIT
    assert tuple(result.tolist()) == expected
    assert converged.tolist() == [True, False, False, False]
    assert jnp.issubdtype(result.dtype, jnp.integer)


@pytest.mark.quick
def test_a_sweep_has_the_code_as_a_column_on_request():
    solver = bbjax.Picard(50, max_steps=100)
    with pytest.warns(bbjax.ConvergenceWarning, match="1 of 2 rows"):
        table = sweep(Bridge([1, 30]), solver=solver, columns=["b", "result"])
    assert table["result"].tolist() == [Result.OK, Result.WORK_LIMIT]
    traced = jax.jit(lambda T: sweep(Bridge(T), columns=["result"]))(jnp.array([1.0, -1.0]))
    assert traced["result"].tolist() == [Result.OK, Result.BAD_ARGUMENT]
    assert "result" not in sweep(Bridge([1, 5]))


def test_a_value_beyond_the_mesh_is_a_coarse_grid():
    solver = bbjax.FiniteDifference(60, 500)
    with pytest.warns(bbjax.ConvergenceWarning, match="1 of 2 rows"):
        table = sweep(bbjax.AlphaBridge([5, 20]), solver=solver, columns=["v", "result"])
    assert table["result"].tolist() == [Result.OK, Result.COARSE_GRID]
    assert np.isnan(table["v"]).tolist() == [False, True]
