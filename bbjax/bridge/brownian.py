"""The Brownian bridge."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, GaussianBridge, Law


@dataclasses.dataclass(frozen=True)
class Bridge(GaussianBridge):
    """A log-price X that is a Brownian bridge, and the rate that discounts its sale.

    A `Bridge` is a frozen pytree whose fields broadcast against each other. The fields are
    checked where the bridge is used, because a gradient is a `Bridge` too.

    Args:
        T: the pinning time, positive.
        sigma: the volatility of X, positive.
        pin: the value of X at time T.
        rate: the continuously compounded discount rate, of either sign.

    Example:
        >>> import bbjax
        >>> bbjax.Bridge(T=2, sigma=0.1)
        Bridge(T=2.0, sigma=0.1, pin=0.0, rate=0.0)
    """

    name = "bridge"
    straight = True

    def coefficients(self, tau: Array, span: Array) -> Coefficients:
        return Coefficients(jnp.zeros_like(tau), 1 / tau, jnp.full_like(tau, self.sigma**2))

    def transition(self, s: Array, r: Array, log_ratio: Array, span: Array) -> Law:
        slope = r / (s + r)
        return Law(slope, jnp.zeros_like(slope), self.sigma**2 * s * slope)
