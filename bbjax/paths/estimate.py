"""The Monte Carlo value of a stopping rule."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from bbjax.bridge.process import Process
from bbjax.checks import ConvergenceWarning, Numbers, as_count, is_in_time, is_traced, snapped, warn
from bbjax.goals import Goal
from bbjax.numerics.guards import broadcasting, nan_unless
from bbjax.paths.crossing import first_crossing, first_visit, step_keys
from bbjax.paths.importance import Drift, effective_share, effective_size
from bbjax.paths.rules import as_rule, finds_regions, stopping_side, where_to_stop
from bbjax.paths.walk import laws, start_paths
from bbjax.solvers.answer import Region
from bbjax.solvers.problem import Problem, checked_problem
from bbjax.solvers.solver import Solver

MAX_PATHS = 20_000_000

_STEPS = 100
_LOOKS = 5  # A region is not watched between its steps, so it takes so many times as many.
_MOST_CHOSEN_STEPS = 10_000
# The curve that joins two levels sags by about decay²/8 of their height, where the pull shrinks a
# path by e^−decay in one step. The loss of value goes as the square of that.
_FINE_DECAY, _COARSE_DECAY = 0.2, 0.6
# Importance sampling is tried where the effective sample size is under this share of the paths
# and under the first size. It warns if the size is then still under the second.
_RARE, _AMPLE, _FEW = 0.05, 1000, 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MonteCarlo:
    """What a stopping rule earned on simulated paths. It is a pytree.

    Attributes:
        value: the mean of the discounted proceeds. Where rare paths would carry that mean, it
            is estimated instead from a second sample, by importance sampling.
        standard_error: the standard error of `value`.
        stopping_times: when each path stopped, which for a round trip is its sale. It is T, or
            the deadline, for a path that was held to the end.
        proceeds: each path's gain, discounted to the start. For `Buy` it is a cost.
    """

    value: Float[Array, " *batch"]
    standard_error: Float[Array, " *batch"]
    stopping_times: Float[Array, "*batch paths"]
    proceeds: Float[Array, "*batch paths"]


@broadcasting
def monte_carlo(
    key: PRNGKeyArray,
    bridge: Process,
    t: Numbers = 0.0,
    x: Numbers = 0.0,
    *,
    goal: Goal | None = None,
    rule: Any = "optimal",
    paths: int = 100_000,
    steps: int | None = None,
    solver: Solver | None = None,
) -> MonteCarlo:
    """Estimate what it is worth to stop when X first reaches `rule`, starting from X_t = x.

    The rule is known at `steps` + 1 times, which crowd towards the end, and towards each
    jump of a `Steps`. Between them it is a straight line for `Bridge`, and for another process the
    curve that is straight on that process's own clock. Both the chance of a crossing between two
    times and the moment of it are drawn from their true laws. Memory does not grow with `steps`.
    The same key and steps give every rule the same paths. The estimate is not differentiable.

    A region from `Lattice` is looked at only at those times. No rule beats the optimal one, so the
    estimate errs low, or high for `Buy`, and less with more steps. With `dates`, those are the
    steps, and there is no such error.

    Args:
        key: a JAX random key.
        bridge: the process.
        t: the starting time.
        x: the log-price then.
        goal: as for `boundary`.
        rule: `"optimal"`, `"hold"` (to the end), or a function from an array of times to the
            log-price at which to stop, where `inf` means never for a seller and `-inf` for a
            buyer. A round trip's gives a pair, the levels to buy at and to sell at. A `Fit`, a
            `RuleFit` or a `Solution`, perhaps of another problem, stands for its curve. The
            paper's problem also has `"ansatz"` (its formula, fitted) and `"shepp"`.
        paths: how many paths to draw.
        steps: how many pieces stand for the rule. None is 100, or 500 with `Lattice`, and more for
            a concrete process with a strong pull.
        solver: what finds the optimal rule. None is as for `solve`, or `Lattice()` for a concrete
            gain that `Spectral` refuses.

    Warns:
        ConvergenceWarning: if a few paths carry a concrete mean, even so.

    Example:
        >>> import bbjax, jax
        >>> result = bbjax.monte_carlo(jax.random.key(0), bbjax.Bridge(), paths=10_000)
        >>> bool(abs(result.value - bbjax.value(bbjax.Bridge())) < 4 * result.standard_error)
        True
    """
    problem, t, x = checked_problem(bridge, goal, t=t, x=x)
    read, t = as_rule(rule, problem, snapped(t, problem.end), solver)
    shape = np.broadcast_shapes(problem.shape, t.shape, x.shape)
    paths = as_count("paths", paths, 2, MAX_PATHS // max(1, math.prod(shape)))
    # Only a function can depend on x, so no other rule is found again for each one.
    own = np.broadcast_shapes(problem.shape, t.shape, shape if callable(rule) else [1] * len(shape))
    looks = _LOOKS if finds_regions(rule, problem, t, solver) else 1
    left, times, may_stop = _grid(problem, t, own, _enough_steps(problem, t, own, steps, looks))
    walk = _Walk(key, problem, t, x, left, where_to_stop(read, problem, times, may_stop))
    found, size, is_rare = _plain(paths, walk)
    weighted = functools.partial(_weighted, paths, walk, found, size, is_rare)
    if is_traced(is_rare):
        found, size = lax.cond(is_rare.any(), weighted, lambda: (found, size))
    elif np.any(np.asarray(is_rare)):
        found, size = weighted()
    if not is_traced(size) and np.any(np.asarray(is_rare) & (np.asarray(size) < _FEW)):
        carried = f"about {np.nanmin(size):.0f} of the {paths:,} paths carry the mean"
        advice = "so neither it nor its standard error can be trusted; draw more, or use follow"
        warn(f"{carried}, {advice}", ConvergenceWarning)
    return found


@functools.partial(jax.jit, static_argnums=(2, 3))
@broadcasting
def _grid(problem: Problem, t: Array, shape: tuple[int, ...], steps: int) -> tuple[Any, ...]:
    """The times to the end at which the rule is known, and those times.

    With dates, the last result says at which of them there is a choice.
    """
    if problem.dates is None:
        left = _with_breaks(problem, _times_left(problem, t, shape, steps))
        return left, jnp.maximum(problem.end - left, t), None
    dates = jnp.moveaxis(problem.broadcast(shape).dates, -1, 0)
    times = jnp.clip(jnp.insert(dates, 0, t, axis=0), t, problem.end)
    may_stop = jnp.insert(is_in_time(t, dates), 0, False, axis=0) & (times < problem.end)
    return problem.end - times, times, may_stop


def _times_left(problem: Problem, t: Array, shape: tuple[int, ...], steps: int) -> Array:
    """The times to the end. Paths that close slowly on the pin need more of them near it."""
    power = 4 if problem.bridge.closes_slowly else 2
    fractions = np.linspace(1, 0, steps + 1, dtype=t.dtype).reshape(-1, *[1] * len(shape)) ** power
    return fractions * jnp.broadcast_to(problem.end - t, shape)


def _with_breaks(problem: Problem, left: Array) -> Array:
    """Add times around each jump of a `Steps`. A boundary may turn there as at the end, or jump."""
    if not (breaks := problem.bridge.jumps()):
        return left
    at = problem.end - jnp.concatenate(breaks).reshape(-1, *[1] * (left.ndim - 1))
    least, step = jnp.sqrt(jnp.finfo(left.dtype).eps) * left[0], left[0] - left[1]
    earlier = -least, least, step / 64, step / 16, step / 4, step * 9 / 16
    beside = jnp.clip(jnp.concatenate([at + time for time in earlier]), 0, left[0])
    return jnp.sort(jnp.concatenate([left, beside]), axis=0)[::-1]


def _enough_steps(
    problem: Problem, t: Array, shape: tuple[int, ...], steps: int | None, looks: int
) -> int:
    count = _STEPS * looks if steps is None else as_count("steps", steps, 1, 100_000)
    has_no_pull = problem.bridge.straight or not problem.bridge.pinned
    if has_no_pull or problem.dates is not None or 0 in shape:
        return count
    if is_traced(decay := _decay(problem, t, shape)):
        return count
    needed = _STEPS * min(float(decay), 1e6)
    if steps is None:
        count = min(count * max(1, math.ceil(needed / _FINE_DECAY / _STEPS)), _MOST_CHOSEN_STEPS)
    if needed / count > _COARSE_DECAY:
        advice = f"keep steps above {needed / _FINE_DECAY:,.0f}"
        warn(f"steps = {count} is too coarse for this pull: {advice}")
    return count


@functools.partial(jax.jit, static_argnums=2)
@broadcasting
def _decay(problem: Problem, t: Array, shape: tuple[int, ...]) -> Array:
    """The greatest −log(slope) of one of `_STEPS` steps. The last quarter are too short."""
    left = problem.gap + _times_left(problem, t, shape, _STEPS)[: _STEPS * 3 // 4]
    return -jnp.log(laws(problem.bridge, left[:-1] - left[1:], left[1:]).slope.min())


class _Walk(NamedTuple):
    """What paths are drawn from: the times to the end, and where each stage stops at those."""

    key: Array
    problem: Problem
    t: Array
    x: Array
    left: Array
    stages: list[Any]


def _sample(count: int, walk: _Walk, drifts: bool) -> tuple[Array, Array, Any]:
    """Each path's proceeds and stopping time, and its weight if the paths have `drifts`."""
    key, problem, t, x, left, stages = walk
    left, shape = problem.gap + left, (*np.broadcast_shapes(left.shape[1:], x.shape), count)
    paths, keys = start_paths(key, problem.bridge, left[0], x, shape), jax.random.split(key)
    side, left, valid = stopping_side(problem), left[..., None], problem.when(t).valid
    if drifts:
        law = laws(paths.bridge, left[:-1] - left[1:], left[1:])
        paths = paths._replace(drift=Drift.draw(jax.random.fold_in(key, 2), law, shape))
    proceeds, armed, trades = jnp.zeros_like(paths.start), jnp.zeros((), jnp.int32), []
    for rule in stages:  # Each stop walks the same paths, and the last one's gain counts as such.
        is_region = isinstance(rule, Region)
        sound = rule.resolved if is_region else side * rule > -jnp.inf
        if not is_region and problem.dates is None:
            stop = first_crossing(keys, paths, left, rule[..., None], side[..., None], armed)
        else:
            below = jnp.broadcast_to(side < 0, sound.shape)
            regions = rule if is_region else Region(rule[..., None], below, rule, sound)
            stop = first_visit(keys[0], paths, left, regions, armed)
        discount = jnp.exp(-paths.bridge.rate * (left[0] - stop.left))
        proceeds = problem.goal.payoff(stop.price) * discount - proceeds
        valid, side, armed = valid & sound.all(axis=0), -side, stop.next_step
        keys = jnp.stack([keys[0], jax.random.fold_in(keys[1], 1)])
        trades.append((stop.left > left[-1], discount))
    if "cost" in problem.goal.numbers():  # One who has not bought before the end never trades.
        (bought, first), (_, second) = trades
        proceeds = jnp.where(bought, proceeds - problem.cost[..., None] * (first + second), 0)
    valid, weights = (valid & jnp.isfinite(x))[..., None], None
    if paths.drift is not None:
        moves = step_keys(keys[0], len(left) - 1)[:, 0]
        weights = paths.drift.weights(lambda k: paths.noise(moves[k], k), stop.taken)
    return nan_unless(valid, proceeds), nan_unless(valid, paths.bridge.T - stop.left), weights


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@broadcasting
def _estimate(count: int, walk: _Walk) -> tuple[MonteCarlo, Array, Array]:
    """The estimate from the true law, its effective size, and whether rare paths may matter."""
    (key, problem, _, x, left, _), (proceeds, times, _) = walk, _sample(count, walk, False)
    error, size = proceeds.std(axis=-1, ddof=1) / math.sqrt(count), effective_size(proceeds)
    left = (problem.gap + left[np.linspace(0, len(left) - 1, 17).astype(int)])[..., None]
    bridge = start_paths(key, problem.bridge, left[0, ..., 0], x, (*size.shape, 1)).bridge
    slope, shift, variance = laws(bridge, left[0] - left[1:], left[1:])
    mean = bridge.pin + slope * (x[..., None] - bridge.pin) + shift
    least = jnp.fmin(size, count * effective_share(problem.goal.payoff, mean, variance))
    is_rare = least < min(_RARE * count, _AMPLE)
    return MonteCarlo(proceeds.mean(axis=-1), error, times, proceeds), size, is_rare


