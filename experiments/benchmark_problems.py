"""The benchmark's rows for the general solver."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from references import gauss_markov_cases, utility
from timing import compare, peak_memory, process

import bbjax
from bbjax import OUBridge, PowerBridge, Sell

COUNT = 1000
FIRST_ANSWERS = """
import jax, bbjax
jax.config.update("jax_enable_x64", True)
bridge = bbjax.OUBridge(pull=3.0, mean=0.7)
print(bbjax.boundary(bridge), bbjax.value(bridge), jax.grad(bbjax.value)(bridge))
print(bbjax.boundary(bridge, [0, 0.3, 0.6]))
"""
FIRST_GRADIENT = """
import jax, bbjax
jax.config.update("jax_enable_x64", True)
print(jax.jit(jax.value_and_grad(bbjax.value))(bbjax.OUBridge(pull=3.0, mean=0.7)))
"""


def main() -> None:
    rng = np.random.default_rng(0)

    def uniform(low: float, high: float) -> jax.Array:
        return jnp.asarray(rng.uniform(low, high, COUNT))

    fields = uniform(0.5, 2), uniform(0.3, 1.5), uniform(-0.2, 0.2), uniform(0, 0.05)
    batches = (
        OUBridge(*fields, uniform(0.1, 5), uniform(-1, 1)),
        PowerBridge(*fields, uniform(0, 1)),
    )
    floor = partial(jax.jit(jnp.exp), jnp.asarray(rng.uniform(0, 100, 10**6)))
    for gain, goal in ("", Sell()), (", gain −e^(−2x)", Sell(utility)):
        for batch in batches:
            work = partial(jax.jit(partial(bbjax.boundary, goal=goal)), batch)
            job = f"b, each of 1,000 `{type(batch).__name__}`s{gain}"
            compare(job, work, "jitted `jnp.exp`", floor, 3, COUNT)
            assert np.isfinite(work()).all()

    bridge = OUBridge(pull=3.0, mean=0.7)
    one = partial(jax.jit(bbjax.boundary), jax.device_put(bridge))
    grid = bbjax.FiniteDifference(n=2000, points=16_000)
    baseline = partial(bbjax.solve, bridge, grid)
    peer = f"`FiniteDifference(2000, 16000)`, off by {abs(baseline().b[0] - one()):.0e}"
    jax.clear_caches()
    compare("b, one `OUBridge`", one, peer, baseline, 2)
    many = partial(jax.jit(bbjax.boundary), bridge.replace(T=jnp.linspace(0.01, 2, 10**5)))
    compare("b, 100,000 pinning times of it", many, "that one boundary", one, 9)
    assert np.isfinite(many()).all()

    quiet = OUBridge(sigma=1e-4, rate=0.05, pull=2.0, mean=0.1)
    hard: list[Any] = [("b, an `OUBridge` with σ = 1e-4", quiet, Sell())]
    hard += [
        (f"b, Gauss-Markov `{name}`", b, Sell("linear")) for name, b, _ in gauss_markov_cases()
    ]
    for job, each, goal in hard:
        solve = jax.jit(lambda T, b=each, goal=goal: bbjax.boundary(b.replace(T=T), goal=goal))
        compare(job, partial(solve, 1.0), "jitted `jnp.exp`", floor, 3)
        assert np.isfinite(solve(1.0))

    bare = process("-c", "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()")
    job = "b, v, its gradient and b at three times, in a new process"
    compare(job, process("-c", FIRST_ANSWERS), "import JAX, make an array", bare, 1)
    job = "a first `jit(value_and_grad(value))` on an `OUBridge`, in a new process"
    compare(job, process("-c", FIRST_GRADIENT), "import JAX, make an array", bare, 1)


def memory() -> None:
    sweep = "bbjax.sweep(bbjax.OUBridge(pull=numpy.linspace(0.1, 5, 10**5)), columns=['b'])"
    peak_memory("A sweep of b over 10⁵ different `OUBridge`s", sweep)


if __name__ == "__main__":
    main()
    memory()
