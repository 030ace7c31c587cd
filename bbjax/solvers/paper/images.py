"""V(u, x) below the boundary, by the method of images.

For each w, exp((w·x − w²/2)/u) solves the PDE of the continuation set exactly. So does

    V(u, x) = 1 + ∫ g(w)·exp((w·x − w²/2)/u) dw,      w > 0,

for any density g. It is fitted, once, so that V = e^x and ∂V/∂x = e^x along the boundary. The
maximum principle then bounds the relative error of V everywhere by the misfit there.

Unlike the paper's integral, this one is a positive Gaussian in w with no thin layer. Its width and
shape fall in one of some 2,000 cells, and each cell has the Gauss rule of its own typical
integrand, g included. So a few nodes suffice, and derivatives are moments of the same sum.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import chebyshev, legendre, polynomial

from bbjax.bridge.reduction import MAX_VARIANCE
from bbjax.numerics.guards import broadcasting
from bbjax.numerics.polynomials import gauss_rules, horner
from bbjax.solvers.paper.curve import curve

_TERMS = 64
_FINE_NODES = 80  # Enough for the widest window, 21 standard deviations.
_GRADING = 0.85
_REACH = 34.0  # The fit drops the integrand where it is below e^-34 of its peak.

_NODES = 12
_BITS = 3  # Widths are rounded to so many binary digits, which makes 8 levels an octave.
_LOWEST, _HIGHEST = -14, 5  # The octaves of the widths. Below them log g is a parabola.
_TAILS = 8  # The number of shapes between a half Gaussian and an exponential.


def _window(u: Any, centre: Any, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The part of w > 0 that holds the mass of a Gaussian with this centre and variance u."""
    radius = np.sqrt(2 * reach * u)
    depth = np.maximum(-centre, 0) / radius
    tail = radius / (np.hypot(depth, 1) + depth)
    return np.maximum(centre - radius, 0), np.maximum(centre, 0) + tail


def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss rule on [0, 1], graded towards 0: in a wide window g varies quickly there."""
    points, weights = legendre.leggauss(count)
    p = (points + 1) / 2
    return p * (1 - _GRADING + _GRADING * p), weights / 2 * (1 - _GRADING + 2 * _GRADING * p)


def _coordinates(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """y and h, where g(w) = e^(w/2)·h·(a Chebyshev series in y). The series is nearly constant."""
    return (w - 20) / (w + 20), 1 / np.sqrt(1 + w / 2)


def _fit_density() -> np.ndarray:
    """Fit g to value matching and smooth fit, by linear least squares."""
    # Go a little past the limit, so that g is pinned down across the last window.
    z = 1.1 * math.sqrt(MAX_VARIANCE) * ((chebyshev.chebpts1(3 * _TERMS)[:, None] + 1) / 2) ** 1.5
    u = z * z
    b = u / 2 + curve().gap(u)
    low, high = _window(u, b + u / 2, _REACH)
    points, weights = _gauss_rule(_FINE_NODES)
    w = low + (high - low) * points
    y, height = _coordinates(w)
    mass = (high - low) * weights * height * np.exp(w * (b + u / 2 - w / 2) / u - b)
    conditions = np.stack([mass / -np.expm1(-b), mass * w / u], axis=1)
    matrix = (conditions @ chebyshev.chebvander(y, _TERMS - 1)).reshape(-1, _TERMS)
    series = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=1e-14)[0]
    misfit = np.abs(matrix @ series - 1).max()
    if not misfit < 1e-11:
        raise RuntimeError(f"the value misses e^x on the boundary by {misfit:.1e}")
    return series


def _typical(shape: Any, xp: ModuleType) -> tuple[Any, Any, Any]:
    """A shape's start, and its exponent's coefficients of p and p², for p = w/width − start."""
    narrowing = xp.minimum((shape + 0.5) / _TAILS, 1)
    return xp.maximum(shape + 0.5 - _TAILS, 0), narrowing**2 - 1, narrowing**2 / -2


class _Rules(NamedTuple):
    """A Gauss rule for each cell, in p = w/width − start."""

    starts: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    """They include g(w)·e^(−w/2) and the `_typical` Gaussian."""
    first: np.ndarray
    """The cell of each level's first shape. The last entry is the number of cells."""
    parabola: tuple[float, float]
    """The coefficients of w and w² in log g − w/2 at 0, which level 0 leaves out."""


@functools.cache
def _rules() -> _Rules:
    series = _fit_density()

    def density(w: np.ndarray) -> np.ndarray:
        y, height = _coordinates(w)
        return height * chebyshev.chebval(y, series)

    octave, digits = np.divmod(np.arange((_HIGHEST - _LOWEST) << _BITS), 1 << _BITS)
    widths = np.append(0, 2.0 ** (_LOWEST + octave) * (1 + (digits + 0.5) / (1 << _BITS)))
    # Below the boundary the centre is less than u + √u, and √u is within 7% of the width.
    counts = _TAILS + np.ceil(1.13 * widths + 1.07).astype(int)
    level = np.repeat(np.arange(len(widths)), counts)
    first = np.append(0, np.cumsum(counts))
    shape = np.arange(first[-1]) - first[level]

    # For each shape, a fine rule for its typical Gaussian, in units of the width.
    start, linear, square = _typical(np.arange(counts[-1])[:, None], np)
    low, high = _window(-0.5 / square, start - linear / (2 * square), _REACH + 1.5 * _NODES)
    points, weights = _gauss_rule(_FINE_NODES)
    y = low + (high - low) * points
    p = y - start
    mass = (high - low) * weights * np.exp(p * (linear + p * square))
    nodes, masses = gauss_rules(
        p[shape], mass[shape] * density(widths[level, None] * y[shape]), _NODES
    )
    near = (chebyshev.chebpts1(8) + 1) * 2.0 ** (_LOWEST + 2)
    _, slope, quadratic = polynomial.polyfit(near, np.log(density(near)), 2)
    return _Rules(start[shape, 0], nodes.T, masses.T, first, (slope, quadratic))


