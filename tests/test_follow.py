"""The exact value of a rule and the law of its time, against references and closed forms."""

import csv
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bbjax
from bbjax import Bridge, Buy, Sell, follow
from bbjax.numerics.expressions import parse
from bbjax.solvers.answer import Region

with (Path(__file__).parent / "data" / "rules.csv").open() as file:
    ROWS = list(csv.DictReader(file))


def root(a, T=1.0):
    return lambda t: a * jnp.sqrt(jnp.maximum(T - t, 0))


@pytest.mark.parametrize("row", ROWS, ids=[row["rule"] for row in ROWS])
def test_the_reference_rules(row):
    fields = {k: float(row[k]) for k in ("T", "sigma", "pin", "rate", "pull", "mean") if row[k]}
    bridge = (bbjax.OUBridge if row["process"] == "ou" else Bridge)(**fields)
    gain = row["gain"] if row["gain"].isalpha() else parse(row["gain"], "x")
    end, t, x = (float(row[key] or row["T"]) for key in ("deadline", "t", "x"))
    goal = (Sell if row["goal"] == "sell" else Buy)(gain, end if row["deadline"] else None)
    formula = parse(row["rule"], ["t", "tau"])
    found = follow(bridge, t, x, goal=goal, rule=lambda t: formula(t, fields["T"] - t))
    assert found.value == pytest.approx(float(row["value"]), rel=0, abs=1e-8)
    law = found.mean_time, found.std_time, found.cdf((t + end) / 2)
    assert_allclose(law, [float(row[k]) for k in ("mean_time", "std_time", "halfway")], 0, 1e-6)
    assert found.error < 1e-6 * max(1, abs(found.value))


@pytest.mark.quick
def test_a_line_is_met_by_the_law_of_bachelier_and_levy():
    a, slope = 0.5, -0.2
    found, t = (
        follow(Bridge(), rule=lambda t: a + slope * np.asarray(t)),
        np.linspace(0.05, 0.95, 7),
    )
    chance = np.exp(-2 * a * (a + slope))
    u, b = t / (1 - t), a + slope  # X/(1 − t) is a Brownian motion on this clock, below a + b·u.
    cdf = stats.norm.sf((a + b * u) / u**0.5) + chance * stats.norm.sf((a - b * u) / u**0.5)
    assert_allclose(found.cdf(t), cdf, atol=1e-10)
    density = a / u**1.5 * stats.norm.pdf((a + b * u) / u**0.5) / (1 - t) ** 2
    assert_allclose(found.pdf(t), density, atol=1e-8)
    assert_allclose(found.quantile(cdf), t, atol=1e-8)
    edges = [-1, 0, 1 - 1e-9, 1, 2, 1e-9, 1e9]
    assert_allclose(found.cdf(edges), [0, 0, chance, 1, 1, 0, 1], atol=1e-10)
    assert found.quantile([0, chance + 0.01, 1, 1, 1, 1, 1]).tolist() == [0, 1, 1, 1, 1, 1, 1]
    assert pickle.loads(pickle.dumps(found)).cdf(t).tolist() == found.cdf(t).tolist()


def test_the_papers_rules_and_what_they_lose():
    best = follow(Bridge())
    assert_allclose(
        [best.loss, best.mean_time, best.std_time], [0, 0.761124276, 0.261436458], 0, 1e-9
    )
    T = np.array([1.0, 5, 20])
    solution = bbjax.solve(Bridge(T))
    for rule in ("ansatz", bbjax.fit(solution.t, solution.b, T)):
        assert_allclose(follow(Bridge(T), rule=rule).loss, [6.698e-7, 3.9563e-5, 5.15871e-3], 2e-4)
    wrong = follow(Bridge(), rule=solution)  # A batch of curves makes a batch.
    assert abs(wrong.loss[0]) < 1e-8 < wrong.loss[1] < wrong.loss[2]
    with pytest.raises(ValueError, match=r"rule cannot be read .* at most T"):
        follow(Bridge(2), rule=solution)


