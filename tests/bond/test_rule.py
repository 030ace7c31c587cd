"""The yield model's rule, buyers and deadlines, against dynamic programming on the yield."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from bbjax.bond import advise, backtest

MATURITY = np.datetime64("2030-01-01")
DATES = np.busday_offset("2025-01-02", np.arange(120))
LEFT = (MATURITY - DATES).astype(float) / 365
BUYER = {"model": "yield", "goal": "buy", "deadline": "2027-01-01", "rate": 0.02}


@pytest.fixture(scope="module")
def prices():
    rng = np.random.default_rng(4)
    moves = 0.01 * np.sqrt(-np.diff(LEFT, prepend=LEFT[0])) * rng.normal(size=len(LEFT))
    return np.round(100 * np.exp(LEFT * (np.cumsum(moves) - 0.015)), 2)


def lattice(sigma, rate, start, end, sign, steps=2000):
    """The first threshold, and the rule's and waiting's values by price, when X/τ is Brownian."""
    step = (start - end) / steps
    spread = sigma * np.sqrt(step)
    y = -rate + np.arange(-1000, 1001) * spread / 4
    best = waiting = 100 * np.exp(y * end)
    for left in np.linspace(end, start, steps + 1)[1:]:
        later, waiting = np.exp(-rate * step) * ndimage.gaussian_filter1d(
            [best, waiting], 4, mode="nearest", truncate=7
        )
        now = 100 * np.exp(y * left)
        best = sign * np.maximum(sign * now, sign * later)
    edge = np.interp(0, (now - later)[500:-500], y[500:-500])
    # Stopping at steps only is like a boundary nearer by 0.5826 steps' deviations.
    return 100 * np.exp(start * (edge + sign * 0.5826 * spread)), now, best, waiting


@pytest.mark.parametrize(
    ("options", "end", "sign", "key", "action"),
    [
        ({"model": "yield", "rate": 0.02}, 0, 1, "sell_above", "hold"),
        (BUYER, 1096 / 365, -1, "buy_below", "wait"),
    ],
)
def test_the_rule_is_the_best_one(options, end, sign, key, action):
    advice = advise(DATES[:1], [92], MATURITY, sigma=0.01, **options)
    threshold, now, best, waiting = lattice(0.01, 0.02, LEFT[0], end, sign)
    assert getattr(advice, key) == pytest.approx(threshold, abs=0.02)
    assert advice.expected_value == pytest.approx(np.interp(92, now, best), abs=1e-3)
    assert advice.hold_value == pytest.approx(np.interp(92, now, waiting), abs=1e-4)
    assert advice.action == action


def test_a_buyer_with_a_deadline(prices):
    advice = advise(DATES, prices, MATURITY, **BUYER)
    assert advice.sell_above is None
    assert advice.buy_below_low < advice.buy_below < advice.buy_below_high
    assert advice.schedule["date"][-1] == advice.deadline
    cheap = advise(DATES[-1:], [advice.buy_below - 1e-6], MATURITY, sigma=advice.sigma, **BUYER)
    assert (cheap.action, cheap.expected_value) == ("buy", cheap.price)
    forced = advise(["2027-01-01"], [120], MATURITY, sigma=0.01, **BUYER)
    assert (forced.action, forced.expected_value, forced.hold_value) == ("buy", 120, 120)


@pytest.mark.quick
def test_a_deadline_at_maturity_is_none(prices):
    assert advise(DATES, prices, MATURITY, deadline=MATURITY) == advise(DATES, prices, MATURITY)


@pytest.mark.parametrize("window", [None, 30])
def test_the_backtest_is_each_days_advice_from_earlier_rows(prices, window):
    options = {"model": "yield", "rate": 0.02, "window": window}
    one, other = (
        backtest(DATES, p, MATURITY, **options).decisions
        for p in (prices, np.append(prices[:80], prices[80:] + np.tile([5, 0], 20)))
    )
    assert_array_equal(one["sell_above"] == other["sell_above"], one["date"] <= DATES[80])
    for row in (10, 75):
        sigma = advise(DATES[:row], prices[:row], MATURITY, **options).sigma
        today = advise(DATES[row:][:1], [100], MATURITY, sigma=sigma, **options)
        found = one["sigma"][row - 10], one["sell_above"][row - 10]
        assert_allclose(found, (sigma, today.sell_above), rtol=1e-8)


def test_a_deadline_forces_the_backtests_trade():
    dates, options = ["2025-01-01", "2026-01-01", "2027-02-01"], BUYER | {"sigma": 0.01}
    forced = backtest(dates, [99, 98, 50], MATURITY, **options)
    assert (str(forced.bought_on), forced.purchase_price, forced.sold_on) == (dates[1], 98, None)
    assert forced.proceeds == forced.best_value == pytest.approx(98 * np.exp(-0.02))
    early = backtest(dates, [70, 98, 50], MATURITY, **options)
    assert (str(early.bought_on), early.proceeds) == (dates[0], 70)
    unfinished = backtest(dates[:1], [99], MATURITY, **options)
    expected = advise(dates[:1], [99], MATURITY, **options).hold_value
    assert (unfinished.bought_on, unfinished.proceeds) == (None, expected)


def test_with_no_sigma_the_threshold_is_the_discounted_par():
    prices = 100 * np.exp(-0.03 * LEFT[:40]) + np.tile([0, 0.1], 20)
    advice = advise(DATES[:40], prices, MATURITY, model="yield", rate=0.02)
    assert (advice.sigma, advice.action) == (0, "hold")
    assert advice.sell_above == pytest.approx(100 * np.exp(-0.02 * LEFT[39]))
    assert advice.expected_value == advice.hold_value
    assert "noise alone" in advice.warnings[-1]


def test_a_failed_bridge_points_to_the_likelier_model(rng):
    left = np.arange(300, 0, -1)
    prices = 100 * np.exp(left / 365 * np.cumsum(rng.normal(0, 5e-4, 300)))
    assert "--model yield" in advise(MATURITY - left, prices, MATURITY).warnings[-1]


def test_the_command_serves_a_buyer(cli, prices):
    with open("p.csv", "w") as file:
        file.write("Date,Ask\n" + "".join(map("{},{}\n".format, DATES, prices)))
    command = "bond p.csv --maturity 2030-01-01 --backtest --model yield --goal buy --rate 2%"
    result = cli(f"{command} --deadline 2027-01-01 --json --out s.csv --plot p.png").json
    advice = advise(DATES, prices, MATURITY, **BUYER)
    for name in ("buy_below", "buy_below_low", "noise", "log_likelihood", "action", "model"):
        assert result[name] == getattr(advice, name)
    assert "sell" not in json.dumps(result)
    assert f"Buy at or below  {advice.buy_below:.4f}" in cli(f"{command} --deadline 2027-01-01").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "vasicek"}, "must be bridge or yield"),
        ({"goal": "round-trip"}, "must be sell or buy"),
        ({"deadline": "2030-01-02"}, "deadline date must be .* to the maturity"),
        ({"deadline": "2025-02-01"}, "has passed.*--as-of"),
    ],
)
def test_bad_options(prices, options, message):
    with pytest.raises(ValueError, match=message):
        advise(DATES, prices, MATURITY, **options)
