"""`log_likelihood`: how well a process explains observed log-prices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from bbjax.bridge.process import Process, checked
from bbjax.checks import (
    Numbers,
    as_floats,
    as_real,
    is_traced,
    require,
    require_not_after,
    rounding,
    snapped,
)
from bbjax.numerics.guards import broadcasting, nan_unless


@broadcasting
def log_likelihood(bridge: Process, t: Numbers, x: Numbers) -> Float[Array, " *batch"]:
    """The log-density of the log-prices `x[..., 1:]`, given the first.

    Where X(T) has no density, an observation at T adds the logarithm of its chance: for a known
    pin, 0 if it is there and −∞ if not.

    Args:
        bridge: any process. Its `rate` plays no part.
        t: strictly rising times, none after T, along the last axis.
        x: X at those times. Other axes are a batch of paths, and broadcast with the fields.

    Example:
        >>> import bbjax
        >>> print(f"{bbjax.log_likelihood(bbjax.Bridge(), [0, 0.5, 1], [0, 0.5, 0]):.4f}")
        -0.7258
    """
    t, x = as_real("t", t), as_real("x", x)
    if not np.ndim(t) or np.shape(t)[-1:] != np.shape(x)[-1:] or t.shape[-1] < 2:
        raise ValueError(
            "t and x must be equally long, with at least two observations along the last axis, "
            f"got shapes {np.shape(t)} and {np.shape(x)}"
        )
    given, (bridge, *_) = bridge, checked(bridge, t=t[..., 0], x=x[..., 0])
    slack, (t, x, T) = rounding(t, given.T), as_floats(t=t, x=x, T=bridge.T)
    t = snapped(t, T := (T if is_traced(T) else np.asarray(T))[..., None], slack)
    require_not_after(t, T)
    if not is_traced(t):
        require("t", t, np.diff(np.asarray(t), prepend=-np.inf) > 0, "strictly rising")
    return _of_paths(bridge, t, x)


@jax.jit
@broadcasting
def _of_paths(bridge: Process, t: Array, x: Array) -> Array:
    fields = bridge.numbers() | bridge.lists()

    def of_path(t: Array, x: Array, *own: Array) -> Array:
        one = bridge.replace(**dict(zip(fields, own, strict=True)))
        s, left, span = jnp.diff(t), one.T - t, one.T - t[0]
        # A law is not asked for the step onto a known pin, which is certain.
        lands = (left[1:] == 0) & one.pinned
        r = jnp.where(left[1:] == 0, s, left[1:])
        times = jnp.where(lands, s / 2, s), jnp.where(lands, s / 2, left[1:])

        def given(pin: Array) -> Array:
            law = one.given_pin(pin).transition(*times, jnp.log1p(s / r), span)
            miss = x[1:] - pin - jnp.where(lands, 0, law.slope * (x[:-1] - pin) + law.shift)
            certain = lands | (law.variance == 0)
            density = norm.logpdf(miss, scale=jnp.sqrt(jnp.where(certain, 1, law.variance)))
            agrees = jnp.abs(miss) <= jnp.finfo(x.dtype).eps ** 0.5 * jnp.max(jnp.abs(x))
            return jnp.where(certain, jnp.where(agrees, 0, -jnp.inf), density)

        # X is a Markov process, and each of its steps is a mixture over the pins.
        steps = logsumexp(jax.vmap(given)(one.pins()), 0, one.belief(left[:-1], x[:-1]).T)
        valid = one.when(t).valid.all() & (s > 0).all() & jnp.isfinite(x).all()
        return nan_unless(valid & one.functions_hold(span), steps.sum())

    axes = ["(n)", "(n)", *("(m)" if name in bridge.lists() else "()" for name in fields)]
    return jnp.vectorize(of_path, signature=",".join(axes) + "->()")(t, x, *fields.values())
