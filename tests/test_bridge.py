import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbjax
from bbjax import Bridge

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("bridge", "t", "message"),
    [
        (Bridge(T=0), 0, "T must be positive, got 0.0"),
        (Bridge(T=[1, -2]), 0, "T must be positive, got -2.0 at index 1"),
        (Bridge(sigma=-1), 0, "sigma must be positive, got -1.0"),
        (Bridge(1e300, 1e10), 0, "T must be within the range of float64"),
        (Bridge(pin=np.nan), 0, "pin must be finite, got nan"),
        (Bridge(rate=np.inf), 0, "rate must be finite, got inf"),
        (Bridge(T=[3, 1]), 2, "t must be at most T = 1.0, got 2.0"),
        (Bridge(), np.nan, "t must be finite"),
        (Bridge(T="1"), 0, "T must be a real number"),
        (Bridge(), 1j, "t must be a real number"),
        (Bridge(T=[1, 2]), [0, 0, 0], r"do not broadcast: T \(2,\), t \(3,\)"),
    ],
)
@pytest.mark.parametrize("function", [bbjax.boundary, bbjax.value, bbjax.shepp.value])
def test_concrete_bad_arguments_are_named(function, bridge, t, message):
    with pytest.raises(ValueError, match=message):
        function(bridge, t)


@pytest.mark.parametrize("function", [bbjax.boundary, bbjax.value])
def test_traced_bad_arguments_spoil_only_their_element(function):
    bridge = Bridge(
        T=[1, -1, 1, 1, np.nan, 1], sigma=[1, 1, -1, 1, 1, 1], pin=[0] * 5 + [np.inf], rate=[0] * 6
    )
    t = jnp.array([0, -2, 0, 2, 0, 0.0])
    values, slopes = jax.vmap(jax.value_and_grad(function))(bridge, t)
    assert values[0] == pytest.approx(function(Bridge(), 0).item(), rel=1e-14)
    assert np.isfinite(slopes.T[0])
    assert np.isnan(values[1:]).all()
    assert np.isnan(slopes.T[1:]).all()


def test_a_bridge_is_a_frozen_pytree_whose_gradient_may_be_negative():
    gradient = jax.grad(bbjax.boundary)(Bridge(T=2), 0)
    assert isinstance(gradient, Bridge)
    assert (gradient.pin, gradient.rate) == (1, -2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        gradient.T = 1


def test_a_bridge_can_be_the_axes_of_vmap():
    axes = Bridge(T=0, sigma=None, pin=None, rate=None)
    bridge = Bridge(T=[1, 2])
    mapped = jax.vmap(bbjax.boundary, (axes, None))(bridge, 0.0)
    np.testing.assert_allclose(mapped, bbjax.boundary(bridge, 0), rtol=1e-15)


def test_integers_and_lists_broadcast_like_arrays():
    found = bbjax.value(Bridge(T=[[1], [2]], sigma=np.array([1, 2, 3])), jnp.array(0), (0, 1, 2))
    assert found.shape == (2, 3)
    assert found[1, 2] == pytest.approx(bbjax.value(Bridge(2.0, 3.0), 0.0, 2.0).item(), rel=1e-14)


def test_the_dtype_follows_the_arguments():
    single = np.float32(0.1)
    assert bbjax.value(Bridge(T=0.1), single, 0).dtype == np.float32
    assert bbjax.boundary(Bridge(T=0.1), single) == 0
    assert bbjax.value(Bridge(T=np.float64(1)), single, 0).dtype == np.float64
