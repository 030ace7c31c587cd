import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import Bridge, FiniteDifference, solve


@pytest.mark.parametrize(("T", "b_error", "v_error"), [(1, 1e-4, 1e-6), (100, 2e-4, 3e-4)])
def test_it_confirms_the_spectral_solution(T, b_error, v_error):
    bridge = Bridge(T)
    solution = solve(bridge, FiniteDifference())
    assert_allclose(solution.b, bbjax.boundary(bridge, solution.t), atol=b_error)
    t, x = T * np.array([[0], [0.3337], [0.9]]), np.sqrt(T) * np.array([-1e4, -3, -1, 0, 0.5, 0.8])
    assert_allclose(solution.value(t, x), bbjax.value(bridge, t, x), rtol=v_error)


def test_the_value_converges_at_second_order():
    x = np.linspace(-2, 0.8, 15)
    errors = [
        np.abs(
            solve(Bridge(), FiniteDifference(n, 8 * n)).value(0, x) - bbjax.value(Bridge(), 0, x)
        )
        for n in (60, 120, 240)
    ]
    assert_allclose(-np.diff(np.log2(np.max(errors, axis=1))), 2, atol=0.25)


def test_it_has_one_derivative_in_the_horizon_and_refuses_a_second():
    def v(bridge):
        return solve(bridge, FiniteDifference(60, 500)).value(0.3, 0.2)

    found, exact = jax.jit(jax.grad(v))(Bridge()), jax.grad(bbjax.value)(Bridge(), 0.3, 0.2)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=2e-4)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.jit(jax.hessian(v))(Bridge())
