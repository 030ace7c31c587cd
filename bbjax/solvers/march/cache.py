"""The law does not change between the steps of an iteration, so its legs are kept."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bbjax.numerics.adaptive import Cells
from bbjax.solvers.march.legs import LEGS, Legs
from bbjax.solvers.march.piecewise import NODES


class LegCache(NamedTuple):
    """The legs of the last evaluation, which the next mostly needs again. A row is for a visit."""

    labels: Array
    legs: Legs

    @classmethod
    def blank(cls, rows: int, stops: int, dtype: Any) -> "LegCache":
        """Room for so many visits."""
        zero = jnp.zeros((rows, stops * NODES, LEGS), dtype)
        return cls(
            jnp.full((rows, stops * NODES + 1), -1, dtype), Legs(*[zero] * len(Legs._fields))
        )

    def cleared(self) -> "LegCache":
        """The same room, for other starts."""
        return self._replace(labels=jnp.full_like(self.labels, -1))


def cached_legs(
    cache: LegCache | None, cells: Cells, lay: Callable[[Cells], Legs]
) -> tuple[Legs, LegCache | None]:
    """The legs for these cells, laid only if they are not the ones kept for this visit."""
    if cache is None:
        return lay(cells), None
    row = jnp.minimum(cells.visit, len(cache.labels) - 1)
    label = jnp.append(cells.low + cells.width / 2, cells.interval.astype(cells.low.dtype))

    def store(turn: Array, cache: LegCache) -> LegCache:
        # `turn` is always 0. Adding it stops XLA from moving this out of the loop, to run always.
        legs = lay(cells._replace(interval=cells.interval + turn, low=cells.low + turn))
        new = LegCache(label, legs)
        return jax.tree.map(lambda old, new: old.at[row].set(new), cache, new)

    # Unlike a conditional, a loop that runs at most once updates its arrays in place.
    misses = (cache.labels[row] != label).any().astype(jnp.int32)
    cache = lax.fori_loop(jnp.zeros_like(misses), misses, store, cache)
    return jax.tree.map(lambda leaf: leaf[row], cache.legs), cache