@_estimate.defjvp
def _(*_: Any) -> Any:
    # Autodiff would miss that paths switch between crossing and not, and so be biased.
    raise NotImplementedError("monte_carlo is not differentiable; differentiate follow or value")


_plain = jax.jit(_estimate, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
@broadcasting
def _weighted(count: int, walk: _Walk, plain: MonteCarlo, size: Array, is_rare: Array) -> Any:
    """The estimate and its size, by importance sampling where that has the smaller variance."""
    proceeds, _, weights = _sample(count, walk._replace(key=jax.random.fold_in(walk.key, 3)), True)
    proceeds = jnp.where(weights > 0, proceeds, 0)  # A gain may overflow where no path ever goes.
    weights /= weights.sum(axis=-1, keepdims=True)
    value, unit = (weights * proceeds).sum(axis=-1), jnp.abs(weights * proceeds).sum(axis=-1)
    # These squares sum to the variance of a plain path's proceeds, over unit².
    squares = (jnp.sqrt(weights) * (proceeds - value[..., None]) / unit[..., None]) ** 2
    variance = (weights * squares).sum(axis=-1)
    choose: Any = functools.partial(jnp.where, is_rare & (variance < squares.mean(axis=-1)))
    error = choose(unit * jnp.sqrt(variance), plain.standard_error)
    found = MonteCarlo(choose(value, plain.value), error, plain.stopping_times, plain.proceeds)
    return found, choose(effective_size(weights * proceeds), size)
