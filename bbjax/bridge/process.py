"""What every process has: its fields, their checks, and its law."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.checks import (
    Numbers,
    as_inputs,
    broadcast_shape,
    eagerly,
    is_in_time,
    is_traced,
    require,
    require_not_after,
)
from bbjax.numerics.closures import Closure, close
from bbjax.numerics.guards import broadcasting, lift
from bbjax.numerics.programs import program
from bbjax.numerics.records import Record, as_leaf
from bbjax.numerics.roughness import roughness

_SAMPLES = 2049


class Coefficients(NamedTuple):
    """dY = (drift − k·Y) dt + √variance dW, where Y = X − pin."""

    drift: Array
    k: Array
    variance: Array


class Law(NamedTuple):
    """Later, Y is normal, with the mean slope·y + shift."""

    slope: Array
    shift: Array
    variance: Array


class Dynamics(Protocol):
    """The law of one process over a span, whose `breaks` cut it into smooth pieces. A pytree."""

    @property
    def breaks(self) -> Array:
        """The times to T at which a coefficient may jump or turn, rising."""

    def coefficients(self, tau: Array, piece: Array | None = None) -> Coefficients:
        """The SDE. A `piece`, the count of breaks below τ, settles which side of one is meant."""

    def transition(self, s: Array, r: Array, log_ratio: Array) -> Law:
        """As `Process.transition`."""

    def error(self) -> Array:
        """The relative error of the law, if it is found by quadrature."""


class _ClosedForm(NamedTuple):
    process: "Process"
    span: Array

    @property
    def breaks(self) -> Array:
        return jnp.zeros(0, self.span.dtype)

    def coefficients(self, tau: Array, piece: Array | None = None) -> Coefficients:
        return self.process.coefficients(tau, self.span)

    def transition(self, s: Array, r: Array, log_ratio: Array) -> Law:
        return self.process.transition(s, r, log_ratio, self.span)

    def error(self) -> Array:
        return jnp.zeros_like(self.span)


class When(NamedTuple):
    """A time, counted back from the end: T, or a deadline."""

    left: Array
    live: Array
    """False at the end itself, where `left` is 0 and has no derivative."""
    valid: Array
    """Whether the time and the fields would pass their checks."""


class Process(Record):
    """A Gaussian log-price X up to the time T, and the rate that discounts it.

    A subclass supplies `coefficients` and `transition`. They are asked of one process, with
    scalar fields, at arrays of times. Times are counted back from T, because near T a
    difference from T has no digits left. `span` is the longest that the caller will ask about.
    """

    T: Any
    sigma: Any
    pin: Any
    rate: Any

    positive: ClassVar[tuple[str, ...]] = ("T", "sigma")
    not_negative: ClassVar[tuple[str, ...]] = ()
    straight: ClassVar[bool] = False
    """Whether k = 1/τ with no drift, so that the mean runs to the pin along a straight line."""
    closes_slowly: ClassVar[bool] = False
    """Whether `closing_power` can be below ½."""
    pinned: ClassVar[bool] = True
    """Whether X(T) is known. If not, `transition` also takes r = 0."""

    def __post_init__(self) -> None:
        # A process that holds None is vmap's `in_axes`, whose integers must stay integers.
        if not any(value is None for value in vars(self).values()):
            vars(self).update({name: as_leaf(name, value) for name, value in vars(self).items()})

    def coefficients(self, tau: Array, span: Array) -> Coefficients:
        """The SDE with the time τ > 0 to run."""
        raise NotImplementedError

    def transition(self, s: Array, r: Array, log_ratio: Array, span: Array) -> Law:
        """The law after a time s, which leaves r > 0. `log_ratio` is log((s + r)/r)."""
        raise NotImplementedError

    def jumps(self) -> list[Array]:
        """For each field of a checked process that has steps, the times at which it jumps."""
        functions: Any = self.functions().values()
        return [function.breaks for function in functions if function.breaks is not None]

    def kinks(self, span: Array) -> Array:
        """The times at which a function of t has a kink, padded with times before the span."""
        return jnp.zeros(0, span.dtype)

    def dynamics(self, span: Array, kinks: Array | None = None) -> Dynamics:
        """`coefficients` and `transition`, made ready to be asked many times."""
        return _ClosedForm(self, span)

    def pins(self) -> Array:
        """X is a mixture: it follows `transition` with one of these for its `pin`."""
        return self.pin[None]

    def given_pin(self, pin: Array) -> Self:
        """The Gaussian process that X follows, given which of the `pins` it is bound for."""
        return self.replace(pin=pin)

    def belief(self, tau: Array, x: Array) -> Array:
        """The chance of each of the `pins`, on a last axis, given X = x with τ to run."""
        return jnp.ones_like(x)[..., None]

    def lists(self) -> dict[str, Any]:
        """The numeric fields that have one more, last axis. They are not among the `numbers`."""
        return {}

    def completed(self, t: Any) -> Self:
        """A copy that has passed this kind's own checks from t on, once its numbers are cast."""
        return self

    def volatility_power(self) -> Array | None:
        """p, if the volatility is like τ^p near T."""
        return None

    def closing_power(self) -> Any:
        """ν, where paths close on the pin at least as fast as τ^ν. It is at most ½."""
        return 0.5

    def origin(self, left: Any) -> Any:
        """pin − rate·τ, with τ the time `left`: what a formula for the boundary starts from."""
        return self.pin - self.rate * left

    def clock(self, left: Any) -> Any:
        """σ²τ, with τ the time `left`: what a formula for the boundary is fitted against."""
        return self.sigma**2 * left

    def allows(self, name: str, value: Array) -> Array:
        """Whether a field may take this value, element by element."""
        if name in self.positive:
            return (value > 0) & (value < jnp.inf)
        if name in self.not_negative:
            return (value >= 0) & (value < jnp.inf)
        return jnp.isfinite(value)

    def is_valid(self) -> Array:
        """The checks of `checked`, element by element, for fields that may be traced."""
        valid, *others = (self.allows(name, value) for name, value in self.numbers().items())
        for other in others:
            valid = valid & other
        return valid

    def functions_hold(self, span: Array) -> Array:
        """Whether the fields that are functions are allowed, on the last `span` before T."""
        valid = jnp.array(True)
        for name, seen in _inspect(self.functions(), self.T - span, self.T).items():
            valid = valid & self.allows(name, seen.values).all() & seen.in_order
            valid = valid & jnp.isnan(seen.jump) & ~(seen.vanishes & (name in self.positive))
        return valid

    def end(self, deadline: Array) -> Array:
        """The deadline, or T if it is no earlier.

        At a known pin, a deadline at T is none: it has no derivative, and moves with T. Otherwise v
        is smooth up to T, and its derivatives there are their limits from before.
        """
        counts = deadline < self.T
        if not self.pinned:
            counts |= self.transition(self.T, 0 * self.T, jnp.inf * self.T, self.T).variance > 0
        return jnp.where(counts, lift(deadline, self.T, -1), self.T)

    def when(self, t: Array, deadline: Array | None = None) -> When:
        """The time t, counted back from the deadline or from T.

        A time that is past its limit by a rounding is that limit.
        """
        valid, end = self.is_valid(), self.T
        if deadline is not None:
            valid, end = valid & is_in_time(deadline, end), self.end(deadline)
        in_time = is_in_time(t, end)
        # A bad time stays live, so that NaN reaches its derivatives. `live` is read off `left`
        # because XLA would write a mask of several comparisons to memory.
        left = jnp.where((t >= end) & in_time, 0, end - t)
        return When(left, left != 0, valid & in_time & (t > -jnp.inf))


