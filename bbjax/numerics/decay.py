"""Averages of exponentials, whose closed forms are 0/0 at one point."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.numerics.guards import broadcasting
from bbjax.numerics.polynomials import horner


@jax.custom_jvp
@jax.jit
def mean_decay(x: Array) -> Array:
    """(1 − e^−x)/x, with exact derivatives near 0. XLA's `expm1` would not use vectors."""
    # Near 0, its reciprocal is x/2 + (x/2)·coth(x/2). More terms would make XLA use threads.
    small = x * x < (0.012 if x.dtype == np.float64 else 0.35) ** 2
    near = horner([1, 1 / 2, 1 / 12 - x * x * (1 / 720)], x)
    # XLA computes a quotient once, where it would repeat any other last step in each consumer.
    return jnp.where(small, 1, 1 - jnp.exp(-x)) / jnp.where(small, near, x)


@mean_decay.defjvp
@broadcasting
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), mean = primals, mean_decay(*primals)
    small = jnp.abs(x) < 0.1
    series = horner([-(j + 1) / math.factorial(j + 2) for j in range(10)], jnp.where(small, -x, 0))
    slope = jnp.where(small, series, jnp.exp(-x) - mean) / jnp.where(small, 1, x)
    return mean, slope * tangents[0]


def decay_difference(a: Array | float, b: Array, x: Array) -> Array:
    """(e^(−a·x) − e^(−b·x))/(b − a), with no overflow and no singularity at a = b."""
    slower, faster = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return x * jnp.exp(-slower * x) * mean_decay((faster - slower) * x)
