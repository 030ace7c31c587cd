"""The α-Brownian bridge."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, GaussianBridge, Law
from bbjax.numerics.decay import decay_difference


@dataclasses.dataclass(frozen=True)
class AlphaBridge(GaussianBridge):
    """A bridge whose pull to the pin is α times the usual: dY = −α·Y/τ dt + σ dW.

    Here Y = X − pin and τ = T − t. The first four fields are `Bridge`'s, which is α = 1.

    Args:
        alpha: α, positive.

    Example:
        >>> import bbjax
        >>> print(f"{bbjax.boundary(bbjax.AlphaBridge(alpha=0.5)):.5f}")
        1.42018
    """

    alpha: Any = 1.0

    name = "alpha"
    positive = (*GaussianBridge.positive, "alpha")
    closes_slowly = True

    def coefficients(self, tau: Array, span: Array) -> Coefficients:
        variance = jnp.full_like(tau, self.sigma**2)
        return Coefficients(jnp.zeros_like(tau), self.alpha / tau, variance)

    def transition(self, s: Array, r: Array, log_ratio: Array, span: Array) -> Law:
        variance = self.sigma**2 * (s + r) * decay_difference(1.0, 2 * self.alpha, log_ratio)
        return Law(jnp.exp(-self.alpha * log_ratio), jnp.zeros_like(variance), variance)

    def closing_power(self) -> Array:
        return jnp.minimum(self.alpha, 0.5)
