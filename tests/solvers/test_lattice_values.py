"""`Lattice`'s values, their bounds and their derivatives.

One gain covers every case, so that each kind of problem is compiled once.
"""

import csv
import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import bbjax
from bbjax import Bridge, Buy, Lattice, OUBridge, RandomBridge, RoundTrip, Sell, Steps
from bbjax.solvers.problem import checked_problem

GAINS = {
    "max(K-exp(x),0)": lambda x, K: jnp.maximum(K - jnp.exp(x), 0),
    "max(exp(x)-K,0)": lambda x, K: jnp.maximum(jnp.exp(x) - K, 0),
    "abs(exp(x)-K)": lambda x, K: jnp.abs(jnp.exp(x) - K),
    "min(x,K)": jnp.minimum,
    "abs(x)": lambda x, K: jnp.abs(x),
    "x**2": lambda x, K: x**2,
    "exp(x)": lambda x, K: jnp.exp(x),
    "x": lambda x, K: x,
}
PUT, CALL = list(GAINS)[:2]
ZEROS = "pin rate pull mean spread start cost t x K".split()  # noqa: SIM905
DEFAULTS = dict.fromkeys(ZEROS, 0) | {"T": 1, "sigma": 1, "sign": 1}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _estimate(kind, n, p):
    def gain(x):
        return p["sign"] * p["gain"] @ jnp.stack([each(x, p["K"]) for each in GAINS.values()])

    first = p["T"], p["sigma"], p["pin"], p["rate"]
    bridge = OUBridge(*first, p["pull"], p["mean"])
    if kind == "random":
        lists = {name: p[name] for name in ("offsets", "chances") if name in p}
        bridge = RandomBridge(*first, p["spread"], start=p["start"], **lists)
    goal = Sell(gain, dates=p["dates"]) if "dates" in p else Sell(gain, p["deadline"])
    if kind == "round-trip":
        goal = RoundTrip(gain, p["cost"], p["deadline"])
    problem, t, x = checked_problem(bridge, goal, t=p["t"], x=p["x"])
    return Lattice(n).estimate(None, problem, problem.when(t), x)


def estimate(kind="ou", gain="exp(x)", n=256, **numbers):
    numbers = DEFAULTS | {"deadline": numbers.get("T", 1)} | numbers

    numbers["gain"] = [name == gain for name in GAINS]
    found = _estimate(kind, n, {name: np.asarray(v, float) for name, v in numbers.items()})
    return jax.tree.map(lambda a: a.item(), found)


def rows(path):
    with open(path) as file:
        return [{name: cell for name, cell in row.items() if cell} for row in csv.DictReader(file)]


def region_cases(data):
    for row in rows(data / "regions.csv"):
        process, goal, gain = (row.pop(name) for name in ("process", "goal", "gain"))
        case = {name: np.squeeze(np.array(cell.split(), float)) for name, cell in row.items()}
        if strike := re.search(r"\d\.\d+", gain):
            case["K"], gain = float(strike[0]), gain.replace(strike[0], "K")
        sign = -1 if goal == "buy" else 1
        kind = goal if goal == "round-trip" else process.replace("bridge", "ou")
        v, change = case.pop("v"), case.pop("change")
        yield case | {"kind": kind, "gain": gain, "sign": sign}, sign * v, change


def test_the_reference_values(data):
    errors = []
    for case, v, change in region_cases(data):
        found = estimate(**case)
        errors.append(abs(found.value - v))
        assert found.resolved
        assert errors[-1] - change <= found.error < 1e-4
    assert len(errors) == 15
    assert max(errors) < 2e-5
    assert np.sort(errors)[-3] < 1e-6


def option(gain, spot, strike, rate, dividend, sigma, T):
    x, drift = np.log(spot), rate - dividend - sigma**2 / 2
    fields = {"T": T, "sigma": sigma, "pin": x + drift * T, "rate": rate, "spread": sigma * T**0.5}
    return estimate("random", gain, K=strike, start=x, x=x, **fields)


