"""The law of a Gauss-Markov bridge whose fields are functions of t.

Across a short cell, the unpinned process is a map Y → slope·Y + shift + noise, which a Gauss
rule gives. Longer spans compose those maps, which never subtracts, and then condition on the end.
The cells are numbered back from T, and none straddles a break.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bbjax.bridge.process import Coefficients, Law
from bbjax.numerics.decay import mean_decay
from bbjax.numerics.guards import broadcasting, lift
from bbjax.numerics.quadrature import gauss, integrals_to_one

_NODES = 6
_LEAST_CELLS = 384


class _Fields(NamedTuple):
    """σ, the pull and the mean, piece by piece."""

    bridge: Any
    limits: dict[str, Float[Array, "2 pieces"]]
    """For a function that jumps, its own first and last time in each piece."""

    @property
    def are_flat(self) -> bool:
        """Whether they are constant within each piece."""
        return all(function.is_flat for function in self.bridge.functions().values())

    def at(self, tau: Array, piece: Array) -> list[Array]:
        """σ, the pull, and the mean less the pin."""

        def field(name: str) -> Array:
            if not callable(function := getattr(self.bridge, name)):
                return jnp.full_like(tau, function)
            t = self.bridge.T - tau
            if name in self.limits:  # Rounding must not carry a time across a jump.
                first, last = self.limits[name][:, piece]
                if function.is_flat:
                    return function(self.limits[name][0])[piece] + 0 * tau
                t = lift(lift(t, first), last, -1)
            # Adding 0·τ stops XLA from folding a constant function's sums, which takes it seconds.
            return function(t) + 0 * tau

        return [field("sigma"), field("pull"), field("mean") - self.bridge.pin]

    def cell(self, width: Array, r: Array, piece: Array) -> Law:
        """The unpinned law across a cell that ends with r to run."""
        if self.are_flat:
            sigma, pull, mean = self.at(r, piece)
            time = width * mean_decay(pull * width)
            lost = pull * time
            return Law(jnp.exp(-pull * width), lost * mean, sigma**2 * time * (1 - lost / 2))
        nodes, weights = gauss(_NODES).astype(r.dtype).reshape(2, -1, *[1] * r.ndim)
        sigma, pull, mean = self.at(r + width * (1 - nodes), piece)
        whole = width * (weights * pull).sum(0)
        matrix = integrals_to_one(_NODES).astype(r.dtype)
        decay = jnp.exp(-width * jnp.tensordot(matrix, pull, 1, precision="highest"))
        steady = jnp.exp(-whole * (1 - nodes))

        def integral(values: Array, power: int) -> Array:
            # The rule is scaled to be exact for a constant pull, however strong.
            scale = mean_decay(power * whole) / (weights * steady**power).sum(0)
            return width * scale * (weights * values * decay**power).sum(0)

        return Law(jnp.exp(-whole), integral(pull * mean, 1), integral(sigma**2, 2))


class Tabulated(NamedTuple):
    """`Dynamics`, from a table of cells.

    At each level h the cells fall in blocks of 2^h. Any run of cells is the top of one block and
    the bottom of the next, so its law takes two lookups.
    """

    fields: _Fields
    breaks: Array
    knots: Array
    pieces: Array
    """The piece of each cell."""
    below: Law
    """By level and cell: the law across the cells of its block that are nearer to T."""
    above: Law
    """The same for those that are further from T."""

    def coefficients(self, tau: Array, piece: Array | None = None) -> Coefficients:
        if piece is None:
            piece = _search(self.breaks, tau, "left")
        slope, shift, variance = self._to_end(tau, self._locate(tau))
        sigma, pull, mean = self.fields.at(tau, piece)
        tie = sigma**2 * slope / variance
        return Coefficients(pull * mean - tie * shift, pull + tie * slope, sigma**2)

    def transition(self, s: Array, r: Array, log_ratio: Array) -> Law:
        s, r = jnp.broadcast_arrays(s, r)
        last = self._locate(r)
        first = jnp.maximum(self._locate(r + s), last)
        apart = first > last
        # The parts of the first and the last cell. These differences keep a short leg's digits.
        low = jnp.where(apart, self.knots[first], r)
        widths = jnp.stack([s - (low - r), jnp.where(apart, self.knots[last + 1] - r, 0)])
        pieces = self.pieces[jnp.stack([first, last])]
        ends = self.fields.cell(lift(widths, 0), jnp.stack([low, r]), pieces)
        level = jnp.maximum(31 - lax.clz(first ^ last), 0)
        middle = _compose(_take(self.below, (level, first)), _take(self.above, (level, last)))
        free = _compose(_compose(_take(ends, 0), middle), _take(ends, 1))
        return _pinned(free, self._to_end(r, last))

    def error(self) -> Array:
        if self.fields.are_flat:
            return jnp.zeros_like(self.knots[0])
        width, r = jnp.diff(self.knots), self.knots[:-1]
        widths = jnp.stack([width, width / 2, width / 2])
        cells = self.fields.cell(widths, jnp.stack([r, r + width / 2, r]), self.pieces)
        coarse, fine = _take(cells, 0), _compose(_take(cells, 1), _take(cells, 2))
        variance, eps = self.below.variance.max(), jnp.finfo(r.dtype).eps
        sizes: Any = 1, jnp.sqrt(variance), variance
        errors = (
            jnp.maximum(jnp.abs(a - b) - 16 * eps * jnp.abs(b), 0).sum() / size
            for a, b, size in zip(coarse, fine, sizes, strict=True)
        )
        return jnp.stack(list(errors)).max()

    def _locate(self, tau: Array) -> Array:
        # Breaks outside the span make cells of no width at its ends, which hold no time.
        last = (self.knots < self.knots[-1]).sum()
        cell = jnp.minimum(_search(self.knots, tau, "right"), last) - 1
        return jnp.maximum(cell, 0).astype(jnp.int32)

    def _to_end(self, tau: Array, cell: Array) -> Law:
        part = self.fields.cell(tau - self.knots[cell], self.knots[cell], self.pieces[cell])
        return _compose(part, _take(self.below, (-1, cell)))


@jax.jit
@broadcasting
def tabulate(bridge: Any, span: Array, kinks: Array) -> Tabulated:
    """The table of one checked bridge over the last `span` before T."""
    jumps = {name: f.breaks for name, f in bridge.functions().items() if f.breaks is not None}
    breaks = bridge.T - jnp.concatenate([*jumps.values(), kinks])
    order = jnp.argsort(breaks)
    breaks, limits, count = breaks[order], {}, 0
    for name, times in lax.stop_gradient(jumps).items():
        # Counting, not comparing, keeps two functions apart that jump at the same time.
        own = (count <= order) & (order < count + len(times))
        step, count = len(times) - jnp.pad(jnp.cumsum(own), (1, 0)), count + len(times)
        edges = jnp.pad(times, 1, constant_values=(-jnp.inf, jnp.inf))
        limits[name] = jnp.stack([edges[step], jnp.nextafter(edges[step + 1], -jnp.inf)])
    fields = _Fields(bridge, limits)

    levels = ((0 if fields.are_flat else _LEAST_CELLS) + len(breaks)).bit_length()
    span = lax.stop_gradient(span)
    even = span * np.linspace(0, 1, 2**levels + 1 - len(breaks), dtype=span.dtype)
    inside = jnp.where(breaks <= 0, 0, jnp.where(breaks < span, breaks, span))
    knots = jnp.concatenate([even[:-1], inside, even[-1:]])
    order = jnp.argsort(knots)
    knots, pieces = knots[order], jnp.cumsum(order >= len(even) - 1)[:-1]
    cells = fields.cell(jnp.diff(knots), knots[:-1], pieces)
    index = np.arange(2**levels, dtype=np.int32)

    def double(state: tuple[Law, Law, Law], size: Array) -> Any:
        (below, above, whole), upper = state, (index & size) > 0
        other = _take(whole, index ^ size)

        def choose(high: Law, low: Law) -> Law:
            return jax.tree.map(lambda a, b: jnp.where(upper, a, b), high, low)

        wider = (
            choose(_compose(below, other), below),
            choose(above, _compose(other, above)),
            choose(_compose(whole, other), _compose(other, whole)),
        )
        return wider, (below, above)

    nothing = Law(jnp.ones_like(knots[1:]), jnp.zeros_like(knots[1:]), jnp.zeros_like(knots[1:]))
    sizes = 2 ** np.arange(levels + 1, dtype=np.int32) % 2**levels
    below, above = lax.scan(double, (nothing, nothing, cells), sizes)[1]
    return Tabulated(fields, breaks, knots, pieces, below, above)


def _search(rising: Array, x: Array, side: str) -> Array:
    """Comparing with every item is the quicker for a few, but takes memory for every pair."""
    return jnp.searchsorted(rising, x, side, method="compare_all" if len(rising) < 64 else "scan")


def _take(laws: Law, index: Any) -> Law:
    return Law(*(moment[index] for moment in laws))


def _compose(first: Law, then: Law) -> Law:
    return Law(
        then.slope * first.slope,
        then.slope * first.shift + then.shift,
        then.slope**2 * first.variance + then.variance,
    )


def _pinned(first: Law, then: Law) -> Law:
    """The law after `first`, given that Y = 0 after `then`."""
    total = _compose(first, then).variance
    share = then.variance / total
    shift = share * first.shift - then.slope * then.shift * (first.variance / total)
    return Law(share * first.slope, shift, share * first.variance)