@dataclasses.dataclass(frozen=True)
class GaussianBridge(Process):
    """A process that is drawn to `pin` at time T. These are every bridge's first four fields."""

    T: Any = 1.0
    sigma: Any = 1.0
    pin: Any = 0.0
    rate: Any = 0.0


def checked(bridge: Process, **arguments: Numbers) -> tuple[Any, ...]:
    """Return `(bridge, *arguments)` in one floating dtype, refusing bad concrete values."""
    if not isinstance(bridge, Process):
        raise TypeError(
            f"bridge must be a bbjax.Bridge or another process, got {type(bridge).__name__}"
        )
    fields = bridge.numbers()
    named = as_inputs(**fields | arguments)
    broadcast_shape(**named)
    for name in (*bridge.positive, *bridge.not_negative):
        if name in fields and not is_traced(value := named[name]):
            if name in bridge.positive:
                require(name, value, np.asarray(value) > 0, "positive")
            else:
                require(name, value, np.asarray(value) >= 0, "at least 0")
    if "t" in named:
        require_not_after(named["t"], named["T"])
    if "sigma" in fields:
        _require_no_overflow(named["T"], named["sigma"])
    closed = {name: close(name, f, named["T"].dtype) for name, f in bridge.functions().items()}
    bridge = bridge.replace(**{name: named[name] for name in fields}, **closed)
    require_functions(bridge, named.get("t", named["T"]))
    return bridge.completed(named.get("t", named["T"])), *(named[name] for name in arguments)


