"""The yield model's estimates, against a Kalman filter written straight from its equations."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from bbjax.bond.check import model_warnings
from bbjax.bond.history import History
from bbjax.bond.models import MODELS

MODEL = MODELS["yield"]
MATURITY = np.datetime64("2026-01-01")
DAYS = np.arange("2025-06-01", "2025-12-31", dtype="datetime64[D]")
DATES = DAYS[np.is_busday(DAYS)]
LEFT = (MATURITY - DATES).astype(float) / 365


def simulated(rng, noise, sigma=0.007):
    moves = sigma * np.sqrt(-np.diff(LEFT, prepend=LEFT[0])) * rng.normal(size=len(LEFT))
    x = LEFT * (np.cumsum(moves) - 0.02) + noise * rng.normal(size=len(LEFT))
    return History(DATES, 100 * np.exp(x), MATURITY, 100)


def kalman(history, sigma, noise):
    """The log-likelihood, and the scaled innovations."""
    x, left = history.x.tolist(), history.years_left.tolist()
    y, spread, total, scaled = x[0] / left[0], (noise / left[0]) ** 2, 0, []
    for quote, tau, before in zip(x[1:], left[1:], left, strict=False):
        spread += sigma**2 * (before - tau)
        miss, variance = quote - tau * y, tau**2 * spread + noise**2
        total -= (math.log(2 * math.pi * variance) + miss**2 / variance) / 2
        scaled.append(miss / math.sqrt(variance))
        y, spread = y + spread * tau * miss / variance, spread * noise**2 / variance
    return total, np.array(scaled)


def profile(history, sigma):
    best = optimize.minimize_scalar(
        lambda noise: -kalman(history, sigma, noise)[0], bounds=(0, 1e-3), options={"xatol": 1e-13}
    )
    return -best.fun, best.x


@pytest.mark.quick
@pytest.mark.parametrize("noise", [0, 1e-5, 2e-4])
def test_the_estimate_and_its_interval_are_the_filters(rng, noise):
    fit = MODEL.estimate(history := simulated(rng, noise))
    best = optimize.minimize_scalar(
        lambda sigma: -profile(history, sigma)[0], bounds=(1e-3, 0.02), options={"xatol": 1e-11}
    )
    assert fit.sigma == pytest.approx(best.x, rel=1e-6)
    assert fit.noise == pytest.approx(profile(history, best.x)[1], rel=1e-5, abs=1e-10)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    for end in (fit.low, fit.high):
        drop = fit.log_likelihood - profile(history, end)[0]
        assert drop == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-5)
    assert_allclose(fit.moves / fit.sigma, kalman(history, fit.sigma, fit.noise)[1], atol=1e-5)


def test_a_given_sigma_leaves_the_noise_to_be_estimated(rng):
    fit = MODEL.estimate(history := simulated(rng, 1e-4), 0.004)
    assert fit[:3] == (0.004,) * 3
    assert (fit.log_likelihood, fit.noise) == pytest.approx(profile(history, 0.004), rel=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_the_interval_covers_and_the_check_rarely_cries_wolf(rng, noise):
    fits = [MODEL.estimate(simulated(rng, noise)) for _ in range(100)]
    assert 90 <= sum(fit.low <= 0.007 <= fit.high for fit in fits) <= 99
    assert sum(bool(model_warnings(fit.moves)) for fit in fits) <= 3


def test_noise_alone_gives_no_sigma():
    x = 1e-4 * (-1.0) ** np.arange(len(DATES)) - 0.02 * LEFT
    fit = MODEL.estimate(History(DATES, 100 * np.exp(x), MATURITY, 100))
    assert fit.sigma == fit.low == 0 < fit.high
    assert fit.noise == pytest.approx(1e-4, rel=0.01)


@pytest.mark.parametrize("window", [3, 25, 1000])
def test_the_running_sigma_is_each_windows_own(rng, window):
    history = simulated(rng, 1e-4)
    rows = np.array([2, 10, 24, 25, 26, 48, 49, 60, len(DATES) - 1])
    parts = [history.select(slice(max(row + 1 - window, 0), row + 1)) for row in rows]
    expected = [MODEL.estimate(part).sigma for part in parts]
    assert_allclose(MODEL.running_sigma(history, window)[rows - 1], expected, rtol=1e-6)
