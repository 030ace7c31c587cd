"""What to optimise: a sale, a purchase, or one and then the other."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array

from bbjax.gains import GAINS, Function, Gain
from bbjax.numerics.records import Record, as_leaf

MAX_DATES = 1000


class Stage(NamedTuple):
    """One of a goal's trades."""

    name: str
    sign: int
    """1 if it receives the gain, and −1 if it pays it."""
    forced: bool
    """Whether one who has got this far must make it by the end, or may let it go."""


@dataclasses.dataclass(frozen=True)
class Goal(Record):
    """A gain G, and what is to be done about it."""

    gain: Any = "exp"

    may_vary = ("gain",)
    sign: ClassVar[int] = 1
    """1 if the value is a gain to maximise, and −1 if it is a cost to minimise."""
    stages: ClassVar[tuple[Stage, ...]] = (Stage("sell", 1, forced=True),)
    """Its trades, in order. Each has a stopping region, and the goal's own is the first's."""

    def __post_init__(self) -> None:
        for name, value in (self.numbers() | self.lists()).items():
            # The integer 0 may be an axis for vmap.
            if not (isinstance(value, int) and (value == 0 or self.gain is None)):
                object.__setattr__(self, name, as_leaf(name, value))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle that is older than a field lacks it.
        vars(self).update({field.name: field.default for field in dataclasses.fields(self)} | state)

    def numbers(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if value is not None}
        return {name: value for name, value in given.items() if name not in ("gain", "dates")}

    def lists(self) -> dict[str, Any]:
        """The numeric fields that have one more, last axis. They are not among the `numbers`."""
        return {} if (dates := vars(self).get("dates")) is None else {"dates": dates}

    @property
    def payoff(self) -> Gain:
        """G, for a checked goal."""
        return GAINS[self.gain] if isinstance(self.gain, str) else Function(self.gain)

    def from_each_stage(self) -> tuple["Goal", ...]:
        """For each of the `stages`, the goal of one who has made the trades before it."""
        return (self,)

    def final_value(self, x: Array) -> Array:
        """v at the end, where one makes the first trade only if it is forced."""
        return self.payoff(x) if self.stages[0].forced else 0 * x

    def after_trading(self, last: Array, gain: Array) -> Array:
        """v for one who makes every trade but the last now, at this gain. `last` is that one's."""
        return sum((stage.sign * gain for stage in self.stages[:-1]), last)


@dataclasses.dataclass(frozen=True)
class _OneStop(Goal):
    deadline: Any = None
    dates: Any = None


@dataclasses.dataclass(frozen=True)
class Sell(_OneStop):
    """Maximise E[G(X_τ)], discounted: stop when X is at or above the boundary.

    Args:
        gain: G. `"exp"`, `"linear"`, or a continuous JAX function of one number. A decreasing one
            swaps the sides, and one that has a kink or is not monotone needs `Lattice`. What it
            closes over is differentiable.
        deadline: the time by which one must have stopped, at most T. It broadcasts.
        dates: the only times at which one may stop: up to 1,000, rising along a last axis. The
            last is the deadline.

    Example:
        >>> import bbjax
        >>> print(f"{bbjax.boundary(bbjax.Bridge(), 0, goal=bbjax.Sell()):.5f}")
        1.02172
    """

    name = "sell"


@dataclasses.dataclass(frozen=True)
class Buy(_OneStop):
    """Minimise the expected cost E[G(X_τ)], discounted: stop when X is at or below the boundary.

    One must buy by the end. The arguments are those of `Sell`.

    Example:
        >>> import bbjax
        >>> print(f"{bbjax.boundary(bbjax.Bridge(), 0, goal=bbjax.Buy()):.5f}")
        -0.71695
    """

    name = "buy"
    sign = -1
    stages = (Stage("buy", -1, forced=True),)


@dataclasses.dataclass(frozen=True)
class RoundTrip(Goal):
    """Maximise E[G(X at a sale) − G(X at an earlier purchase)], each discounted.

    Buy when X is at or below this goal's boundary, and then sell by the rule of `Sell`.
    Baurdoux, Chen, Surya and Yamazaki (2015) solve it for the linear gain on `Bridge`.

    Args:
        gain: as for `Sell`.
        cost: what each of the two trades costs, not negative. One may also never trade.
        deadline: the time by which one must have sold, at most T.

    Example:
        >>> import bbjax
        >>> print(f"{bbjax.boundary(bbjax.Bridge(), 0, goal=bbjax.RoundTrip('linear')):.5f}")
        -0.56422
    """

    cost: Any = None
    deadline: Any = None

    name = "round-trip"
    stages = (Stage("buy", -1, forced=False), *Sell.stages)

    def from_each_stage(self) -> tuple[Goal, ...]:
        return self, self.sale()

    def sale(self) -> Goal:
        """The goal of one who has bought."""
        if self.cost is None:
            return Sell(self.gain).replace(deadline=self.deadline)
        return _Sale(self.gain).replace(cost=self.cost, deadline=self.deadline)


@dataclasses.dataclass(frozen=True)
class _Sale(Goal):
    """`Sell`, less a cost that may differ across a batch."""

    cost: Any = None
    deadline: Any = None

    name = "sale"


GOALS: dict[str, type[Goal]] = {kind.name: kind for kind in (Sell, Buy, RoundTrip)}
