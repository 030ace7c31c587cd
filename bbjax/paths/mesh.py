"""The times at which the law of a first passage is computed, and the search that places them.

A time is written w = log(time passed/time left), so that both ends of the span keep their digits.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

PROBES = 256
"""How many times one round of the search looks at in each of its two brackets."""

# The mesh is five times finer in w across the middle of the span than at its ends.
_MIDDLE_SCALE, _MIDDLE_WIDTH = 3.0, 0.1
_ROUNDS = 8  # Each narrows a bracket up to 40-fold, so these reach float64's rounding.
_ORDER = 6  # Of the difference that measures a rule's roughness.


def reach(dtype: Any) -> float:
    """The number of deviations beyond which a normal density underflows."""
    return math.sqrt(-2 * math.log(jnp.finfo(dtype).tiny))


def _crowd(s: Array, width: Any) -> Array:
    """A rising map that is 2·width·sinh(s) near 0 and has the slope 1 far away."""
    return jax.nn.softplus(s + jnp.log(width)) - jax.nn.softplus(jnp.log(width) - s)


def _spread(y: Array, width: Any) -> Array:
    """The inverse of `_crowd`."""
    return y / 2 + jnp.arcsinh(jnp.sinh(y / 2) / width)


def _to_w(xi: Array) -> Array:
    return _MIDDLE_SCALE * _crowd(xi / _MIDDLE_SCALE, _MIDDLE_WIDTH)


def _to_xi(w: Array) -> Array:
    return _MIDDLE_SCALE * _spread(w / _MIDDLE_SCALE, _MIDDLE_WIDTH)


class Mesh(NamedTuple):
    """Nodes from `first` to `last` in ξ, a stretched w, that crowd to a `width` at `centre`."""

    first: Array
    last: Array
    centre: Array
    width: Array

    def _ends(self) -> tuple[Array, Array]:
        first, last = (_spread(xi - self.centre, self.width) for xi in (self.first, self.last))
        return first, last

    def at(self, share: Any) -> Array:
        """w, so far from the first node to the last."""
        first, last = self._ends()
        return _to_w(self.centre + _crowd(first + (last - first) * share, self.width))

    def share(self, w: Array) -> Array:
        """The inverse of `at`."""
        first, last = self._ends()
        return (_spread(_to_xi(w) - self.centre, self.width) - first) / (last - first)

    def nodes(self, count: int) -> Array:
        """w at so many nodes."""
        return self.at(np.linspace(0, 1, count, dtype=self.first.dtype))


class Search(NamedTuple):
    """Two brackets in ξ, which narrow as a rule is looked at in them."""

    brackets: Array
    """The first holds the times at which X can meet the level, and the second the place where the
    rule is least smooth."""
    roughness: Array
    """The largest difference of the rule in the second, relative to the range of X."""
    rounds_left: Array

    @classmethod
    def whole(cls, span: Array, end: Array) -> "Search":
        """From a time too short for X to move by a rounding, to one that `end` barely shows."""
        eps = jnp.finfo(span.dtype).eps
        last = jnp.log(jnp.maximum(span / (eps**0.8 * jnp.maximum(jnp.abs(end), span)), 20))
        # Rounding makes a staircase of a steep rule at the very end, which is no roughness.
        ends = jnp.array([[2 * np.log(eps), last], [-0.75 * last, 0.75 * last]], span.dtype)
        return cls(_to_xi(ends), jnp.zeros_like(span), jnp.full_like(span, _ROUNDS))

    def _xi(self) -> Array:
        low, high = self.brackets.T[..., None]
        return low + (high - low) * np.linspace(0, 1, PROBES, dtype=low.dtype)

    def probes(self) -> Array:
        """w at the places to look, in a row for each bracket."""
        return _to_w(self._xi())

    def narrowed(self, distances: Array, levels: Array) -> "Search":
        """The next round's brackets.

        Args:
            distances: at the first row of `probes`, how many deviations X's mean is short of the
                level, with a row for each pin.
            levels: at the second row, the level less x, over the range of X.
        """
        xi, far, eps = self._xi(), reach(levels.dtype), jnp.finfo(levels.dtype).eps
        distances = jnp.clip(distances, -(eps**-0.5), eps**-0.5)
        # Between two probes the level may come nearer than at either, by about its curvature.
        bend = jnp.pad(jnp.abs(jnp.diff(distances, 2)), ((0, 0), (1, 1)))
        all_stopped = jnp.cumsum(distances < -far, axis=1) > 0
        near = (distances - bend < far) & ~jnp.pad(all_stopped, ((0, 0), (2, 0)))[:, :-2]
        near = near.any(axis=0)
        ends = jnp.stack([jnp.argmax(near) - 1, PROBES - jnp.argmax(near[::-1])])
        window = xi[0, jnp.clip(ends, 0, PROBES - 1)]

        sizes = jnp.abs(jnp.diff(jnp.arcsinh(jnp.clip(levels, -1 / eps, 1 / eps)), _ORDER))
        around = xi[1, jnp.argmax(sizes) + np.array([0, _ORDER])]
        roughest = jnp.where(sizes.max() > 16 * np.sqrt(eps), around, self.brackets[1])
        brackets = jnp.stack([window, roughest])
        goes_on = (jnp.diff(brackets) < jnp.diff(self.brackets) / 4).any()
        found = Search(brackets, sizes.max(), jnp.where(goes_on, self.rounds_left - 1, 0))
        # One that is over stays as it is, so that its mesh does not depend on the rest of a batch.
        return jax.tree.map(functools.partial(jnp.where, self.rounds_left > 0), found, self)

    @property
    def jump(self) -> Array:
        """w where the rule is still rough after every round, or is NaN. Otherwise NaN."""
        is_smooth = self.roughness < 16 * jnp.finfo(self.roughness.dtype).eps ** (1 / 3)
        return jnp.where(is_smooth, jnp.nan, _to_w(self.brackets[1, 0]))

    def mesh(self) -> Mesh:
        """Nodes across the first bracket, that crowd to the second."""
        (first, last), (low, high) = self.brackets
        least = jnp.finfo(low.dtype).eps ** (1 / 3)
        return Mesh(first, last, (low + high) / 2, jnp.clip(high - low, least, 1))
