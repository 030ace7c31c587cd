"""The candidate formulas for a boundary, each a function of the time left τ = T − t."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from numpy.polynomial import chebyshev

import bbjax.shepp as shepp
from bbjax.checks import as_floats, warn
from bbjax.fitting import ansatz
from bbjax.fitting.linear import Residuals, epsilon
from bbjax.numerics.guards import broadcasting, safe_sqrt
from bbjax.numerics.polynomials import horner
from bbjax.solvers.paper.curve import curve

Model = Callable[[Any, Array], Array]
"""`model(params, tau)`: the boundary with the time `tau` left."""

_SAMPLE = 32  # So many points find the ansatz's start.


class Coordinates(NamedTuple):
    """A formula in the coordinates θ that suit an optimiser."""

    start: Any
    """θ, before it is raveled."""
    curve: Callable[[Array], Residuals]
    """From the times left, the formula there as a function of θ."""
    params: Callable[[Array], Any]
    penalty: Callable[[Array], Array] = lambda theta: theta[:0]
    """Terms whose squares are added to the mean square of the misfit."""
    unguarded: Callable[[Array], Residuals] | None = None
    """For a user's model, `curve` with no care for its derivatives at τ = 0."""


class Formula(NamedTuple):
    """A model, its coordinates for the points `(tau, b, weights)`, and how many those are."""

    model: Model
    coordinates: Callable[[Array, Array, Array], Coordinates]
    free: int


def _ansatz(params: dict[str, Array], tau: Array) -> Array:
    return -params["A"] * jnp.expm1(params["B"] * safe_sqrt(tau))


@jax.jit
def _exprel2(x: Array) -> Array:
    """(e^x − 1 − x)/x². It ends in a division, so that XLA computes it once for all its uses."""
    small = jnp.abs(x) < 0.25
    series = [1 / math.factorial(j + 2) for j in range(12)]
    near = jnp.where(small, x, 0)
    near = horner([horner(series[j::2], near * near) for j in range(2)], near)
    return jnp.where(small, near, jnp.exp(x) - 1 - x) / jnp.where(small, 1, x * x)


@jax.custom_jvp
def _growth(k: Array, s: Array) -> Array:
    """(e^(k·s) − 1)/k. With `ansatz.shape` here, the benchmark's fits take 1.3 times as long."""
    return s * (1 + k * s * _exprel2(k * s))


@_growth.defjvp
@broadcasting
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (k, s), (dk, ds) = primals, tangents
    value = _growth(k, s)
    return value, s * s * (1 + (k * s - 1) * _exprel2(k * s)) * dk + (1 + k * value) * ds


def _ansatz_coordinates(tau: Array, b: Array, weights: Array) -> Coordinates:
    """H·(e^(k·s) − 1)/k, with s = √(τ/max τ): H stays well determined when A and B are not.

    It starts from five Gauss-Newton steps on a sample. `ansatz.best_rate`, which a sweep uses on
    32 points, takes five times as long on the benchmark's 1,001, and longer to compile on a sample.
    """
    tau, b, weights = lax.stop_gradient((tau, b, weights))
    shares = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
    if weights.ndim:
        counts = jnp.cumsum(weights > 0, dtype=b.dtype)
        picks: Any = jnp.searchsorted(counts, counts[-1] * shares.astype(b.dtype))
    else:
        picks = (len(b) * shares).astype(int)
    longest, size = jnp.sqrt(jnp.max(tau)), jnp.max(jnp.abs(b[picks]))
    sample = jnp.sqrt(tau[picks]) / longest, b[picks] / size, weights[picks] if weights.ndim else 1

    def improve(_: int, theta: Array) -> Array:
        best = ansatz.profile(theta[1], *sample, 0.0)
        step = jnp.clip(best.slope / best.curvature, -2, 2)
        return jnp.nan_to_num(jnp.hstack([size * best.height, theta[1] - step]))

    height, k = lax.fori_loop(0, 5, improve, jnp.ones(2, b.dtype))
    unit = jnp.where(height == 0, 1, height)  # It keeps the slopes' squares in range.

    def curve(tau: Array) -> Residuals:
        s = safe_sqrt(tau) / longest
        return lambda theta: (unit * theta[0]) * _growth(theta[1], s)

    return Coordinates(
        jnp.stack([height / unit, k]),
        curve,
        lambda theta: ansatz.parameters(unit * theta[0], theta[1], jnp.zeros_like(k), longest),
    )


_RATIONAL_FREE = ("p2", "p3", "q1", "q2", "q3", "q4", "q5")
_RATIONAL_PULL = 1e-3  # Moving a constant by 1 costs as much as this rms misfit.


