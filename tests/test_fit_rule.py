import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import Bridge, Buy, Sell, fit_rule, follow

SHEPP = 0.8399236756923727
# T = z²/4 has the law Gamma(½, rate 2) if z is half-normal. Below these z no level is met in time.
Z = np.geomspace(0.14, 6, 20)
GAMMA = {"bridge": Bridge(Z * Z / 4), "chances": Z * np.exp(-Z * Z / 2)}


def constant(c, tau):
    return jnp.log(c)


def test_the_ansatz_that_earns_most():
    best = fit_rule(Bridge(20))
    assert best.converged
    assert_allclose([best.params["A"], best.params["B"]], [-1.9705, 0.42209], atol=5e-6)
    outcome = follow(Bridge(20), rule=pickle.loads(pickle.dumps(best)))
    assert outcome.value == pytest.approx(float(best.value), rel=1e-10)
    assert outcome.loss == pytest.approx(7.0817e-4, abs=1e-8)
    with pytest.warns(bbjax.ConvergenceWarning):
        assert fit_rule(Bridge(20), max_steps=2).iterations == 2


@pytest.mark.optimised
def test_a_pinning_time_with_the_arcsine_law():
    nodes, weights = np.polynomial.legendre.leggauss(32)
    bridges = Bridge(np.sin(np.pi * (nodes + 1) / 4) ** 2)
    best = fit_rule(bridges, goal=Sell("linear"), chances=weights, T=1)
    assert best.converged
    assert best.value == pytest.approx(0.17674456, abs=1e-8)
    assert_allclose(best.boundary([0, 0.75]), 0.47065535 * np.array([1, 0.5]), atol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("gain", "level", "optimizer"), [("linear", 1 / 4, None), ("exp", np.log(4 / 3), optax.lbfgs())]
)
def test_a_pinning_time_with_a_gamma_law(gain, level, optimizer):
    best = fit_rule(**GAMMA, goal=Sell(gain), model=constant, init=1.5, optimizer=optimizer)
    assert best.converged
    assert best.boundary(1) == pytest.approx(level, abs=1e-7)


@pytest.mark.optimised
def test_a_start_that_is_nan_is_refused_and_one_that_stops_at_once_warns():
    with pytest.warns(bbjax.ConvergenceWarning, match="stops at once"):
        assert fit_rule(**GAMMA, goal=Sell("linear"), model=constant, init=0.5).value == 0
    with pytest.raises(ValueError, match=r"rule.*nan"):
        fit_rule(**GAMMA, goal=Sell("linear"), model=constant, init=-1)


def test_a_buyers_rule_has_implicit_derivatives_and_bad_elements_are_nan():
    def numbers(sigma, chance):
        best = fit_rule(Bridge(2, sigma), goal=Buy("linear"), chances=chance)
        return jnp.stack([best.boundary(1), best.value]), best.converged

    sigma, chances = np.array([0.5, 3, -1, 1]), np.array([1.0, 2, 1, -1])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        slopes, converged = jax.jit(jax.vmap(jax.jacfwd(numbers, has_aux=True)))(sigma, chances)
    assert converged.tolist() == [True, True, False, False]
    exact = [-SHEPP, -bbjax.shepp.value(Bridge(2), 0, 0)]  # Both are proportional to σ.
    assert_allclose(slopes, [exact, exact, [np.nan] * 2, [np.nan] * 2], rtol=1e-6)


def test_float32(float32):
    best = fit_rule(Bridge(1))
    assert best.converged
    assert best.value.dtype == np.float32
    outcome = follow(Bridge(1), rule=best)
    assert abs(best.value - 1.5060636) < outcome.error
    A, B = (float(best.params[name]) for name in "AB")
    with jax.enable_x64(True):
        assert follow(Bridge(1), rule=lambda t: -A * jnp.expm1(B * jnp.sqrt(1 - t))).loss < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chances": [1, -1]}, "chances must be at least 0"),
        ({"chances": [0, 0]}, "sum of the chances must be positive"),
        ({"chances": [1, np.nan]}, "chances must be finite"),
        ({"chances": [1, 1, 1]}, r"scenarios' shape, \(2,\), got \(3,\)"),
        ({"T": 1.5}, "T must be at least 2"),
        ({"T": [2, 3]}, "T must be one time"),
        ({"t": 1.5}, "t must be at most T"),
        ({"x": np.zeros((0, 1))}, "no scenario"),
        ({"goal": bbjax.RoundTrip()}, "round trip"),
        ({"model": constant}, "init must give"),
        ({"model": lambda c, tau: c * tau[:3], "init": 1}, "one real number for each"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fit_rule(Bridge([1, 2]), **options)