def test_american_options(data):
    two_edges = "put", 80, 100, -0.005, -0.01, 0.2, 1, 21.002074
    for kind, *numbers in [*(row.values() for row in rows(data / "options.csv")), two_edges]:
        *terms, v = map(float, numbers)
        found = option({"put": PUT, "call": CALL}[kind], *terms)
        assert abs(found.value - v) < min(1e-6 * terms[1], found.error + 1e-8)


def test_the_bound_covers_what_lies_beyond_the_grid():
    found = option(CALL, 1, np.exp(1.5), 0, 0, 0.2, 1)
    assert 0 < norm.cdf(-7.4) - np.exp(1.5) * norm.cdf(-7.6) - found.value <= found.error < 1e-9


def test_the_bound_covers_a_region_that_opens_in_the_last_step():
    """Here one stops only at the last moment, which an ever later date before the end shows."""
    case = {"T": 1.93, "sigma": 0.28, "pin": 0.13, "rate": 0.01, "spread": 0.67, "K": 0.93}
    found = estimate("random", PUT, t=0.25, x=0.05, **case)
    late = estimate("random", PUT, t=0.25, x=0.05, dates=1.93 - np.arange(5)[::-1] / 400, **case)
    assert 1e-6 < late.value - late.error - found.value <= found.error


@pytest.mark.parametrize(("drift", "cap"), [(0.2, 0.3), (1, 0.3), (0.5, 0.05), (0.05, 1)])
def test_stopping_at_a_concave_kink(drift, cap):
    """A Brownian motion that drifts up is held until it reaches the cap."""

    def shortfall(x):
        return (cap - x) * norm.pdf(x - drift) * -np.expm1(-2 * cap * (cap - x))

    found = estimate("random", "min(x,K)", K=cap, pin=drift, spread=1)
    assert abs(found.value - cap + quad(shortfall, -12, cap)[0]) <= found.error < 2e-3


def test_a_strong_pull_shows_in_the_bound():
    pulls = np.array([3, 10, 30, 100, 1000])
    exact = bbjax.value(OUBridge(pull=pulls), goal=Sell("linear"))
    for n in 32, 256:
        value, error, resolved = np.transpose([estimate("ou", "x", n, pull=k) for k in pulls])
        assert (abs(value - exact) <= error).all()
        assert resolved[0]
        assert not resolved[-1]


def test_the_bound_holds_with_few_dates_and_next_to_the_boundary(data):
    for case, v, change in region_cases(data):
        if case["kind"] == "ou":
            found = estimate(n=32, **case)
            assert abs(found.value - v) <= found.error + change
            assert found.resolved
    levels = float(bbjax.boundary(Bridge())) + np.linspace(-0.1, 0.02, 25)
    for x, v in zip(levels, bbjax.value(Bridge(), 0, levels), strict=True):
        for n, limit in (32, 1e-2), (256, 2e-4):
            found = estimate(n=n, x=x)
            assert abs(found.value - v) <= min(found.error, limit)


def draw(rng):
    ranges = {"T": (0.5, 2), "sigma": (0.2, 0.7), "pin": (-0.2, 0.2), "rate": (0, 0.08)}
    ranges |= {"x": (-0.2, 0.2), "K": (0.9, 1.1)}
    return {name: rng.uniform(*ends) for name, ends in ranges.items()}


def test_a_spread_of_0_gives_a_bridge(rng):
    for gain in GAINS:
        case = draw(rng) | {"gain": gain, "t": rng.uniform(0, 0.4)}
        found = estimate("random", start=rng.normal(), **case)
        assert found.value == pytest.approx(estimate(**case).value, abs=1e-9)


def test_a_small_spread_is_a_longer_bridge_with_a_deadline(rng):
    for gain in GAINS:
        pin, spread = rng.uniform(-0.5, 0.5), rng.uniform(0.1, 0.9)
        c = 1 - spread**2
        same = estimate(gain=gain, K=1, T=1 / c, pin=pin / c, deadline=1)
        found = estimate("random", gain, K=1, pin=pin, spread=spread)
        assert found.value == pytest.approx(same.value, abs=1e-9)


