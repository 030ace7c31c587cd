"""A function of time that is constant between given times."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.checks import Numbers, as_floats, is_traced, require
from bbjax.numerics.guards import broadcasting
from bbjax.numerics.records import Record, as_leaf

MAX_JUMPS = 4000
"""Over ten years of daily steps. A solver's work grows as the square of their number."""


@dataclasses.dataclass(frozen=True)
class Steps(Record):
    """A function of t that is `values[0]` before `times[0]`, `values[1]` from there, and so on.

    It may be the `sigma`, `pull` or `mean` of a `GaussMarkovBridge`. It is a pytree, and results
    are differentiable in both fields.

    Args:
        times: where it jumps, strictly rising. There may be up to 4,000.
        values: one more than the times.

    Example:
        >>> import bbjax
        >>> bridge = bbjax.GaussMarkovBridge(sigma=bbjax.Steps([0.5], [0.2, 0.4]))
        >>> print(f"{bbjax.boundary(bridge):.5f}")
        0.28130
    """

    times: Any
    values: Any

    def __post_init__(self) -> None:
        # One that holds None is vmap's `in_axes`, whose integers must stay integers.
        if self.times is not None and self.values is not None:
            vars(self).update({name: as_leaf(name, value) for name, value in vars(self).items()})

    @broadcasting
    def __call__(self, t: Numbers) -> Array:
        # The lookup has no derivative in the times: a solver moves its `breaks` instead.
        times = lax.stop_gradient(self.times) if is_traced(self.times) else self.times
        passed = (jnp.asarray(t)[..., None] >= jnp.reshape(times, -1)).sum(-1)
        return jnp.asarray(self.values)[passed]

    def breaks(self, name: str) -> Any:
        """The times, once both fields are checked. `name` says whose steps these are."""
        labels = {f"{name}'s Steps {field}": value for field, value in vars(self).items()}
        times, values = as_floats(**labels)
        times = times.reshape(1) if times.ndim == 0 else times
        if times.ndim != 1 or values.shape != (len(times) + 1,):
            raise ValueError(
                f"{name}'s Steps needs a list of times and a list of one more values, got the "
                f"shapes {times.shape} and {values.shape}; use jax.vmap for a batch of them"
            )
        if len(times) > MAX_JUMPS:
            raise ValueError(
                f"{name}'s Steps may have at most {MAX_JUMPS:,} jumps, got {len(times):,}"
            )
        if not is_traced(times):
            rising = np.diff(np.asarray(times), prepend=-np.inf) > 0
            require(f"{name}'s Steps times", times, rising, "strictly rising")
        return times
