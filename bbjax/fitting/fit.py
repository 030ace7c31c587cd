"""`fit`: a formula for a boundary, by least squares, the least largest misfit, or any loss."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from bbjax.checks import (
    ConvergenceWarning,
    Numbers,
    all_true,
    as_inputs,
    broadcast_shape,
    is_traced,
    require_not_after,
    snapped,
    warn,
)
from bbjax.fitting.formulas import Model, as_formula, checked_init, warn_if_swapped
from bbjax.fitting.linear import epsilon, sums
from bbjax.fitting.minimax import minimax
from bbjax.fitting.objectives import Smooth, Squares
from bbjax.fitting.points import checked_points, require_enough
from bbjax.fitting.search import checked_steps, minimise
from bbjax.fitting.uncertainty import uncertainty
from bbjax.numerics.blocks import map_blocks, on_cpu
from bbjax.numerics.guards import broadcasting, nan_unless, safe_sqrt

Loss = Callable[[Array, Array], Array]

NORMS = ("squares", "max")
_CPU_BLOCK = 131_072  # Points, for the ansatz. Other fits have more slopes and more varied ends.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    """A fitted formula. It is a pytree, and a batch of curves puts its shape on every field.

    Attributes:
        params: the parameters by name, or in the structure of `init` for your own model.
        rmse: the root mean square of the misfit, weighted as the fit is.
        max_error: the largest absolute misfit at a point that has weight.
        converged: whether the optimiser reached a minimum.
        iterations: the number of steps that it took.
        covariance: s²·(JᵀWJ)⁻¹, in the order of `ravel_pytree(params)`. J is the Jacobian of the
            curve, W holds the weights, and s² = Σ weight·misfit²/(points − parameters).
        standard_errors: the roots of its diagonal, in the structure of `params`. They are infinite
            where the data do not determine a parameter. They describe data with independent
            noise, and mean little for an exact curve.
    """

    params: Any
    rmse: Float[Array, " *batch"]
    max_error: Float[Array, " *batch"]
    converged: Bool[Array, " *batch"]
    iterations: Int[Array, " *batch"]
    _T: Float[Array, " *batch"] = dataclasses.field(repr=False)
    _model: str | Model = dataclasses.field(repr=False, metadata={"static": True})
    covariance: Any = None  # None only in a pickle from before these two existed.
    standard_errors: Any = None

    def boundary(self, t: Numbers) -> Array:
        """The fitted curve at times t ≤ T, which broadcast against the batch."""
        return fitted_curve(self._model, self.params, t, self._T)


def fitted_curve(model: str | Model, params: Any, t: Numbers, T: Any) -> Array:
    """A model at the times t ≤ T, for a batch of parameters that has T's shape."""
    t, T = as_inputs(t=t, T=T).values()
    broadcast_shape(t=t, T=T)
    require_not_after(t, T)
    return _curve(model, params, snapped(t, T), T)


@functools.partial(jax.jit, static_argnums=0)
@broadcasting
def _curve(chosen: str | Model, params: Any, t: Array, T: Array) -> Array:
    model = as_formula(chosen, None).model
    for _ in range(T.ndim):
        model = jax.vmap(model)
    # Bring the batch's axes to the front, so that a model sees one set of parameters at a time.
    shape = jnp.broadcast_shapes(t.shape, T.shape)
    batch, extra = shape[len(shape) - T.ndim :], len(shape) - T.ndim
    params = jax.tree.map(lambda p: jnp.broadcast_to(p, batch + p.shape[T.ndim :]), params)
    tau = jnp.moveaxis((T - t).reshape(-1, *batch), 0, -1)
    curve = jnp.moveaxis(model(params, tau), -1, 0).reshape(*shape[:extra], *batch)
    return nan_unless(t <= T, curve)


