"""Optax's own optimisers and losses in a fit, and the library's parts in optax's hands."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, rosen

import bbjax
from bbjax import fit
from bbjax.bridge import PROCESSES
from bbjax.fitting.trust_region import trust_region

TIMES = np.linspace(0, 1, 51)
CURVE = 2 * np.expm1(0.4 * np.sqrt(1 - TIMES)) + 0.01 * np.sin(40 * TIMES)
DESIGN = np.transpose([np.sqrt(1 - TIMES), 1 - TIMES])
ADAM = optax.adam(optax.warmup_constant_schedule(0, 0.02, 10))  # Its first step is 0.


def root_and_line(params, tau):
    return jnp.sqrt(params["square"] * tau) + params["slope"] * tau


OWN = {"model": root_and_line, "init": {"square": 1, "slope": 0}}


def test_adam_reaches_the_least_squares_or_says_that_it_has_not():
    found = fit(TIMES, CURVE, optimizer=ADAM, **OWN)
    root, slope = np.linalg.lstsq(DESIGN, CURVE)[0]
    assert found.converged
    assert found.iterations > 100
    assert_allclose([found.params["square"], found.params["slope"]], [root**2, slope], rtol=1e-8)
    with pytest.warns(bbjax.ConvergenceWarning):
        short = fit(TIMES, CURVE, optimizer=ADAM, max_steps=20, **OWN)
    assert (short.converged, short.iterations) == (False, 20)


def test_a_learning_rate_that_dies_away_is_not_taken_for_convergence():
    fading = optax.sgd(optax.exponential_decay(1e-3, 10, 0.5))
    frozen = optax.partition(
        {"moves": fading, "still": optax.set_to_zero()}, {"square": "moves", "slope": "still"}
    )
    with pytest.warns(bbjax.ConvergenceWarning):
        found = fit(TIMES, CURVE, optimizer=frozen, **OWN)
    assert found.params["slope"] == 0
    assert 0.9 < found.params["square"] < 1


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 2e-3)])
def test_lbfgs_agrees_with_the_trust_region(dtype, rtol):
    t, b = TIMES.astype(dtype), CURVE.astype(dtype)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = fit(t, b, optimizer=optax.lbfgs())
    assert found.converged
    assert found.params["A"].dtype == dtype
    expected = fit(TIMES, CURVE)
    for field in ("params", "standard_errors"):
        ours, theirs = (list(getattr(each, field).values()) for each in (found, expected))
        assert_allclose(ours, theirs, rtol=rtol)


def test_hubers_loss_agrees_with_scipy_and_has_implicit_derivatives():
    spoilt, weights = CURVE + 3 * (np.arange(51) % 9 == 4), 1 + np.arange(51) % 2

    def params(delta):
        def loss(predictions, targets):
            return optax.huber_loss(predictions, targets, delta=delta)

        found = fit(TIMES, spoilt, loss=loss, weights=weights)
        return (params := jnp.stack(list(found.params.values()))), (params, found.converged)

    def by_scipy(delta):
        z, y = (np.repeat(array, weights) for array in (np.sqrt(1 - TIMES), spoilt))
        options = {"loss": "huber", "f_scale": delta, "ftol": None, "xtol": 1e-15, "gtol": 1e-15}
        return least_squares(lambda p: -p[0] * np.expm1(p[1] * z) - y, [-2, 0.4], **options).x

    slopes, (found, converged) = jax.jit(jax.jacrev(params, has_aux=True))(0.05)
    assert converged
    assert_allclose(found, by_scipy(0.05), rtol=1e-6)
    assert_allclose(slopes, (by_scipy(0.0505) - by_scipy(0.0495)) / 1e-3, rtol=1e-3)


def test_the_trust_region_is_called_as_lbfgs_is():
    def cost(p):
        return 100 * (p["y"] - p["x"] ** 2) ** 2 + (1 - p["x"]) ** 2

    optimizer, traces = optax.chain(trust_region(), optax.scale(1.0)), []

    @jax.jit
    def step(params, state):
        traces.append(None)
        value, grad = jax.value_and_grad(cost)(params)
        extra = {"value": value, "grad": grad, "value_fn": cost, "unknown": 1}
        updates, state = optimizer.update(grad, state, params, **extra)
        return optax.apply_updates(params, updates), state

    params = {"x": np.array(-1.2), "y": np.array(1.0)}
    state = optimizer.init(params)
    for _ in range(50):
        params, state = step(params, state)
    assert rosen(np.array([params["x"], params["y"]])) < 1e-24
    assert len(traces) == 1


@pytest.mark.quick
def test_strings_label_the_fields_of_any_process():
    steps = bbjax.Steps([0.5], [0.2, 0.4])
    varying = bbjax.GaussMarkovBridge(mean=steps, pull=jnp.cos)
    for process in (*(kind() for kind in PROCESSES.values()), varying):
        names = [name for name, value in vars(process).items() if value is not None]
        labels = dataclasses.replace(process, **dict.fromkeys(names, "still") | {"sigma": "moves"})
        optimizer = optax.partition({"still": optax.set_to_zero(), "moves": optax.sgd(1)}, labels)
        grads = jax.tree.map(np.ones_like, process)
        updates, _ = optimizer.update(grads, optimizer.init(process))
        assert type(updates) is type(process)
        assert updates.sigma == -1
        assert sum(np.abs(leaf).sum() for leaf in jax.tree.leaves(updates)) == 1
    assert jax.tree.leaves(bbjax.Sell("linear", deadline="moves")) == ["moves"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"optimizer": optax.adam}, TypeError, "optimizer must be one such as"),
        ({"loss": "huber"}, TypeError, "loss must be a function"),
        ({"loss": optax.l2_loss, "norm": "max"}, ValueError, "not both"),
        ({"loss": lambda a, b: jnp.mean((a - b) ** 2)}, ValueError, "each of the 51 points"),
        ({"max_steps": 0}, ValueError, "max_steps must be at least 1"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        fit(TIMES, CURVE, **options)