def test_holding_and_stopping_at_once():
    bridge, t = Bridge(rate=np.full(3, 0.1)), np.array([0.2, 0.2, 1])
    found = follow(bridge, t, [0, 0.7, -1], rule=lambda t: np.array([np.inf, 0.5, 0.5]))
    assert_allclose(found.value, np.exp([-0.08, 0.7, -1]), rtol=1e-14)
    assert_allclose([found.mean_time, found.quantile(0.5)], [[1, 0.2, 1]] * 2, rtol=1e-14)
    assert (found.std_time.tolist(), found.cdf(0.2).tolist()) == ([0, 0, 0], [0, 1, 0])


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("bridge", "goal"),
    [
        (bbjax.OUBridge(1, 1, 0, 0.05, [3, 30], -0.7), Buy()),
        (bbjax.AlphaBridge(alpha=[0.2, 5]), Sell()),
        (bbjax.PowerBridge([10, 1], [0.01, 1], 0, 0.02, [1, 2]), Sell("linear", 0.9)),
        (bbjax.GaussMarkovBridge(sigma=lambda t: 1 + jnp.sin(3 * t) / 2, pull=1, mean=0.2), Sell()),
    ],
    ids=["ou", "alpha", "power", "gauss-markov"],
)
def test_the_optimal_rule_loses_nothing(bridge, goal):
    found = follow(bridge, 0.1, -0.3, goal=goal)
    assert np.all(found.mean_time > 0.11)
    assert_allclose(found.loss, 0, atol=1e-8)


def test_derivatives_of_the_optimal_rule_are_those_of_the_value():
    point = Bridge(2.0, 0.7, 0.1, 0.05), 0.3, -0.2
    ours, exact = (
        jax.tree.leaves(jax.jit(jax.grad(f, (0, 1, 2)))(*point))
        for f in (lambda *point: follow(*point).value, bbjax.value)
    )
    assert_allclose(ours, exact, atol=1e-7)


def test_second_derivatives_in_a_rules_parameter_under_vmap():
    def earned(a):
        return follow(Bridge(), rule=lambda t: a).value

    def exact(a):
        return 1 + jnp.expm1(a) * jnp.exp(-2 * a**2)

    ours, exact = (jax.jit(jax.vmap(jax.hessian(f)))(jnp.array([0.2, 1])) for f in (earned, exact))
    assert_allclose(ours, exact, atol=1e-8)


def test_offsets_are_a_mixture():
    level, pins, chances = 0.5, np.array([-0.4, 0.2, 0.8]), np.array([0.3, 0.5, 0.2])
    found = follow(bbjax.RandomBridge(offsets=pins, chances=chances), rule=lambda t: level)
    crosses = np.minimum(np.exp(-2 * level * (level - pins)), 1)
    exact = chances @ (crosses * np.exp(level) + (1 - crosses) * np.exp(pins))
    assert_allclose([found.value, found.cdf(1 - 1e-9)], [exact, chances @ crosses], atol=1e-10)


def test_a_put_on_brownian_motion_with_a_barrier_and_its_slope_in_the_strike():
    sigma, drift, level = 0.3, 0.04, -0.25

    def earned(strike):
        goal = Sell(lambda x: jnp.maximum(strike - jnp.exp(x), 0))
        return follow(bbjax.BrownianMotion(1, sigma, drift), goal=goal, rule=lambda t: level).value

    def survivors(f, top):  # By the reflection principle.
        law, weight = stats.norm(drift, sigma).pdf, np.exp(2 * drift * level / sigma**2)
        return integrate.quad(lambda x: f(x) * (law(x) - weight * law(x - 2 * level)), level, top)[
            0
        ]

    met = 1 - survivors(lambda x: 1, 5)
    value = met * (1.1 - np.exp(level)) + survivors(lambda x: 1.1 - np.exp(x), np.log(1.1))
    slope = met + survivors(lambda x: 1, np.log(1.1))
    assert_allclose(jax.jit(jax.value_and_grad(earned))(1.1), [value, slope], atol=1e-9)