def fit(
    t: Numbers,
    b: Numbers,
    T: Numbers = 1.0,
    *,
    model: str | Model = "ansatz",
    init: Any = None,
    weights: Numbers | None = None,
    norm: str = "squares",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    loss: Loss | None = None,
) -> Fit:
    """Fit a formula in τ = T − t to the points (t, b).

    The fit is jitted, and differentiable by the implicit function theorem: in t, b, T, the
    weights, and whatever the model closes over.

    Args:
        t: times, none after T, along the last axis. Other axes are a batch of curves.
        b: the boundary at those times. A point whose t or b is masked is dropped.
        T: the pinning time of each curve.
        model: `"ansatz"` is the paper's A·(1 − exp(B·√τ)). `"rational"` is, with z = √τ,
            τ/2 + (p1·z + p2·z² + p3·z³ + q4·z⁴/2 + q5·z⁵/2)/(1 + q1·z + … + q5·z⁵), where p1 is
            Shepp's constant; it suits the paper's bridge. Or give a JAX function
            `model(params, tau)` of a pytree and an array.
        init: the starting parameters of your own model.
        weights: one for each point, such as 1/variance. A weight of 0 drops its point, whose t
            and b may then be NaN.
        norm: `"squares"` minimises Σ weight·misfit², and `"max"` the largest term of that sum.
        optimizer: any optax optimiser, in place of the trust region. It is given `value`, `grad`
            and `value_fn`, and sees your own model's parameters in the structure of `init`.
        max_steps: the limit on `Fit.iterations`, by default 4,000.
        loss: a smooth function of (predictions, targets) with a value for each point, such as
            `optax.huber_loss`. Its weighted sum is minimised, by default with `optax.lbfgs()`.

    Raises:
        ValueError: for bad or too few points, a negative weight, or a model that is not finite at
            `init`. Under `jit` or `vmap` that curve's fit is NaN instead. Also for a model that
            JAX cannot trace.

    Warns:
        ConvergenceWarning: if it found no minimum. Under `jit` or `vmap`, read `Fit.converged`.

    Example:
        >>> import bbjax
        >>> solution = bbjax.solve(bbjax.Bridge(T=1))
        >>> params = bbjax.fit(solution.t, solution.b, T=1).params
        >>> print(f"{params['A']:.3f} {params['B']:.3f}")
        -2.124 0.392
    """
    if not isinstance(norm, str) or norm not in NORMS:
        raise ValueError(f"norm must be {' or '.join(NORMS)}, got {norm!r}")
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function such as optax.huber_loss, got {loss!r:.60}")
    if loss is not None and norm != "squares":
        raise ValueError(f"give a loss or norm={norm!r}, not both")
    max_steps = checked_steps(optimizer, max_steps)
    t, b, T, weights = checked_points(t, b, T, weights)
    init = checked_init(model, init, b.dtype)
    require_enough(t, T, weights, as_formula(model, init).free, pinned=isinstance(model, str))
    method = _Method(model, norm, optimizer, loss)
    result, fault = _fit_curves(method, t, b, T, weights, init, np.int32(max_steps))
    warn_if_swapped(model)
    if not is_traced(result.converged) and not all_true(result.converged):
        _require_finite_start(np.asarray(fault), t, T)
        failed, total = np.sum(~np.asarray(result.converged)), result.converged.size
        message = "the fit did not converge" + f" for {failed} of {total} curves" * (total > 1)
        warn(message, ConvergenceWarning)
    return result


def _require_finite_start(fault: np.ndarray, t: Any, T: Any) -> None:
    if np.all(fault < 0):
        return
    place = f"point {fault.max()}"
    if not is_traced(t, T):
        tau = np.broadcast_to(np.asarray(T)[..., None] - np.asarray(t), (*fault.shape, t.shape[-1]))
        place = f"tau = {tau[np.unravel_index(fault.argmax(), fault.shape)][fault.max()]:g}"
    raise ValueError(
        f"the formula is not finite at its start, where {place}: "
        "change init or the formula, or drop that point"
    )


class _Method(NamedTuple):
    """The arguments that a compiled fit is made for."""

    model: str | Model
    norm: str
    optimizer: Any
    loss: Loss | None


def _mean_loss(loss: Any, curve: Array, b: Array, shares: Array) -> Array:
    """The weighted mean loss, scaled to be ½ for a curve twice as high as the data."""
    losses = jnp.asarray(loss(curve, b), b.dtype)
    if losses.shape != b.shape:
        raise ValueError(f"loss must give a number for each of the {len(b)} points")
    unit = lax.stop_gradient(2 * jnp.abs(jnp.sum(shares * loss(2 * b, b), dtype=b.dtype)))
    return jnp.sum(shares * losses) / jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)


