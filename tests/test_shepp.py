import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import Bridge, shepp

pytestmark = pytest.mark.quick


def test_the_constant():
    assert shepp.constant() == pytest.approx(0.8399236756924, abs=1e-13)


@pytest.mark.parametrize("sigma", [1e-2, 1e-4, 1e-6])
def test_the_exponential_problem_tends_to_it_as_sigma_vanishes(sigma):
    bridge = Bridge(2, sigma, pin=0.1, rate=0.05 * sigma)
    t, x = np.array([[0], [1.5]]), 0.1 + sigma * np.linspace(-8, 2, 21)
    assert_allclose(bbjax.boundary(bridge, t), shepp.boundary(bridge, t), 0, 0.4 * sigma**2)
    assert_allclose(np.log(bbjax.value(bridge, t, x)), shepp.value(bridge, t, x), 0, 0.4 * sigma**2)


def test_smooth_fit_and_the_pinning_time():
    slope = jax.grad(shepp.value, 2)
    assert slope(Bridge(), 0, shepp.constant() - 1e-12) == pytest.approx(1, abs=1e-10)
    assert slope(Bridge(), 0, 0.0) == pytest.approx(1 - shepp.constant() ** 2, abs=1e-12)
    assert shepp.value(Bridge(), 1, -3) == -3
