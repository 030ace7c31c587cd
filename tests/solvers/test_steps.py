"""Coefficients that jump or turn: `Steps`, kinks, and the jumps that are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import Bridge, GaussMarkovBridge, OUBridge, Sell, Steps
from bbjax.solvers.problem import checked_problem

EXACT = [  # T, rate, the step's time, and σ before and after it; b(0); ∂b/∂T
    ([1, 0.0, 0.5, 0.2, 0.4], 0.2812965030, None),
    ([1, 0.05, 0.5, 0.2, 0.4], 0.2062723386, 0.1548644),
    ([1, 0.2, 0.5, 0.6, 0.1], 0.2768071244, -0.0160161),
]


def one_step(p):
    return GaussMarkovBridge(p[0], Steps(p[2:3], p[3:5]), rate=p[1])


@jax.jit
def with_slopes(p, t):
    """b and v, and their derivatives on a last axis."""

    def both(p):
        problem, *point = checked_problem(one_step(p), None, t=t, x=0.0)
        found = bbjax.Spectral().method(problem).answer(True, problem, *point)
        return (jnp.stack([found.b, found.v]),) * 2

    return jax.jacrev(both, has_aux=True)(p)[::-1]


@pytest.mark.parametrize(("point", "b", "slope"), EXACT)
def test_the_exact_cases_and_their_derivatives(point, b, slope):
    point = np.array(point)
    found, slopes = with_slopes(point, 0.0)
    assert found[0] == pytest.approx(b, abs=1e-9)
    assert slope is None or slopes[0, 0] == pytest.approx(slope, abs=1e-7)
    step = 3e-4 * np.array([0.9, 0.5, -1.3, 0.7, 1.1])
    near, far = (
        with_slopes(point + h, 0.0)[0] - with_slopes(point - h, 0.0)[0] for h in (step, 2 * step)
    )
    assert_allclose(slopes @ step, (8 * near - far) / 12, atol=1e-10)


@pytest.mark.optimised
def test_finite_differences_cross_a_step():
    @jax.jit
    def on_a_grid(p, direction):
        def both(p):
            solution = bbjax.solve(one_step(p), bbjax.FiniteDifference())
            return jnp.stack([solution.b[0], solution.value(0, 0)])

        return jax.jvp(both, (p,), (direction,))

    for point, b, slope in EXACT[1:]:
        found, in_T = on_a_grid(np.array(point), np.eye(5)[0])
        assert_allclose([found[0], in_T[0]], [b, slope], atol=3e-4)
    for time in (-1, 0.4, 2):  # With no rate, v depends only on the clock.
        clock = 0.25 + 0.75 * np.clip(1 - time, 0, 1)
        v, in_clock = jax.value_and_grad(lambda T: bbjax.value(Bridge(T)))(clock)
        found, in_time = on_a_grid(np.array([1, 0, time, 0.5, 1]), np.eye(5)[2])
        assert_allclose([found[1], in_time[1]], [v, -0.75 * in_clock * (time == 0.4)], atol=2e-4)


@pytest.mark.parametrize("time", [-1, 0, 0.3, 0.3 + 1e-13, 0.999999, 1, 2])
def test_a_step_may_fall_anywhere(time):
    """With no rate, it only changes the clock."""
    after = np.clip(1 - time, 0, 0.7)
    same = Bridge(0.25 * (0.7 - after) + after)
    found, slopes = with_slopes(np.array([1, 0, time, 0.5, 1]), 0.3)
    assert_allclose(found, [bbjax.boundary(same), bbjax.value(same)], atol=1e-8)
    assert np.isfinite(slopes).all()


def test_a_traced_bad_step_is_nan():
    for point in ([1, 0, np.nan, 0.2, 0.4], [1, 0, 0.5, -0.2, 0.4], [1, 0, 0.5, 0.2, 0]):
        assert np.isnan(with_slopes(np.array(point), 0.0)[0]).all()


def test_twenty_steps_only_change_the_clock(rng):
    times, values = np.sort(rng.uniform(0, 2, 20)), rng.uniform(0.1, 1, 21)
    solution = bbjax.solve(GaussMarkovBridge(2, Steps(times, values)))
    t = np.append(solution.t[:-1], times)
    spans = np.diff(np.clip(np.concatenate([[0], times, [2]]), t[:, None], 2))
    same = Bridge(spans @ values**2)
    error = np.abs(solution.boundary(t) - bbjax.boundary(same)).max()
    assert error <= solution.boundary_error() < 1e-7
    assert_allclose(solution.value(t, 0.0), bbjax.value(same), rtol=1e-8)


def test_steps_that_do_not_move_change_nothing():
    fields = {"sigma": 0.7, "pull": 2.0, "mean": 0.3}
    steps = {name: Steps([0.25, 0.6], [value] * 3) for name, value in fields.items()}
    goal, t = Sell(deadline=0.6), np.array([0, 0.25, 0.4, 0.6])
    found = bbjax.boundary(GaussMarkovBridge(rate=0.1, **steps), t, goal=goal)
    assert_allclose(found, bbjax.boundary(OUBridge(rate=0.1, **fields), t, goal=goal), atol=1e-8)


def test_a_kink_is_marched_through_and_moves():
    def b(corner):
        return bbjax.boundary(GaussMarkovBridge(sigma=lambda t: 0.3 + jnp.abs(t - corner)))

    def same(corner):
        clock = ((0.3 + corner) ** 3 + (1.3 - corner) ** 3 - 2 * 0.3**3) / 3
        return bbjax.boundary(Bridge(clock))

    found, expected = (jax.jvp(f, (0.4,), (1.0,)) for f in (b, same))
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sigma": lambda t: jnp.where(t < 0.5, 0.2, 0.4)}, "sigma jumps at t = 0.5.*Steps"),
        ({"mean": lambda t: jnp.sin(t) + 1e-4 * (t > 0.7)}, "mean jumps at t = 0.7.*Steps"),
        ({"sigma": lambda t: 1 - t}, "got 0 at t = 1.*PowerBridge"),
        ({"sigma": lambda t: jnp.sin(jnp.pi * (1 + t) / 2)}, "at t = 1.*PowerBridge"),
        ({"sigma": Steps([0.5], [0.2, -1])}, "sigma must be finite and positive, got -1"),
        ({"pull": Steps([0.5, 0.2], [1, 2, 3])}, "pull's Steps times must be strictly rising"),
        ({"mean": Steps([0.5], [1, 2, 3])}, "a list of one more values"),
    ],
)
def test_what_cannot_be_marched_is_refused_by_name(fields, message):
    with pytest.raises(ValueError, match=message):
        bbjax.boundary(GaussMarkovBridge(**fields))
