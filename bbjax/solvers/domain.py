"""Whether a problem has a single boundary, which every method here assumes.

It has one if G is smooth and monotone and H/G′ falls through 0 once. These are sampled over
the range that X can reach from the boundary.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.bridge.process import Coefficients, When
from bbjax.checks import eagerly, is_traced
from bbjax.gains import WINDOW
from bbjax.numerics.guards import broadcasting, nan_unless
from bbjax.numerics.programs import program
from bbjax.numerics.quadrature import gauss
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result, first_failure
from bbjax.solvers.solver import NeedsLattice

LIKELY = 6.0
"""A second boundary beyond so many standard deviations would move the first by under 1e-8."""

_TIMES = 48
_CELLS = 256
_BLOCK = 32
_SHORTER, _MOST_TRIES = 0.9, 100  # A faulty horizon is cut to this share, at most so many times.


class Fault(enum.IntEnum):
    """What is wrong with a problem."""

    NONE, FIELD, NOT_FINITE, NOT_MONOTONE, NOT_SMOOTH, CROSSINGS = range(6)


_CAUSES = {
    Fault.NOT_FINITE: "the gain and its first two derivatives must be finite wherever X can reach, "
    "but are not near x = {x:.3g}",
    Fault.NOT_MONOTONE: "the gain must be strictly monotone to have a single boundary, but it "
    "turns or is flat near x = {x:.3g}",
    Fault.NOT_SMOOTH: "the gain must be smooth, but it has a kink, a jump or a very sharp bend "
    "near x = {x:.3g}",
    Fault.CROSSINGS: "this gain with rate = {rate:g} may have no single boundary: with {left:.3g} "
    "left, the expected growth of the discounted gain does not change sign once, from rising "
    "at low x to falling at high x",
}


class Diagnosis(NamedTuple):
    """What is wrong with one problem, and where; and the range of Y that was looked at."""

    fault: Array
    x: Array
    left: Array
    low: Array
    high: Array

    @property
    def result(self) -> Array:
        """The code of a solve that this fault rules out."""
        in_domain = Result.BAD_ARGUMENT.unless(self.fault != Fault.FIELD)
        return first_failure(in_domain, Result.NEEDS_LATTICE.unless(self.fault == Fault.NONE))


def diagnose(problem: Problem, horizon: Array) -> Diagnosis:
    """Examine one problem, from the end back to `horizon`."""
    bridge, span = problem.bridge, problem.gap + horizon
    fault = jnp.where(bridge.functions_hold(span), Fault.NONE, Fault.FIELD)
    found = Diagnosis(fault, bridge.pin, horizon, *jnp.array([-jnp.inf, jnp.inf], horizon.dtype))
    if problem.goal.payoff.has_one_boundary:
        return found
    fractions = np.linspace(1, 0.01, _TIMES, dtype=horizon.dtype) ** 2
    left = horizon * fractions
    sde = bridge.coefficients(problem.gap + left, span)
    level = problem.goal.payoff.neutral_level(bridge, sde)
    crossed = ~jnp.isnan(level)
    if not problem.goal.payoff.closed_form:
        level = jnp.where(crossed, level, sde.drift / sde.k)
        found, once = _examine_gain(problem, found, left, sde, level)
        crossed = crossed & once
    lost = (found.fault == Fault.NONE) & ~crossed.all()
    return found._replace(
        fault=jnp.where(lost, Fault.CROSSINGS, found.fault), left=left[jnp.argmin(crossed)]
    )


def _examine_gain(
    problem: Problem, found: Diagnosis, left: Array, sde: Coefficients, level: Array
) -> tuple[Diagnosis, Array]:
    """Look at G itself, and at the sign of H at each time."""
    bridge, goal, eps = problem.bridge, problem.goal, jnp.finfo(left.dtype).eps
    s, r, size = left[0] - left[1:], problem.gap + left[1:], problem.noise_scale(sde, left)
    law = bridge.transition(s, r, jnp.log1p(s / r), problem.gap + left[0])

    def reach(deviations: float) -> tuple[Array, Array]:
        centre = jnp.append(level, law.slope * level[0] + law.shift)
        radius = jnp.append(size, law.slope * size[0] + deviations * jnp.sqrt(law.variance))
        return (centre - radius).min(), (centre + radius).max()

    y = jnp.linspace(*reach(WINDOW), _CELLS + 1)
    x = bridge.pin + y
    nodes, weights = np.insert(gauss(4), 0, 0, axis=1).astype(x.dtype)
    widths = jnp.diff(x, append=x[-1])
    sampled = jnp.stack(goal.payoff.derivatives(x + widths * nodes[:, None]))
    gain, slope, _ = sampled[:, 0]
    typical = slope[jnp.argmin(jnp.abs(y - level[0]))]

    # Across a kink, a jump or a bend that a Gauss rule cannot follow, a derivative no longer
    # integrates to the change that it should. The samples are needed anyway, so this costs less
    # than a search for the kink's place.
    integrals = widths * (weights[:, None] * sampled[1:]).sum(axis=1)
    misfits = jnp.abs(jnp.diff(sampled[:2, 0], axis=1, append=sampled[:2, 0, -1:]) - integrals)
    local = jnp.abs(sampled[1]).max(axis=0) + jnp.abs(typical)
    rounding = 64 * eps * (jnp.abs(sampled[:2, 0]) + jnp.abs(x * sampled[1:, 0]) + local)
    rough = (misfits > 1e-6 * local * jnp.stack([widths, jnp.ones_like(x)]) + rounding).any(axis=0)
    infinite = ~jnp.isfinite(sampled).all(axis=(0, 1))
    turns = (sampled[1] * jnp.sign(typical) < -64 * eps * local).any(axis=0)
    turns = turns | (typical == 0) & (slope == 0)
    for fault, where in (
        (Fault.NOT_FINITE, infinite),
        (Fault.NOT_MONOTONE, turns),
        (Fault.NOT_SMOOTH, rough),
    ):
        first = (found.fault == Fault.NONE) & where.any()
        place = x[jnp.argmin(jnp.where(where, jnp.abs(y - level[0]), jnp.inf))]
        found = found._replace(
            fault=jnp.where(first, fault, found.fault), x=jnp.where(first, place, found.x)
        )

    low, high = reach(LIKELY)
    offset, inside = y[:, None] - level, ((low <= y) & (y <= high))[:, None]
    outward = goal.payoff.growth(bridge, sde, y[:, None])[0] * jnp.sign(typical) * jnp.sign(offset)
    noise = 64 * eps * (jnp.abs(bridge.rate * gain)[:, None] + sde.k * size * jnp.abs(typical))
    once = ~(inside & (jnp.abs(offset) > widths[0] / 4) & (outward > noise)).any(axis=0)
    return found._replace(low=low, high=high), once


def holds_beyond(problem: Problem, found: Diagnosis, sde: Coefficients, y: Array) -> Array:
    """Whether a single boundary still looks right at any of these Y that was not examined."""
    rate, slope = problem.goal.payoff.growth(problem.bridge, sde, y)
    rising = problem.goal.payoff.direction(problem.bridge.pin + (found.low + found.high) / 2)
    outward = (y > found.high).astype(y.dtype) - (y < found.low)
    return jnp.all((outward == 0) | (rate * rising * outward <= 0) & (slope * rising >= 0))


def sound_horizon(
    problem: Problem, when: When, horizon: Array, shared: bool
) -> tuple[Array, Diagnosis]:
    """Each solve's horizon, with NaN where there may be no single boundary, and its diagnosis.

    A shared horizon is shortened instead, so that the elements nearer the end keep their numbers.
    The diagnosis then has the fault that cut it short, and the range that the rest covers.
    """
    problem, when, start = lax.stop_gradient((problem, when, horizon))
    solves = problem.solves()

    def look(horizon: Array) -> Diagnosis:
        return solves.map(diagnose, horizon, None if is_safe else _BLOCK)

    is_safe = problem.goal.payoff.has_one_boundary and not problem.bridge.functions()
    if is_safe or not shared:
        found = look(start)
        return nan_unless(found.fault == Fault.NONE, horizon), found

    def shorten(state: tuple[Any, ...]) -> tuple[Any, ...]:
        horizon, earlier, faulty, count = state
        nearer = when._replace(valid=when.valid & (when.left < _SHORTER * horizon))
        horizon = jnp.where(faulty & (count > 0), problem.horizon(nearer, solves.shape), horizon)
        found = look(horizon)
        faulty = (found.fault != Fault.NONE) & ~jnp.isnan(horizon)
        fault = jnp.where(earlier.fault == Fault.NONE, found.fault, earlier.fault)
        return horizon, found._replace(fault=fault), faulty, count + 1

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(look, start))
    state = start, blank, jnp.ones(start.shape, bool), jnp.zeros((), jnp.int32)
    horizon, found, faulty, _ = lax.while_loop(
        lambda state: state[2].any() & (state[3] < _MOST_TRIES), shorten, state
    )
    return jnp.where(faulty, jnp.nan, horizon), found


@program
@broadcasting
def _diagnose_batch(problem: Problem, t: Array) -> Diagnosis:
    solves = problem.solves()
    return solves.map(diagnose, problem.horizon(problem.when(t), solves.shape), _BLOCK)


@broadcasting
def require_single_boundary(problem: Problem, t: Any) -> None:
    """Refuse a concrete problem that may have no single boundary between t and the end."""
    is_empty = 0 in (*problem.shape, np.size(t))
    if problem.goal.payoff.has_one_boundary or is_traced(problem, t) or is_empty:
        return
    with eagerly():
        found = jax.device_get(_diagnose_batch(problem, np.asarray(t, problem.dtype)))
    if np.any(faulty := found.fault > Fault.FIELD):
        index = np.unravel_index(np.argmax(faulty), faulty.shape)
        fault, x, left = (array[index] for array in found[:3])
        rate = np.broadcast_to(problem.bridge.rate, faulty.shape)[index]
        cause = _CAUSES[Fault(fault)].format(x=x, left=left, rate=rate)
        raise NeedsLattice(cause, tuple(map(int, index)), alone=faulty.size == 1)
