"""`Lattice` at its hardest: beside an edge, at a tie, in extreme fields, and with short steps."""

import csv
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import bbjax
from bbjax import Bridge, BrownianMotion, GaussMarkovBridge, Lattice, RandomBridge, Sell, Steps
from bbjax.solvers.problem import checked_problem

CALL, PUT, DAY = 1, -1, 1 / 365
TERMS = "kind", "spot", "strike", "rate", "dividend", "sigma", "T"


def option(kind, spot, strike, rate, dividend, sigma, T):
    share = BrownianMotion(T, sigma, rate - dividend - sigma**2 / 2, rate)
    return share, Sell(lambda x: jnp.maximum(kind * (jnp.exp(x) - strike), 0)), jnp.log(spot)


def estimate(terms):
    share, goal, x = option(*terms)
    problem, t, x = checked_problem(share, goal, t=0.0, x=x)
    found = Lattice().estimate(None, problem, problem.when(t), x)
    return jnp.where(found.resolved, found.value, jnp.nan), found.error


@jax.jit
def derivatives(terms, direction):
    def first(terms):
        return jax.jvp(estimate, (terms,), (direction,), has_aux=True)

    (value, slope, error), (_, curvature, _) = jax.jvp(first, (terms,), (direction,))
    return value, slope, curvature, error


def price(*terms, by):
    """v, its first two derivatives in one of the `TERMS`, and its error."""
    return derivatives(np.array(terms, float), 1.0 * np.isin(TERMS, by))


@jax.jit
def edge(*terms):
    share, goal, _ = option(*terms)
    return jnp.exp(bbjax.boundary(share, goal=goal))


def perpetual(kind, spot, strike, rate, dividend, sigma):
    """The edge and the value with no expiry (McKean, 1965)."""
    drift = (rate - dividend) / sigma**2 - 0.5
    power = -drift + kind * (drift**2 + 2 * rate / sigma**2) ** 0.5
    level = strike * power / (power - 1)
    return level, kind * (level - strike) * (spot / level) ** power


def test_the_greeks_beside_an_edge(data):
    with open(data / "near-edge.csv") as file:
        for row in csv.DictReader(file):
            terms = {"call": CALL, "put": PUT}[row.pop("kind")], *(float(row[k]) for k in TERMS[1:])
            value, delta, gamma, error = price(*terms, by="spot")
            miss = abs(value - float(row["value"]))
            assert miss < min(1e-6 * terms[2], error + float(row["value_tolerance"]))
            assert delta == pytest.approx(float(row["delta"]), abs=1e-4)
            assert gamma == pytest.approx(float(row["gamma"]), rel=0.01)


@pytest.mark.parametrize("spot", [20, 5, 0.5])
def test_a_tie_goes_to_waiting(spot):
    """With no rate, a put is European."""
    d = np.log(spot / 40) / 0.2 + 0.1
    _, rho, _, _ = price(PUT, spot, 40, 0, 0, 0.2, 1, by="rate")
    _, _, vomma, _ = price(PUT, spot, 40, 0, 0, 0.2, 1, by="sigma")
    assert rho == pytest.approx(-40 * norm.cdf(0.2 - d), abs=1e-3)
    assert vomma == pytest.approx(spot * norm.pdf(d) * d * (d - 0.2) / 0.2, abs=1e-2)


@pytest.mark.parametrize("deviations", [6, 6.5, 8, 15, 30, 60])
def test_an_option_far_out_of_the_money_is_worth_nothing(deviations):
    for kind in CALL, PUT:
        strike = 100 * np.exp(kind * deviations * 0.2 * (7 * DAY) ** 0.5)
        found = price(kind, 100, strike, 0.05, 0, 0.2, 7 * DAY, by="sigma")
        assert_allclose(found, 0, atol=1e-3 if deviations < 7 else 1e-6)


@pytest.mark.parametrize("sigma", [0.5, 1, 2.7])
def test_a_call_whose_mass_lies_far_above_the_mean(sigma):
    d = (0.05 / sigma + sigma / 2) * 30**0.5
    exact = 100 * norm.cdf(d) - 100 * np.exp(-1.5) * norm.cdf(d - sigma * 30**0.5)
    value, vega, _, error = price(CALL, 100, 100, 0.05, 0, sigma, 30, by="sigma")
    assert abs(value - exact) <= min(error, 1e-6)
    assert vega == pytest.approx(100 * norm.pdf(d) * 30**0.5, abs=1e-5 * 100)


@pytest.mark.parametrize(
    "terms",
    [(PUT, 100, 100, 1, 0, 0.05), (PUT, 90, 100, 0.5, 0.1, 1.5), (CALL, 100, 100, 0.2, 0.9, 1.2)],
)
def test_an_option_that_is_decided_long_before_it_expires(terms):
    level, exact = perpetual(*terms)
    value, _, _, error = price(*terms, 100, by="spot")
    assert abs(value - exact) <= min(error, 1e-3)
    assert edge(*map(float, terms), 100.0) == pytest.approx(level, rel=1e-4)