@pytest.mark.optimised
def test_a_lattices_edge_is_a_rule_and_several_edges_are_not():
    bridge, solver = bbjax.RandomBridge(1, 0.3, spread=[0.1, 0.5]), bbjax.Lattice(64)
    assert_allclose(follow(bridge, solver=solver).loss, 0, atol=2e-5)  # The second stops below.
    with pytest.raises(ValueError, match=r"several edges.*monte_carlo"):
        follow(Bridge(), rule=lambda t: Region(t[:, None] + np.array([-2, 2]), t >= 0, t, t >= 0))


@pytest.mark.optimised
def test_the_error_covers_tiny_volatilities_and_kinks():
    rng = np.random.default_rng(3)
    low, high = [-5, -0.3, -0.1, 0, -0.3, 0, 0.3], [0, 0, 0.2, 0.3, 0.3, 1, 1.3]
    power, x, a, b, c, kink, T = rng.uniform(low, high, (24, 7)).T

    def rule(t):
        return a + b * np.sqrt(np.maximum(T - t, 0)) + c * abs(t - kink)

    bridge = Bridge(1, 10**power, 0, 0.1)
    found, fine = (
        follow(bridge, 0, x, rule=lambda t: rule(np.asarray(t)), n=n) for n in (256, 1024)
    )
    assert np.all(abs(found.value - fine.value) <= found.error)
    assert np.median(abs(found.value - fine.value)) < 1e-8


def test_a_narrow_peak_is_found():
    sigma = np.array([1e-3, 1e-4, 1e-6])
    found = follow(Bridge(1, sigma), 0, -0.03, rule=lambda t: -0.01)
    assert_allclose(found.value, np.exp(-0.01), rtol=1e-12)
    # t/(1 − t) is inverse Gaussian, with the mean 2 and the shape (0.02/σ)².
    assert_allclose(found.std_time, np.sqrt(8) * sigma / 0.02 / 9, rtol=5e-3)


def test_too_few_nodes_for_a_pull_warn():
    with pytest.warns(bbjax.ConvergenceWarning, match="larger n"):
        found = follow(bbjax.OUBridge(pull=500), rule=lambda t: 0.08, n=512)
    assert np.isnan(found.mean_time)
    assert found.error > abs(found.value - np.exp(0.08))


def test_traced_bad_input_is_nan_alone_in_float32_with_strict_promotion(float32):
    def earned(step, a, sigma):
        found = follow(
            Bridge(1, sigma), rule=lambda t: root(a[None])(t) + jnp.where(t > 0.4, step[None], 0)
        )
        return found.value, found.mean_time, found.cdf(0.5), found.error

    given = np.array([[0, 0.84, 1], [0.3, 0.84, 1], [0, np.nan, 1], [0, 0.84, -1]], np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = np.array(jax.jit(earned)(*given.T))
    assert found.dtype == np.float32
    assert_allclose(found[:3, 0], [1.498869, 0.705510, 0.285905], atol=1e-4)
    assert abs(found[0, 0] - 1.498869) < found[3, 0]
    assert np.isnan(found[:, 1:]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": lambda t: jnp.sqrt(0.5 - t)}, "rule must be a log-price or inf, got nan"),
        (
            {"rule": lambda t: jnp.where(t < 0.3, 0.5, 0.499)},
            r"jumps, .* t = 0\.3; use monte_carlo",
        ),
        ({"rule": lambda t: jnp.where(t < 0.3, jnp.inf, 0.5)}, "jumps"),
        ({"rule": lambda t: np.ones(3)}, r"one level for each .* shape \(3,\)"),
        ({"rule": lambda t: t * jnp.ones(3)}, "rule cannot be read at times of shape"),
        ({"rule": 0.5}, "rule must be one of"),
        ({"goal": bbjax.RoundTrip()}, "a round trip; use monte_carlo"),
        ({"goal": Sell(dates=[0.5, 1])}, "dates; use monte_carlo"),
        ({"bridge": bbjax.GaussMarkovBridge(sigma=bbjax.Steps([0.5], [1, 2]))}, "Steps; use"),
        ({"n": 3}, "n must be at least 32"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        follow(**{"bridge": Bridge()} | options)
