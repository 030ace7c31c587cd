"""Derivatives of the general solver, against differences of its values and against the PDE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import AlphaBridge, GaussMarkovBridge, OUBridge, PowerBridge, Sell
from bbjax.solvers.problem import checked_problem


def both(bridge, goal, t, x):
    problem, t, x = checked_problem(bridge, goal, t=t, x=x)
    found = bbjax.Spectral().method(problem).answer(True, problem, t, x)
    return jnp.stack([found.b, found.v])


def differences(function, point, step=1e-3):
    """The derivative in each coordinate, on a last axis, to the fourth order."""

    def along(e):
        near, far = (function(point + h * e) - function(point - h * e) for h in (step, 2 * step))
        return (8 * near - far) / (12 * step)

    return np.stack([along(e) for e in np.eye(len(point))], axis=-1)


def test_first_and_second_derivatives_in_every_number():
    def v(p):
        return both(OUBridge(*p[:6]), Sell(deadline=p[6]), p[7], p[8])[1]

    @jax.jit
    def orders(p):
        def first(p):
            return (jnp.append(*jax.value_and_grad(v)(p)),) * 2

        return jax.jacfwd(first, has_aux=True)(p)[::-1]

    point = T, sigma, pin, rate, pull, mean, _, t, x = np.array(
        [1.2, 0.8, 0.1, 0.05, 2, 0.3, 0.9, 0.1, 0.2]
    )
    (value, *gradient), slopes = orders(point)
    direction, hessian = np.array([0.9, -0.5, 1.1, 0.7, -1.3, 0.6, 0.4, -0.3, 0.8]), slopes[1:]
    along = differences(lambda s: np.asarray(orders(point + s * direction)[0]), np.zeros(1), 3e-4)
    assert_allclose(np.dot(gradient, direction), along[0, 0], atol=1e-9)
    assert_allclose(hessian @ direction, along[1:, 0], atol=1e-7)
    assert_allclose(hessian, hessian.T, atol=1e-8)
    drift = pull * (
        (mean - pin) * np.tanh(pull * (T - t) / 2) - (x - pin) / np.tanh(pull * (T - t))
    )
    generator = gradient[7] + drift * gradient[8] + sigma**2 / 2 * hessian[8, 8]
    assert abs(generator - rate * value) < 1e-9

    no_pull = point * (np.arange(9) != 4)
    (_, *gradient), slopes = orders(no_pull)
    nearby = orders(no_pull + 1e-6 * np.eye(9)[4])[0]
    assert abs(gradient[4]) < 1e-12  # v is even in the pull.
    assert slopes[5, 4] == pytest.approx(nearby[5].item() / 1e-6, rel=1e-5)


@pytest.mark.parametrize("kind", [AlphaBridge, PowerBridge])
def test_one_half_is_no_singularity_and_v_solves_its_pde(kind, rng):
    def function(p):
        return both(kind(1.5, 0.7, 0.1, 0.05, p[0]), Sell(), p[1], p[2])

    with_slope = jax.jit(lambda p, e: jnp.stack(jax.jvp(function, (p,), (e,))))

    def slopes(p):
        return np.stack([with_slope(p, e)[1] for e in np.eye(3)], axis=-1)

    point = np.array([0.5, 0.2, 0.1])
    assert_allclose(slopes(point), differences(lambda p: with_slope(p, p)[0], point), atol=1e-8)
    for point in rng.uniform([0.2, 0, -1], [1.5, 1.4, 0], (5, 3)):
        (field, t, x), v = point, with_slope(point, point)[0, 1]
        k, power = (field, 0) if kind is AlphaBridge else (1, field)
        _, v_t, v_x = slopes(point)[1]
        v_xx = differences(lambda x, p=point: slopes(np.append(p[:2], x))[1, 2], point[2:], 1e-4)
        spread = (0.7 * (1.5 - t) ** power) ** 2 / 2
        generator = v_t - k * (x - 0.1) / (1.5 - t) * v_x + spread * v_xx[0]
        assert abs(generator - 0.05 * v) < 1e-7


def test_what_a_gain_and_a_coefficient_close_over_is_differentiable():
    def total(p):
        bridge = GaussMarkovBridge(sigma=lambda t: 0.5 + p[0] * t, pull=1.0, rate=0.03)
        return both(bridge, Sell(lambda x: -jnp.exp(-p[1] * x), p[2]), 0.0, 0.0).sum()

    with_gradient, point = jax.jit(jax.value_and_grad(total)), np.array([0.3, 1.5, 0.7])
    expected = differences(lambda p: with_gradient(p)[0], point)
    assert np.abs(expected).min() > 0.01
    assert_allclose(with_gradient(point)[1], expected, atol=1e-8)


def test_finite_differences_give_a_first_derivative_and_refuse_a_second():
    def v(pull):
        return bbjax.solve(OUBridge(pull=pull), bbjax.FiniteDifference(40, 400)).value(0, 0)

    with_slope = jax.jit(lambda pull: jax.jvp(v, (pull,), (1.0,)))
    change = (with_slope(2.1)[0] - with_slope(1.9)[0]) / 0.2
    assert with_slope(2.0)[1] == pytest.approx(change.item(), rel=5e-3)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.grad(jax.grad(v)), 2.0)