def _fit_curve(
    method: _Method, t: Array, b: Array, T: Array, weights: Any, init: Any, max_steps: Array
) -> tuple[Fit, Array]:
    """One fit, and the first point at which a user's model is not finite at its start, or −1."""
    model, norm, optimizer, loss = method
    formula = as_formula(model, init)
    if weights is None:
        points, valid = jnp.asarray(len(b), b.dtype), T > 0
        shares, kept = 1 / points, jnp.array(True)
    else:
        # A dropped point borrows another's place, so that nothing is computed from its own.
        kept = weights != 0
        points = jnp.sum(kept, dtype=b.dtype)
        valid = (T > 0) & jnp.all((weights >= 0) & (weights < jnp.inf)) & (points > formula.free)
        t, b = (jnp.where(kept, array, array[jnp.argmax(kept)]) for array in (t, b))
        weights = jnp.where(kept, weights, 0) / lax.stop_gradient(jnp.max(weights))
        shares = weights / jnp.sum(weights)
    # The optimiser wants data of order 1. A sum of magnitudes, unlike one of squares, is in range.
    size, faults = sums(shares * jnp.abs(b), jnp.where(t <= T, 0 * (T - t), 1))
    valid &= jnp.isfinite(size) & (faults == 0)
    size = jnp.where(size == 0, 1, size)
    tau, b, roots = T - t, nan_unless(valid, b), safe_sqrt(shares)
    start, curve_at, named, penalty, unguarded_at = formula.coordinates(tau, b, shares)
    curve, unguarded, fault = curve_at(tau), unguarded_at and unguarded_at(tau), jnp.int32(-1)
    if unguarded:
        broken = kept & ~jnp.isfinite(unguarded(ravel_pytree(start)[0]))
        fault = jnp.where(valid & jnp.any(broken), jnp.argmax(broken).astype(fault.dtype), fault)
        valid &= fault < 0

    def in_squares(stretch: Any) -> Squares:
        scale = roots * (stretch / size)
        return Squares(
            lambda theta: scale * (curve(theta) - b),
            lambda theta: penalty(theta) / size,
            (lambda theta: scale * (unguarded(theta) - b)) if unguarded else None,
        )

    def mean_loss(theta: Array) -> Array:
        pull = jnp.sum((penalty(theta) / size) ** 2) / 2
        return _mean_loss(loss, curve(theta), b, shares) + pull

    objective: Smooth | Squares = Smooth(mean_loss) if loss else in_squares(1)
    optimizer = optax.lbfgs() if loss and optimizer is None else optimizer
    found = minimise(objective, start, optimizer, max_steps, is_rough=callable(model))
    if norm == "max":  # Its misfits have the size of the squares' root mean.
        found = minimax(in_squares(jnp.sqrt(points)), found, max_steps)
    factor = None if loss or norm == "max" else found.model.factor
    misfit = curve(found.theta) - b
    squares = jnp.sum(shares * (misfit * (1 / size)) ** 2)
    # Even an exact fit is no surer than rounding allows.
    variance = (squares + (epsilon(b) / 4) ** 2) / (points - formula.free)
    numbers = (
        named(found.theta),
        size * safe_sqrt(squares),
        jnp.max(jnp.where(kept, jnp.abs(misfit), 0)),
        uncertainty(in_squares(1), found.theta, factor, named, variance),
    )
    params, rmse, max_error, spread = jax.tree.map(functools.partial(nan_unless, valid), numbers)
    converged = found.converged & valid
    return Fit(params, rmse, max_error, converged, found.steps, T, model, *spread), fault


@functools.partial(jax.jit, static_argnums=0)
@broadcasting
def _fit_curves(
    method: _Method, t: Array, b: Array, T: Array, weights: Any, init: Any, max_steps: Array
) -> tuple[Fit, Array]:
    shape = jnp.broadcast_shapes(
        T[..., None].shape, *map(jnp.shape, jax.tree.leaves((t, b, weights)))
    )
    rows = jax.tree.map(lambda array: jnp.broadcast_to(array, shape), (t, b, weights))

    def fit_row(row: Any) -> tuple[Fit, Array]:
        T, (t, b, weights) = row
        return _fit_curve(method, t, b, T, weights, init, max_steps)

    # A CPU is fastest on blocks that fit its cache, and each block stops when it is done.
    block = _CPU_BLOCK if method.model == "ansatz" else _CPU_BLOCK // 4
    size = max(1, block // shape[-1]) if on_cpu() else None
    return map_blocks(fit_row, jnp.broadcast_to(T, shape[:-1]), size, rows)
