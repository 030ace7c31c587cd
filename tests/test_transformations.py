"""`jit`, `vmap`, `grad` and `jvp`, nested both ways, on everything that promises them.

Each case is a function of T, which maps a batch of pinning times to a number for each.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import Bridge, OUBridge

TIMES = np.array([1.0, 1.5, 2.5])
SHARES = np.linspace(0, 1, 9)
KEY = jax.random.key(0)
ADAM = optax.adam(0.01)


def fitted(**options):
    def numbers(T):
        solution = bbjax.solve(Bridge(T), bbjax.Spectral(n=16))
        found = bbjax.fit(solution.t, solution.b, T, **options)
        return sum(jax.tree.leaves((found.params, found.standard_errors, found.boundary(0.5))))

    return numbers


def solved(process, solver):
    def numbers(T):
        solution = bbjax.solve(process(T), solver)
        return solution.boundary(0.3) + solution.value(0.3, 0.1)

    return numbers


def followed(T):
    outcome = bbjax.follow(Bridge(T), rule=lambda t: 0.8 * jnp.sqrt(T - t), n=64)
    return outcome.value + outcome.loss + outcome.mean_time + outcome.std_time


def root(params, tau):
    return params * jnp.sqrt(tau)


def swept(process):
    return lambda T: sum(bbjax.sweep(process(T), columns=["b", "v", "A"]).values()).reshape(T.shape)


QUICK_TO_COMPILE = {
    "boundary": lambda T: bbjax.boundary(Bridge(T), 0.3),
    "value": lambda T: bbjax.value(Bridge(T), 0.3, 0.1),
    "shepp": lambda T: bbjax.shepp.boundary(Bridge(T), 0.3) + bbjax.shepp.value(Bridge(T), 0.3, 0),
    "picard_map": lambda T: bbjax.picard_map(1 - SHARES, Bridge(T))[..., 0],
    "simulate": lambda T: jnp.vectorize(
        lambda T: bbjax.simulate(KEY, OUBridge(T), [0, 0.5])[0, 1]  # A batch draws other noise.
    )(T),
    "log_likelihood": lambda T: bbjax.log_likelihood(OUBridge(T), SHARES / 2, SHARES**2),
    "fit": fitted(),
}
SLOW_TO_COMPILE = {
    "fit-max": fitted(model=root, init=1, norm="max"),
    "fit-loss": fitted(model="rational", loss=optax.log_cosh, optimizer=ADAM),
    "Picard": solved(Bridge, bbjax.Picard(n=16)),
    "Backward": solved(Bridge, bbjax.Backward(n=16)),
    "FiniteDifference": solved(OUBridge, bbjax.FiniteDifference(n=16, points=100)),
    "Spectral": solved(OUBridge, bbjax.Spectral(n=16)),
    "Lattice": solved(Bridge, bbjax.Lattice(n=32)),
    "sweep": swept(Bridge),
    "follow": followed,
    "fit_rule": jnp.vectorize(lambda T: bbjax.fit_rule(Bridge(T), model=root, init=1).params),
}


def nestings(function):
    """Ways to the derivative of each element."""

    def reverse(f):
        return jax.grad(lambda T: f(T).sum())

    def forward(f):
        return lambda T: jax.jvp(f, (T,), (jnp.ones_like(T),))[1]

    inner = jax.jit(function)
    return [
        nested
        for derivative in (reverse, forward)
        for nested in (derivative(inner), derivative(jax.vmap(inner)), jax.vmap(derivative(inner)))
    ]


@pytest.mark.parametrize("name", QUICK_TO_COMPILE)
def test_every_nesting_gives_the_same_derivative(name):
    function = QUICK_TO_COMPILE[name]
    expected = (function(jnp.array(TIMES + 1e-5)) - function(jnp.array(TIMES - 1e-5))) / 2e-5
    assert np.abs(expected).min() > 1e-3
    found = jax.jit(lambda T: [nested(T) for nested in nestings(function)])(TIMES)
    assert_allclose(found, [expected] * 6, rtol=1e-6)


@pytest.mark.parametrize("name", SLOW_TO_COMPILE)
def test_every_nesting_can_be_traced(name):
    """A rule that does not compose fails here. Each function's own tests check its numbers."""
    # Every other one: the gradient of a batch, vmap of grad, and jvp of vmap.
    for nested in nestings(SLOW_TO_COMPILE[name])[::2]:
        assert jax.eval_shape(nested, TIMES).shape == TIMES.shape


def test_monte_carlo_nests_jit_and_vmap():
    def estimate(T):
        return bbjax.monte_carlo(KEY, Bridge(T), paths=50, steps=8).value

    expected = [estimate(T) for T in TIMES]
    assert_allclose(jax.jit(jax.vmap(estimate))(TIMES), expected)
    assert_allclose(jax.vmap(jax.jit(estimate))(TIMES), expected)
