"""The Ornstein-Uhlenbeck bridge."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, GaussianBridge, Law
from bbjax.numerics.decay import mean_decay


@dataclasses.dataclass(frozen=True)
class OUBridge(GaussianBridge):
    """dX = pull·(mean − X) dt + σ dW, given that X(T) = pin.

    The first four fields are `Bridge`'s, which is pull = 0.

    Args:
        pull: the rate at which X returns to its mean, not negative.
        mean: the level that X returns to, while T is far away.

    Example:
        >>> import bbjax
        >>> print(f"{bbjax.boundary(bbjax.OUBridge(pull=3, mean=0.7)):.5f}")
        1.16921
    """

    pull: Any = 1.0
    mean: Any = 0.0

    name = "ou"
    not_negative = ("pull",)

    def coefficients(self, tau: Array, span: Array) -> Coefficients:
        lost, time = self._reversion(tau)
        drift = self.pull * (self.mean - self.pin) * lost / (2 - lost)
        return Coefficients(drift, 1 / time - self.pull, jnp.full_like(tau, self.sigma**2))

    def transition(self, s: Array, r: Array, log_ratio: Array, span: Array) -> Law:
        (lost, first), (later_lost, second) = self._reversion(s), self._reversion(r)
        share = second / (second + first * (1 - later_lost) ** 2)
        bulge = lost * later_lost / (1 + (1 - lost) * (1 - later_lost))
        slope = jnp.exp(-self.pull * s) * share
        return Law(slope, (self.mean - self.pin) * bulge, self.sigma**2 * first * share)

    def _reversion(self, s: Array) -> tuple[Array, Array]:
        """1 − e^(−pull·s), and the unpinned variance over σ².

        In these terms no sinh overflows, and pull = 0 is no special case.
        """
        time = s * mean_decay(self.pull * s)
        lost = self.pull * time
        return lost, time * (1 - lost / 2)
