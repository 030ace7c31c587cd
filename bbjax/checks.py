"""Turn arguments into floating-point arrays, and refuse the concrete ones that are bad."""

import contextlib
import functools
import itertools
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bbjax.arrays import as_array, not_real

Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""A number, an array, or a (nested) list of numbers."""

_PACKAGE = os.path.dirname(__file__) + os.sep


class ConvergenceWarning(RuntimeWarning):
    """A solve or a fit stopped before it met its tolerance."""


class ElementError(ValueError):
    """A bad element of an argument. A caller that knows its origin can name that instead."""

    def __init__(self, cause: str, index: tuple[int, ...] = (), alone: bool = True) -> None:
        super().__init__(cause if alone else f"{cause} at index {', '.join(map(str, index))}")
        self.cause, self.index = cause, index


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside this package."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    depth = sum(1 for _ in itertools.takewhile(lambda file: file.startswith(_PACKAGE), files))
    warnings.warn(message, category, stacklevel=depth + 1)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that Python cannot read it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether `jit` or the like is tracing, so that even work on constants gives tracers."""
    return is_traced(jax.device_put(0))


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Make work on concrete values give concrete results, even under `jit`."""
    # Where it is not needed, this would compile each constant inside a jitted function alone.
    return jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext()


def all_true(flags: Any) -> bool:
    """Whether concrete flags all hold. `np.all` would have JAX compile a program to find out."""
    return bool(np.asarray(flags).all())


def as_real(name: str, value: Any) -> Any:
    """Return `value` as a Python float or a real array, with no work on a device."""
    if isinstance(value, int | float) and not isinstance(value, np.generic):
        return float(value)
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value  # The usual array has nothing to look into.
    array, mask = as_masked_real(name, value)
    require_unmasked(name, mask)
    return array


def as_masked_real(name: str, value: Any) -> tuple[Any, np.ndarray | None]:
    """Return `value` as a real array, and its mask if that hides anything."""
    array, mask = as_array(name, value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise not_real(name, value)
    return array, mask


def require_unmasked(name: str, mask: Any) -> None:
    """Refuse an argument whose mask hides something. None is no mask."""
    if mask is not None:
        require(name, "a masked value", ~np.asarray(mask), "given")


def as_floats(**named: Any) -> list[Any]:
    """Cast the arguments to their common floating dtype; check that the concrete are finite.

    The dtype follows JAX's promotion rules, and is at least float32. Host values stay NumPy
    arrays, so that a call costs one dispatch.
    """
    values = [as_real(name, value) for name, value in named.items()]
    inexact = [v for v in values if isinstance(v, float) or jnp.issubdtype(v.dtype, jnp.floating)]
    dtype = np.dtype(jnp.result_type(0.0, *inexact))
    if dtype.itemsize < 4:
        dtype = np.dtype(np.float32)
    cast: list[Any] = []
    for name, value in zip(named, values, strict=True):
        if not is_traced(value):
            require(name, value, np.isfinite(np.asarray(value)), "finite")
        if isinstance(value, jax.Array):
            strong = value.dtype == dtype and not value.weak_type
            cast.append(value if strong else value.astype(dtype))
        elif isinstance(value, np.ndarray) and value.dtype == dtype:
            cast.append(value)
        else:
            fits = np.abs(np.asarray(value, float)) <= np.finfo(dtype).max
            require(name, value, fits, f"within the range of {dtype}")
            cast.append(np.asarray(value, dtype))
    return cast


def as_inputs(**named: Any) -> dict[str, Any]:
    """`as_floats` for a problem's inputs, which broadcast.

    A time that is past its limit by a rounding counts as that limit. Promotion would hide how
    coarse that rounding was, so such a time is moved here.
    """
    given = {name: as_real(name, value) for name, value in named.items()}
    cast = dict(zip(given, as_floats(**given), strict=True))
    for time, limit in (("deadline", "T"), ("t", "T"), ("t", "deadline")):
        if time in cast and limit in cast:
            slack = rounding(given[time], given[limit])
            if slack > rounding(cast[limit]):
                broadcast_shape(**cast)
                cast[time] = snapped(cast[time], cast[limit], slack)
    return cast


def require(name: str, value: Any, holds: Any, condition: str) -> None:
    """Raise a `ValueError` that shows the first element of `value` where `holds` is false."""
    if all_true(holds):
        return
    index = np.unravel_index(np.argmin(holds), np.shape(holds))
    culprit = np.broadcast_to(np.asarray(value), np.shape(holds))[index]
    cause = f"{name} must be {condition}, got {culprit!s}"
    raise ElementError(cause, tuple(map(int, index)), alone=np.size(holds) == 1)


def broadcast_shape(**named: Any) -> tuple[int, ...]:
    """Return the arguments' common shape, or raise a `ValueError` that lists their shapes."""
    shapes = {name: np.shape(value) for name, value in named.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the shapes do not broadcast: {listed}") from None


def as_count(name: str, value: Any, least: int, most: int) -> int:
    """Return `value` as an int, checking that it is a whole number from `least` to `most`."""
    if is_traced(value):
        raise ValueError(f"{name} sets an array's shape, so it must be a static integer")
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)
    if not is_number or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    count = int(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    if count > most:
        raise ValueError(f"{name} must be at most {most:,}, got {count}")
    return count


def rounding(*values: Any) -> float:
    """The relative error that a few operations leave in the coarsest of these arrays."""
    return max(_rounding(getattr(value, "dtype", float)) for value in values)


@functools.cache
def _rounding(dtype: Any) -> float:
    info = jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.floating) else float)
    # Half precision only stores numbers, and a few of its steps would be a real difference.
    return float(info.eps) * (4 if info.bits >= 32 else 1)


def is_in_time(t: Any, limit: Any, slack: float = 0.0) -> Any:
    """Whether t ≤ limit, but for their rounding or for a larger relative `slack`."""
    return t <= limit + max(slack, rounding(t, limit)) * abs(limit)


def snapped(t: Any, limit: Any, slack: float = 0.0) -> Any:
    """t, moved back to the limit where `is_in_time` forgives it. Its derivatives stay its own."""
    if is_traced(t, limit):
        t, limit = jnp.broadcast_arrays(t, jax.lax.stop_gradient(limit))
        moved = limit + (t - jax.lax.stop_gradient(t))
        return jnp.where((t > limit) & is_in_time(t, limit, slack), moved, t)
    times, limit = np.asarray(t), np.asarray(limit)
    if times.max(initial=-np.inf) <= limit.min(initial=np.inf):
        return t  # The two need not be broadcast, which may take far more memory than either.
    with np.errstate(over="ignore"):
        moves = (times > limit) & is_in_time(times, limit, slack)
    return np.where(moves, limit, times) if moves.any() else t


def require_not_after(t: Any, T: Any, name: str = "t", limit_name: str = "T") -> None:
    """Refuse a concrete time that is after T, or another limit, by more than a rounding."""
    if is_traced(t, T) or all_true((t := np.asarray(t)) <= (T := np.asarray(T))):
        return
    with np.errstate(over="ignore"):
        in_time = is_in_time(t, T)
    limit = np.broadcast_to(T, in_time.shape).flat[np.argmin(in_time)]
    require(name, t, in_time, f"at most {limit_name} = {limit!s}")
