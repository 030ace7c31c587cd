"""A compiled program is used again only for a function that does the very same things."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbjax
from bbjax.numerics.closures import close


def through_python(k):
    @jax.custom_jvp
    def gain(x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x: k * np.exp(x), like, x, vmap_method="expand_dims")

    gain.defjvps(lambda tangent, value, _: value * tangent)
    return gain


def with_rule(slope, depth=0):
    """The identity, whose derivative of the order depth + 1 is said to be `slope`."""
    function = jax.custom_jvp(lambda x: x)
    inner = with_rule(slope, depth - 1) if depth else lambda _: slope
    function.defjvps(lambda tangent, _, x: inner(x) * tangent)
    return function


def kind(function):
    return jax.tree.structure(close("gain", function, np.dtype(float)))


def test_a_callback_never_gets_another_callbacks_program():
    bridge, solver = bbjax.RandomBridge(spread=1), bbjax.Lattice(32)
    for k in 1, 2:
        v = bbjax.value(bridge, goal=bbjax.Sell(through_python(k), dates=[1.0]), solver=solver)
        assert v == pytest.approx(k * np.exp(0.5), rel=1e-7)


@pytest.mark.quick
@pytest.mark.parametrize("depth", range(4))
def test_custom_rules_tell_functions_apart_at_every_order(depth):
    assert kind(with_rule(2.0, depth)) == kind(with_rule(2.0, depth))
    assert kind(with_rule(2.0, depth)) != kind(with_rule(3.0, depth))


def test_each_gain_gets_its_own_derivative():
    slope = jax.jit(lambda f: jax.grad(f)(jnp.float64(1)))
    for k in 2.0, 3.0, jnp.array(4.0), jnp.array(5.0):
        assert slope(close("gain", with_rule(k), np.dtype(float))) == k


def test_jaxs_own_custom_rules_do_not_stop_reuse():
    def gain(scale):
        return lambda x: jax.nn.softplus(scale[0] * x) + jax.nn.relu(x)

    assert kind(gain(jnp.ones(2))) == kind(gain(jnp.zeros(2)))


def test_too_many_steps_are_refused_at_once():
    def daily(days):
        return bbjax.Steps(np.arange(1, days + 1) / 365, np.ones(days + 1))

    assert close("sigma", daily(3653), np.dtype(float))(np.float64(5)) == 1
    with pytest.raises(ValueError, match="sigma's Steps may have at most 4,000 jumps, got 100,000"):
        bbjax.boundary(bbjax.GaussMarkovBridge(T=300, sigma=daily(100_000)))
