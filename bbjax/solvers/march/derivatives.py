"""How the panels move with the problem, by the implicit function theorem.

Their ends stay where they are in z. Each panel's equation involves only the panels before it, so
the changes are found by a second march, with one linear solve for each panel.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bbjax.numerics.forward import moves
from bbjax.numerics.guards import broadcasting
from bbjax.solvers.march.equation import linearise
from bbjax.solvers.march.frame import Frame
from bbjax.solvers.march.nodes import lay_nodes, make_starts
from bbjax.solvers.march.piecewise import Panels, collocation, evaluate


def differentiable(tol: float, panels: Panels, count: Array, frame: Frame) -> Panels:
    """The solved panels, with derivatives in forward mode, of any order."""
    gap, series = _attach(tol, panels, count, frame)
    return panels._replace(gap=gap, series=series)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(tol: float, panels: Panels, count: Array, frame: Frame) -> tuple[Array, Array]:
    return panels.gap, panels.series


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _(tol: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    panels = differentiable(tol, *primals)
    # Tangents that are known to be 0 stay out of the program, which makes it far smaller.
    moved = {k: a for k, a in enumerate(jax.tree.leaves(tangents[2])) if moves(a)}
    return (panels.gap, panels.series), _changes(tol, panels, *primals[1:], moved)


@functools.partial(jax.jit, static_argnums=0)
@broadcasting
def _changes(
    tol: float, panels: Panels, count: Array, frame: Frame, moved: dict[int, Array]
) -> tuple[Array, Array]:
    flat, structure = jax.tree.flatten(frame)
    leaves = dict(enumerate(flat))

    def step(index: Array, changes: tuple[Array, Array]) -> tuple[Array, Array]:
        panel = panels.take(index)
        W = evaluate(panel.series[:, None], 2 * collocation(panel.low.dtype).nodes - 1)

        def equation(moving: dict[int, Array], gap: Array, series: Array) -> Any:
            frame = jax.tree.unflatten(structure, (leaves | moving).values())
            earlier = panels._replace(gap=gap, series=series)
            nodes = lay_nodes(frame, earlier, index, panel)
            every = earlier.put(index, nodes.with_values(W))
            found, _ = linearise(frame, every, nodes, make_starts(frame, nodes, W), W, tol)
            return (found.residual, every.gap, every.series), (found.jacobian, nodes.to_series())

        moving = {k: leaves[k] for k in moved}
        _, (push, gap, series), (jacobian, to_series) = jax.jvp(
            equation, (moving, panels.gap, panels.series), (moved, *changes), has_aux=True
        )
        change = -jnp.linalg.solve(jacobian, push).reshape(W.shape)
        change = jnp.where(frame.is_instant(panel.segment), 0, change)
        return gap, series.at[index].add((change[:, None] * to_series).sum(-1))

    still = jnp.zeros_like(panels.gap), jnp.zeros_like(panels.series)
    return lax.fori_loop(jnp.zeros_like(count), count, step, still)
