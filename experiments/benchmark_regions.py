"""The benchmark's rows for `Lattice`, with QuantLib beside it on American puts."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from timing import compare, peak_memory

import bbjax
from bbjax import BrownianMotion, OUBridge, RandomBridge, RoundTrip, Sell
from bbjax.solvers.problem import checked_problem

COUNT = 128
STRIKE = 100.0

Engine = Callable[[Any], Any]


def option(spot: Any, rate: Any, dividend: Any, sigma: Any, T: Any, sign: Any = -1) -> tuple:
    """The process, the goal and x of a put, or of a call if the sign is 1."""
    share = BrownianMotion(T, sigma, rate - dividend - sigma**2 / 2, rate)
    return share, Sell(lambda x: jnp.maximum(sign * (jnp.exp(x) - STRIKE), 0)), jnp.log(spot)


def put(*terms: Any) -> jax.Array:
    share, goal, x = option(*terms)
    return bbjax.value(share, 0, x, goal=goal)


def quantlib_prices(engine: Engine, terms: np.ndarray) -> Callable[[], np.ndarray]:
    """A function that prices each row of `option`'s arguments. Setting them up is not timed."""
    today, count = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    options = []
    for spot, rate, dividend, sigma, T, *sign in terms:
        kind = ql.Option.Call if sign == [1] else ql.Option.Put
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            *(
                ql.YieldTermStructureHandle(ql.FlatForward(today, r, count))
                for r in (dividend, rate)
            ),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), sigma, count)
            ),
        )
        exercise = ql.AmericanExercise(today, today + round(365 * T))
        options.append(ql.VanillaOption(ql.PlainVanillaPayoff(kind, STRIKE), exercise))
        options[-1].setPricingEngine(engine(process))

    def price() -> np.ndarray:
        for option in options:
            option.recalculate()
        return np.array([option.NPV() for option in options])

    return price


def fixed_point(scheme: Any) -> Engine:
    return lambda process: ql.QdFpAmericanEngine(process, scheme)


def main() -> None:
    rng = np.random.default_rng(0)
    terms = rng.uniform([80, 0.01, 0, 0.15, 0.25], [120, 0.08, 0.04, 0.5, 2], (COUNT, 5))
    terms[:, -1] = np.round(365 * terms[:, -1]) / 365
    terms[0] = 100, 0.05, 0, 0.2, 1
    one, batch = (partial(jax.jit(put), *map(jnp.asarray, given)) for given in (terms[0], terms.T))
    floor = partial(jax.jit(jnp.exp), jnp.asarray(rng.uniform(0, 100, 10**6)))
    compare("v, one American put", one, "jitted `jnp.exp`", floor, 9)
    compare(f"v, each of {COUNT} different puts", batch, "jitted `jnp.exp`", floor, 3, COUNT)
    greeks = partial(jax.jit(jax.value_and_grad(put, range(5))), *one.args)
    compare("v with its whole gradient", greeks, "v alone", one, 9)
    for job, bridge, goal in (
        ("a round trip with a cost", OUBridge(sigma=0.3), RoundTrip(cost=0.02)),
        ("a pin with two values", RandomBridge(sigma=0.3, offsets=[-0.2, 0.3]), Sell()),
    ):
        work = partial(jax.jit(partial(bbjax.value, goal=goal)), jax.device_put(bridge))
        compare(f"v, {job}", work, "jitted `jnp.exp`", floor, 5)

    # Errors are measured from the same method as the fast engine's, with far more nodes.
    exact = quantlib_prices(fixed_point(ql.QdFpTanhSinhIterationScheme(20, 60, 1e-12)), terms)()
    precise = fixed_point(ql.QdFpAmericanEngine.highPrecisionScheme())
    accurate = fixed_point(ql.QdFpAmericanEngine.accurateScheme())
    for ours, rows, name, engine in (
        (
            one,
            1,
            "`FdBlackScholesVanillaEngine`",
            lambda process: ql.FdBlackScholesVanillaEngine(process, 8000, 2000),
        ),
        (one, 1, "`QdFpAmericanEngine`, high precision", precise),
        (batch, COUNT, "the same", precise),
        (batch, COUNT, "`QdFpAmericanEngine`, accurate", accurate),
    ):
        peer = quantlib_prices(engine, terms[:rows])
        mine, theirs = (np.abs(work() - exact[:rows]).max() for work in (ours, peer))
        job = f"{'one put' if rows == 1 else f'{rows} puts'} struck at 100, off by {mine:.0e}"
        compare(job, ours, f"{name}, off by {theirs:.0e}", peer, 3)


def extremes(count: int = 500) -> None:
    """Print how the values and bounds of extreme options compare with QuantLib's."""
    rng = np.random.default_rng(0)

    def draw(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    T = np.round(draw(1, 36500)) / 365
    sigma = np.minimum(draw(0.02, 5), 15 / np.sqrt(T))
    rates = (np.where(rng.random(count) < 0.5, draw(1e-3, 1), rng.random(count)) for _ in range(2))
    spots = STRIKE * np.where(rng.random(count) < 0.5, draw(0.01, 100), draw(0.5, 2))
    terms = np.column_stack([spots, *rates, sigma, T, rng.choice([-1, 1], count)])

    @jax.jit
    def estimate(terms: jax.Array) -> tuple:
        share, goal, x = option(*terms)
        problem, t, x = checked_problem(share, goal, t=0.0, x=x)
        return bbjax.Lattice().estimate(None, problem, problem.when(t), x)

    value, bound, resolved = np.array([estimate(row) for row in terms], float).T
    precise = fixed_point(ql.QdFpAmericanEngine.highPrecisionScheme())
    theirs = np.full(count, np.nan)
    for row in range(count):
        with contextlib.suppress(RuntimeError):  # Its own root finder may fail.
            theirs[row] = quantlib_prices(precise, terms[row : row + 1])()[0]
    both = (resolved > 0) & np.isfinite(theirs)
    apart = np.abs(value - theirs)[both]
    print(
        f"\nOf {count} extreme puts and calls struck at 100, {(resolved == 0).sum()} are NaN, and "
        f"QuantLib fails on {np.isnan(theirs).sum()}. Of the rest, "
        f"{(apart > bound[both]).sum()} are further than `value_error` from QuantLib's. "
        f"The median distance is {np.median(apart):.0e}, and the largest {apart.max():.0e}.",
        flush=True,
    )


def memory() -> None:
    bridges = "bbjax.RandomBridge(sigma=numpy.linspace(0.2, 1, 10**4), spread=0.1)"
    sweep = f"bbjax.sweep({bridges}, columns=['v', 'dv_dsigma'])"
    peak_memory("A sweep of v and dv_dsigma over 10⁴ different `RandomBridge`s", sweep)


if __name__ == "__main__":
    main()
    extremes()
    memory()
