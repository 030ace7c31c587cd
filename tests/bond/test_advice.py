import datetime

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bbjax
from bbjax.bond import advise, backtest
from bbjax.bond.check import model_warnings
from bbjax.bond.history import checked_history
from bbjax.bond.models import MODELS

MATURITY = np.datetime64("2026-01-01")
DAYS = np.arange("2024-11-27", "2025-09-23", dtype="datetime64[D]")
DATES = DAYS[np.is_busday(DAYS)]
LEFT = (MATURITY - DATES).astype(float) / 365


@pytest.fixture(scope="module")
def histories():
    bridge = bbjax.Bridge(T=2, sigma=0.03)
    return 100 * np.exp(
        np.asarray(bbjax.simulate(jax.random.key(1), bridge, 2 - LEFT, -0.03, 1000))
    )


@pytest.mark.quick
def test_sigma_maximises_the_joint_gaussian_likelihood(histories):
    x = np.log(histories[0, :40] / 100)
    left = LEFT[1:40]
    shape = (LEFT[0] - np.maximum.outer(left, left)) * np.minimum.outer(left, left) / LEFT[0]
    best = optimize.minimize_scalar(
        lambda s: -stats.multivariate_normal.logpdf(x[1:], x[0] * left / LEFT[0], s * s * shape),
        bounds=(0.01, 0.1),
        options={"xatol": 1e-12},
    )
    assert advise(DATES[:40], histories[0, :40], MATURITY).sigma == pytest.approx(best.x, rel=1e-6)


def test_the_likelihood_is_the_joint_gaussian_one(histories):
    x, left = np.log(histories[0, :40] / 100), LEFT[1:40]
    shape = (LEFT[0] - np.maximum.outer(left, left)) * np.minimum.outer(left, left) / LEFT[0]
    expected = stats.multivariate_normal.logpdf(x[1:], x[0] * left / LEFT[0], 0.02**2 * shape)
    advice = advise(DATES[:40], histories[0, :40], MATURITY, sigma=0.02)
    assert (advice.log_likelihood, advice.noise) == (pytest.approx(expected, rel=1e-10), 0)


def test_the_interval_covers_and_the_check_rarely_cries_wolf(histories):
    fits = [MODELS["bridge"].estimate(checked_history(DATES, p, MATURITY, 100)) for p in histories]
    assert 930 <= sum(fit.low <= 0.03 <= fit.high for fit in fits) <= 970
    assert sum(bool(model_warnings(fit.moves)) for fit in fits) <= 20


@pytest.mark.parametrize(
    ("spoil", "finding"),
    [
        (lambda z: z * np.linspace(3, 0.5, len(z)), "volatility is not constant"),
        (lambda z: z + 0.5, "does not drift to par"),
        (lambda z: np.diff(z), "correlated"),
        (lambda z: z**3, "not normal"),
    ],
)
def test_the_check_finds_each_departure(spoil, finding, rng):
    assert finding in " ".join(model_warnings(spoil(rng.normal(size=250))))


def test_advice_is_the_bridges_solution_in_prices(histories):
    advice = advise(DATES, histories[0] * 10, MATURITY, par=1000, rate=0.05, coupon=0.03)
    bridge, x = bbjax.Bridge(LEFT[-1], advice.sigma, 0, 0.02), np.log(histories[0, -1] / 100)
    assert advice.sell_above == pytest.approx(1000 * np.exp(bbjax.boundary(bridge)), rel=1e-13)
    assert advice.expected_value == pytest.approx(
        1000 * bbjax.value(bridge, 0, x).item(), rel=1e-13
    )
    assert advice.hold_value == pytest.approx(1000 * np.exp(-0.02 * LEFT[-1]))
    assert advice.sell_above_low < advice.sell_above < advice.sell_above_high
    assert (advice.as_of, advice.observations) == (DATES[-1].item(), len(DATES))
    assert (advice.schedule["date"][-1], advice.schedule["sell_above"][-1]) == (MATURITY, 1000)


def test_the_action_turns_at_the_threshold():
    level = advise(["2025-01-01"], [100], MATURITY, sigma=0.05).sell_above
    above, below = (advise(["2025-01-01"], [level + d], MATURITY, sigma=0.05) for d in (1e-6, -1))
    assert (above.action, below.action) == ("sell", "hold")
    assert above.expected_value == above.price
    assert below.expected_value > below.price


def test_as_of_window_order_and_the_maturity_row(histories):
    prices = histories[1]
    part = advise(DATES[70:100], prices[70:100], MATURITY)
    assert advise(DATES[::-1], prices[::-1], MATURITY, as_of=DATES[99], window=30) == part
    whole = advise(DATES, prices, MATURITY)
    redeemed = advise(np.append(DATES, MATURITY), np.append(prices, 100), MATURITY)
    assert (redeemed.sigma, redeemed.observations) == (whole.sigma, whole.observations)
    assert redeemed.expected_value == redeemed.sell_above == 100


@pytest.mark.parametrize("window", [None, 15])
def test_later_rows_never_change_an_earlier_decision(histories, window):
    prices, changed = histories[2], np.append(histories[2, :80], histories[3, 80:])
    one, other = (backtest(DATES, p, MATURITY, window=window).decisions for p in (prices, changed))
    # Row 80's threshold is set before its price is known.
    unchanged = one["date"] <= DATES[80]
    assert np.all((one["sell_above"] == other["sell_above"]) == unchanged)
    earlier = advise(DATES[:80], prices[:80], MATURITY, window=window)
    assert one["sigma"][unchanged][-1] == pytest.approx(earlier.sigma, rel=1e-12)


def test_the_backtest_sells_on_the_first_crossing():
    dates = ["2025-01-01", "2025-03-15", "2025-05-27", "2025-08-08"]
    found = backtest(dates, [95, 105, 107, 99], MATURITY, sigma=0.05, rate=0.04)
    assert (found.sold_on, found.best_day) == (
        datetime.date(2025, 3, 15),
        datetime.date(2025, 5, 27),
    )
    expected = np.array([105, 107, 100]) * np.exp(-0.04 * np.array([0.2, 0.4, 1]))
    assert_allclose([found.proceeds, found.best_value, found.hold_value], expected)
    held = backtest(dates, [90, 91, 92, 93], MATURITY, sigma=0.05)
    assert (held.sold_on, held.proceeds, held.best_day) == (None, 100, MATURITY.item())


@pytest.mark.parametrize(
    ("dates", "prices", "options", "message"),
    [
        (DATES[:2], [99, 98], {}, "too few rows"),
        (DATES[:3], [100, 100, 100], {}, "never moves"),
        (DATES[:3], [99, np.nan, 98], {}, "index 1: the price .* must be positive"),
        (DATES[:3], [99, 97, 98], {"rate": 5}, "rate must be a fraction"),
        (DATES[:3], [99, 97, 98], {"window": 2}, "window must be at least 3"),
        (DATES[:3], [99, 97, 98], {"as_of": "2001-01-01"}, "as-of date must be from"),
        ([1, 2, 3], [99, 97, 98], {}, "dates must be dates"),
        (["01/02/2025"], [99], {}, "dates must be dates"),
    ],
)
def test_bad_input(dates, prices, options, message):
    with pytest.raises(ValueError, match=message):
        advise(dates, prices, MATURITY, **options)
