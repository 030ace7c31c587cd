"""Check `Lattice`'s bounds on seeded random problems, and print the table in docs/regions.md.

The references are the march and closed forms. The fields are extreme, and half of the points lie
beside an edge. To see what one of the lattice's constants is for, change it and watch the ratios:

    python experiments/calibrate_lattice.py --count 100 extrapolation._DEVIATIONS=5
"""

import argparse
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jax.scipy.stats import norm

import bbjax
from bbjax import AlphaBridge, Bridge, BrownianMotion, Buy, GaussMarkovBridge, OUBridge, Sell, Steps
from bbjax.solvers.problem import Problem, checked_problem

Draws = dict[str, Any]


class Family(NamedTuple):
    """A kind of problem. Its functions take the numbers that were drawn."""

    ranges: dict[str, tuple]
    """Each number's ends, between which its logarithm is uniform, and perhaps a count."""
    problem: Callable[[Draws], tuple]
    exact: Callable[[Draws, Any, Any], tuple] | None = None
    """b at some times, and v at time 0 and an x. Without it, the reference is the march."""


def pulse(p: Draws, usual: Any, brief: Any) -> Steps:
    start = p["T"] * p["start"]
    return Steps(jnp.stack([start, start + p["T"] * p["length"]]), jnp.stack([usual, brief, usual]))


def sigma_pulse(p: Draws) -> tuple:
    sigma = pulse(p, p["sigma"], p["sigma"] * jnp.sqrt(p["share"] / p["length"]))
    mean = pulse(p | {"start": 0.9 - p["start"]}, 0 * p["T"], (p["lift"] - 0.5) / p["length"])
    return GaussMarkovBridge(p["T"], sigma, 0, p["rate"], p["pull"], mean), Sell()


def burst(p: Draws) -> tuple:
    def sigma(t: Any) -> Any:
        bump = norm.pdf(t, p["start"], p["length"])
        return p["sigma"] * jnp.sqrt(1 + p["share"] * bump)

    return GaussMarkovBridge(1, sigma), Sell()


def burst_clock(p: Draws, t: Any) -> Any:
    ends = erf((jnp.stack([t, jnp.ones_like(t)]) - p["start"]) / p["length"] / 2**0.5)
    return p["sigma"] ** 2 * (1 - t + p["share"] * (ends[1] - ends[0]) / 2)


def jumps(p: Draws) -> tuple:
    return GaussMarkovBridge(1, Steps(jnp.sort(p["times"]) - 100, p["sigmas"])), Sell()


def jumps_clock(p: Draws, t: Any) -> Any:
    ends = jnp.pad(jnp.sort(p["times"]) - 100, 1, constant_values=(0, 1))
    return jnp.diff(jnp.maximum(ends, t[..., None])) @ p["sigmas"] ** 2


def on_clock(clock: Callable[[Draws, Any], Any]) -> Callable[[Draws, Any, Any], tuple]:
    """With no rate and no pull, a varying σ only changes the clock of the paper's problem."""

    def exact(p: Draws, t: Any, x: Any) -> tuple:
        left = jnp.maximum(clock(p, t), 0)
        return bbjax.boundary(Bridge(1e3), 1e3 - left), bbjax.value(Bridge(left[0]), 0, x)

    return exact


def call(p: Draws) -> tuple:
    sigma = p["deviation"] / jnp.sqrt(p["T"])
    share = BrownianMotion(p["T"], sigma, p["rate"] - sigma**2 / 2, p["rate"])
    return share, Sell(lambda x: jnp.maximum(jnp.exp(x) - p["strike"], 0))


def black_scholes(p: Draws, t: Any, x: Any) -> tuple:
    """With no dividend, a call is never exercised early."""
    strike = p["strike"] * jnp.exp(-p["rate"] * p["T"])
    d = (x - jnp.log(strike)) / p["deviation"] + p["deviation"] / 2
    return t * jnp.nan, jnp.exp(x) * norm.cdf(d) - strike * norm.cdf(d - p["deviation"])


