"""The computed columns of some rows, as one pure function."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bbjax.fitting.ansatz_rule import fitted_boundary
from bbjax.numerics.guards import broadcasting
from bbjax.paths.follow import follow
from bbjax.solvers.problem import Problem
from bbjax.solvers.result import Result, first_failure
from bbjax.solvers.solver import Solver
from bbjax.sweeps.columns import OUTCOMES, Quantity, follows, has_fit, has_value, start
from bbjax.sweeps.fits import fit_points, fitted
from bbjax.sweeps.inputs import with_inputs


class Outputs(NamedTuple):
    """What was found for some rows."""

    blocks: dict[tuple[str, int], Array]
    """For an output and an order of derivative, a stack with a layer for each of the `directions`.

    If the program cut them into columns, XLA would compile the whole computation for each one.
    """
    result: Array
    """Each row's `Result`. Where it is not `OK`, the columns that it concerns are NaN."""

    def columns(self, wanted: Collection[Quantity]) -> list[Any]:
        """The columns that were wanted."""
        layers = {by[:n]: k for k, by in enumerate(directions(wanted)) for n in (1, 2)} | {(): 0}
        blocks = self.blocks | {("result", 0): self.result[None]}
        return [blocks[of, len(by)][layers[by]] for of, by in wanted]


def directions(wanted: Collection[Quantity]) -> list[tuple[str, ...]]:
    """The inputs, or pairs of them, to differentiate in. A pair gives its first's slope too."""
    pairs = sorted({by for _, by in wanted if len(by) == 2})
    return pairs + sorted({by for _, by in wanted if len(by) == 1} - {by[:1] for by in pairs})


@broadcasting
def outputs(
    solver: Solver,
    wanted: tuple[Quantity, ...],
    problem: Problem,
    inputs: Mapping[str, Array],
    longest: Array | None = None,
) -> Outputs:
    """The `wanted` columns of this kind of problem, at inputs that broadcast."""
    function = functools.partial(_plain, solver, wanted, problem, longest)
    found, result = _derivatives(function, dict(inputs), directions(wanted))
    shape = jnp.broadcast_shapes(*(jnp.shape(column) for column in inputs.values()))

    def block(of: str, order: int) -> Array:
        stack = found[order][of]
        stack = stack.reshape(len(stack), *[1] * (len(shape) + 1 - stack.ndim), *stack.shape[1:])
        # A derivative that is 0 by construction would not inherit a NaN.
        return jnp.where(jnp.broadcast_to(jnp.isnan(found[0][of][0]), shape), jnp.nan, stack)

    blocks = {(of, len(by)): block(of, len(by)) for of, by in wanted if of != "result"}
    return Outputs(blocks, jnp.broadcast_to(result, shape))


def _plain(
    solver: Solver,
    wanted: tuple[Quantity, ...],
    problem: Problem,
    longest: Array | None,
    inputs: Mapping[str, Array],
) -> tuple[dict[str, Array], Array]:
    """The outputs that are wanted, without their derivatives, and the code of their result."""
    names, problem = {of for of, _ in wanted} - {"result"}, with_inputs(problem, inputs)
    method, t, x = solver.method(problem), inputs["t"], inputs["x"]
    edges, point = "b" in names or not names, x if has_value(wanted) else None
    if has_fit(wanted) or follows(wanted):
        run = method.run(problem, start(wanted, t), longest)
        answer = method.read(edges, run, problem, t, point)
    else:
        answer = method.answer(edges, problem, t, point, longest)
    found: dict[str, Any] = {name: getattr(answer, name) for name in ("b", "v") if name in names}
    results = [answer.result]
    outcome = functools.partial(follow, problem.bridge, t, x, goal=problem.goal)
    if has_fit(wanted):
        fit, result = fitted(solver, run, problem, t, fit_points(solver, problem, wanted))
        found, results = found | fit, [*results, result]
    if "ansatz_loss" in names:
        ansatz = functools.partial(fitted_boundary, problem.bridge, fit["A"], fit["B"])
        found["ansatz_loss"] = problem.goal.sign * (answer.v - outcome(rule=ansatz).value)
    if names & {"mean_time", "std_time"}:
        optimal = outcome(rule=lambda times: method.read(True, run, problem, times, None).region)
        found |= {"mean_time": optimal.mean_time, "std_time": optimal.std_time}
    for name in sorted(names.intersection(OUTCOMES)):
        results.append(Result.COARSE_GRID.unless(~jnp.isnan(found[name])))
    return {name: found[name] for name in names}, first_failure(*results)


def _derivatives(
    function: Callable[..., Any], inputs: dict[str, Array], along: list[tuple[str, ...]]
) -> tuple[list[Any], Any]:
    """Stacks of `function` and of its derivatives `along` inputs or pairs, and its second result.

    Rows are independent, so a tangent of ones gives each row's own derivative. The directions are
    a batch: the problem is solved once, and the program does not grow with their number.
    """
    if not along:
        plain, extra = function(inputs)
        return [_stacked(plain)], extra

    def seeds(order: int) -> dict[str, np.ndarray]:
        moved = [by[order] if len(by) > order else None for by in along]
        return {n: np.array([n == m for m in moved], inputs[n].dtype) for n in inputs if n in moved}

    def push(f: Callable[..., Any], seed: dict[str, Any], point: dict[str, Array]) -> Any:
        moving = {name: point[name] for name in seed}
        tangent = {name: jnp.broadcast_to(seed[name], point[name].shape) for name in seed}
        value, slope, extra = jax.jvp(lambda m: f(point | m), (moving,), (tangent,), has_aux=True)
        return (value, slope), extra

    def one(first: dict[str, Any], second: dict[str, Any]) -> Any:
        inner = functools.partial(push, function, first)
        if not second:
            (plain, slope), extra = inner(inputs)
            return (plain, extra), [slope]
        ((plain, slope), (_, curvature)), extra = push(inner, second, inputs)
        return (plain, extra), [slope, curvature]

    if len(along) == 1:
        (plain, extra), orders = one(*jax.tree.map(lambda seed: seed[0], (seeds(0), seeds(1))))
        return _stacked([plain, *orders]), extra
    (plain, extra), orders = jax.vmap(one, out_axes=(None, 0))(seeds(0), seeds(1))
    return [_stacked(plain), *orders], extra


def _stacked(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)
