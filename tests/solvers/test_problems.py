"""Every process, goal and gain, against references, closed forms and identities."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import AlphaBridge, Bridge, Buy, OUBridge, PowerBridge, RoundTrip, Sell
from bbjax.bridge import PROCESSES
from bbjax.goals import GOALS
from bbjax.solvers.problem import checked_problem

ROWS = 16
REFERENCE, HARD = (
    list(csv.DictReader((Path(__file__).parents[1] / "data" / name).read_text().splitlines()))
    for name in ("problems.csv", "hard.csv")
)


def kinds(table):
    return list(dict.fromkeys((row["process"], row["goal"], row["gain"]) for row in table))


def utility(x):
    return -jnp.exp(-2 * x)


def solved(bridge, goal, t=0.0, x=0.0, solver=None):
    """b and v, unchecked as under jit. All batches of one kind share a compilation."""
    if len(goal.stages) == 1 and goal.deadline is None:
        goal = goal.replace(deadline=bridge.T)
    problem, t, x = checked_problem(bridge, goal, t=t, x=x)
    shape = np.broadcast_shapes(problem.shape, t.shape, x.shape)
    numbers, t, x = jax.tree.map(lambda a: np.resize(a, ROWS), (problem.numbers(), t, x))
    found = evaluate(solver or bbjax.Spectral(), problem.replace(**numbers), t, x)
    return (np.asarray(a)[: int(np.prod(shape))] for a in (found.b, found.v))


def evaluate(solver, problem, t, x=None, longest=None):
    return solver.method(problem).answer(True, problem, t, x, longest)


def reference(process, goal, gain, table=REFERENCE, columns="txbv"):
    rows = [r for r in table if (r["process"], r["goal"], r["gain"]) == (process, goal, gain)]

    def column(name):
        return np.array([float(row[name] or row["T"]) for row in rows])

    bridge = PROCESSES[process](*map(column, PROCESSES[process]().numbers()))
    deadline = [] if goal == "round-trip" else [column("deadline")]
    goal = GOALS[goal](utility if gain == "utility" else gain, *deadline)
    return bridge, goal, *map(column, columns)


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), ROWS))


def random_fields(rng, variance=30):
    T = log_uniform(rng, 0.05, 30)
    sigma = np.sqrt(log_uniform(rng, 1e-3, variance) / T)
    return T, sigma, rng.normal(0, 0.5, ROWS), rng.uniform(-0.3, 0.5, ROWS) * sigma / np.sqrt(T)


@pytest.mark.parametrize("kind", kinds(REFERENCE), ids="-".join)
def test_the_reference_problems(kind):
    bridge, goal, t, x, b, v = reference(*kind)
    found_b, found_v = solved(bridge, goal, t, x)
    assert_allclose(found_b, b, rtol=0, atol=1e-9)
    assert_allclose(found_v, v, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", kinds(HARD), ids="-".join)
def test_the_hard_problems_and_their_values_at_the_boundary(kind):
    bridge, goal, b, unit = reference(*kind, HARD, ["b", "unit"])
    scale = np.maximum(unit, np.abs(b - bridge.pin))
    x = b - goal.sign * 1e-7 * unit  # v leaves the gain as the square of that distance.
    found_b, found_v = solved(bridge, goal, 0, x)
    assert np.all(np.abs(found_b - b) < 1e-8 * scale)
    gain, slope, _ = goal.payoff.derivatives(x)
    assert np.all(np.abs(found_v - gain) < 1e-8 * scale * slope)


@pytest.mark.optimised
def test_extreme_problems_do_not_depend_on_their_panels(rng):
    """A longer horizon moves every panel. The trend here is up to 10⁴ times the noise."""
    T, sigma, pull = (
        np.exp(rng.uniform(*np.log(r), 64)) for r in [(0.05, 30), (3e-4, 1), (0.1, 300)]
    )
    bridge = OUBridge(T, sigma, 0, rng.uniform(-0.02, 0.1, 64), pull / T, rng.normal(0, 0.25, 64))
    problem, t = checked_problem(bridge, None, t=0.0)
    first, second = (evaluate(bbjax.Spectral(), problem, t, longest=s * T).b for s in (1, 1.3))
    scale = np.maximum(sigma * np.sqrt(T / (2 + pull)), np.abs(first))
    assert np.all(np.abs(first - second) < 1e-7 * scale)


def test_a_trend_that_dwarfs_the_noise_is_the_same_plain_traced_and_in_a_sweep():
    def b(sigma):
        return bbjax.boundary(OUBridge(sigma=sigma, rate=0.05, pull=2, mean=0.1))

    sigma = np.array([1e-3, 1.0])
    rows = bbjax.sweep(OUBridge(sigma=sigma, rate=0.05, pull=2, mean=0.1), columns=["b"])
    for found in (b(1e-3), jax.jit(jax.vmap(b))(sigma)[0], rows["b"][0]):
        assert found == pytest.approx(0.0493244445422, abs=1e-11)


@pytest.mark.parametrize(
    "kind",
    [("alpha", "sell", "exp"), ("power", "buy", "exp"), ("bridge", "sell", "utility")],
    ids="-".join,
)
def test_finite_differences_and_their_rule_on_paths_agree_with_the_references(kind):
    bridge, goal, t, x, b, v = reference(*kind)
    grid = bbjax.solve(bridge, bbjax.FiniteDifference(), goal=goal)
    assert_allclose(grid.boundary(t), b, rtol=0, atol=5e-4)
    assert_allclose(grid.value(t, x), v, rtol=2e-4)
    key = jax.random.key(1)
    found = bbjax.monte_carlo(key, bridge, t, x, goal=goal, rule=grid.boundary, paths=10_000)
    assert np.all(np.abs(found.value - v) < 3.5 * found.standard_error)


def test_a_round_trip_by_finite_differences_and_on_paths():
    bridge, goal, t, x, b, v = reference("ou", "round-trip", "exp")
    grid = bbjax.solve(bridge, bbjax.FiniteDifference(), goal=goal)
    assert_allclose(grid.boundary(t), b, rtol=0, atol=5e-4)
    assert_allclose(grid.value(t, x), v, rtol=2e-4)
    found = bbjax.monte_carlo(jax.random.key(1), bridge, t, x, goal=goal, paths=20_000)
    assert np.all(np.abs(found.value - v) < 3.5 * found.standard_error)
    with pytest.raises(ValueError, match="must return a pair"):
        bbjax.monte_carlo(jax.random.key(1), bridge, t, x, goal=goal, rule=lambda t: t)


def test_monte_carlo_warns_of_too_few_steps_and_knows_its_rules():
    key, bridge = jax.random.key(0), OUBridge(pull=200)
    with pytest.raises(UserWarning, match="steps = 100 is too coarse for this pull"):
        bbjax.monte_carlo(key, bridge, steps=100)
    with pytest.raises(ValueError, match=r"one of optimal, hold for Sell .* a function of t"):
        bbjax.monte_carlo(key, bridge, rule="shepp")


def test_paths_have_the_law_of_their_process():
    """The conditional moments of the unpinned process, from its covariance."""
    t, pull, mean, sigma, x0, pin = np.array([0, 0.3, 0.8, 1]), 2, 0.7, 0.6, 0.1, -0.2
    free_mean = mean + (x0 - mean) * np.exp(-pull * t)
    free = np.exp(-pull * np.abs(t - t[:, None])) - np.exp(-pull * (t + t[:, None]))
    free *= sigma**2 / (2 * pull)
    expected = free_mean + free[-1] / free[-1, -1] * (pin - free_mean[-1])
    covariance = free - np.outer(free[-1], free[-1]) / free[-1, -1]
    paths, same = (
        bbjax.simulate(jax.random.key(0), bridge, t, x0, paths=100_000)
        for bridge in (
            OUBridge(1, sigma, pin, 0, pull, mean),
            bbjax.GaussMarkovBridge(1, lambda t: sigma, pin, 0, pull, mean),
        )
    )
    assert_allclose(np.mean(paths, axis=0), expected, atol=3e-3)
    assert_allclose(np.cov(np.transpose(paths)), covariance, atol=1e-3)
    assert_allclose(same, paths, atol=1e-12)


@pytest.mark.parametrize(
    ("bridge", "goal", "c", "v"),
    [
        (Bridge(), Sell("linear"), 0.8399236756923727, 0.3691363807253610),
        (Bridge(), RoundTrip("linear"), -0.5642188447351658, 0.4851940935475119),
        (AlphaBridge(alpha=0.5), Sell("linear"), 1, 1 / np.e),
        (AlphaBridge(alpha=2), Sell("linear"), 0.6995388407219236, 0.3632950604501466),
        (AlphaBridge(alpha=3), Sell("linear"), 0.6245389108619184, 0.3533831770298459),
    ],
)
def test_the_exact_cases(bridge, goal, c, v):
    left = np.array([1, 0.3, 1e-3, 1e-9, 0])
    found_b, found_v = solved(bridge, goal, 1 - left)
    assert_allclose(found_b, c * np.sqrt(1 - (1 - left)), rtol=1e-10)
    assert_allclose(found_v, v * np.sqrt(1 - (1 - left)), rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "extra"), [(Bridge, ()), (AlphaBridge, (1,)), (PowerBridge, (0,)), (OUBridge, (0, 3))]
)
def test_each_process_contains_the_papers(kind, extra, rng):
    fields = random_fields(rng)
    paper, t = Bridge(*fields), fields[0] * rng.uniform(-0.2, 1, ROWS)
    b = bbjax.boundary(paper, t)
    x = b - paper.sigma * np.sqrt(paper.T - t) * log_uniform(rng, 1e-7, 5)
    found_b, found_v = solved(kind(*fields, *extra), Sell(), t, x)
    assert_allclose(found_b, b, rtol=0, atol=1e-9)
    assert_allclose(found_v, bbjax.value(paper, t, x), rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "low", "high"), [(AlphaBridge, 0.2, 50), (PowerBridge, 0.01, 2), (OUBridge, 0.01, 30)]
)
def test_a_seller_gets_more_than_the_gain_and_less_with_less_time(kind, low, high, rng):
    T, sigma, pin, rate = random_fields(rng, variance=4)
    extra = log_uniform(rng, low, high)
    if kind is OUBridge:
        bridge = kind(T, sigma, pin, rate, extra / T, pin + sigma * rng.normal(0, 0.3, ROWS))
    else:
        bridge = kind(T, sigma / T ** (extra * (kind is PowerBridge)), pin, rate, extra)
    x = pin + sigma * np.sqrt(T) * rng.normal(0, 0.5, ROWS)
    values = np.array(
        [list(solved(bridge, Sell(deadline=T * s), 0, x))[1] for s in (0, 0.3, 0.9, 1)]
    )
    assert_allclose(values[0], np.exp(x), rtol=1e-15)
    assert np.all(np.diff(values, axis=0) >= -1e-10)
    assert np.mean(values[-1] > values[0] + 1e-6) > 0.4


def test_a_buyer_of_a_very_volatile_asset_pays_less_than_the_pin_or_the_price():
    """E[e^X] reaches e^12 on the way, and must not be left to cancel."""
    b, v = solved(Bridge(T=100), Buy(), x=np.array([-6, 0, 20]))
    grid = bbjax.solve(Bridge(T=100), bbjax.FiniteDifference(800, 3000), goal=Buy())
    assert b[0] == pytest.approx(grid.b[0].item(), abs=0.02)
    assert v[0] == pytest.approx(np.exp(-6), rel=1e-15)
    assert v[1] < v[2] < 1
    assert v[1] == pytest.approx(grid.value(0, 0).item(), rel=2e-3)


def test_a_function_for_a_gain_is_the_named_gain_on_another_scale(rng):
    """Selling −e^(−2x) is buying e^x, on the process −2X."""
    T, sigma, pin, rate = random_fields(rng, variance=20)
    deadline, x = T * np.minimum(1, rng.uniform(0.1, 2, ROWS)), pin + sigma * rng.normal(0, 1, ROWS)
    b, v = solved(Bridge(T, sigma, pin, rate), Sell(utility, deadline), 0, x)
    mirror_b, mirror_v = solved(
        Bridge(T, 2 * sigma, -2 * pin, rate), Buy("exp", deadline), 0, -2 * x
    )
    assert_allclose(b, -mirror_b / 2, rtol=0, atol=1e-9)
    assert_allclose(v, -mirror_v, rtol=1e-9, atol=1e-9)


def test_at_a_deadline_the_boundary_is_where_the_gain_stops_growing():
    b, v = solved(Bridge(T=2, rate=0.1), Sell(deadline=0.5), t=0.5, x=-1.0)
    assert b == pytest.approx(1.5 * (0.5 - 0.1), rel=1e-14)
    assert v == pytest.approx(np.exp(-1), rel=1e-15)


def test_a_traced_bad_element_spoils_only_itself():
    problem, t, x = checked_problem(
        OUBridge(*np.ones((6, ROWS))),
        Sell(deadline=np.ones(ROWS)),
        t=np.zeros(ROWS),
        x=np.zeros(ROWS),
    )
    numbers = {name: np.array(value) for name, value in problem.numbers().items()}
    numbers["pull"][1], numbers["deadline"][2], numbers["mean"][3], t[4], x[5] = (
        -1,
        2,
        np.nan,
        3,
        np.inf,
    )
    found = evaluate(bbjax.Spectral(), problem.replace(**numbers), t, x)
    assert np.nonzero(np.isnan(found.b))[0].tolist() == [1, 2, 3, 4]
    assert np.nonzero(np.isnan(found.v))[0].tolist() == [1, 2, 3, 4, 5]
    assert found.b[0] == found.b[-1]
