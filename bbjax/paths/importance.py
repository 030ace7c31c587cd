"""Importance sampling, for a mean that rare paths carry.

Y/slope, less its mean, is a Brownian motion on the clock variance/slope². Each path gets a random
drift on that clock, from a mixture of normal laws, so that some go far out at every time. Against
the true law such a mixture has a density in closed form (Robbins, 1970), whatever the rule is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Law
from bbjax.gains import Gain

_DEVIATIONS = 8.0  # A drift is typically so many deviations of X, at the time that it aims for.
_AIMS, _PLAIN = 9, 3  # The parts of the mixture. Those with no drift keep each weight below 4.


def effective_size(terms: Array) -> Array:
    """(Σ|f|)²/Σf²: about how many of the terms on a last axis carry their sum."""
    shares = jnp.abs(terms) / jnp.abs(terms).max(axis=-1, keepdims=True)
    return shares.sum(axis=-1) ** 2 / (shares**2).sum(axis=-1)


def effective_share(gain: Gain, mean: Array, variance: Array) -> Array:
    """That size, as a share of the paths, for G of normal laws on a first and a last axis.

    It is found by quadrature, since a sample cannot show what it has missed.
    """
    z = np.linspace(-_DEVIATIONS, _DEVIATIONS, 65, dtype=mean.dtype).reshape(-1, *[1] * mean.ndim)
    gains = jnp.nan_to_num(jnp.abs(gain(mean + jnp.sqrt(variance) * z)))
    gains, chances = gains / gains.max((0, 1, -1), keepdims=True), jax.nn.softmax(-(z**2) / 2, 0)
    first, second = ((chances * gains**power).sum(0).max((0, -1)) for power in (1, 2))
    return first**2 / second


class Drift(NamedTuple):
    """The drifts of some paths. Times on the clock are logarithms, which cannot overflow."""

    steps: Array
    """The length of each step, on a first axis."""
    aims: Array
    """The time that each part of the mixture aims for, on a first axis."""
    aim: Array
    """Each path's."""
    size: Array
    """How many deviations each path has drifted by then."""

    @classmethod
    def draw(cls, key: Array, law: Law, shape: tuple[int, ...]) -> "Drift":
        """Drifts for paths of this shape, whose steps have this law."""
        slope, variance = law.slope[..., :1], law.variance[..., :1]  # No pin changes these.
        slope = jnp.maximum(slope, jnp.finfo(slope.dtype).tiny)
        steps = jnp.log(variance) - 2 * jnp.cumsum(jnp.log(slope), axis=0)
        aims = lax.cumlogsumexp(steps)[np.arange(1, _AIMS + 1) * (len(steps) - 1) // _AIMS]
        aims = jnp.where(aims > -jnp.inf, aims, jnp.inf)
        aims = jnp.concatenate([aims, jnp.full_like(aims[:_PLAIN], jnp.inf)])
        part_key, size_key = jax.random.split(key)
        aim = jnp.take_along_axis(aims, jax.random.randint(part_key, (1, *shape), 0, len(aims)), 0)
        return cls(
            steps, aims, aim[0], _DEVIATIONS * jax.random.normal(size_key, shape, aims.dtype)
        )

    def push(self, k: Array) -> Array:
        """What the drift adds to the standard normal noise of step k."""
        return self.size * jnp.exp((self.steps[k] - self.aim) / 2)

    def weights(self, noise: Any, taken: Array) -> Array:
        """Each path's likelihood ratio, after the steps that it has `taken` with `noise(k)`."""

        def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (z, clock), length = state, self.steps[k]
            later = jnp.logaddexp(clock, length)
            new = z * jnp.exp((clock - later) / 2) + noise(k) * jnp.exp((length - later) / 2)
            moves = (k < taken) & (length > -jnp.inf)
            return jnp.where(moves, new, z), jnp.where(moves, later, clock)

        # z is the Brownian motion over its deviation, and `spread` the log of the variance that
        # one part's drift adds to z.
        zero = jnp.zeros_like(self.size)
        z, clock = lax.fori_loop(0, len(self.steps), step, (zero, zero - jnp.inf))
        spread = 2 * jnp.log(_DEVIATIONS) + clock - self.aims
        density = jnp.exp((z**2 * jax.nn.sigmoid(spread) - jax.nn.softplus(spread)) / 2)
        return jnp.where(jnp.isfinite(z**2), 1 / density.mean(axis=0), 0)
