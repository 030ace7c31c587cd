"""A user's function of one number, split into a program and the values that it closes over.

`jax.jit` knows a function by its identity. It would compile each new lambda again, and would
miss a change in a variable that an old one reads. A `Closure` is known by what it computes.
"""

import dataclasses
import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array

from bbjax.checks import as_floats, is_traced
from bbjax.numerics.digests import digest
from bbjax.numerics.expressions import Expression
from bbjax.numerics.steps import Steps


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function's program, which is known by its digest."""

    digest: tuple[str, str]
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    source: Any = dataclasses.field(compare=False, repr=False)
    """The function, for a pickle. It is None if that would keep a tracer alive."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A function that applies element by element. Its leaves are the values it closed over."""

    constants: list[Any]
    program: Any = dataclasses.field(metadata={"static": True})
    """A `Traced`, or None for `Steps`, whose values are the one constant."""
    breaks: Any = None
    """The rising places where it says that it jumps."""
    is_flat: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether it is constant between them."""

    def __call__(self, x: Array) -> Array:
        if self.program is None:
            return Steps(self.breaks, *self.constants)(x).astype(x.dtype)
        function = jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.constants))
        flat = jnp.ravel(x).astype(self.program.jaxpr.invars[0].aval.dtype)
        return jax.vmap(function)(flat)[0].reshape(jnp.shape(x)).astype(x.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.program is None:
            return Closure, (self.constants, None, self.breaks, self.is_flat)
        # A program cannot be pickled, so the function is, and it is traced again on loading.
        arguments = "a function", self.program.source, self.program.jaxpr.invars[0].aval.dtype
        again = None if self.program.source is None else close(*arguments)
        same = again and again.program.digest[0] == self.program.digest[0]
        if not (again and same and all(map(np.array_equal, again.constants, self.constants))):
            raise pickle.PicklingError("a function closes over values that were traced, or changed")
        return close, arguments


def close(name: str, function: Callable[[Any], Any], dtype: Any) -> Closure:
    """Trace `function` at one number of this dtype."""
    if isinstance(function, Closure):
        return function
    breaks = function.breaks(name) if isinstance(function, Steps | Expression) else None
    breaks = None if breaks is None else breaks.astype(dtype)
    if isinstance(function, Steps):
        return Closure([as_floats(values=function.values)[0].astype(dtype)], None, breaks, True)

    def at_one_number(x: Array) -> Array:
        result = jnp.asarray(function(x))
        if result.shape or jnp.iscomplexobj(result):
            raise ValueError(
                f"{name} must give one real number for one number, got {result.dtype} of shape "
                f"{result.shape}; use jax.vmap for a batch of functions"
            )
        return result.astype(dtype)

    try:
        closed = jax.make_jaxpr(at_one_number)(jax.ShapeDtypeStruct((), dtype))
    except TypeError as error:  # What JAX raises when NumPy or `if` meets a tracer.
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{name} must be a JAX function of one number: {cause}") from error
    program = Traced(digest(closed), closed.jaxpr, None if is_traced(closed.consts) else function)
    is_flat = isinstance(function, Expression) and function.is_flat
    return Closure(list(closed.consts), program, breaks, is_flat)
