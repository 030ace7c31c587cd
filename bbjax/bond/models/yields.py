"""The yield is a Brownian motion, and quotes are noisy:

    x_i = τ_i·y_i + noise·ε_i        y_i = y_(i−1) + σ·√(τ_(i−1) − τ_i)·η_i

The moves of x/τ then have the covariance σ²·M, where M is tridiagonal and depends on the ratio
noise/σ alone. Factoring M row by row is the Kalman filter, started at y_0 = x_0/τ_0 with the
variance (noise/τ_0)². One pass filters a whole grid of ratios. The likelihood is analytic in the
ratio's logarithm, so a local polynomial finds its peak to about eight digits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize, special

from bbjax.bond.history import History
from bbjax.bond.models.model import Estimate, Model
from bbjax.bridge import PowerBridge

# Its ends stand for no noise and for no σ, on daily rows from a day to a century before maturity.
_LOG_RATIOS = np.arange(-18, 16.1, 0.2)
_STENCIL = np.arange(-6, 7)
_TO_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(_STENCIL, len(_STENCIL) - 1))
_FLAT = 1e-7  # A gain in log-likelihood that rounding could make.
_DROP = special.chdtri(1, 0.05) / 2  # In log-likelihood, at the ends of a 95% interval (Wilks).


class _Moves(NamedTuple):
    """The moves of x/τ, their lengths in years, and 1/τ² before and after each."""

    sizes: np.ndarray
    years: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, history: History) -> "_Moves":
        left = history.years_left
        return cls(np.diff(history.x / left), -np.diff(left), left[:-1] ** -2, left[1:] ** -2)

    def part(self, start: int, stop: int) -> "_Moves":
        return _Moves(*(field[start:stop] for field in self))

    def backwards(self) -> "_Moves":
        return _Moves(self.sizes[::-1], self.years[::-1], self.after[::-1], self.before[::-1])


def _filter(moves: _Moves, log_ratios: np.ndarray) -> np.ndarray:
    """With M = L·D·Lᵀ: D, the innovations L⁻¹·moves, and L⁻¹'s first column, by move and ratio."""
    squares = np.exp(2 * log_ratios)
    result = np.empty((3, len(moves.sizes), len(squares)))
    variance, innovation, first = np.inf, 0.0, 1.0
    for index, (size, years, before, after) in enumerate(zip(*moves, strict=True)):
        shared = squares * before
        gain = shared / variance
        variance = years + squares * after + shared * (1 - gain)
        innovation, first = size + gain * innovation, gain * first if index else np.ones_like(gain)
        result[:, index] = variance, innovation, first
    return result


def _sums(moves: _Moves) -> np.ndarray:
    """Up to each move: log det M, movesᵀ·M⁻¹·moves, and the first entries of M⁻¹ and M⁻¹·moves."""
    variance, innovation, first = _filter(moves, _LOG_RATIOS)
    terms = [innovation**2, first**2, first * innovation] / variance
    return np.cumsum([np.log(variance), *terms], axis=1)


def _window_sums(moves: _Moves, start: int, length: int) -> np.ndarray:
    """The first two `_sums` of the windows that end in the block of moves from `start`.

    A window is a tail of the block before and a head of this one. The tails are filtered
    backwards, and the one entry of M that joins the two is put in by Woodbury's identity.
    """
    heads = _sums(moves.part(start, start + length))
    if start:
        tails = _sums(moves.part(start - length + 1, start).backwards())[:, ::-1]
        count = min(heads.shape[1], length - 1)
        (log_det, squares, a, u), (_, _, b, w) = tails[:, :count], heads[:, :count]
        shared = np.exp(2 * _LOG_RATIOS) * moves.before[start]
        rest = 1 - shared**2 * a * b
        heads[0, :count] += log_det + np.log(rest)
        heads[1, :count] += squares + shared * (shared * (b * u**2 + a * w**2) + 2 * u * w) / rest
    return heads[:2]