@pytest.mark.parametrize("strike", [1, 100, 5000])
def test_an_edge_far_from_the_origin_and_the_strike(strike):
    for rate, dividend, level in (0.02, 0.04, 0.4966753), (0.05, 0.05, 0.96366981):
        found = edge(*map(float, (PUT, 1, strike, rate, dividend, 0.2, DAY)))
        assert found == pytest.approx(strike * level, rel=1e-6)


def test_an_edge_says_that_it_has_no_second_derivative():
    def level(sigma):
        return bbjax.boundary(Bridge(1, sigma), goal=Sell(dates=[0, 1]), solver=Lattice(32))

    def solved(sigma):
        return bbjax.solve(Bridge(1, sigma), Lattice(32), goal=Sell(dates=[0, 1])).boundary(0)

    for function in level, solved:
        with pytest.raises(ValueError, match="no second derivative"):
            jax.eval_shape(jax.jacfwd(jax.jacfwd(function)), 1.0)


def test_a_one_day_option_is_solved_up_to_its_expiry():
    @jax.jit
    def solved(dividend):
        x = np.log(100)
        share = RandomBridge(DAY, 0.2, x + (0.03 - dividend) * DAY, 0.05, 0.2 * DAY**0.5, start=x)
        found = bbjax.solve(share, goal=Sell(lambda x: jnp.maximum(100 - jnp.exp(x), 0)))
        return found.converged, jnp.exp(found.b), found.boundary_error()

    for dividend, last in (0.05, 100), (0.1, 50):
        converged, levels, error = solved(dividend)
        assert converged
        assert (np.diff(levels) > 0).all()
        assert abs(np.log(levels[-1] / last)) <= error < 1e-3


def test_a_deadline_at_the_end_has_its_derivative_from_before():
    def value(deadline):
        goal = Sell(deadline=deadline)
        return bbjax.value(BrownianMotion(drift=0.2, sigma=0.4), goal=goal, solver=Lattice(32))

    # The gain grows, so one holds to the deadline.
    assert_allclose(jax.jvp(value, (1.0,), (1.0,)), np.exp(0.28) * np.array([1, 0.28]), atol=1e-6)


def test_the_bounds_hold_on_a_slice_of_the_calibration():
    script = runpy.run_path(Path(__file__).parents[2] / "experiments/calibrate_lattice.py")
    alpha, _, steps, burst, *_ = script["FAMILIES"].values()
    # The first burst lies between two of a table's times, and the third step holds a time of `b`.
    error, bound, resolved = script["trials"](steps, 3, 3)[1][2]
    assert resolved
    assert error <= bound
    for family, solves in (alpha, 4), (burst, 1):
        error, bound, resolved = np.concatenate(script["trials"](family, 12, solves)).T
        assert resolved.mean() > 0.8
        assert (error <= bound)[resolved > 0].all()


def test_jumps_too_many_for_dates_have_a_value_but_no_derivative_in_their_times(rng):
    times, sigmas = np.sort(rng.uniform(0, 1, 4000)), rng.uniform(0.2, 0.6, 4001)

    def value(times):
        bridge = GaussMarkovBridge(sigma=Steps(times, sigmas))
        return bbjax.value(bridge, solver=Lattice(32))

    change = jax.jit(lambda times, direction: jax.jvp(value, (times,), (direction,)))
    exact = bbjax.value(Bridge(np.diff(times, prepend=0, append=1) @ sigmas**2))
    assert_allclose(change(times, 0 * times), [exact, 0], atol=1e-4)
    assert np.isnan(change(times, np.eye(1, 4000)[0])[1])


def test_the_edges_on_many_dates_are_those_of_each_alone(rng):
    goal = Sell(jnp.abs, dates=np.sort(rng.choice(np.arange(1, 100), 60, replace=False)) / 100)
    solution = bbjax.solve(Bridge(), goal=goal)
    assert solution.converged
    for t in solution.t[np.array([0, 17, 40, 58])]:
        edges = solution.edges(t)[:2]
        premiums = solution.value(t, edges[:, None] * np.array([0.9999, 1.0001]))
        premiums -= abs(edges[:, None]) * np.array([0.9999, 1.0001])
        assert (premiums > 1e-12).tolist() == [[True, False]] * 2


def test_each_of_several_pins_has_its_edges_near_the_end():
    """One sells above a pin, until the next pin up is the likelier one."""
    bridge = RandomBridge(sigma=0.3, offsets=[-0.3, 0, 0.3])
    problem, t = checked_problem(bridge, None, t=0.999)
    region = Lattice(128).answer(True, problem, t, None).region
    assert region.resolved
    assert np.isnan(region.edges[5:]).all()
    alone = bbjax.boundary(Bridge(sigma=0.3, pin=bridge.offsets), t)
    assert_allclose(region.edges[:5:2], alone, atol=1e-5)
    assert_allclose(region.edges[1:5:2], [-0.15, 0.15], atol=0.01)