def test_an_offset_that_is_certain_or_repeated_only_moves_the_pin(rng):
    for lists in ([0.3, -2], [1, 0]), ([0.3, 0.3], [0.4, 0.6]):
        case = draw(rng) | {"spread": 0.1, "t": 0.2}
        found = estimate("random", offsets=lists[0], chances=lists[1], **case)
        case["pin"] += 0.3
        assert found.value == pytest.approx(estimate("random", **case).value, abs=1e-6)


def test_a_lower_cost_is_never_worth_less_and_none_gives_the_plain_round_trip(rng):
    cases = [draw(rng) | {"pull": rng.uniform(0, 3)} for _ in range(3)]
    fields = {name: [case[name] for case in cases] for name in cases[0] if name != "K"}
    x = fields.pop("x")
    for case, free in zip(
        cases, bbjax.value(OUBridge(**fields), 0, x, goal=RoundTrip()), strict=True
    ):
        costs = 0, *np.sort(rng.uniform(0, 0.2, 3)), 50
        values = [estimate("round-trip", cost=cost, **case).value for cost in costs]
        assert values[0] == pytest.approx(float(free), abs=2e-6)
        assert (np.diff(values) <= 0).all()
        assert values[-1] == 0


def on_dates(dates, **case):
    """Dates before t do not count, so they make every list as long as the longest."""
    past = np.linspace(0.1, 0.9, 40 - len(dates))
    moved = {"T": 1 + case.get("T", 1), "t": 1, "dates": np.append(past, np.add(dates, 1))}
    return estimate(**case | moved)


@pytest.mark.quick
def test_the_exact_values():
    assert estimate(gain="abs(x)").value == pytest.approx(np.exp(-0.5), abs=1e-6)
    assert on_dates([0.25, 0.5, 0.75, 1]).value == pytest.approx(1.379936, abs=6e-7)
    assert on_dates([0.5, 1], gain="abs(x)").value == pytest.approx((2 * np.pi) ** -0.5, abs=1e-9)
    assert on_dates([0, 1], x=0.3).value == pytest.approx(np.exp(0.3), abs=1e-14)


def bermudan_put(dates, T, sigma, pin, rate, x, K):
    """By Gauss's rule on each side of the boundary, at each date."""
    nodes, weights = np.polynomial.legendre.leggauss(500)

    def wait(x, now, later, y, masses):
        share = (T - later) / (T - now)
        mean, deviation = (
            pin + share * (np.asarray(x) - pin),
            sigma * np.sqrt((later - now) * share),
        )
        return np.exp(-rate * (later - now)) * norm.pdf(y, mean[..., None], deviation) @ masses

    state = None
    for date in dates[::-1]:

        def held(y, date=date, state=state):
            return 0 * y if state is None else wait(y, date, *state)

        edge = brentq(lambda y, held=held: K - np.exp(y) - held(y), -2, 1)
        (low, below), (high, above) = (
            ((edge + end + (end - edge) * nodes) / 2, abs(end - edge) * weights / 2)
            for end in (-4, 4)
        )
        state = date, np.append(low, high), np.append(below * (K - np.exp(low)), above * held(high))
    return wait(x, 0, *state)


@pytest.mark.parametrize("count", [1, 3, 12])
def test_dates_against_quadrature(rng, count):
    for _ in range(3):
        case = draw(rng)
        dates = case["T"] * np.sort(rng.choice(np.arange(1, 90), count, replace=False)) / 100
        found = on_dates(dates, gain=PUT, **case)
        assert abs(found.value - bermudan_put(dates, **case)) <= min(1e-7, found.error)


def test_more_dates_are_never_worth_less(rng):
    for gain in GAINS:
        case = draw(rng) | {"gain": gain, "pull": rng.uniform(0, 2)}
        dates = case["T"] * np.append(1, rng.permutation(np.arange(1, 40)) / 40)
        values = [on_dates(np.sort(dates[:count]), **case).value for count in (1, 2, 5, 15, 40)]
        assert (np.diff([*values, estimate(**case).value]) > -1e-9).all()


def smooth(p, solver):
    goal = Buy(lambda x: jnp.exp(p[9] * x), p[6])
    return bbjax.value(OUBridge(*p[:6]), p[7], p[8], goal=goal, solver=solver)


