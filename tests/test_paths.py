import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bbjax
from bbjax import Bridge, monte_carlo, simulate

KEY = jax.random.key(7)


def test_paths_have_the_bridges_marginals_and_covariance():
    t = np.array([0.5, 0.6, 1.0, 1.9, 2.0])
    x = np.asarray(simulate(KEY, Bridge(2, 0.7, -0.4), t, x0=0.3, paths=200_000))
    assert x.shape == (200_000, 5)
    assert np.all(x[:, 0] == 0.3)
    assert np.all(x[:, -1] == -0.4)
    mean = -0.4 + 0.7 * (2 - t) / 1.5
    covariance = 0.49 * (np.minimum.outer(t, t) - 0.5) * (2 - np.maximum.outer(t, t)) / 1.5
    assert_allclose(np.cov(x.T), covariance, atol=2e-3)
    for k in (1, 2, 3):
        assert (
            stats.kstest(x[:, k], stats.norm(mean[k], covariance[k, k] ** 0.5).cdf).pvalue > 0.001
        )


def test_paths_batch_and_differentiate():
    assert simulate(KEY, Bridge(T=[1, 2]), [0, 0.5, 1], paths=4).shape == (2, 4, 3)
    slopes = jax.grad(lambda bridge: simulate(KEY, bridge, [0, 0.25, 1])[0, 1:].sum())(Bridge())
    assert slopes.pin == pytest.approx(1.25)
    assert np.isfinite(slopes.T)


def test_a_million_paths_match_the_value_in_under_a_gigabyte(peak_memory):
    program = (
        "import jax, bbjax; jax.config.update('jax_enable_x64', True)\n"
        "found = bbjax.monte_carlo(jax.random.key(0), bbjax.Bridge(), paths=10**6)\n"
        "assert abs(found.value - 1.5060638245389) < 3 * found.standard_error < 2e-3"
    )
    assert peak_memory(program) < 1e9


@pytest.mark.optimised
def test_discounting_and_the_order_of_the_rules():
    bridge, start = Bridge(6, 0.9, 0.3, 0.15), (1.0, -0.2)
    found = {
        r: monte_carlo(KEY, bridge, *start, rule=r) for r in ("optimal", "ansatz", "shepp", "hold")
    }
    for rule in ("optimal", "ansatz"):
        assert abs(found[rule].value - bbjax.value(bridge, *start)) < 3 * found[rule].standard_error
    assert found["optimal"].value > found["shepp"].value > found["hold"].value
    assert found["hold"].value == pytest.approx(np.exp(0.3 - 0.15 * 5), rel=1e-12)
    assert np.all(found["hold"].stopping_times == 6)


@pytest.mark.quick
@pytest.mark.parametrize("steps", [1, 7])
def test_a_level_is_crossed_with_the_exact_chance_at_the_exact_time(steps):
    level = 0.5
    found = monte_carlo(KEY, Bridge(), rule=lambda t: level, steps=steps, paths=400_000)

    def density(s):  # Brownian motion's first passage, given that it is back at 0 at time 1.
        passage = level / s * stats.norm.pdf(level, scale=s**0.5)
        return passage * stats.norm.pdf(level, scale=(1 - s) ** 0.5) / stats.norm.pdf(0)

    for t in (0.1, 0.3, 0.6, 0.9999):
        exact = integrate.quad(density, 0, t)[0]
        assert np.mean(found.stopping_times <= t) == pytest.approx(exact, abs=3e-3)
    exact = 1 + np.expm1(level) * np.exp(-2 * level**2)
    assert abs(found.value - exact) < 3 * found.standard_error


@pytest.mark.optimised
def test_rare_paths_do_not_carry_the_mean_or_else_it_warns():
    T = np.array([1, 100, 200])
    found = monte_carlo(KEY, Bridge(T), rule=bbjax.solve(Bridge(T)), paths=20_000)
    assert np.all(abs(found.value - bbjax.value(Bridge(T))) < 3 * found.standard_error)
    assert np.all(found.standard_error < 0.1 * found.value)
    # The paths that are kept are still those of the true law.
    assert found.value[0] == pytest.approx(float(found.proceeds[0].mean()), rel=1e-12)
    assert_allclose(found.stopping_times.mean(axis=1), [0.7611, 97.4005, 197.232], atol=0.1)
    # No plain path meets this level, and all earn the same.
    level = monte_carlo(KEY, Bridge(T), rule=lambda t: 30.0, paths=20_000)
    assert np.ptp(level.proceeds[1]) == 0
    assert_allclose(level.value, 1 + np.exp(30 - 1800 / T), rtol=0.15)
    with pytest.warns(bbjax.ConvergenceWarning, match="of the 100 paths carry the mean"):
        monte_carlo(KEY, Bridge(400), paths=100)


def test_a_start_above_the_rule_or_at_T_sells_at_once():
    found = monte_carlo(KEY, Bridge(), [0.5, 1], [2, -1], paths=10)
    assert_allclose(found.value, np.exp([2, -1]))
    assert found.stopping_times[:, 0].tolist() == [0.5, 1]


def test_it_jits_in_float32_and_refuses_a_biased_gradient(float32):
    def estimate(T):
        return monte_carlo(KEY, Bridge(T), paths=50_000).value

    assert jax.jit(estimate)(1.0) == pytest.approx(1.506, abs=0.01)
    with pytest.raises(NotImplementedError, match="not differentiable"):
        jax.grad(estimate)(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(KEY, Bridge(), [0, 0.6, 0.5]), "rising order, got 0.5"),
        (lambda: simulate(KEY, Bridge(), [0, 2]), "t must be at most T"),
        (lambda: simulate(KEY, Bridge(), [0, 1], paths=10**12), "paths must be at most"),
        (lambda: monte_carlo(KEY, Bridge(), paths=1), "paths must be at least 2"),
        (lambda: monte_carlo(KEY, Bridge(), rule="best"), "rule must be one of"),
        (lambda: monte_carlo(KEY, Bridge(), rule=lambda t: jnp.nan), "rule must be a log-price"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