def require_functions(bridge: Process, t: Any) -> None:
    """Refuse a concrete function that takes a bad value between the times t and T."""
    if not bridge.functions() or is_traced(bridge.functions(), bridge.T, t):
        return
    if 0 in (np.size(t), np.size(bridge.T)):
        return
    with eagerly():
        end = np.max(bridge.T)
        found = jax.device_get(_inspect(bridge.functions(), np.minimum(np.min(t), end), end))
    for name, seen in found.items():
        with np.errstate(invalid="ignore"):
            allowed = np.asarray(bridge.allows(name, seen.values))
        condition = " and positive" * (name in bridge.positive)
        condition += " and at least 0" * (name in bridge.not_negative)
        vanishes = seen.vanishes and name in bridge.positive
        advice = "; for a volatility that vanishes at T, use PowerBridge" * bool(vanishes)
        if vanishes or not allowed.all():
            first = np.argmin(np.where(allowed & (seen.times < end), np.inf, seen.times))
            raise ValueError(
                f"{name} must be finite{condition}, got {seen.values[first]:g} at "
                f"t = {seen.times[first]:g}{advice}"
            )
        if not np.isnan(seen.jump):
            raise ValueError(
                f"{name} jumps at t = {seen.jump:.6g}, and a derivative would miss how that jump "
                "moves; give it as bbjax.Steps(times, values), or with steps() in a formula"
            )


class _Seen(NamedTuple):
    """What one function of t does over a span."""

    times: Array
    values: Array
    jump: Array
    """Where it jumps without saying so, or NaN."""
    vanishes: Array
    """Whether it falls to 0 at the end, but for rounding."""
    in_order: Array
    """Whether its breaks rise."""


@program
@broadcasting
def _inspect(functions: dict[str, Closure], start: Array, end: Array) -> dict[str, _Seen]:
    def look(function: Closure) -> _Seen:
        breaks = jnp.zeros(0, end.dtype) if function.breaks is None else function.breaks
        near = end * (1 - jnp.sqrt(jnp.finfo(end.dtype).eps))
        times = jnp.append(jnp.linspace(start, end, _SAMPLES), jnp.clip(breaks, start, end))
        values = function(jnp.append(times, near))
        jump, vanishes = jnp.full_like(end, jnp.nan), jnp.array(False)
        if not function.is_flat:
            places, _, jumps = roughness(function, start, end)
            jump = jnp.where(jumps.any(), places[jnp.argmax(jumps)], jump)
            vanishes = (jnp.abs(values[_SAMPLES - 1]) < values[-1] / 2) & (breaks != end).all()
        in_order = (jnp.diff(breaks) > 0).all() & jnp.isfinite(breaks).all()
        return _Seen(times, values[:-1], jump, vanishes, in_order)

    return {name: look(function) for name, function in functions.items()}


def _require_no_overflow(T: Any, sigma: Any) -> None:
    if is_traced(T, sigma):
        return
    T, sigma = np.asarray(T), np.asarray(sigma)
    with np.errstate(over="ignore"):
        if np.isinf(sigma.max(initial=0) ** 2 * T.max(initial=1)):
            u = sigma**2 * T
            require("sigma^2 T", u, np.isfinite(u), f"within the range of {u.dtype}")
