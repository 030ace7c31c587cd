"""A process and a goal, checked together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge import Bridge
from bbjax.bridge.process import Coefficients, Process, When, checked
from bbjax.checks import Numbers, broadcast_shape, is_traced, require, require_not_after, snapped
from bbjax.gains import GAINS
from bbjax.goals import MAX_DATES, Goal, Sell
from bbjax.numerics.blocks import map_blocks
from bbjax.numerics.closures import close
from bbjax.numerics.lists import as_list, first_items


class Problem(NamedTuple):
    """What is to be solved. It is a pytree, and its numbers broadcast to a batch."""

    bridge: Process
    goal: Goal

    def numbers(self) -> dict[str, Any]:
        """The numeric fields of both, in order."""
        return self.bridge.numbers() | self.goal.numbers()

    def lists(self) -> dict[str, Any]:
        """The fields of both that have one more, last axis: offsets, chances and dates."""
        return self.bridge.lists() | self.goal.lists()

    def replace(self, **fields: Any) -> "Problem":
        """A copy with these numbers and lists."""
        ours = {name: fields.pop(name) for name in vars(self.goal) if name in fields}
        return Problem(self.bridge.replace(**fields), self.goal.replace(**ours))

    def broadcast(self, shape: tuple[int, ...]) -> "Problem":
        """A copy whose every field has this shape of a batch."""
        numbers = {k: jnp.broadcast_to(v, shape) for k, v in self.numbers().items()}
        lists = {k: jnp.broadcast_to(v, (*shape, v.shape[-1])) for k, v in self.lists().items()}
        return self.replace(**numbers, **lists)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        fields = self.numbers() | first_items(self.lists())
        return np.broadcast_shapes(*map(np.shape, fields.values()))

    @property
    def dtype(self) -> Any:
        """The dtype of a checked problem."""
        return self.bridge.T.dtype

    @property
    def deadline(self) -> Any:
        """The goal's deadline, or None."""
        return self.goal.numbers().get("deadline") if self.dates is None else self.dates[..., -1]

    @property
    def dates(self) -> Any:
        """The only times at which one may stop, along a last axis, or None."""
        return self.goal.lists().get("dates")

    @property
    def cost(self) -> Any:
        """What each trade costs."""
        return self.goal.numbers().get("cost", 0)

    @property
    def end(self) -> Any:
        """The last time at which one can stop."""
        return self.bridge.T if self.deadline is None else snapped(self.deadline, self.bridge.T)

    @property
    def gap(self) -> Any:
        """The time from the end to T."""
        T = self.bridge.T
        return jnp.zeros_like(T) if self.deadline is None else T - self.bridge.end(self.deadline)

    @property
    def extras(self) -> list[str]:
        """What it has that takes more than a single boundary's equation, in words."""
        has = {
            f"a {type(self.bridge).__name__}": not self.bridge.pinned,
            "dates": self.dates is not None,
            "a cost": "cost" in self.goal.numbers(),
            "a round trip's deadline": len(self.goal.stages) > 1 and self.deadline is not None,
        }
        return [words for words, holds in has.items() if holds]

    @property
    def is_paper(self) -> bool:
        """Whether this is the problem of De Angelis and Milazzo."""
        sells = isinstance(self.goal, Sell) and self.deadline is None
        plain = isinstance(self.goal.gain, str) and self.goal.gain == "exp"
        return isinstance(self.bridge, Bridge) and sells and plain

    @property
    def is_stationary(self) -> bool:
        """Whether b depends on T and t through T − t alone, so that one solve serves every T."""
        return self.deadline is None and not self.bridge.functions() and self.bridge.pinned

    def noise_scale(self, sde: Coefficients, left: Array) -> Array:
        """The size of the noise with this time left, before the pull or a deadline takes over."""
        closing = 0 if self.deadline is None else jnp.where(self.gap > 0, 1 / left, 0)
        return jnp.sqrt(sde.variance / (sde.k + closing))

    def when(self, t: Array) -> When:
        """The time t, counted back from the end."""
        when = self.bridge.when(t, self.deadline)
        if "cost" in self.goal.numbers():
            when = when._replace(valid=when.valid & (self.cost >= 0) & (self.cost < jnp.inf))
        if self.dates is not None:
            rising = (jnp.diff(self.dates) > 0).all(axis=-1) & (self.dates[..., 0] >= 0)
            when = when._replace(valid=when.valid & rising)
        return when

    def grid(self, fractions: Any) -> When:
        """The times with these fractions of the span from 0 to the end left, on a first axis."""
        left, live, valid = self.when(jnp.zeros((), self.dtype))
        fractions = jnp.asarray(fractions, self.dtype).reshape(-1, *[1] * len(self.shape))
        return When(left * fractions, live & (fractions != 0), valid)

    def solves(self) -> "Problem":
        """The distinct problems to solve. Where b depends on T − t alone, one serves every T."""
        return self.replace(T=jnp.ones((), self.dtype)) if self.is_stationary else self

    def horizon(self, when: When, shape: tuple[int, ...], longest: Any = None) -> Array:
        """How far back from the end each of some solves must reach, to serve these times.

        The solves have this `shape`, and the times along its other axes share one. An invalid time
        has no say, and a solve with no valid one has the horizon NaN. `longest` is the most time
        left in any other batch that shares these solves, and must get the same numbers.
        """
        # With no time left there is still a curve to hold, and rounding blurs a very short one.
        least = jnp.finfo(self.dtype).eps ** (1 / 3) * lax.stop_gradient(self.bridge.T)
        short = when.left == 0 if self.is_stationary else when.left < least
        left = jnp.where(when.valid, jnp.where(short, least, when.left), -jnp.inf)
        padded = (1,) * (left.ndim - len(shape)) + shape
        if axes := tuple(axis for axis, size in enumerate(padded) if size != left.shape[axis]):
            left = lax.stop_gradient(left).max(axes, initial=-jnp.inf)
        horizon = jnp.where(left > 0, left, jnp.nan).reshape(shape)
        if longest is None:
            return horizon
        return lax.stop_gradient(jnp.maximum(horizon, longest)).astype(self.dtype)

    def map(self, function: Callable[["Problem", Any], Any], arrays: Any, size: int | None) -> Any:
        """`function` of each problem of the batch and its element of `arrays`, `size` at a time."""
        # A list that the whole batch shares is not copied.
        lists = {name: value for name, value in self.lists().items() if value.ndim > 1}
        shape = np.broadcast_shapes(self.shape, *map(np.shape, jax.tree.leaves(arrays)))
        lists = {k: jnp.broadcast_to(v, (*shape, v.shape[-1])) for k, v in lists.items()}

        def one(element: Any) -> Any:
            (numbers, own, _), lists = element
            return function(self.replace(**numbers, **lists), own)

        return map_blocks(one, (self.numbers(), arrays, first_items(lists)), size, lists)

    def describe(self) -> str:
        """The kind of problem, for a message."""
        gain = repr(self.goal.gain) if isinstance(self.goal.gain, str) else "a function"
        fields = self.goal.numbers() | self.goal.lists()
        terms = "".join(f" and {'a ' * (name != 'dates')}{name}" for name in fields)
        kinds = type(self.goal).__name__, type(self.bridge).__name__
        return f"{kinds[0]} with the gain {gain}{terms}, on {kinds[1]}"


