import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import Backward, Bridge, FiniteDifference, Picard, Spectral, solve

SOLVERS = [Spectral(200), Picard(200), Backward(200), FiniteDifference(200, 400)]
every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)


@pytest.mark.quick
@every_solver
def test_a_batch_of_general_bridges(solver):
    bridge = Bridge(T=[[1], [2]], sigma=[0.3, 0.5, 0.7], pin=0.4, rate=0.1)
    solution = solve(bridge, solver)
    assert solution.b.shape == solution.t.shape == (2, 3, 201)
    assert solution.converged.all()
    assert np.all(solution.b[..., -1] == 0.4)
    times = np.moveaxis(solution.t, -1, 0)
    assert_allclose(solution.boundary(times), np.moveaxis(solution.b, -1, 0), atol=1e-13)
    assert_allclose(solution.boundary(0.123), bbjax.boundary(bridge, 0.123), atol=2e-3)
    x = np.array([0, 0.3, 2])[:, None, None]
    assert_allclose(solution.value(0.123, x), bbjax.value(bridge, 0.123, x), rtol=3e-3)


@every_solver
def test_a_traced_bad_bridge_spoils_only_itself(solver):
    solution = jax.vmap(lambda sigma: solve(Bridge(sigma=sigma), solver))(jnp.array([1.0, -1.0]))
    assert solution.converged.tolist() == [True, False]
    assert np.isnan(solution.b[1]).all()
    assert solution.b[0, 0] == pytest.approx(1.0217, abs=2e-3)
    assert jax.vmap(lambda s: s.boundary(0))(solution)[0] == pytest.approx(solution.b[0, 0].item())


@every_solver
def test_float32_ends_and_stays_float32(solver, float32):
    solution = solve(Bridge(T=20), solver)
    assert solution.converged
    assert solution.b.dtype == solution.value(0, 0).dtype == np.float32
    assert solution.b[0] == pytest.approx(10.5147, abs=0.01)
    assert solution.value(0, 0) == pytest.approx(18.6477, rel=2e-3)


def test_grid_solvers_refuse_what_is_off_their_grid():
    solution = solve(Bridge(), Backward(200))
    with pytest.raises(ValueError, match="t must be at least 0"):
        solution.boundary(-0.1)
    with pytest.raises(ValueError, match="t must be at most T"):
        solution.value(1.1, 0)
    assert np.isnan(jax.jit(solution.boundary)(-0.1))
    with pytest.raises(ValueError, match="at most 1000 for Picard"):
        solve(Bridge(T=2000), Picard())
    with pytest.raises(TypeError, match="must be an instance"):
        solve(Bridge(), Picard)
