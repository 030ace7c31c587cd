"""The Brownian bridge whose pin is not known."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, GaussianBridge, Law, When
from bbjax.checks import broadcast_shape, is_traced, require
from bbjax.numerics.lists import as_list, first_items
from bbjax.numerics.records import as_leaf

MAX_OFFSETS = 16

_LISTS = ("offsets", "chances")
_SUM_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class RandomBridge(GaussianBridge):
    """A Brownian bridge from `start`, at t = 0, to a pin that one learns about by watching it.

    X(T) is `pin`, plus one of the `offsets` with its chance, plus `spread` times a standard
    normal. With spread = σ√T, X is a Brownian motion with the drift (pin − start)/T. The first
    four fields are `Bridge`'s. Ekström and Vaicenavicius (2020) treat any prior.

    Args:
        spread: not negative.
        offsets: up to 16 numbers, along a last axis. Any other axes broadcast with the fields.
        chances: one for each offset, not negative, and summing to 1. None makes them equal.
        start: X(0), which says what a later X reveals about the pin.

    Example:
        >>> import bbjax
        >>> bridge = bbjax.RandomBridge(sigma=0.3, spread=0.1)
        >>> print(f"{bbjax.value(bridge):.4f}")
        1.0931
    """

    spread: Any = 0.0
    offsets: Any = (0.0,)
    chances: Any = None
    start: Any = 0.0

    name = "random"
    not_negative = ("spread",)
    pinned = False

    def __post_init__(self) -> None:
        # With None in any other field this is vmap's `in_axes`, whose integers must stay.
        if not any(value is None for name, value in vars(self).items() if name != "chances"):
            vars(self).update({name: as_leaf(name, value) for name, value in vars(self).items()})

    def numbers(self) -> dict[str, Any]:
        return {name: value for name, value in super().numbers().items() if name not in _LISTS}

    def lists(self) -> dict[str, Any]:
        return {name: value for name in _LISTS if (value := getattr(self, name)) is not None}

    def completed(self, t: Any) -> Self:
        offsets = as_list("offsets", self.offsets, self.T.dtype, MAX_OFFSETS)
        count = offsets.shape[-1]
        chances = np.full(count, 1 / count) if self.chances is None else self.chances
        chances = as_list("chances", chances, self.T.dtype, MAX_OFFSETS)
        if chances.shape[-1] != count:
            raise ValueError(
                f"chances must have one number for each of the {count} offsets, "
                f"got {chances.shape[-1]}"
            )
        bridge = self.replace(offsets=offsets, chances=chances)
        broadcast_shape(**self.numbers(), **first_items(bridge.lists()), t=t)
        if not is_traced(chances):
            require("chances", chances, np.asarray(chances) >= 0, "at least 0")
            total = np.asarray(chances).sum(axis=-1)
            require("the sum of the chances", total, abs(total - 1) <= _SUM_TOLERANCE, "1")
        if not is_traced(t):
            require("t", t, np.asarray(t) >= 0, "at least 0, where a RandomBridge starts")
        return bridge

    def is_valid(self) -> Array:
        lists = jnp.isfinite(self.offsets) & (self.chances >= 0)
        whole = jnp.abs(self.chances.sum(axis=-1) - 1) <= _SUM_TOLERANCE
        return super().is_valid() & lists.all(axis=-1) & whole

    def when(self, t: Array, deadline: Array | None = None) -> When:
        when = super().when(t, deadline)
        return when._replace(valid=when.valid & (t >= 0))

    def pins(self) -> Array:
        return self.pin + self.offsets

    def belief(self, tau: Array, x: Array) -> Array:
        elapsed = (1 - tau / self.T)[..., None]
        surprise = (x - self.start)[..., None] - (self.pin - self.start) * elapsed
        evidence = self.offsets * (surprise - self.offsets * elapsed / 2)
        evidence = evidence / self._variance_rate(tau)[..., None]
        best = jnp.where(self.chances > 0, evidence, -jnp.inf).max(axis=-1, keepdims=True)
        # Only an offset with no chance can have more evidence than the best.
        weights = self.chances * jnp.exp(jnp.minimum(evidence - lax.stop_gradient(best), 30))
        return weights / weights.sum(axis=-1, keepdims=True)

    def coefficients(self, tau: Array, span: Array) -> Coefficients:
        pull = (self.sigma**2 - self.spread**2 / self.T) / self._variance_rate(tau)
        drift = (self.pin - self.start) * self.spread**2 / (self.T * self._variance_rate(tau))
        return Coefficients(drift, pull, jnp.full_like(tau, self.sigma**2))

    def transition(self, s: Array, r: Array, log_ratio: Array, span: Array) -> Law:
        now = self._variance_rate(s + r)
        slope = self._variance_rate(r) / now
        shift = s * (self.pin - self.start) * self.spread**2 / (self.T * now)
        return Law(slope, shift, self.sigma**2 * s * slope)

    def _variance_rate(self, tau: Array) -> Array:
        """σ²τ + spread²·t/T: the variance of X(t) − start, over t/T."""
        return self.sigma**2 * tau + self.spread**2 * (1 - tau / self.T)