def test_every_first_derivative_is_that_of_spectral(rng):
    ours = jax.jit(jax.value_and_grad(smooth), static_argnums=1)
    theirs = jax.jit(smooth, static_argnums=1)
    for _ in range(3):
        low, high = (
            [1, 0.3, -0.2, 0, 0, -0.2, 0.5, 0, 0, 0.5],
            [2, 0.8, 0.2, 0.08, 2, 0.2, 0.9, 0.3, 0.2, 1.5],
        )
        p = rng.uniform(low, high)
        value, slopes = ours(p, Lattice())
        differences = [
            (theirs(p + h, None) - theirs(p - h, None)) / 2e-4 for h in 1e-4 * np.eye(10)
        ]
        assert value == pytest.approx(float(theirs(p, None)), abs=1e-6)
        assert_allclose(slopes, differences, atol=2e-5)


def test_the_greeks_of_a_call_that_is_never_exercised_early():
    def call(x, sigma, strike):
        bridge = RandomBridge(1, sigma, x + 0.05 - sigma**2 / 2, 0.05, sigma, start=x)
        return bbjax.value(bridge, 0, x, goal=Sell(lambda y: GAINS[CALL](y, strike)))

    def exact(x, sigma, strike):
        d, cdf = (x - jnp.log(strike) + 0.05) / sigma + sigma / 2, jax.scipy.stats.norm.cdf
        return jnp.exp(x) * cdf(d) - strike * np.exp(-0.05) * cdf(d - sigma)

    def greeks(price):
        return jax.jit(jax.jacfwd(jax.jacfwd(price), (0, 1, 2)))(0.1, 0.3, 1.05)

    assert_allclose(greeks(call), greeks(exact), atol=1e-5)


def test_the_derivatives_in_a_pin_and_in_dates():
    def value(p):
        bridge = RandomBridge(1, 0.4, 0, 0.03, p[0], p[1:3], jnp.stack([p[3], 1 - p[3]]), p[4])
        return bbjax.value(bridge, 0.1, goal=Sell(dates=p[5:]))

    p, both = np.array([0.1, -0.2, 0.3, 0.25, 0.05, 0.4, 0.7]), jax.jit(jax.value_and_grad(value))
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-4 for h in 1e-4 * np.eye(7)]
    assert_allclose(both(p)[1], differences, atol=1e-6)


def test_steps_fall_on_dates_and_move_them():
    """With no rate, they only change the clock."""

    def stepped(p):
        bridge = bbjax.GaussMarkovBridge(p[0], Steps(p[1:3], p[3:]))
        return bbjax.value(bridge, solver=Lattice())

    def clocked(p):
        ends = jnp.concatenate([jnp.zeros(1), jnp.clip(p[1:3], 0, p[0]), p[:1]])
        return bbjax.value(Bridge(jnp.diff(ends) @ p[3:] ** 2))

    def change(value):
        return jax.jit(lambda p, direction: jax.jvp(value, (p,), (direction,)))

    ours, exact = change(stepped), change(clocked)
    # Rounding puts a date on either side of its step, as T varies, and that must not matter.
    cases = [0.3, 0.8], [0.5, 0.501], [-1, 2]
    for times, T in itertools.product(cases, 1.2 + 1e-12 * np.arange(8)):
        p = np.array([T, *times, 0.6, 0.2, 0.4])
        for direction in np.eye(6)[:4]:
            (value, slope), (v, expected) = ours(p, direction), exact(p, direction)
            assert abs(value - v) < 2e-6
            assert abs(slope - expected) < 1e-4
    # A short step may hold most of the variance.
    p = np.array([1, 0.8, 0.8001, 0.2, 30, 0.2])
    assert ours(p, 0 * p)[0] == pytest.approx(1.14790841, abs=2e-6)


@pytest.mark.usefixtures("float32")
def test_float32_gives_three_digits(data):
    for case, v, _ in region_cases(data):
        if case["kind"] == "ou":
            found = estimate(**case)
            assert abs(found.value - v) <= min(found.error, 1e-3 * v)
            assert found.resolved
