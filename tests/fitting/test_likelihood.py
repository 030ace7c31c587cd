"""`log_likelihood` against the joint normal law of all the observations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import bbjax
from bbjax import log_likelihood

TIMES = np.array([0.2, 0.5, 0.6, 1.4, 1.9])
PATH = np.array([0.1, -0.3, 0.2, 0.5, 0.35])
S, U = np.minimum.outer(TIMES, TIMES), np.maximum.outer(TIMES, TIMES)


def given_the_first(means, covariance, chances=(1,)):
    joint = [multivariate_normal.logpdf(PATH, mean, covariance) for mean in means]
    first = [norm.logpdf(PATH[0], mean[0], covariance[0, 0] ** 0.5) for mean in means]
    return logsumexp(joint, b=chances) - logsumexp(first, b=chances)


def pinned(mean, kernel):
    """A Gaussian process from time 0, given that X(2) = 0.3."""
    across = kernel(TIMES, 2.0)
    means = mean(TIMES) + across / kernel(2.0, 2.0) * (0.3 - mean(2.0))
    return given_the_first([means], kernel(S, U) - np.outer(across, across) / kernel(2.0, 2.0))


def pulled(alpha, power):
    """dY = −α·Y/τ dt + 0.7·τ^power dW, with Y = X − 0.3."""
    clock = np.vectorize(lambda t: quad(lambda s: (2 - s) ** (2 * power - 2 * alpha), 0, t)[0])
    return given_the_first([0.3 + 0 * TIMES], 0.49 * ((2 - S) * (2 - U)) ** alpha * clock(S))


def in_steps(jump):
    return pinned(lambda t: 0 * t, lambda s, u: 0.04 * s + 0.45 * np.maximum(s - jump, 0))


CASES = [
    (bbjax.Bridge(2, 0.7, 0.3), pulled(1, 0)),
    (bbjax.AlphaBridge(2, 0.7, 0.3, alpha=2.5), pulled(2.5, 0)),
    (bbjax.PowerBridge(2, 0.7, 0.3, power=0.8), pulled(1, 0.8)),
    (
        bbjax.OUBridge(2, 0.7, 0.3, pull=1.5, mean=-1),
        pinned(
            lambda t: np.expm1(-1.5 * t),
            lambda s, u: 0.49 * np.sinh(1.5 * s) / np.exp(1.5 * u) / 1.5,
        ),
    ),
    (bbjax.BrownianMotion(2, 0.7, drift=0.4), given_the_first([0.4 * TIMES], 0.49 * S)),
    (
        bbjax.RandomBridge(2, 0.7, 0.3, 0, 0.2, [-1, 0, 0.5], [0.3, 0, 0.7], start=0.1),
        given_the_first(
            [0.1 + (0.2 + offset) * TIMES / 2 for offset in (-1, 0.5)],
            0.49 * S * (1 - U / 2) + 0.04 * S * U / 4,
            [0.3, 0.7],
        ),
    ),
]


@pytest.mark.quick
@pytest.mark.parametrize(("process", "expected"), CASES, ids=[each.name for each, _ in CASES])
def test_it_is_the_joint_density(process, expected):
    assert log_likelihood(process, TIMES, PATH) == pytest.approx(expected, rel=1e-10)


def test_steps_with_the_derivative_in_their_time():
    def likelihood(jump):
        process = bbjax.GaussMarkovBridge(2, bbjax.Steps(jump, [0.2, 0.7]), 0.3)
        return log_likelihood(process, TIMES, PATH)

    found, slope = jax.jit(jax.value_and_grad(likelihood))(0.55)
    assert found == pytest.approx(in_steps(0.55), rel=1e-9)
    assert slope == pytest.approx((in_steps(0.550001) - in_steps(0.549999)) / 2e-6, rel=1e-6)


def test_an_observation_at_the_pin_adds_the_logarithm_of_its_chance():
    t, paths = [0, 0.5, 1], [[0, 0.2, 0], [0, 0.2, 1], [0, 0.2, 0.4]]
    halfway = norm.logpdf(0.2, [0, 0.5], 0.5)
    assert_allclose(log_likelihood(bbjax.Bridge(), t, paths), [halfway[0], -np.inf, -np.inf])
    either = bbjax.RandomBridge(offsets=[0, 1], chances=[0.9, 0.1])
    assert_allclose(log_likelihood(either, t, paths), [*halfway + np.log([0.9, 0.1]), -np.inf])
    for process in (bbjax.OUBridge(), either):
        slopes = jax.grad(log_likelihood)(process, t, paths[0])
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_a_batch_in_float32_is_nan_where_a_traced_argument_is_bad(float32):
    t = np.array([TIMES, TIMES[::-1], TIMES + 1])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(log_likelihood)(bbjax.Bridge(2, jnp.array([[0.7], [-1]]), 0.3), t, PATH)
    assert found.dtype == np.float32
    assert_allclose(found, [[CASES[0][1], np.nan, np.nan], [np.nan] * 3], rtol=1e-5)


@pytest.mark.parametrize(
    ("t", "x", "message"),
    [
        ([0, 0.5], [0, 1, 2], "equally long"),
        (0, 0, "at least two"),
        ([0, 0.5, 0.5], [0, 1, 2], "t must be strictly rising"),
        ([0, 0.5, 1.5], [0, 1, 2], "t must be at most T"),
        ([0, 0.5, 0.7], [0, 1, np.nan], "x must be finite"),
    ],
)
def test_bad_input(t, x, message):
    with pytest.raises(ValueError, match=message):
        log_likelihood(bbjax.Bridge(), t, x)
