"""A number is right, or it comes with a refusal, a warning or NaN."""

import csv
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose

import bbjax
from bbjax import (
    AlphaBridge,
    Bridge,
    Buy,
    GaussMarkovBridge,
    OUBridge,
    PowerBridge,
    Sell,
    Spectral,
    solve,
)
from bbjax.solvers.problem import checked_problem


@pytest.mark.parametrize(
    ("bridge", "goal", "t", "message"),
    [
        (AlphaBridge(alpha=0), None, 0, "alpha must be positive, got 0.0"),
        (PowerBridge(power=[1, -1]), None, 0, "power must be at least 0, got -1.0 at index 1"),
        (OUBridge(pull=-1), None, 0, "pull must be at least 0"),
        (OUBridge(mean=np.nan), None, 0, "mean must be finite"),
        (OUBridge(pull=jnp.sin), None, 0, "pull must be a real number"),
        (GaussMarkovBridge(sigma=lambda t: 0.5 - t), None, 0, "positive, got 0 at t = 0.5"),
        (GaussMarkovBridge(pull=np.exp), None, 0, "pull must be a JAX function"),
        (Bridge(), Sell(deadline=2), 0, "deadline must be at most T = 1.0, got 2.0"),
        (Bridge(), Buy(deadline=0.2), 0.5, "t must be at most the deadline = 0.2, got 0.5"),
        (Bridge(), Sell("square"), 0, "gain must be exp, linear or a function"),
        (Bridge(), Sell(lambda x: jnp.stack([x, x])), 0, "one real number for one number"),
        (Bridge(T=3, rate=-0.5), Sell("linear"), 0, "rate = -0.5 may have no single boundary"),
    ],
)
def test_bad_problems_are_refused_by_name(bridge, goal, t, message):
    with pytest.raises(ValueError, match=message):
        bbjax.boundary(bridge, t, goal=goal)


GAINS = {
    "strictly monotone": [jnp.square, jnp.abs, jnp.sin, lambda x: 0 * x],
    "must be finite": [jnp.log],
    "must be smooth": [lambda x: x + 1e-3 * jnp.abs(x - 0.3), lambda x: x + 0.01 * (x > 0.2)],
    "no single boundary": [lambda x: x**3, lambda x: x + 0.3 * jnp.sin(3 * x)],
}


def test_gains_with_no_single_boundary_are_refused():
    cases = [(cause, gain) for cause, gains in GAINS.items() for gain in gains]
    for index, (cause, _) in enumerate(cases):
        chosen = jnp.array(index)  # One program holds them all.
        goal = Sell(lambda x, i=chosen: jax.lax.switch(i, [gain for _, gain in cases], x))
        with pytest.raises(ValueError, match=cause):
            bbjax.boundary(Bridge(), goal=goal)


def test_a_second_boundary_far_away_is_refused_only_where_it_matters():
    """With e^x + 1 and a positive rate, one also sells at once when x is very low."""
    goal = Sell(lambda x: jnp.exp(x) + 1)
    assert 2 < bbjax.value(Bridge(rate=0.02), 0, 0, goal=goal) < 2.51
    with pytest.raises(ValueError, match="x must be within the range where the gain"):
        bbjax.value(Bridge(rate=0.02), 0, -8, goal=goal)


def test_a_solution_refuses_an_x_where_its_gain_does_not_exist():
    solution = solve(
        Bridge(), bbjax.FiniteDifference(20, 200), goal=Sell(lambda x: jnp.log(20 - x))
    )
    assert solution.value(0, -2) == pytest.approx(np.log(22))
    with pytest.raises(ValueError, match=r"x must be within the range .* got 21.0 at index 1"):
        solution.value(1, [0, 21])


def test_finite_differences_warn_before_a_large_variance_blurs_the_value():
    """With α = 1 this is the paper's bridge, whose value is known."""
    sharp, blurred = (solve(AlphaBridge(T), bbjax.FiniteDifference(60, 500)) for T in (5, 20))
    assert sharp.value(0, 0) == pytest.approx(bbjax.value(Bridge(5)).item(), rel=0.02)
    with pytest.warns(bbjax.ConvergenceWarning, match="n is too small for so large a variance"):
        assert blurred.value(0, 0) > 1.02 * bbjax.value(Bridge(20))


def test_a_decreasing_gain_swaps_the_sides():
    b = bbjax.boundary(Bridge(), goal=Buy(lambda x: -x))
    assert b == pytest.approx(bbjax.shepp.constant(), abs=1e-9)


def test_pinning_times_share_a_solve_that_no_bad_one_can_spoil():
    """Beyond T = 2 this rate leaves no single boundary."""
    T = jnp.array([1e-6, 0.5, 1, -1, np.nan, np.inf, 50])

    @jax.jit
    def with_slope(T, rate):
        def b(T):
            return bbjax.boundary(Bridge(T, rate=rate), goal=Sell("linear"))

        return jax.jvp(b, (T,), (jnp.ones_like(T),))

    b, _ = with_slope(T, -0.5)
    assert np.isnan(b).tolist() == [False] * 3 + [True] * 4
    assert b[1] == pytest.approx(with_slope(jnp.full(7, 0.5), -0.5)[0][0].item(), abs=1e-10)
    b, slope = with_slope(T, 0.0)
    good = np.array([0, 1, 2, 6])
    assert_allclose(b[good], bbjax.shepp.constant() * np.sqrt(T[good]), rtol=1e-10)
    assert_allclose(slope[good], b[good] / (2 * T[good]), rtol=1e-9)


