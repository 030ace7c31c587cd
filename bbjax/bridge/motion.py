"""Brownian motion with a drift, up to a horizon."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, Law, Process


@dataclasses.dataclass(frozen=True)
class BrownianMotion(Process):
    """dX = drift·dt + σ dW, up to the horizon T. Nothing is known of X(T).

    With drift = rate − dividend − σ²/2, e^X is a share's price in Black and Scholes's model.

    Args:
        T: the horizon, positive.
        sigma: the volatility of X, positive.
        drift: the rate at which X is expected to grow.
        rate: the continuously compounded discount rate, of either sign.

    Example:
        >>> import bbjax, jax.numpy as jnp
        >>> share = bbjax.BrownianMotion(T=1, sigma=0.2, drift=0.04, rate=0.06)
        >>> put = bbjax.Sell(lambda x: jnp.maximum(1 - jnp.exp(x), 0))
        >>> print(f"{40 * bbjax.value(share, 0, jnp.log(36 / 40), goal=put):.4f}")
        4.4867
    """

    T: Any = 1.0
    sigma: Any = 1.0
    drift: Any = 0.0
    rate: Any = 0.0

    name = "motion"
    pinned = False

    @property
    def pin(self) -> Any:
        """The origin that the law is written from. It says nothing of where X goes."""
        return 0 * self.T

    def given_pin(self, pin: Array) -> Self:
        return self

    def coefficients(self, tau: Array, span: Array) -> Coefficients:
        return Coefficients(*(jnp.full_like(tau, each) for each in (self.drift, 0, self.sigma**2)))

    def transition(self, s: Array, r: Array, log_ratio: Array, span: Array) -> Law:
        return Law(jnp.ones_like(s), self.drift * s, self.sigma**2 * s)