SIZES = {"T": (0.01, 10), "sigma": (1e-3, 1.5), "rate": (1e-3, 0.5)}
SHORT = {"start": (0.05, 0.85), "length": (1e-5, 0.04), "share": (0.01, 5), "sigma": (0.1, 0.6)}
FAMILIES = {
    "`AlphaBridge`, σ from 0.001": Family(
        SIZES | {"alpha": (0.3, 10)},
        lambda p: (AlphaBridge(p["T"], p["sigma"], 0, p["rate"], p["alpha"]), Sell()),
    ),
    "`OUBridge`, a buyer with a deadline, pull·T up to 100": Family(
        SIZES | {"pull": (0.01, 10), "mean": (0.01, 0.3), "deadline": (0.2, 1)},
        lambda p: (
            OUBridge(p["T"], p["sigma"], 0, p["rate"], p["pull"], p["mean"]),
            Buy("linear", p["T"] * p["deadline"]),
        ),
    ),
    "short `Steps` in σ and the mean": Family(
        SHORT | {"T": (0.3, 3), "rate": (1e-3, 0.1), "pull": (0.1, 1), "lift": (0.2, 1)},
        sigma_pulse,
    ),
    "a smooth burst in σ": Family(SHORT | {"length": (5e-4, 0.04)}, burst, on_clock(burst_clock)),
    "20 `Steps` in σ": Family(
        {"times": (100, 101, 20), "sigmas": (0.1, 1, 21)}, jumps, on_clock(jumps_clock)
    ),
    "calls, σ√T up to 15": Family(
        {"T": (1 / 365, 100), "deviation": (0.01, 15), "rate": (1e-3, 1), "strike": (0.01, 100)},
        call,
        black_scholes,
    ),
}
WEIGHTS = 300, 300, 50, 75, 15, 260
"""The families' shares of the problems. The dearer ones have fewer."""


def trials(family: Family, count: int, solves: int, n: int = 256) -> tuple[np.ndarray, np.ndarray]:
    """The error, its bound, and whether it is resolved: for so many values, and so many solves."""
    rng, lattice = np.random.default_rng(0), bbjax.Lattice(n)

    @jax.jit
    def reference(p: Draws, is_near: Any, z: Any) -> tuple:
        bridge, goal = family.problem(p)
        t = Problem(bridge, goal).end * jnp.arange(n + 1) / n
        march: Any = None if family.exact else bbjax.solve(bridge, bbjax.Spectral(n), goal=goal)
        b = family.exact(p, t, 0.0)[0] if family.exact else march.b
        x = z * jnp.sqrt(bridge.clock(bridge.T)) / 2
        x = jnp.where(is_near, jnp.nan_to_num(b[0]) + x / 25, x)
        return x, b, family.exact(p, t, x)[1] if family.exact else march.value(0, x)

    @jax.jit
    def value(p: Draws, x: Any, v: Any) -> tuple:
        problem, t, x = checked_problem(*family.problem(p), t=0.0, x=x)
        found = lattice.estimate(None, problem, problem.when(t), x)
        return jnp.abs(found.value - v), found.error, found.resolved

    @jax.jit
    def boundary(p: Draws, b: Any) -> tuple:
        bridge, goal = family.problem(p)
        found = bbjax.solve(bridge, lattice, goal=goal)
        apart = jnp.where(jnp.isnan(b), 0, jnp.nan_to_num(jnp.abs(found.b - b), nan=jnp.inf))
        return apart.max(), found.boundary_error(), found.converged

    def draw(low: float, high: float, size: int | None = None) -> Any:
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    values, boundaries = [], []
    for trial in range(count):
        p = {name: draw(*ends) for name, ends in family.ranges.items()}
        x, b, v = reference(p, trial % 2 == 0, rng.normal())
        values.append(value(p, x, v))
        if trial < solves:
            boundaries.append(boundary(p, b))
    return np.array(values, float).reshape(-1, 3), np.array(boundaries, float).reshape(-1, 3)


def summary(found: np.ndarray) -> str:
    """The cells for v or for b. A value that the march lacks is left out."""
    if not len(found):
        return "0 | | |"
    error, bound, _ = found[found[:, 2] > 0].T
    median, ratio = np.nanmedian(error), np.nanmax(error / (bound + 1e-300), initial=0)
    return f"{len(found)} | {len(found) - len(error)} | {median:.0e} | {ratio:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="the number of problems")
    parser.add_argument("--solves", type=int, default=1000, help="how many also have b checked")
    parser.add_argument("--n", type=int, default=256, help="as for Lattice")
    parser.add_argument("constants", nargs="*", metavar="module.NAME=NUMBER")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for path, number in (each.split("=") for each in arguments.constants):
        module, name = path.split(".")
        constants = vars(importlib.import_module(f"bbjax.solvers.lattice.{module}"))
        constants[name] = type(constants[name])(number)
    columns = "not resolved | median error | largest error/bound"
    print(f"| problems | values | {columns} | solves | {columns} |\n{'| --- ' * 9}|")
    for (name, family), weight in zip(FAMILIES.items(), WEIGHTS, strict=True):
        count, solves = (
            round(each * weight / sum(WEIGHTS)) for each in (arguments.count, arguments.solves)
        )
        v, b = map(summary, trials(family, count, solves, arguments.n))
        print(f"| {name} | {v} | {b} |", flush=True)


if __name__ == "__main__":
    main()