@pytest.mark.parametrize("solver", [bbjax.Picard(), bbjax.Backward()], ids=repr)
def test_the_papers_schemes_refuse_other_problems(solver):
    with pytest.raises(ValueError, match=f"{type(solver).__name__} solves only .* on OUBridge"):
        solve(OUBridge(), solver)
    with pytest.raises(ValueError, match="not Buy with"):
        solve(Bridge(), solver, goal=Buy())
    with pytest.raises(ValueError, match="picard_map solves only"):
        bbjax.picard_map(np.zeros(5), AlphaBridge())


@pytest.mark.parametrize(
    "solver",
    [Spectral(200), bbjax.Picard(200), bbjax.Backward(200), bbjax.FiniteDifference(200, 400)],
    ids=repr,
)
def test_boundary_error_bounds_the_true_error_closely(solver, reference_boundary):
    u, beta = (column[reference_boundary[0] == 1] for column in reference_boundary[:2])
    solution = solve(Bridge(u[0]), solver)
    true = np.abs(solution.b - bbjax.boundary(Bridge(u[0]), solution.t)).max()
    assert max(true, abs(solution.b[0] - beta[0])) <= solution.boundary_error() <= 2 * true + 1e-11


def test_boundary_error_does_not_understate_at_a_loose_tolerance():
    """With α = 1 this is the paper's bridge, whose boundary is known."""
    fields = 1, np.array([0.3, 1, 3, 8, 30]), 0, 0.1
    solution = solve(AlphaBridge(*fields), Spectral(200, tol=1e-3))
    true = np.abs(solution.b - solve(Bridge(*fields), Spectral(200)).b).max(axis=-1)
    assert true.max() > 1e-7
    assert np.all(true <= solution.boundary_error())
    assert np.all(true <= 1e-3 * fields[1])


def test_nodes_are_still_taken_and_can_only_add_work():
    few, usual = (solve(OUBridge(), Spectral(20, nodes)) for nodes in (2, None))
    assert few.converged
    assert np.array_equal(few.b, usual.b)


@pytest.mark.parametrize("tol", [0, 1, -1e-8, np.nan, "1e-8", True])
def test_a_bad_tolerance_is_refused(tol):
    with pytest.raises(ValueError, match="tol must be a number above 0 and below 1"):
        Spectral(tol=tol)


def test_what_cannot_be_resolved_says_how_far_it_got_and_keeps_that():
    bridge, t = OUBridge(sigma=1e-5, rate=0.05, pull=1e4, mean=-1.0), np.array([0, 0.9999])
    with pytest.warns(bbjax.ConvergenceWarning, match=r"1 of 2 points.* known for 0\.\d+ before"):
        b = bbjax.boundary(bridge, t)
    assert np.isnan(b[0])
    assert b[1] == pytest.approx(-0.05 * 1e-4, abs=1e-9)  # With no noise, the discounted pin.


def _sharp_bridges(data):
    with (data / "gauss-markov.csv").open() as file:
        rows = list(csv.DictReader(file))
    fields = "pull", "mean", "sigma"
    cases = list(dict.fromkeys(tuple(row[name] for name in fields) for row in rows))
    known = {"exp": jnp.exp, "sin": jnp.sin, "pi": np.pi, "Phi": ndtr}

    def field(index, column):  # One program holds every case.
        formulas = [eval(f"lambda t: 0 * t + {case[column]}", known) for case in cases]
        return lambda t: jax.lax.switch(index, formulas, t)

    for index, case in enumerate(cases):
        ours = [row for row in rows if tuple(row[name] for name in fields) == case]
        functions = {name: field(jnp.array(index), k) for k, name in enumerate(fields)}
        table = np.array([[float(row[name]) for name in ("t", "b", "change")] for row in ours])
        yield GaussMarkovBridge(**functions), *table.T


@pytest.mark.optimised
def test_the_gauss_markov_references(data):
    for bridge, t, b, change in _sharp_bridges(data):
        found = solve(bridge, Spectral(2), goal=Sell("linear")).boundary(t)
        assert np.all(np.abs(found - b) <= 1e-7 + change)


def test_float32_gives_four_digits(float32):
    bridge = OUBridge(T=[1, 0.01], pull=3, mean=0.7)
    solution = solve(bridge)
    assert solution.b.dtype == solution.value(0, 0).dtype == np.float32
    assert solution.b[0, 0] == pytest.approx(1.1692109282, rel=5e-5)


def test_a_function_is_known_by_what_it_computes():
    scale = [2.0]

    def structure(gain):
        return jax.tree.structure(checked_problem(Bridge(), Sell(gain))[0])

    def gain(x):
        return scale[0] * x

    first = structure(gain)
    assert structure(lambda x: 2.0 * x) == first
    scale[0] = 2 + 1e-15
    assert structure(gain) != first


@pytest.mark.parametrize(
    "transform",
    [jax.jit, jax.vmap, jax.jacfwd, jax.jacrev, jax.checkpoint, lambda f: jax.vmap(jax.grad(f))],
    ids=["jit", "vmap", "jacfwd", "jacrev", "checkpoint", "vmap-grad"],
)
def test_a_concrete_problem_is_refused_inside_any_transformation(transform):
    for bridge, goal, cause in [
        (Bridge(T=3, rate=-0.5), Sell("linear"), "no single boundary"),
        (GaussMarkovBridge(sigma=lambda t: 0.5 - t), None, "sigma must be finite and positive"),
    ]:
        with pytest.raises(ValueError, match=cause):
            transform(functools.partial(bbjax.value, bridge, 0.0, goal=goal))(np.zeros(2))
