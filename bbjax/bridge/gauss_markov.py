"""The Gauss-Markov bridge: an Ornstein-Uhlenbeck bridge whose fields may be functions of t."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.ornstein_uhlenbeck import OUBridge
from bbjax.bridge.process import Coefficients, Dynamics, GaussianBridge, Law
from bbjax.bridge.tabulated import tabulate
from bbjax.numerics.closures import close
from bbjax.numerics.quadrature import gauss
from bbjax.numerics.roughness import roughness

_MOST_KINKS = 64


@dataclasses.dataclass(frozen=True)
class GaussMarkovBridge(GaussianBridge):
    """dX = pull(t)·(mean(t) − X) dt + σ(t) dW, given that X(T) = pin.

    The first four fields are `Bridge`'s. `sigma`, `pull` and `mean` are each a number, `Steps`, or
    a continuous JAX function of one time. What a function closes over is differentiable. Azze,
    D'Auria and García-Portugués (2025) treat the linear gain.

    Args:
        pull: the rate at which X returns to its mean, not negative.
        mean: the level that X returns to.

    Example:
        >>> import bbjax, jax.numpy as jnp
        >>> bridge = bbjax.GaussMarkovBridge(pull=lambda t: jnp.exp(-5 * t), mean=-1)
        >>> print(f"{bbjax.boundary(bridge, goal=bbjax.Sell('linear')):.5f}")
        0.62081
    """

    pull: Any = 0.0
    mean: Any = 0.0

    name = "gauss-markov"
    may_vary = ("sigma", "pull", "mean")
    not_negative = ("pull",)

    def coefficients(self, tau: Array, span: Array) -> Coefficients:
        return self.dynamics(span).coefficients(tau)

    def transition(self, s: Array, r: Array, log_ratio: Array, span: Array) -> Law:
        return self.dynamics(span).transition(s, r, log_ratio)

    def kinks(self, span: Array) -> Array:
        functions: list[Any] = list(self.functions().values())
        found = [roughness(f, self.T - span, self.T) for f in functions if not f.is_flat]
        if not found:
            return super().kinks(span)
        T, span = lax.stop_gradient((self.T, span))
        places = jnp.concatenate([jnp.where(each.kinks, each.places, 2 * T) for each in found])
        # At either end of the span there is nothing to keep apart.
        inside = jnp.abs(places - (T - span / 2)) < span * (0.5 - 1e-6)
        latest = -jnp.sort(jnp.where(inside, -places, jnp.inf))[:_MOST_KINKS]
        return jnp.maximum(latest, T - 2 * span)

    def dynamics(self, span: Array, kinks: Array | None = None) -> Dynamics:
        if not self.functions():
            return OUBridge().replace(**self.numbers()).dynamics(span)
        return tabulate(self, span, self.kinks(span) if kinks is None else kinks)

    def clock(self, left: Any) -> Any:
        if not callable(self.sigma):
            return super().clock(left)
        T, left = jnp.asarray(self.T)[..., None], jnp.asarray(left)[..., None]
        sigma = close("sigma", self.sigma, T.dtype)
        breaks = () if sigma.breaks is None else sigma.breaks
        edges = jnp.concatenate([jnp.asarray(a, T.dtype) for a in ([-np.inf], breaks, [np.inf])])
        edges = jnp.clip(T - edges, 0, left)
        widths = edges[..., :-1] - edges[..., 1:]
        nodes, weights = gauss(4 if sigma.is_flat else 128).astype(T.dtype)
        values = sigma((T - edges[..., 1:])[..., None] - widths[..., None] * nodes)
        return (widths * (weights * values**2).sum(-1)).sum(-1)
