"""The bridge whose volatility is a power of the time left."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, GaussianBridge, Law
from bbjax.numerics.decay import decay_difference


@dataclasses.dataclass(frozen=True)
class PowerBridge(GaussianBridge):
    """A bridge whose volatility shrinks towards T: dY = −Y/τ dt + σ·τ^power dW.

    Here Y = X − pin and τ = T − t. The first four fields are `Bridge`'s, which is power = 0.
    With power = 1, X is the log-price of a bond whose yield is a Brownian motion.

    Args:
        power: not negative.

    Example:
        >>> import bbjax
        >>> bond = bbjax.PowerBridge(T=10, sigma=0.01, rate=0.02, power=1)
        >>> print(f"{bbjax.boundary(bond):.5f}")
        0.01743
    """

    power: Any = 0.0

    name = "power"
    not_negative = ("power",)
    straight = True

    def coefficients(self, tau: Array, span: Array) -> Coefficients:
        return Coefficients(jnp.zeros_like(tau), 1 / tau, self._variance(tau))

    def transition(self, s: Array, r: Array, log_ratio: Array, span: Array) -> Law:
        tau = s + r
        variance = self._variance(tau) * tau * decay_difference(2.0, 2 * self.power + 1, log_ratio)
        return Law(r / tau, jnp.zeros_like(variance), variance)

    def volatility_power(self) -> Array:
        return self.power

    def _variance(self, tau: Array) -> Array:
        return self.sigma**2 * jnp.exp(2 * self.power * jnp.log(tau))
