import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import bbjax
from bbjax import Bridge, fit, solve

PAPER = np.array([1.0, 5, 10, 20])  # Batches have this shape, so that few programs are compiled.


def fit_exact(T, **options):
    solution = solve(Bridge(T))
    return fit(solution.t, solution.b, T, **options)


def ansatz(z, A, B):
    return -A * np.expm1(B * z)


def own_ansatz(params, tau):
    return params["A"] * (1 - jnp.exp(params["B"] * jnp.sqrt(tau)))


def test_the_papers_four_fits():
    found = fit_exact(PAPER)
    assert_allclose(
        found.params["A"], [-2.12448975, -1.86072409, -1.8572819, -2.26713535], atol=1e-8
    )
    assert_allclose(found.params["B"], [0.39243984, 0.43665276, 0.43761699, 0.38918169], atol=1e-8)
    assert_allclose(found.max_error, [7.1e-4, 6.7e-3, 1.6e-2, 1.4e-1], rtol=0.04)


@pytest.mark.optimised
def test_the_papers_four_fits_to_its_own_scheme():
    solutions = [solve(Bridge(T), bbjax.Picard()) for T in PAPER]
    found = fit(np.array([s.t for s in solutions]), np.array([s.b for s in solutions]), PAPER)
    assert_allclose(found.params["A"], [-2.0947, -1.8525, -1.8535, -2.2657], atol=5e-5)
    assert_allclose(found.params["B"], [0.3970, 0.4379, 0.4381, 0.3893], atol=5e-5)


@pytest.mark.parametrize("T", np.geomspace(0.01, 100, 16).reshape(4, 4))
def test_it_agrees_with_scipy(T):
    solution, found = solve(Bridge(T)), fit_exact(T)
    curves = found.boundary(solution.t.T).T
    for k, (t, b) in enumerate(zip(np.asarray(solution.t), np.asarray(solution.b), strict=True)):
        z = np.sqrt(T[k] - t)
        (A, B), covariance = curve_fit(ansatz, z, b, (-2, 0.4), ftol=1e-15)
        assert_allclose([found.params["A"][k], found.params["B"][k]], [A, B], rtol=1e-6)
        assert found.rmse[k] == pytest.approx(np.sqrt(np.mean((ansatz(z, A, B) - b) ** 2)))
        assert_allclose(curves[k], ansatz(z, A, B), rtol=1e-6)
        assert_allclose(found.covariance[k], covariance, rtol=1e-4)
        assert found.standard_errors["B"][k] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-4)


def test_it_recovers_curves_of_every_sign_and_scale(rng):
    for _ in range(13):
        A = rng.choice([-1, 1], (4, 1)) * 10 ** rng.uniform(-4, 4, (4, 1))
        B, t = rng.uniform(-5, 5, (4, 1)), np.resize(rng.random(30), (4, 1001))
        found = fit(t, ansatz(np.sqrt(1 - t), A, B), np.ones(4))
        assert_allclose(found.params["A"], A[:, 0], rtol=1e-8)
        assert_allclose(found.params["B"], B[:, 0], rtol=1e-8)


def test_extreme_curves():
    t = np.resize(np.linspace(0, 1, 1001), (4, 1001))
    z = np.sqrt(1 - t[0])
    found = fit(t, np.array([1e200 * np.expm1(z), 1e-200 * np.expm1(z), 2 * z, 0 * z]), np.ones(4))
    assert found.converged.all()
    assert_allclose(found.params["A"][:2], [-1e200, -1e-200], rtol=1e-12)
    assert (found.standard_errors["A"][:2] < 1e-12 * -found.params["A"][:2]).all()
    # A square root is the limit A → ∞, and zero has any B.
    assert found.standard_errors["A"][2] > 1e9
    assert found.standard_errors["B"][3] == np.inf
    empty = jax.eval_shape(fit, t[0], t[:0])
    assert empty.covariance.shape == (0, 2, 2)


@pytest.mark.quick
def test_weights_agree_with_scipy_and_zero_drops_a_point(rng):
    t = np.linspace(0, 2, 40)
    noise = rng.uniform(0.01, 0.1, (3, 40))
    b = ansatz(np.sqrt(2 - t), -2, 0.4) + noise * rng.normal(size=(3, 40))
    kept = rng.random((3, 40)) > 0.3
    found = fit(np.where(kept, t, 9), np.where(kept, b, np.nan), 2, weights=kept / noise**2)
    for k, row in enumerate(kept):
        z, y, sigma = np.sqrt(2 - t[row]), b[k, row], noise[k, row]
        best, covariance = curve_fit(ansatz, z, y, (-2, 0.4), sigma, ftol=1e-15, xtol=1e-15)
        misfit = ansatz(z, *best) - y
        assert_allclose([found.params["A"][k], found.params["B"][k]], best, rtol=1e-5)
        assert_allclose(found.covariance[k], covariance, rtol=1e-4)
        assert found.rmse[k] == pytest.approx(np.average(misfit**2, weights=sigma**-2) ** 0.5)
        assert found.max_error[k] == pytest.approx(np.abs(misfit).max(), rel=1e-5)


