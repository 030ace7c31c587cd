"""The law of X at each date, given the start. The grid lies on its mean and its deviation."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Dynamics, Law, Process
from bbjax.numerics.guards import safe_sqrt
from bbjax.solvers.problem import Problem

_INDEPENDENT = 100
"""The `ou_time` of a step after which X says nothing of where it was."""


class Start(NamedTuple):
    """With the time `left` to the end, X is normal about x. A `width` of 0 makes it a point."""

    left: Array
    x: Array
    width: Array


class Marginals(NamedTuple):
    """The law of X at some dates."""

    mean: Array
    """It has a last axis, for the process's `pins`."""
    deviation: Array
    ou_time: Array
    """The length of the step to this date on the clock of the standardised X, which is a stationary
    Ornstein-Uhlenbeck process: −log of the squared correlation with X at the date before."""


class Transitions(NamedTuple):
    """The law of one problem's X. Its times are counted back from the problem's end."""

    bridge: Process
    gap: Array
    towards: Dynamics
    """It has a first axis, for the process's `pins`. They share a slope and a variance."""

    @classmethod
    def of(cls, problem: Problem, left: Array) -> Self:
        """Those from this time left on."""
        bridge, span = problem.bridge, problem.gap + left
        towards = jax.vmap(lambda pin: bridge.given_pin(pin).dynamics(span))(bridge.pins())
        return cls(bridge, problem.gap, towards)

    @property
    def first(self) -> Dynamics:
        """The dynamics towards the first pin."""
        return jax.tree.map(lambda leaf: leaf[0], self.towards)

    def after(self, s: Array, left: Array) -> Law:
        """The law after a time s, which leaves `left`. The shift has a last axis, for the pins."""
        r, pinned = self.gap + left, self.bridge.pinned
        safe = jnp.where(r > 0, r, s)

        def given(towards: Dynamics) -> Law:
            law = towards.transition(s, safe if pinned else r, jnp.log1p(s / safe))
            return Law(*(jnp.where(r > 0, part, 0) for part in law)) if pinned else law

        slope, shift, variance = jax.vmap(given, out_axes=-1)(self.towards)
        return Law(slope[..., 0], shift, variance[..., 0])

    def means(self, law: Law, x: Array) -> Array:
        """Where X goes from x under one of those laws, for each pin."""
        pins = self.bridge.pins()
        return pins + law.slope[..., None] * (x[..., None] - pins) + law.shift

    def marginals(
        self, start: Start, since: Array, left: Array, wait: Array
    ) -> tuple[Marginals, Law]:
        """X at the dates of a `Schedule`, and the law of the step to each."""
        both = self.after(jnp.stack([since, wait]), jnp.stack([left, left]))
        whole, step = (Law(*(part[k] for part in both)) for k in range(2))
        variance = whole.variance + (whole.slope * start.width) ** 2
        info = jnp.finfo(variance.dtype)
        # The derivative of a quotient squares its divisor, which must not underflow.
        spread = variance > info.tiny**0.4
        variance = jnp.where(spread, variance, 0)
        scale = jnp.where(spread, 1 / lax.stop_gradient(variance), 0)
        share = step.variance * scale / jnp.where(spread, variance * scale, 1)
        ou_time = -jnp.log1p(-jnp.minimum(share, 1 - 4 * info.eps))
        ou_time = jnp.where(share < 1 - 8 * info.eps, ou_time, _INDEPENDENT)
        return Marginals(self.means(whole, start.x), safe_sqrt(variance), ou_time), step
