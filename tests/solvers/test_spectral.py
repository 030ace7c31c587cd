import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bbjax
from bbjax import Bridge, boundary, value


def V(u, x):
    return value(Bridge(T=u), 0, x)


partials = jax.jit(jax.vmap(jax.grad(V, (0, 1))))
curvature = jax.jit(jax.vmap(jax.hessian(V, 1)))


def test_boundary_and_slope_match_the_reference(reference_boundary):
    u, beta, slope = reference_boundary
    b, db = jax.vmap(jax.value_and_grad(lambda T: boundary(Bridge(T), 0)))(u)
    assert np.max(np.abs(b - beta) / np.maximum(1, beta)) < 1e-12
    assert_allclose(db, slope, rtol=1e-10)


def test_value_and_derivatives_match_the_reference(reference_value):
    u, x, v, v_u, v_x, v_xx = reference_value
    assert_allclose(V(u, x), v, rtol=1e-12)
    for found, exact in zip(partials(u, x), (v_u, v_x), strict=True):
        assert np.max(np.abs(found - exact) / np.maximum(np.abs(exact), v)) < 1e-10
    assert_allclose(curvature(u, x), v_xx, rtol=1e-10)


def test_any_bridge_reduces_to_the_reference(reference_value, reference_boundary, rng):
    def bridges(u):
        sigma, pin, rate = rng.uniform([[0.5], [-2], [-0.01]], [[3], [2], [0.01]], (3, len(u)))
        tau = u / sigma**2
        return Bridge(2 * tau, sigma, pin, rate), tau, pin - rate * tau

    bridge, t, m = bridges(reference_boundary[0])
    assert_allclose(boundary(bridge, t), m + reference_boundary[1], rtol=1e-12, atol=1e-12)
    u, x, v = reference_value[:3]
    bridge, t, m = bridges(u)
    assert_allclose(value(bridge, t, x + m), np.exp(m) * v, rtol=1e-11)


def papers_value(u, x):
    """The paper's integral in its own variables, by the trapezoid rule in log(s/r)."""
    y, step = np.linspace(-75, 75, 6001, retstep=True)
    s, r = u * special.expit(y), u * special.expit(-y)
    eta, zeta = (x + s) / u, np.sqrt(s / (r * u))
    xi = (np.asarray(boundary(Bridge(r), 0)) / r - eta) / zeta
    gamma = (x + s / 2) * r / u
    density = np.exp(gamma - xi**2 / 2) / np.sqrt(2 * np.pi)
    terms = zeta * density + (eta - 0.5) * np.exp(gamma + special.log_ndtr(-xi))
    return 1 + step * np.sum(terms * s * r / u)


def test_value_is_the_papers_integral_from_the_boundary_to_far_below(rng):
    u = np.concatenate([10 ** rng.uniform(-10, 3, 300), rng.uniform(50, 1000, 300)])
    b = np.asarray(boundary(Bridge(u), 0))
    x = b - np.concatenate(
        [u[:300] ** 0.5 * 10 ** rng.uniform(-8, 3, 300), u[300:] * rng.random(300)]
    )
    assert_allclose(V(u, x), [papers_value(*point) for point in zip(u, x, strict=True)], rtol=1e-11)


def test_the_boundary_falls_to_the_pin_above_the_line():
    for T in (1e-4, 1, 30, 1e5):
        t = np.linspace(0, T, 2001)
        b = np.asarray(boundary(Bridge(T), t))
        assert np.all(np.diff(b) < 0)
        assert np.all(b[:-1] > (T - t[:-1]) / 2)
        assert b[-1] == 0


def test_the_value_has_the_papers_shape_and_solves_its_pde(rng):
    u = 10 ** rng.uniform(-4, 2.5, 2000)
    b = np.asarray(boundary(Bridge(u), 0))
    x = b - (np.sqrt(u) + u / 4) * 10 ** rng.uniform(-3, 1, 2000)
    v, (v_u, v_x), v_xx = V(u, x), partials(u, x), curvature(u, x)
    assert np.all(v > np.exp(x))
    assert min(v_u.min(), v_x.min(), v_xx.min()) > 0
    # The derivative in u is built from the PDE, so difference the values to test it.
    h = 1e-6 * np.minimum(u, 1)
    differenced = (V(u + h, x) - V(u - h, x)) / (2 * h)
    assert np.max(np.abs(differenced - (v_xx / 2 - x / u * v_x)) / (v_xx + v / u)) < 1e-6


