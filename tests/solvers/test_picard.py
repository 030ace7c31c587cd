import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import bbjax
from bbjax import Backward, Bridge, Picard, solve


def papers_step(b, T):
    """Section 6 of the paper, line by line, with the square root in ζ."""
    n = len(b) - 1
    h, new = T / n, np.zeros(n + 1)
    for j in range(n):
        left, s = T - j * h, h * (np.arange(n - j) + 0.5)
        gamma = (2 * b[j] + s) * (left - s) / (2 * left)
        eta, zeta = (b[j] + s) / left, np.sqrt(s / ((left - s) * left))
        xi = ((b[j:-1] + b[j + 1 :]) / 2 / (left - s) - eta) / zeta
        terms = np.exp(gamma) * (zeta * norm.pdf(xi) + (eta - 0.5) * norm.sf(xi))
        new[j] = np.log(1 + h * terms.sum())
    return new


@pytest.mark.parametrize("n", [2, 64, 65, 200, 1300])
def test_the_map_is_the_papers(n, rng):
    b = np.linspace(2, 0, n + 1) + rng.uniform(0, 0.1, n + 1)
    assert_allclose(bbjax.picard_map(b, Bridge(T=3)), papers_step(b, 3), atol=1e-12)


@pytest.mark.quick
@pytest.mark.optimised
@pytest.mark.parametrize(("n", "tol", "steps"), [(1000, 1e-3, 16), (200, 1e-5, 36)])
def test_the_papers_iteration_counts(n, tol, steps):
    solution = solve(Bridge(), Picard(n, tol))
    assert (solution.iterations, solution.converged) == (steps, True)
    assert np.all(np.diff(solution.errors[:steps]) < 0)
    assert solution.errors[steps - 1] < tol <= solution.errors[steps - 2]


@pytest.mark.optimised
def test_the_default_boundary():
    assert solve(Bridge(), Picard()).b[0] == pytest.approx(1.02142698, abs=5e-9)


@pytest.mark.optimised
def test_the_step_limit_suffices_for_a_long_bridge():
    solution = solve(Bridge(T=100), Picard(n=200))
    assert solution.converged
    assert solution.b[0] == pytest.approx(50.50, abs=0.05)


def test_a_solve_that_stops_early_says_so():
    with pytest.warns(bbjax.ConvergenceWarning, match="stopped after 3 steps"):
        assert not solve(Bridge(), Picard(n=20, max_steps=3)).converged
    assert not jax.jit(lambda bridge: solve(bridge, Picard(20, max_steps=3)))(Bridge()).converged


@pytest.mark.optimised
@pytest.mark.parametrize("bridge", [Bridge(), Bridge(5, 1.5, -1, 0.2)])
def test_backward_and_picard_find_the_same_fixed_point(bridge):
    b = solve(bridge, Backward(200)).b
    assert_allclose(solve(bridge, Picard(200, 1e-12)).b, b, atol=1e-9)
    assert_allclose(bbjax.picard_map(b, bridge), b, atol=1e-13)


@pytest.mark.parametrize("solver", [Picard(50, 1e-13), Backward(50)], ids=str)
def test_implicit_derivatives_match_differences_of_the_scheme(solver):
    def both(p):
        solution = solve(Bridge(*p[:4]), solver)
        return solution.b[0] + 2 * solution.boundary(p[4]) + 3 * solution.value(p[4], p[5])

    p, h = jnp.array([1.0, 0.8, 0.1, 0.05, 0.31, -0.2]), 1e-4
    evaluate = jax.jit(jax.value_and_grad(both))
    pairs = [(evaluate(p + h * e), evaluate(p - h * e)) for e in np.eye(6)]
    first, second = ([(up[k] - down[k]) / (2 * h) for up, down in pairs] for k in (0, 1))
    assert_allclose(evaluate(p)[1], first, atol=1e-6)
    assert_allclose(jax.jit(jax.hessian(both))(p), second, atol=1e-5)


def test_reverse_over_reverse_is_near_the_exact_second_derivative():
    def twice(function):
        return jax.jit(jax.grad(jax.grad(function)))(1.0).item()

    found = twice(lambda T: solve(Bridge(T), Picard(200, 1e-10)).boundary(0.3))
    assert found == pytest.approx(twice(lambda T: bbjax.boundary(Bridge(T), 0.3)), rel=1e-3)


@pytest.mark.optimised
def test_the_gradient_on_the_papers_grid():
    def b0(T):
        return solve(Bridge(T), Picard(1000, 1e-11)).b[0]

    assert jax.grad(b0)(1.0) == pytest.approx(float(b0(1.001) - b0(0.999)) / 0.002, abs=1e-6)


def test_ten_thousand_steps_fit_in_memory(peak_memory):
    program = (
        "import jax, bbjax; jax.config.update('jax_enable_x64', True)\n"
        "b0 = lambda T: bbjax.solve(bbjax.Bridge(T), bbjax.Picard(10_000, tol=0.2)).b[0]\n"
        "assert 0.5 < jax.value_and_grad(b0)(1.0)[0] < 1.03"
    )
    assert peak_memory(program) < 1e9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n": 1}, "n must be at least 2"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"n": 10**7}, "n must be at most 20,000"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"tol": float("nan")}, "tol must be a positive number"),
        ({"max_steps": 0}, "max_steps must be at least 1"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        Picard(**settings)
