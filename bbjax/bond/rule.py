"""A stopping problem in a bond's terms: dates and prices in, prices out.

Time is in years of 365 days. The discount rate is `rate` − `coupon`: the coupon is treated as a
yield reinvested at the clean price. Everything runs on the host, in float64.
"""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from bbjax.bond.history import DAYS_A_YEAR
from bbjax.bond.models import Model
from bbjax.checks import ConvergenceWarning
from bbjax.goals import GOALS
from bbjax.solvers.solution import Solution
from bbjax.solvers.solve import solve

_BATCH = 4096  # Dates are padded to a multiple of this, so that one compilation serves them all.
_LEAST_SIGMA = 1e-9
# On each unit of log σ. The boundary is analytic within π/2 of it, so 12 nodes give ten digits.
_NODES = chebyshev.chebpts1(12)


@dataclasses.dataclass(frozen=True)
class Rule:
    """When to sell or buy one bond, for any σ. `end` is the deadline, or else the maturity."""

    model: Model
    goal: str
    maturity: np.datetime64
    end: np.datetime64
    par: float
    rate: float

    @property
    def sign(self) -> int:
        """1 for a seller, who wants a high price, and −1 for a buyer."""
        return GOALS[self.goal]().sign

    @property
    def key(self) -> str:
        """The threshold's name."""
        return "sell_above" if self.sign > 0 else "buy_below"

    def acts(self, prices: Any, thresholds: Any) -> Any:
        """Whether prices have reached their thresholds."""
        return self.sign * (prices - thresholds) >= 0

    def discount(self, start: Any, dates: Any) -> Any:
        """What a unit paid on `dates` is worth at `start`."""
        return np.exp(-self.rate * _years(start, dates))

    @contextlib.contextmanager
    def _solved(self, sigma: float, dates: Any) -> Iterator[tuple[Solution, Any]]:
        """The solution from the first of `dates` on, and their times in it."""
        left = _years(dates, self.maturity)
        T = np.max(left) + 1 / DAYS_A_YEAR  # Only T − t matters, but the span must not be empty.
        deadline = None if self.end == self.maturity else T - _years(self.end, self.maturity)
        goal = GOALS[self.goal]().replace(deadline=deadline)
        try:
            with jax.enable_x64(True), warnings.catch_warnings():
                warnings.simplefilter("error", ConvergenceWarning)
                yield solve(self.model.process(T, sigma, self.rate), goal=goal), T - left
        except ConvergenceWarning as failure:
            raise ValueError(
                f"the {self.model.name} model cannot be solved for a sigma near {sigma:.2g} over "
                f"{T:.3g} years; check sigma (--sigma) and the prices"
            ) from failure

    def _boundary(self, sigma: float, dates: np.ndarray) -> np.ndarray:
        if sigma < _LEAST_SIGMA:  # With no noise, the threshold is par, discounted.
            return -self.rate * _years(dates, self.maturity)
        with self._solved(sigma, dates) as (solution, t):
            b = solution.boundary(np.pad(t, (0, -len(t) % _BATCH), "edge"))
        return np.asarray(b)[: len(t)]

    def _prices(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            prices = self.par * np.exp(x)
        if np.isinf(prices).any():
            raise ValueError("sigma is so large that the threshold overflows; check it (--sigma)")
        return prices

    def thresholds(self, sigma: float, dates: np.ndarray) -> np.ndarray:
        """The price at which to act on each date."""
        return self._prices(self._boundary(sigma, dates))

    def changing_thresholds(self, sigmas: np.ndarray, dates: np.ndarray) -> np.ndarray:
        """The price at which to act on each date, at that date's σ.

        A solve for each would be slow, so b is interpolated in log σ. The nodes are fixed, and so
        no date's σ has any effect on another's threshold.
        """
        b, moving = self._boundary(0, dates), sigmas >= _LEAST_SIGMA
        units, places = np.divmod(np.log(np.where(moving, sigmas, 1)), 1)
        to_series = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
        for unit in np.unique(units[moving]):
            values = [self._boundary(sigma, dates) for sigma in np.exp(unit + (_NODES + 1) / 2)]
            between = chebyshev.chebval(2 * places - 1, to_series @ values, tensor=False)
            b = np.where(moving & (units == unit), between, b)
        return self._prices(b)

    def schedule(self, sigmas: tuple[float, ...], first: np.datetime64) -> dict[str, np.ndarray]:
        """The threshold at σ, and its band from σ's interval, for each day from `first` on."""
        days = np.arange(first, self.end + np.timedelta64(1, "D"))
        levels = {sigma: self.thresholds(sigma, days) for sigma in sigmas}
        level, band = levels[sigmas[0]], np.array(list(levels.values()))
        low, high = band.min(axis=0), band.max(axis=0)  # A buyer's need not rise with σ.
        return {"date": days, self.key: level, f"{self.key}_low": low, f"{self.key}_high": high}

    def waiting_value(self, sigma: float, day: np.datetime64, price: float) -> float:
        """The expected price at the end, discounted to `day`."""
        x = 0.0
        if self.end < self.maturity:
            s, r = _years(day, self.end), _years(self.end, self.maturity)
            process = self.model.process(s + r, sigma, self.rate)
            with jax.enable_x64(True):
                law = process.transition(*jnp.array([s, r, math.log1p(s / r), process.T]))
                x = float(law.slope * math.log(price / self.par) + law.shift + law.variance / 2)
        return self.par * math.exp(x) * float(self.discount(day, self.end))

    def value(self, sigma: float, day: np.datetime64, price: float) -> float:
        """The expected price of following the rule, where it says to wait, discounted to `day`."""
        if sigma < _LEAST_SIGMA or day == self.end:
            return self.waiting_value(sigma, day, price)
        with self._solved(sigma, day) as (solution, t):
            return self.par * float(solution.value(t, math.log(price / self.par)))


def _years(start: Any, end: Any) -> Any:
    return (end - start).astype(float) / DAYS_A_YEAR