@pytest.mark.quick
def test_smooth_fit_and_the_jump_in_curvature():
    u = np.geomspace(1e-8, 1000, 500)
    b = np.asarray(boundary(Bridge(u), 0))
    below = b * (1 - 1e-14)
    assert np.all(V(u, below) >= jnp.exp(below))
    assert_allclose(partials(u, below)[1], np.exp(b), rtol=1e-10)
    assert_allclose(curvature(u, below), 2 * b * np.exp(b) / u, rtol=1e-10)
    assert_allclose(curvature(u, b + 1e-9), np.exp(b + 1e-9), rtol=1e-13)


def test_the_pinning_time_keeps_the_jump_and_has_no_time_derivatives():
    bridge = Bridge(2, 0.5, 0.25, 0.1)
    assert boundary(bridge, 2) == 0.25
    assert value(bridge, 2, -1) == pytest.approx(np.exp(-1), rel=1e-15)
    assert value(bridge, 2 - 1e-12, -1) == pytest.approx(np.exp(0.25), rel=1e-11)
    for derivative in (jax.grad, jax.jacfwd):
        assert jax.tree.leaves(derivative(boundary, (0, 1))(bridge, 2.0)) == [0, 0, 1, 0, 0]
        assert jax.tree.leaves(derivative(value, (0, 1))(bridge, 2.0, -1.0)) == [0] * 5


@pytest.mark.parametrize("function", [lambda bridge, t, x: boundary(bridge, t), value])
def test_every_first_and_second_derivative_matches_differences(function):
    def flat(p):
        return function(Bridge(*p[:4]), *p[4:])

    p, h = jnp.array([2.0, 0.8, 0.1, 0.05, 0.3, -0.2]), 1e-5

    def differences(f):
        return np.array([(f(p + h * e) - f(p - h * e)) / (2 * h) for e in np.eye(6)])

    gradient = jax.jit(jax.grad(flat))
    assert_allclose(gradient(p), differences(flat), atol=1e-8)
    assert_allclose(jax.jit(jax.hessian(flat))(p), differences(gradient), atol=1e-8)
    assert_allclose(jax.jit(jax.jacrev(gradient))(p), differences(gradient), atol=1e-8)
    assert gradient(p)[0] == pytest.approx(-gradient(p)[4].item(), rel=1e-14)


def test_extreme_points_give_the_limit():
    assert V(1.0, -1e300) == V(1e-300, -1.0) == 1
    assert value(Bridge(T=1e-200, sigma=1e-200), 0, -1) == 1
    assert np.isfinite(partials(np.array([1, 1e-30]), np.array([-1e100, -1]))).all()
    assert value(Bridge(T=1000, pin=-600), 0, -600) == pytest.approx(
        2.7400795648293683e54 * np.exp(-600), rel=1e-11, abs=0
    )


def test_the_value_is_refused_past_its_limit():
    with pytest.raises(ValueError, match="at most 1000 for the value, got 1004"):
        value(Bridge(T=251, sigma=2), 0, 0)
    assert np.isnan(jax.jit(V)(jnp.array([1000, 1001.0]), 0.0)).tolist() == [False, True]


def test_float32(float32, reference_boundary, reference_value):
    u, beta, _ = reference_boundary[:, reference_boundary[0] <= 20]
    assert_allclose(boundary(Bridge(u), 0), beta, rtol=1e-6)
    u, x, v = reference_value[:3, reference_value[0] <= 20]
    assert V(u, x).dtype == np.float32
    assert_allclose(V(u, x), v, rtol=5e-6)
    assert np.isfinite(partials(u, x)).all()
    assert jax.grad(value)(Bridge(T=900, pin=-500), 0, 0).T == 0


def test_the_default_solution_is_the_same_curve():
    bridge = Bridge(3, 0.5, 0.2, 0.1)
    solution = bbjax.solve(bridge)
    assert (solution.t[0], solution.t[-1], solution.t.shape) == (0, 3, (1001,))
    assert solution.converged
    assert solution.errors[solution.iterations - 1] < 1e-12
    assert_allclose(solution.b, boundary(bridge, solution.t), atol=1e-14)
    assert_allclose(solution.value(1, [-1, 0, 2]), value(bridge, 1, [-1, 0, 2]), rtol=1e-14)


def test_moving_the_price_and_the_pin_together_scales_every_derivative():
    def scaled(p):
        return bbjax.value(Bridge(p[1], 0.7, p[0], 0.05), 0.0, p[0] + jnp.array([-0.4, 3.0])).sum()

    p = jnp.array([0.2, 1.5])
    gradient = jax.grad(scaled)(p)
    assert_allclose(gradient[0], scaled(p), rtol=1e-12)
    for second in jax.jacfwd, jax.jacrev:
        hessian = second(jax.grad(scaled))(p)
        assert_allclose([hessian[0], hessian[:, 0]], [gradient, gradient], rtol=1e-11)
