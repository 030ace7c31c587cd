"""Time bbjax beside a peer for each job, in float64, on JAX's default device.

The two sides take turns, so that they meet the same noise, and each time is a median. The first
call, which compiles, is reported apart. Run it on an idle machine.
"""

import os
from functools import partial
from importlib.metadata import version

import benchmark_commands
import benchmark_cores
import benchmark_fits
import benchmark_problems
import benchmark_reading
import benchmark_regions
import benchmark_rules
import jax
import jax.numpy as jnp
import numpy as np
import peers
from common import warm_seconds
from timing import compare, process

import bbjax
from bbjax import Bridge
from bbjax.solvers.paper.curve import (
    solve_curve,  # The public interface solves only once a process.
)


def b(T: jax.Array) -> jax.Array:
    return bbjax.boundary(Bridge(T), 0)


def v(T: jax.Array, x: jax.Array) -> jax.Array:
    return bbjax.value(Bridge(T), 0, x)


def main() -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "ml_dtypes"))
    print(f"{versions} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| work | bbjax | peer | peer's time | ratio | compile |\n" + "| --- " * 6 + "|")
    numpy_run = partial(peers.numpy_picard, 1000, 1e-6)
    compare("β for every T, from nothing", solve_curve, "NumPy, the scheme at T = 1", numpy_run, 3)

    rng = np.random.default_rng(0)
    T = jnp.asarray(rng.uniform(0.01, 100, 10**6))
    x = b(T) - (jnp.sqrt(T) + T / 2) * rng.exponential(size=10**6)
    floor, value = partial(jax.jit(jnp.exp), T), partial(jax.jit(v), T, x)
    compare("b on 10⁶ bridges", partial(jax.jit(b), T), "jitted `jnp.exp`", floor, 21)
    slope = partial(jax.jit(jax.vmap(jax.value_and_grad(b))), T)
    compare("b with ∂b/∂T", slope, "jitted `jnp.exp`", floor, 21)
    compare("v on 10⁶ points, u ≤ 100", value, "jitted `jnp.exp`", floor, 9)
    slope = partial(jax.jit(jax.vmap(jax.value_and_grad(v))), T, x)
    compare("v with ∂v/∂T", slope, "v alone", value, 9)

    picard = partial(bbjax.solve, Bridge(), bbjax.Picard(1000, 1e-6))
    numba_run = partial(peers.numba_picard, 1000, 1e-6)
    job = "`Picard(n=1000, tol=1e-6)`"
    compare(job, picard, "Numba, every core, fastmath", numba_run, 7)
    compare(job, picard, "NumPy, over the triangle", numpy_run, 3)
    for peer in (numpy_run, numba_run):
        np.testing.assert_allclose(picard().b, peer(), atol=1e-12)

    times = np.geomspace(0.01, 100, 1000)
    solution = bbjax.solve(Bridge(times))
    fits = partial(bbjax.fit, solution.t, solution.b, times)
    loop = partial(peers.scipy_fits, np.asarray(solution.t), np.asarray(solution.b), times)
    compare("1,000 fits of 1,001 points", fits, "a loop of `curve_fit`", loop, 9)
    np.testing.assert_allclose(fits().params["A"], loop(), rtol=1e-5)

    command = process("-m", "bbjax", "solve", "--T", "1")
    bare = process("-c", "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()")
    compare("`bbjax solve --T 1`, no cache", command, "import JAX, make an array", bare, 7)

    for more in (
        benchmark_fits,
        benchmark_commands,
        benchmark_problems,
        benchmark_cores,
        benchmark_regions,
        benchmark_rules,
        benchmark_reading,
    ):
        more.main()

    print("\n| sweep | rows | µs a row |\n| --- | --- | --- |")
    for columns, sizes in (
        (["T", "b", "db_dT"], (10**5, 10**6, 10**7)),
        (None, (10**3, 10**4, 10**5)),
    ):
        for rows in sizes:
            run = partial(bbjax.sweep, Bridge(np.linspace(0.5, 20, rows)), columns=columns)
            name = ",".join(columns or ["all columns"])
            print(f"| {name} | {rows:,} | {1e6 * warm_seconds(run, 1) / rows:.3g} |", flush=True)
    benchmark_problems.memory()
    benchmark_regions.memory()
    benchmark_regions.extremes()


if __name__ == "__main__":
    main()