def checked_problem(bridge: Process, goal: Goal | None, **arguments: Numbers) -> tuple[Any, ...]:
    """Return `(problem, *arguments)` in one floating dtype, refusing bad concrete values."""
    goal = Sell() if goal is None else goal
    if not isinstance(goal, Goal):
        raise TypeError(f"goal must be an instance such as bbjax.Buy(), got {goal!r:.60}")
    if not callable(goal.gain) and not (isinstance(goal.gain, str) and goal.gain in GAINS):
        raise ValueError(f"gain must be {', '.join(GAINS)} or a function, got {goal.gain!r:.60}")
    named = goal.numbers() | arguments
    bridge, *values = checked(bridge, **named)
    named = dict(zip(named, values, strict=True))
    if "deadline" in named:
        require_not_after(named["deadline"], bridge.T, "deadline")
        if "t" in named:
            require_not_after(named["t"], named["deadline"], "t", "the deadline")
    if "cost" in named and not is_traced(cost := named["cost"]):
        require("cost", cost, np.asarray(cost) >= 0, "at least 0")
    if goal.lists():
        goal = goal.replace(dates=_checked_dates(goal.lists()["dates"], bridge, named))
    closed = {name: close(name, f, bridge.T.dtype) for name, f in goal.functions().items()}
    goal = goal.replace(**{name: named[name] for name in goal.numbers()}, **closed)
    problem = Problem(bridge, goal)
    if lists := problem.lists():
        broadcast_shape(**bridge.numbers(), **first_items(lists), **named)
    return problem, *(named[name] for name in arguments)


def _checked_dates(dates: Any, bridge: Process, named: dict[str, Any]) -> Any:
    if "deadline" in named:
        raise ValueError("give dates or a deadline, not both: the last date is the deadline")
    dates = as_list("dates", dates, bridge.T.dtype, MAX_DATES)
    broadcast_shape(T=bridge.T, **first_items({"dates": dates}), **named)
    if not is_traced(dates):
        given = np.asarray(dates)
        require("dates", given, given >= 0, "at least 0")
        rising = np.diff(given, prepend=-np.inf) > 0
        require("dates", given, rising, "in order, each after the one before")
        require_not_after(given[..., -1], bridge.T, "dates")
        if "t" in named:
            require_not_after(named["t"], given[..., -1], "t", "the last date")
    return dates
