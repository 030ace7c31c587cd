"""Where to stop, for `Lattice` and for every other solver; and what is refused."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bbjax
from bbjax import Bridge, Buy, Lattice, OUBridge, RandomBridge, RoundTrip, Sell, solve

TIMES = np.array([0, 0.123, 0.5, 0.97, 1])


def numbered(k):
    """|x|, x², x³ or min(x, 0.3), in one program."""
    weights = jnp.asarray(np.eye(4)[k - 1])
    return Sell(lambda x: weights @ jnp.stack([jnp.abs(x), x**2, x**3, jnp.minimum(x, 0.3)]))


@pytest.mark.parametrize(
    ("k", "edges"), [(1, [-1, 1]), (2, [-1.1502579572, 1.1502579572]), (3, [1.2971664048])]
)
def test_the_exact_edges(k, edges):
    solution = solve(OUBridge(pull=0.0), Lattice(), goal=numbered(k))
    found, exact = solution.edges(TIMES), np.outer(np.sqrt(1 - TIMES), edges)
    assert solution.converged
    assert_allclose(found[:, : len(edges)], exact, atol=min(2e-5, solution.boundary_error()))
    assert np.isnan(found[:, len(edges) :]).all()
    assert_array_equal(solution.boundary(TIMES), found[:, 0] if k == 3 else np.nan)
    assert solution.stops(0.5, [-1, 0, 0.7, 1]).tolist() == [k < 3, False, False, True]


def test_a_flat_gain_beyond_a_cap_has_no_edge():
    solution = solve(OUBridge(pull=0.0), Lattice(), goal=numbered(4))
    exact = np.minimum(bbjax.shepp.boundary(Bridge(), solution.t), 0.3)
    assert solution.converged
    assert np.abs(solution.b - exact).max() <= solution.boundary_error() < 0.05


def test_a_strong_pull_does_not_converge():
    with pytest.warns(bbjax.ConvergenceWarning, match="larger n"):
        solution = solve(OUBridge(pull=300.0), Lattice(), goal=numbered(1))
    assert not solution.converged
    with pytest.warns(bbjax.ConvergenceWarning, match="value_error"):
        assert solution.value_error(0, 0) > 1e-2 * solution.value(0, 0)


def test_the_put_with_two_edges_stops_between_them():
    x = np.log(80)
    bridge = RandomBridge(1, 0.2, x + 0.005 - 0.02, -0.005, 0.2, start=x)
    solution = solve(bridge, goal=Sell(lambda x: jnp.maximum(100 - jnp.exp(x), 0)))
    low, high, *rest = solution.edges(0.5)
    assert solution.converged
    assert np.isnan(rest).all()
    # At the end, one stops where the dividends forgone exceed the interest saved.
    assert_allclose(np.exp(solution.edges(1)[:2]), [50, 100], rtol=1e-3)
    levels = np.array([low - 0.02, low + 0.002, high - 0.002, high + 0.02])
    premium = solution.value(0.5, levels) - (100 - np.exp(levels))
    assert_array_equal(solution.stops(0.5, levels), [False, True, True, False])
    assert_array_equal(premium < 1e-12, [False, True, True, False])


def test_a_round_trip_with_a_cost_has_one_boundary_and_a_derivative():
    @jax.jit
    def with_slope(cost, direction, t):
        def b(sigma, cost, pin):
            return bbjax.boundary(Bridge(1, sigma, pin, 0.05), t, goal=RoundTrip(cost=cost))

        return jax.jvp(b, (0.4, cost, 0.0), direction)

    free = [bbjax.boundary(Bridge(1, s, 0, 0.05), goal=RoundTrip()) for s in (0.4, 0.399, 0.401)]
    b, slope = with_slope(0.0, (1.0, 0.0, 0.0), 0.0)
    assert abs(b - free[0]) < 2e-5
    assert abs(slope - (free[2] - free[1]) / 0.002) < 1e-4
    (low, _), (b, slope), (high, _) = (
        with_slope(c, (0.0, 1.0, 0.0), 0.0) for c in (0.035, 0.04, 0.045)
    )
    assert b < free[0] - 0.01
    assert abs(slope - (high - low) / 0.01) < 2e-3
    assert_allclose(with_slope(0.0, (0.0, 0.0, 1.0), 1.0), [0, 1], atol=1e-6)  # It ends at the pin.


@pytest.mark.quick
def test_with_dates_one_stops_only_on_them():
    solution = solve(Bridge(), goal=Sell("linear", dates=[0.5, 1]))
    assert_array_equal(solution.t, [0.5, 1])
    assert_allclose(solution.b, [0, np.nan], atol=1e-9)  # Waiting gives the pin.
    stops = solution.stops(np.array([0.25, 0.5, 0.75, 1])[:, None], [-1, 1])
    assert stops.tolist() == [[False, False], [False, True], [False, False], [True, True]]


@pytest.mark.parametrize("solver", [None, bbjax.Picard(100), bbjax.FiniteDifference()])
def test_every_solver_has_a_region_and_a_bound(solver):
    solution = solve(Bridge(), solver)
    b = solution.boundary(TIMES)
    assert_allclose(solution.edges(TIMES), b[:, None], atol=1e-14)
    assert solution.stops(TIMES, b + 0.01).all()
    assert solution.stops(TIMES, b - 0.01).tolist() == [False] * 4 + [True]
    error = abs(solution.value(0, 0) - bbjax.value(Bridge()))
    assert error <= solution.value_error(0, 0) < error + 1e-4


@pytest.mark.parametrize("goal", [Buy(), RoundTrip(), Sell(lambda x: -x)])
def test_a_buyer_and_a_falling_gain_stop_below(goal):
    assert solve(Bridge(), goal=goal).stops(0, [-2, 2]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("bridge", "goal", "t", "cause"),
    [
        (RandomBridge(spread=-0.1), None, 0, "spread must be at least 0"),
        (RandomBridge(offsets=[0, 1], chances=[-0.1, 1.1]), None, 0, "chances must be at least 0"),
        (RandomBridge(offsets=[0, 1], chances=[0.5, 0.6]), None, 0, "sum of the chances must be 1"),
        (RandomBridge(offsets=[0, 1], chances=[1]), None, 0, "one number for each of the 2"),
        (RandomBridge(offsets=np.arange(17)), None, 0, "offsets must have from 1 to 16"),
        (RandomBridge(offsets=[0, np.nan]), None, 0, "offsets must be finite"),
        (RandomBridge(), None, -0.1, "t must be at least 0"),
        (Bridge(), RoundTrip(cost=-0.1), 0, "cost must be at least 0"),
        (Bridge(), RoundTrip(deadline=2), 0, "deadline"),
        (Bridge(), Sell(dates=[0.5, 0.25]), 0, "dates must be in order"),
        (Bridge(), Sell(dates=[0.5, 0.5]), 0, "dates must be in order"),
        (Bridge(), Buy(dates=[0.5, 1.5]), 0, "dates.*T"),
        (Bridge(), Sell(dates=[]), 0, "dates must have from 1 to 1,000"),
        (Bridge(), Sell(dates=np.linspace(0, 1, 1001)), 0, "dates must have from 1 to 1,000"),
        (Bridge(), Sell(dates=[0.5], deadline=0.5), 0, "dates or a deadline"),
        (Bridge(), Sell(dates=[0.5]), 0.6, "the last date"),
    ],
)
def test_bad_input_is_refused_by_name(bridge, goal, t, cause):
    for call in bbjax.boundary, bbjax.value:
        with pytest.raises(ValueError, match=cause):
            call(bridge, t, goal=goal)


@pytest.mark.parametrize("n", [1, 2049, 2.5])
def test_n_has_limits(n):
    with pytest.raises((ValueError, TypeError), match="n must be"):
        Lattice(n)


@pytest.mark.parametrize("gain", [jnp.log, lambda x: 1 / (x - 0.3)])
def test_a_gain_that_is_not_finite_is_refused(gain):
    for call in bbjax.boundary, bbjax.value:
        with pytest.raises(ValueError, match=r"gain (is|must be) finite wherever X can go"):
            call(Bridge(), goal=Sell(gain), solver=Lattice(32))


def test_a_traced_bad_number_is_nan_in_its_own_element():
    def value(p):
        bridge = RandomBridge(spread=p[0], offsets=[0, 1], chances=p[1:3])
        goal = Sell(lambda x: jnp.sqrt(x + p[3]), dates=p[4:6])
        return bbjax.value(bridge, p[6], goal=goal, solver=Lattice(32))

    good = np.array([0.1, 0.5, 0.5, 20, 0.5, 1, 0])
    bad = np.where(np.eye(7), [-0.1, -0.5, 0.6, 0, 1, 1.5, -0.1], good)
    found = jax.jit(jax.vmap(value))(np.vstack([good, bad]))
    assert np.isnan(found).tolist() == [False] + [True] * 7


@pytest.mark.parametrize("kind", ["Spectral", "Picard", "Backward", "FiniteDifference"])
def test_other_solvers_refuse_by_name(kind):
    for bridge, goal, what in [
        (RandomBridge(), None, "RandomBridge"),
        (Bridge(), Sell(dates=[1]), "dates"),
        (Bridge(), RoundTrip(cost=0), "a cost"),
    ]:
        with pytest.raises(ValueError, match=f"{kind} .*{what}.*Lattice"):
            solve(bridge, getattr(bbjax, kind)(), goal=goal)


def test_the_refusal_of_a_gain_names_lattice():
    with pytest.raises(ValueError, match=r"monotone.*Lattice"):
        bbjax.value(Bridge(), goal=Sell(jnp.abs))


def test_older_goals_gain_the_new_fields():
    for kind, state in (
        (Sell, {"gain": "linear", "deadline": None}),
        (RoundTrip, {"gain": "linear"}),
    ):
        goal = object.__new__(kind)
        goal.__setstate__(state)
        assert pickle.loads(pickle.dumps(goal)) == kind("linear")


def test_it_lowers_for_cuda_and_keeps_strict_promotion():
    def value(a):
        bridge = RandomBridge(T=[1.0, 2.0], spread=a, offsets=[0, 1])
        return bbjax.value(bridge, goal=RoundTrip(lambda x: jnp.abs(a * x), cost=0.1)).sum()

    def everything(a):
        solution = solve(Bridge(a), goal=Sell(dates=[0.5, 0.7]))
        return jax.value_and_grad(value)(a), solution.stops(0.5, 0), solve(OUBridge(a), Lattice()).b

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(everything), platforms=["cuda"])(1.0)
    host_work = r"custom_call @\w*(callback|lapack)|stablehlo\.(infeed|outfeed|send|recv)"
    assert not re.search(host_work, exported.mlir_module())