@pytest.mark.parametrize(
    ("own", "norm", "derivative"), [(False, "squares", jax.jacfwd), (True, "max", jax.jacrev)]
)
def test_derivatives_in_everything_under_strict_promotion(own, norm, derivative):
    share = np.linspace(0, 1, 41)

    def results(inputs):
        T, tilt, lean, stretch = inputs
        t = T * share

        def model(p, tau):  # The chain rule gives 0·∞ for its slope in B at 0.
            return p["A"] * jnp.expm1(jnp.sqrt(p["B"] * tau)) + stretch * tau

        options = {"model": model, "init": {"A": 1, "B": 1}} if own else {}
        b = jnp.log1p(T - t) + jnp.sqrt(1 - share) * (1 + tilt * share)
        found = fit(t, b, T, weights=jnp.exp(lean * share), norm=norm, **options)
        fields = found.params, found.standard_errors, found.rmse, found.boundary(0.3)
        return (jnp.stack(jax.tree.leaves(fields)),) * 2

    at, both = np.array([2.0, 0.1, 0.5, 0.05]), jax.jit(derivative(results, has_aux=True))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        slopes, _ = both(at)
        differences = [(both(at + h)[1] - both(at - h)[1]) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert np.abs(slopes[:2, :3]).min() > 1e-3
    assert_allclose(slopes, np.transpose(differences), atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"model": own_ansatz, "init": {"A": -1, "B": 1}}])
def test_derivatives_in_T(options):
    def params(T):
        return (jnp.stack(list(fit_exact(T, **options).params.values())),) * 2

    for derivative in (jax.jacfwd, jax.jacrev):
        both = jax.jit(derivative(params, has_aux=True))
        slopes, found = both(1.0)
        assert_allclose(found, [-2.12448975, 0.39243984], rtol=0, atol=1e-8)
        assert_allclose(slopes, (both(1.0001)[1] - both(0.9999)[1]) / 2e-4, atol=1e-7)


def test_a_model_may_close_over_a_traced_value():
    t = np.linspace(0, 1, 9)

    def slope(scale):
        return fit(t, 6 * (1 - t), model=lambda p, tau: scale * p * tau, init=1.0).params

    assert_allclose(jax.value_and_grad(slope)(2.0), [3, -1.5])


def test_the_rational_model_is_close_and_right_in_both_limits():
    found = fit_exact(np.array([0.01, 1, 5, 20, 50]), model="rational")
    assert found.converged.all()
    assert found.max_error.max() < 5e-4
    assert found.covariance.shape == (5, 8, 8)
    assert not found.standard_errors["p1"].any()  # It is Shepp's constant, and is not fitted.
    one = jax.tree.map(lambda leaf: leaf[1], found)
    assert one.boundary(1 - 1e-12) / 1e-6 == pytest.approx(0.83992, rel=1e-4)
    assert one.boundary(1 - 1e8) - 5e7 == pytest.approx(0.5, abs=1e-5)


def test_float32(float32):
    found = fit_exact([0.01, 1, 20])
    assert found.converged.all()
    assert_allclose(found.params["A"], [-2.36834, -2.12449, -2.26714], rtol=1e-4)


def test_a_start_that_leads_nowhere_warns_and_one_that_is_not_finite_is_refused():
    with pytest.warns(bbjax.ConvergenceWarning):
        assert not fit_exact(1, model=own_ansatz, init={"A": 0, "B": 0}).converged
    with pytest.raises(ValueError, match="not finite at its start, where tau = 1"):
        fit_exact(1, model=own_ansatz, init={"A": 1, "B": 800})
    found = fit_exact(1, model=own_ansatz, init={"A": -1, "B": 1})
    assert_allclose(list(found.params.values()), [-2.12448975, 0.39243984], atol=1e-8)


def test_traced_bad_points_give_nan():
    found = jax.jit(fit)(jnp.array([0, 0.5, 0.7, 2]), jnp.ones(4), 1.0)
    assert not found.converged
    assert np.isnan([found.rmse, *found.params.values()]).all()


def test_a_fit_from_before_standard_errors_still_loads():
    found = fit_exact(PAPER)
    old = pickle.loads(pickle.dumps(found))
    del vars(old)["covariance"], vars(old)["standard_errors"]
    assert old.standard_errors is None
    assert_allclose(old.boundary(0.5), found.boundary(0.5), rtol=0)


@pytest.mark.parametrize(
    ("t", "b", "options", "message"),
    [
        ([0, 1], [1, 0], {}, "too few points"),
        (0, 1, {}, "too few points"),
        ([0, 0, 1], [1, 1, 0], {}, "distinct times"),
        ([0, 0.5, 1], [1, 0], {}, "equally long"),
        ([0, 0.5, 2], [1, 1, 0], {}, "t must be at most T"),
        ([0, 0.5, 1], [1, np.nan, 0], {}, "b must be finite"),
        ([0, 0.5, 1], [1, np.nan, 0], {"weights": [1, 1, 1]}, "b must be finite"),
        ([0, 0.5, 1], [1, 1, 0], {"model": "cubic"}, "model must be"),
        ([0, 0.5, 1], [1, 1, 0], {"model": own_ansatz}, "init must give"),
        ([0, 0.5, 1], [1, 1, 0], {"model": lambda p, tau: p * tau[:2], "init": 1}, "each of the 3"),
        ([0, 0.5, 1], [1, 1, 0], {"norm": "abs"}, "norm must be squares or max"),
        ([0, 0.5, 1], [1, 1, 0], {"weights": [1, -1, 1]}, "weights must be at least 0"),
        ([0, 0.5, 1], [1, 1, 0], {"weights": [1, np.inf, 1]}, "weights must be finite"),
        ([0, 0.5, 1], [1, 1, 0], {"weights": [1, 1]}, "one for each of the 3 points"),
        ([0, 0.5, 1], [1, 1, 0], {"weights": [True, False, True]}, "got 2 that have weight"),
    ],
)
def test_bad_input(t, b, options, message):
    with pytest.raises(ValueError, match=message):
        fit(t, b, 1, **options)
