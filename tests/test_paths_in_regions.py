"""Paths with a pin that is not known or with `Steps`, and Monte Carlo in any stopping region."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bbjax
from bbjax import Bridge, Lattice, RandomBridge, RoundTrip, Sell, monte_carlo, simulate
from bbjax.solvers.answer import Region

KEY = jax.random.key(11)
COARSE = Lattice(32)


def agrees(found, exact, shortfall=0.0):
    """Within the noise, after a shortfall of at most so much."""
    gap = np.asarray(exact - found.value)
    return np.all(
        (-3.5 * found.standard_error < gap) & (gap < 3.5 * found.standard_error + shortfall)
    )


def test_a_random_bridge_is_a_bridge_to_a_pin_drawn_from_what_x_reveals():
    T, sigma, start, t, x = 2.0, 0.5, 0.1, np.array([0.5, 0.9, 1.6, 2.0]), 0.3
    offsets, chances = np.array([[-0.6, 0.1, 0.7], [0.4, 0, -0.9]]), np.array([0.5, 0.2, 0.3])
    bridge = RandomBridge(T, sigma, -0.2, 0, 0.15, offsets, chances, start)
    paths = np.asarray(simulate(KEY, bridge, t, x, paths=100_000))
    assert paths.shape == (2, 100_000, 4)
    z, tau = np.linspace(-3, 3, 1201), T - t[0]
    for drawn, pins in zip(paths, offsets - 0.2, strict=True):
        law = stats.norm.pdf(z[:, None], pins, 0.15) @ chances
        law *= np.exp(((z - start) ** 2 / T - (z - x) ** 2 / tau) / (2 * sigma**2))
        law /= law.sum()
        share = (t - t[0]) / tau
        noise = sigma**2 * tau * (np.minimum.outer(share, share) - np.outer(share, share))
        doubt = law @ z**2 - (law @ z) ** 2
        assert_allclose(np.cov(drawn.T), noise + doubt * np.outer(share, share), atol=3e-3)
        for k in (1, 2):
            levels = np.linspace(-1, 1, 9)[:, None]
            exact = stats.norm.cdf(levels, x + share[k] * (z - x), noise[k, k] ** 0.5) @ law
            assert_allclose((drawn[:, k] <= levels).mean(axis=1), exact, atol=5e-3)


def test_with_no_spread_paths_end_on_the_pins_and_one_pin_gives_a_bridge():
    ends = simulate(KEY, RandomBridge(offsets=[-1, 5, 2], chances=[0.3, 0, 0.7]), [0, 1], 0, 20_000)
    values, counts = np.unique(ends[:, -1], return_counts=True)
    assert values.tolist() == [-1, 2]
    assert counts[0] / 20_000 == pytest.approx(0.3, abs=0.01)
    t = [0.2, 0.5, 1]
    same = (simulate(KEY, kind(1, 0.4, 0.3), t, 0.1, 5) for kind in (RandomBridge, Bridge))
    assert_allclose(*same, atol=1e-14)


def test_a_random_bridge_starts_at_time_0():
    with pytest.raises(ValueError, match="t must be at least 0"):
        simulate(KEY, RandomBridge(), [-0.1, 1])
    paths = jax.jit(simulate)(KEY, RandomBridge(), np.array([[-0.1, 1], [0, 1]]))
    assert np.isnan(paths).all(axis=(1, 2)).tolist() == [True, False]


def test_an_empty_batch_has_no_paths():
    found = monte_carlo(KEY, RandomBridge([], offsets=[0, 1]), rule="hold", paths=3, steps=2)
    assert found.proceeds.shape == (0, 3)


def test_a_level_is_crossed_exactly_whichever_pin_is_drawn():
    level, pins, chances = 0.5, np.array([-0.4, 0.2, 0.8]), np.array([0.3, 0.5, 0.2])
    bridge = RandomBridge(offsets=pins, chances=chances)
    found = monte_carlo(KEY, bridge, rule=lambda t: level, steps=3, paths=200_000)
    crosses = np.minimum(np.exp(-2 * level * (level - pins)), 1)
    assert agrees(found, chances @ (crosses * np.exp(level) + (1 - crosses) * np.exp(pins)))


@pytest.mark.optimised
def test_following_the_region_earns_the_value_of_an_uncertain_pin():
    bridge = RandomBridge(1.54, 0.53, -0.06, 0, 0.05, [-0.28, 0.48], [0.71, 0.29], start=0.01)
    goal, solver = Sell(lambda x: jnp.abs(jnp.exp(x) - 0.97)), Lattice(64)
    v = bbjax.value(bridge, 0, 0.01, goal=goal, solver=solver)
    fine, coarse = (
        monte_carlo(KEY, bridge, 0, 0.01, goal=goal, solver=solver, steps=n) for n in (400, 5)
    )
    assert agrees(fine, v, shortfall=1e-3)
    assert coarse.value < v - 10 * coarse.standard_error


def test_dates_are_the_steps_for_the_optimal_rule_and_for_a_level():
    goal, start = Sell(dates=[0.25, 0.5, 0.75, 1]), ([0, 0.5, 0.6], [0, 0.3, 0.3])
    found = monte_carlo(KEY, Bridge(), *start, goal=goal, solver=COARSE, paths=200_000)
    assert abs(found.value[0] - 1.379936) < 3.5 * found.standard_error[0]
    times = [np.unique(each).tolist() for each in found.stopping_times]
    assert times == [[0.25, 0.5, 0.75, 1], [0.5], [0.75, 1]]
    # On ¾ the optimal level is 0, where X has the mean 0.3·¼/0.4 and the variance 0.15·¼/0.4.
    level = monte_carlo(KEY, Bridge(), *start, goal=goal, rule=lambda t: 0.0, paths=200_000)
    assert_array_equal(level.proceeds[1:], found.proceeds[1:])
    mean, deviation = 0.1875, 0.09375**0.5
    above = np.exp(mean + deviation**2 / 2) * stats.norm.cdf(mean / deviation + deviation)
    exact = above + stats.norm.cdf(-mean / deviation)
    assert abs(found.value[2] - exact) < 3.5 * found.standard_error[2]


def test_a_region_that_is_not_resolved_warns_or_else_is_nan(monkeypatch):
    def rough(self, problem, t):
        return (found := run(self, problem, t))._replace(result=found.result * 0 + code)

    def unresolved(self, run, problem, when):
        return Region(
            when.left[:, None] * np.array([0, np.nan]), when.left < 0, when.left, when.left < 1
        )

    def estimate(x):
        return monte_carlo(KEY, Bridge(), x=x, solver=Lattice(33), paths=2, steps=2).value

    run, code = Lattice.run, int(bbjax.Result.COARSE_GRID)
    monkeypatch.setattr(Lattice, "run", lambda self, *given: rough(COARSE, *given))
    monkeypatch.setattr(Lattice, "region", unresolved)
    with pytest.warns(bbjax.ConvergenceWarning, match="did not converge"):
        assert estimate(1.0) == pytest.approx(np.e)
    assert np.isnan(jax.jit(estimate)(1.0))


def test_a_cost_is_paid_on_both_trades_and_only_by_those_who_trade():
    def trade(cost, buy):
        goal, rule = RoundTrip("linear", cost, deadline=0.8), lambda t: (buy, 0.3)
        return monte_carlo(KEY, Bridge(rate=0.2), x=-0.1, goal=goal, rule=rule, paths=2000)

    free, dear = trade(0.0, buy=0.0), trade(0.1, buy=0.0)
    fees = 0.1 * (1 + np.exp(-0.2 * dear.stopping_times))
    assert_allclose(free.proceeds - dear.proceeds, fees, rtol=1e-12)
    idle = np.asarray(trade(0.0, buy=-0.5).proceeds == 0)
    assert 0.2 < idle.mean() < 0.7
    assert_array_equal(trade(0.1, buy=-0.5).proceeds == 0, idle)


def test_a_level_for_a_gain_that_is_flat_at_the_pin_is_on_the_side_that_pays():
    goal = Sell(lambda x: jnp.maximum(-0.2 - x, 0))
    found = monte_carlo(KEY, Bridge(), goal=goal, rule=lambda t: -0.5, steps=2)
    assert agrees(found, 0.3 * np.exp(-2 * 0.5**2))


def test_steps_are_a_change_of_clock():
    bridge = bbjax.GaussMarkovBridge(sigma=bbjax.Steps([0.3, 0.5], [0.6, 0.1, 0.4]))
    t = np.array([0, 0.2, 0.45, 0.5, 0.9, 1])
    clock = np.interp(t, [0, 0.3, 0.5, 1], np.cumsum([0, 0.3 * 0.36, 0.2 * 0.01, 0.5 * 0.16]))
    x = np.asarray(simulate(KEY, bridge, t, 0.3, paths=400_000))
    assert_allclose(x.mean(axis=0), 0.3 * (1 - clock / clock[-1]), atol=1.2e-3)
    exact = np.minimum.outer(clock, clock) - np.outer(clock, clock) / clock[-1]
    assert_allclose(np.cov(x.T), exact, atol=4e-4)
    found = monte_carlo(KEY, bridge, rule=lambda t: 0.2, steps=15)
    assert agrees(found, 1 + np.expm1(0.2) * np.exp(-2 * 0.2**2 / clock[-1]))
    found = monte_carlo(KEY, bridge, rule=lambda t: jnp.where(t < 0.3, jnp.inf, -9), steps=15)
    assert_allclose(found.stopping_times, 0.3, atol=1e-7)


@pytest.mark.optimised
def test_the_optimal_rule_earns_its_value_across_a_jump_in_the_boundary():
    bridge = bbjax.GaussMarkovBridge(sigma=bbjax.Steps([0.5], [0.6, 0.1]), rate=0.2)
    assert agrees(monte_carlo(KEY, bridge), bbjax.value(bridge))
