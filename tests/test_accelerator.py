"""The branches that an accelerator takes: lowered for CUDA, and run on the CPU beside its own."""

import contextlib
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbjax
from bbjax import Bridge, OUBridge, Sell
from bbjax.numerics import blocks
from bbjax.solvers.problem import checked_problem
from bbjax.sweeps.columns import Quantity
from bbjax.sweeps.outputs import outputs

_pretending = jax.make_user_context(False)  # So that nothing traced for a CPU is reused.
SIGMA = np.array([0.3, 0.6, 1.0])


@pytest.fixture
def accelerator(monkeypatch):
    """A context in which bbjax believes that it is on a GPU. It must be asked."""

    @contextlib.contextmanager
    def pretend(asks=True):
        asked = []

        def devices():
            asked.append(True)
            return [SimpleNamespace(platform="gpu")]

        with monkeypatch.context() as patch, _pretending(True):
            patch.setattr(blocks, "devices_in_use", devices)
            yield
        assert asked or not asks

    return pretend


def host_work(function, *arguments):
    """What the program for CUDA would leave to the host. Without a GPU, a callback raises.

    It also checks that no matrix product may be rounded to TensorFloat-32.
    """
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
    return re.findall(r"@\w*(?:callback|lapack)\w*|stablehlo\.(?:infeed|outfeed|send|recv)", text)


def march(sigma):
    return bbjax.value(OUBridge(sigma=sigma, pull=[0.5, 30, 3], mean=0.2))


def lattice(sigma):
    options = {"goal": Sell(lambda x: jnp.maximum(1 - jnp.exp(x), 0)), "solver": bbjax.Lattice(32)}
    return bbjax.value(bbjax.BrownianMotion(sigma=sigma, rate=0.05), **options)


def edges(sigma):
    return bbjax.boundary(OUBridge(sigma=sigma), solver=bbjax.Lattice(32))


def fit(sigma):
    exact = bbjax.solve(Bridge(sigma=sigma), bbjax.Spectral(50))
    return bbjax.fit(exact.t, exact.b).params["A"]


def follow(sigma):
    return bbjax.follow(Bridge(sigma=sigma), rule=lambda t: 0.5 * (1 - t) + 0.1).value


def picard(sigma):
    return bbjax.solve(Bridge(sigma=sigma), bbjax.Picard(100)).b[:, 0]


def chunk(sigma):
    problem, zero = checked_problem(OUBridge(sigma=sigma), None, t=0.0)
    wanted = Quantity("A"), Quantity("b"), Quantity("b", ("pull",))
    inputs = problem.numbers() | {"t": zero, "x": zero}
    return jnp.stack(outputs(bbjax.Spectral(), wanted, problem, inputs).columns(wanted))


def functions(sigma):
    bridge = bbjax.GaussMarkovBridge(T=[1.0, 2.0], sigma=lambda t: sigma[0] + t)
    return bbjax.value(bridge, goal=bbjax.RoundTrip(lambda x: jnp.tanh(sigma[1] * x)))


def paper(sigma):
    return bbjax.boundary(Bridge(sigma=sigma)) + bbjax.value(Bridge(sigma=sigma))


@pytest.mark.quick
def test_host_work_is_seen_where_there_is_some():
    assert host_work(lambda x: jax.ffi.ffi_call("lapack_dpotrf_ffi", x)(x), 1.0)
    with pytest.raises(ValueError, match="lowering platform cuda"):  # A callback does not lower.
        host_work(lambda x: jax.pure_callback(np.sin, x, x), 1.0)
    assert not host_work(jnp.sin, 1.0)


@pytest.mark.parametrize("work", [paper, picard, march, functions, lattice, edges, fit, follow])
def test_it_lowers_for_cuda_with_its_gradient_and_never_calls_the_host(work, accelerator):
    with accelerator(asks=work is not paper):
        assert not host_work(jax.value_and_grad(lambda sigma: work(sigma).sum()), SIGMA)


def test_a_sweeps_chunk_and_the_checks_of_a_solve_lower_for_cuda(accelerator):
    def checks(alpha):
        bridge, goal = bbjax.AlphaBridge(alpha=alpha), bbjax.Buy(deadline=0.5)
        mesh, key = bbjax.solve(bridge, bbjax.FiniteDifference(), goal=goal), jax.random.key(0)
        estimate = bbjax.monte_carlo(key, bridge, x=[0.0, 1.0], goal=goal, rule=mesh.boundary)
        return mesh.value(0, [0, 1]), estimate, bbjax.simulate(key, bridge, [0, 0.5, 1])

    with accelerator():
        assert not host_work(chunk, SIGMA)
        assert not host_work(checks, 1.0)


@pytest.mark.parametrize("work", [picard, march, lattice, edges, fit, follow, chunk])
def test_its_branches_give_the_same_numbers(work, accelerator):
    def run():
        if work in (chunk, edges):  # The first has a derivative of its own.
            return jax.jit(lambda sigma: work(sigma))(SIGMA)
        return jax.jit(lambda sigma: jax.jvp(work, (sigma,), (sigma,)))(SIGMA)

    on_cpu = run()
    assert np.isfinite(on_cpu).all()
    with accelerator(asks=False):
        np.testing.assert_allclose(run(), on_cpu, rtol=1e-8)