def _peak(heights: np.ndarray, carried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of values on the grid: its greatest height, and `carried` at that place."""
    top = heights.argmax(axis=1)
    centre = np.clip(top, _STENCIL[-1], len(_LOG_RATIOS) - 1 - _STENCIL[-1])
    height, other = (
        _TO_COEFFICIENTS @ np.take_along_axis(values, centre[:, None] + _STENCIL, 1).T
        for values in (heights - heights.max(axis=1, keepdims=True), carried)
    )
    place = (top - centre).astype(float)
    bounds = np.clip([place - 1, place + 1], _STENCIL[0], _STENCIL[-1])
    powers = np.arange(len(_STENCIL))[:, None]
    slope = (powers * height)[1:]
    curvature = (powers[:-1] * slope)[1:]

    def at_place(coefficients: np.ndarray) -> np.ndarray:
        return np.sum(coefficients * place ** powers[: len(coefficients)], axis=0)

    for _ in range(6):
        second = at_place(curvature)
        place = np.clip(place - at_place(slope) / np.where(second < 0, second, -np.inf), *bounds)
    return heights.max(axis=1) + at_place(height), at_place(other)


def _concentrated(log_det: Any, squares: Any, count: Any) -> tuple[np.ndarray, np.ndarray]:
    """At each ratio, the moves' log-likelihood at the best σ, and that σ's logarithm."""
    log_sigma = np.log(np.maximum(squares / count, 1e-300)) / 2
    return -count * (log_sigma + (1 + math.log(2 * math.pi)) / 2) - log_det / 2, log_sigma


def _best_sigma(heights: np.ndarray, log_sigma: np.ndarray) -> np.ndarray:
    """It is 0 if nothing moves, or if noise alone explains the moves best."""
    top, there = _peak(heights, log_sigma)
    is_only_noise = (top - heights[:, -1] < _FLAT) & (top - heights[:, 0] >= _FLAT)
    return np.where(is_only_noise | (there < -300), 0, np.exp(there))


def _interval(
    at: Callable[[float], np.ndarray], heights: np.ndarray, log_sigmas: np.ndarray
) -> tuple[float, float]:
    """The ends of σ's 95% interval. `at` gives the log-likelihood of a log σ at each ratio."""
    (top,), best = _peak(heights, log_sigmas)
    inside = np.append(log_sigmas[heights > top - _DROP], best)

    def margin(log_sigma: float) -> float:
        return _peak(at(log_sigma), log_sigmas)[0].item() - (top - _DROP)

    def end(start: float, step: float) -> float:
        while margin(start + step) > 0:
            start += step
        return math.exp(optimize.brentq(margin, start, start + step, xtol=1e-12))

    return 0.0 if heights[0, -1] > top - _DROP else end(inside.min(), -1), end(inside.max(), 1)


class YieldModel(Model):
    """σ and the noise maximise the likelihood, and σ's interval is from its profile."""

    name = "yield"

    def process(self, T: float, sigma: Any, rate: float) -> PowerBridge:
        return PowerBridge(T, sigma, 0.0, rate, power=1.0)

    def estimate(self, history: History, sigma: float | None = None) -> Estimate:
        moves = _Moves.of(history)
        (log_det, squares), count = _sums(moves)[:2, -1:], len(moves.sizes)

        def at(log_sigma: float) -> np.ndarray:
            size = count * (log_sigma + math.log(2 * math.pi) / 2)
            return -size - (log_det + squares * math.exp(-2 * log_sigma)) / 2

        if sigma is None:
            heights, log_sigmas = _concentrated(log_det, squares, count)
            sigma = _best_sigma(heights, log_sigmas).item()
            low, high = _interval(at, heights, log_sigmas) if squares.all() else (0.0, 0.0)
        else:
            log_sigmas = np.full_like(log_det, math.log(sigma))
            heights, low, high = at(math.log(sigma)), sigma, sigma
        (top,), (log_ratio,) = _peak(heights, _LOG_RATIOS[None])
        (log_sigma,) = _peak(heights, log_sigmas)[1]
        noise = math.exp(log_ratio + log_sigma) if top - heights[0, 0] >= _FLAT else 0.0
        variance, innovation, _ = _filter(moves, np.array([log_ratio]))[:, :, 0]
        likelihood = float(top - np.sum(np.log(history.years_left[1:])))  # Of x, and not x/τ.
        return Estimate(sigma, low, high, noise, likelihood, innovation / np.sqrt(variance))

    def running_sigma(self, history: History, window: int) -> np.ndarray:
        moves, length = _Moves.of(history), window - 1
        starts = range(0, len(moves.sizes), length)
        log_det, squares = np.concatenate([_window_sums(moves, s, length) for s in starts], axis=1)
        count = np.minimum(np.arange(len(squares)) + 1, length)[:, None]
        return _best_sigma(*_concentrated(log_det, squares, count))