def _choose_cell(u: Array, per_root: Array, centre: Array) -> tuple[Array, Array, Array]:
    """The integrand's width, rounded, and its shape and cell."""
    # Where the centre is far below 0, only an exponential tail is left, which is narrower than √u.
    depth = jnp.minimum(jnp.maximum(-centre, 0) * per_root / 2, jnp.finfo(u.dtype).max ** 0.49)
    narrowing = 1 / (depth + jnp.sqrt(depth * depth + 1))
    # A float's leading bits are a logarithm that costs nothing.
    info, whole = jnp.finfo(u.dtype), f"uint{8 * u.dtype.itemsize}"
    spare = info.nmant - _BITS
    leading = lax.bitcast_convert_type(u * per_root * narrowing, whole) >> spare
    width = lax.bitcast_convert_type((2 * leading + 1) << (spare - 1), u.dtype)
    first = _rules().first.astype(np.int32)
    level = leading.astype(jnp.int32) - ((info.maxexp - 1 + _LOWEST) << _BITS) + 1
    level = jnp.clip(level, 0, len(first) - 2)
    # centre/width, to 3 digits: XLA would store a quotient. Here the ratio is within 7% of 1.
    ratio = width * per_root
    widths_above = centre * per_root * horner([3, -3, 1], ratio)
    shape = jnp.floor(_TAILS + jnp.where(centre < 0, _TAILS * (narrowing - 1), widths_above))
    cell = jnp.clip(_take(first, level) + shape.astype(jnp.int32), 0, first[-1] - 1)
    return width, shape, cell


def _take(table: Any, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _exp_of_small(z: Array) -> Array:
    """e^z to rounding for |z| ≤ 1, and to 1e-9 at 4. It has no division, clamp or branch."""
    return lax.integer_pow(horner([1 / (math.factorial(j) * 16**j) for j in range(9)], z), 16)


def _rule(k: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights for the k-th derivative. These include (e·w/width)^k.

    XLA writes to memory whatever two sums share, which costs more than computing it twice. So no
    two have the same exponential in front, or the same table of nodes: an unused column holds k.
    """
    starts, nodes, weights, *_ = _rules()
    marked = np.pad(nodes, ((0, 0), (0, 1)), constant_values=k)
    return marked.astype(dtype), (weights * (math.e * (starts + nodes)) ** k).astype(dtype)


@jax.jit  # So that it is traced once for all the derivatives.
def _gauss_sum(rule: tuple[Array, Array], cell: Array, linear: Array, square: Array) -> Array:
    """Σ weight·exp(linear·p + square·p²) over a cell's nodes p, unrolled into one pass."""

    def add_node(total: Array, node: Any) -> tuple[Array, None]:
        p, weight = (_take(row, cell) for row in node)
        return total + weight * _exp_of_small(p * (linear + p * square)), None

    return lax.scan(add_node, jnp.zeros_like(linear), rule, unroll=True)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivatives(order: int, u: Array, centre: Array, m: Array) -> list[Array]:
    """e^m·∂ᵏ(V − 1)/∂xᵏ for k = 0 … order, at x = centre − u/2."""
    rules, per_root = _rules(), jnp.sqrt(1 / u)
    width, shape, cell = _choose_cell(u, per_root, centre)
    start, *typical = _typical(shape, jnp)
    # At w = width·(start + p) the exponent is a quadratic in p.
    rate, (slope, quadratic) = width * per_root * per_root, map(float, rules.parabola)
    small_width = jnp.where(width < 2.0**_LOWEST, width, 0)
    # rate·centre is about −1 or more, unless `_choose_cell` capped the depth to avoid overflow.
    gradient = jnp.maximum(rate * centre, -2) + slope * small_width
    square = quadratic * small_width**2 - rate * width / 2
    constant, linear = m + start * (gradient + start * square), gradient + 2 * start * square

    # The weights hold the cell's typical exponent. What is left is small wherever they are not.
    linear, square = linear - typical[0], square - typical[1]

    def derivative(k: int) -> Array:
        total = _gauss_sum(_rule(k, u.dtype), cell, linear, square)
        # XLA does not repeat a division, so ending with one keeps the sum out of its consumers.
        return total * (width * per_root) * jnp.exp(constant - k) * rate**k / per_root

    return [derivative(k) for k in range(order + 1)]


@_derivatives.defjvp
@broadcasting
def _(
    order: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[list[Array], list[Array]]:
    (u, centre, _), (du, dc, _) = primals, tangents
    d = _derivatives(order + 2, *primals)
    # The PDE, V_u = V_xx/2 − (x/u)·V_x, differentiated k times in x, and at a fixed centre.
    pulls = (centre * d[k + 1] + (k * d[k] if k else 0) for k in range(order + 1))
    return d[:-2], [(d[k + 2] / 2 - pull / u) * du + d[k + 1] * dc for k, pull in enumerate(pulls)]


def waiting_value(u: Array, x: Array, m: Array) -> Array:
    """e^m·V(u, x), for x ≤ β(u), u ≤ `MAX_VARIANCE` and an m that is held fixed."""
    u = jnp.maximum(u, jnp.finfo(u.dtype).tiny)  # σ²τ can underflow.
    return jnp.exp(m) + _derivatives(0, u, x + u / 2, m)[0]