def _rational_parts(p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    numerator = horner([0, p["p1"], p["p2"], p["p3"], p["q4"] / 2, p["q5"] / 2], z)
    return numerator, horner([1, p["q1"], p["q2"], p["q3"], p["q4"], p["q5"]], z)


def _rational(params: dict[str, Array], tau: Array) -> Array:
    # Beyond z = 1e6 the ratio is 1/2 to rounding, and z⁵ would soon overflow float32.
    numerator, denominator = _rational_parts(params, jnp.minimum(safe_sqrt(tau), 1e6))
    return tau / 2 + numerator / denominator


@functools.cache
def _universal_constants() -> np.ndarray:
    """The rational formula fitted to β on all of [0, ∞), by reweighted linear least squares."""
    z = 3 * np.tan(np.pi / 4 * (chebyshev.chebpts1(200) + 1))
    gap = curve().gap(z * z)

    def parts(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        named = dict(zip(_RATIONAL_FREE, free, strict=True), p1=shepp.constant())
        numerator, denominator = _rational_parts(named, z)
        return numerator - gap * denominator, denominator

    units = np.eye(len(_RATIONAL_FREE))
    offset = parts(0 * units[0])[0]
    matrix = np.transpose([parts(unit)[0] - offset for unit in units])
    denominator = 1 + z**5
    for _ in range(10):
        free = np.linalg.lstsq(matrix / denominator[:, None], -offset / denominator, rcond=None)[0]
        denominator = parts(free)[1]
    return free


def _rational_coordinates(tau: Array, b: Array, weights: Array) -> Coordinates:
    """A short span of τ cannot pin down seven constants, so pull them gently to the universal."""
    start = jnp.asarray(_universal_constants().astype(b.dtype))

    def params(theta: Array) -> dict[str, Array]:
        named = dict(zip(_RATIONAL_FREE, theta, strict=True))
        return {"p1": jnp.asarray(shepp.constant(), b.dtype), **named}

    return Coordinates(
        start,
        lambda tau: lambda theta: _rational(params(theta), tau),
        params,
        lambda theta: _RATIONAL_PULL * (theta - start),
    )


FORMULAS = {
    "ansatz": Formula(_ansatz, _ansatz_coordinates, 2),
    "rational": Formula(_rational, _rational_coordinates, len(_RATIONAL_FREE)),
}


def checked_init(model: str | Model, init: Any, dtype: Any) -> Any:
    """`init` in this dtype, once it and the model are checked."""
    if isinstance(model, str):
        if model not in FORMULAS:
            raise ValueError(f"model must be {' or '.join(FORMULAS)} or a function, got {model!r}")
        if init is not None:
            raise ValueError(f"init is for your own model: {model} finds its own start")
    elif not callable(model):
        raise TypeError(f"model must be a name or a function, got {model!r}")
    elif not jax.tree.leaves(init):
        raise ValueError("init must give the starting parameters of your own model")
    return jax.tree.map(lambda leaf: as_floats(init=leaf)[0].astype(dtype), init)


def warn_if_swapped(model: str | Model) -> None:
    """Warn of a model that seems to be `f(tau, A)`, which has run with its arguments swapped."""
    with contextlib.suppress(TypeError, ValueError):
        names = list(inspect.signature(model, follow_wrapped=False).parameters)  # type: ignore[arg-type]
        if names[:1] == ["tau"] and names[1:2] != ["t"]:  # In exp(−t/tau), tau is the parameter.
            warn("model is called as model(params, tau), but its first argument is tau: swap them")


def _call(model: Model, params: Any, tau: Array) -> Array:
    """A user's model, with advice on the usual ways of writing one that cannot work."""
    try:
        return jnp.asarray(model(params, tau))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            "model must be a JAX function: use jax.numpy in place of NumPy, SciPy or math, and "
            f"jnp.where in place of `if` or a boolean index ({type(error).__name__})"
        ) from error
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            "model must be a JAX function model(params, tau), where params has the structure of "
            "init; for f(tau, A, B), give `lambda params, tau: f(tau, *params)` and init=(A, B). "
            f"It raised {type(error).__name__}: {cause}"
        ) from error


def as_formula(model: str | Model, init: Any) -> Formula:
    """A formula by its name, or a user's model that starts from `init`."""
    if isinstance(model, str):
        return FORMULAS[model]

    @jax.jit  # A fit calls it in several places, and traces it once.
    def at(params: Any, tau: Array) -> Array:
        values = _call(model, params, tau)
        if jnp.iscomplexobj(values) or values.shape not in ((), (1,), tau.shape):
            raise ValueError(
                f"model must give one real number for each of the {len(tau)} times, got "
                f"{values.dtype} of shape {values.shape}"
            )
        return jnp.broadcast_to(values, tau.shape).astype(tau.dtype)

    @jax.jit
    def guarded(params: Any, tau: Array) -> Array:
        # A model with a √τ has an infinite slope at 0. Give it a constant there.
        live, longest = tau != 0, lax.stop_gradient(jnp.max(tau))
        inside = at(params, jnp.where(live, tau, longest))
        # The chain rule makes 0·∞ of the slope in A of √(A·τ) at 0. Take the slopes just beside
        # 0, if the model has the same value there.
        beside, frozen = float(jnp.finfo(tau.dtype).tiny) ** 0.4, lax.stop_gradient(params)
        exact, near = (at(frozen, jnp.full_like(tau, end)) for end in (0, beside))
        same = jnp.abs(near - exact) <= epsilon(tau) ** 0.5 * jnp.max(jnp.abs(inside))
        edge = at(params, jnp.where(live, longest, jnp.where(same, beside, 0)))
        return jnp.where(live, inside, edge + lax.stop_gradient(jnp.where(same, exact - near, 0)))

    def coordinates(*_: Array) -> Coordinates:
        unravel = ravel_pytree(init)[1]
        return Coordinates(
            init,
            lambda tau: lambda theta: guarded(unravel(theta), tau),
            unravel,
            unguarded=lambda tau: lambda theta: at(unravel(theta), tau),
        )

    return Formula(guarded, coordinates, sum(map(np.size, jax.tree.leaves(init))))
