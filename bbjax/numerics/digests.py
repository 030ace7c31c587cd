"""A name for all that a traced function does, so that its compiled programs can be used again."""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from bbjax.checks import is_traced

_ORDERS = 4  # The solvers use G″, and their results have second derivatives.


def digest(closed: ClosedJaxpr) -> tuple[str, str]:
    """A digest of the program's text and literals, and one of the custom rules that it hides.

    The values that it closes over are left out, since they are passed as arguments. Where Python
    code could do anything, as in a callback, the second is random, and so matches no other.
    """
    own, names = _hashed(closed.jaxpr), {e.primitive.name for e in _equations(closed.jaxpr)}
    if not any(name.startswith("custom_") or "callback" in name for name in names):
        return own, ""
    try:
        rules = _with_derivatives(closed)
    except (TypeError, ValueError, NotImplementedError):  # It has no forward derivative.
        return own, uuid.uuid4().hex
    names = {equation.primitive.name for equation in _equations(rules.jaxpr)}
    if is_traced(rules.consts) or any("callback" in name or "vmap" in name for name in names):
        return own, uuid.uuid4().hex
    return own, _hashed(rules.jaxpr, *rules.consts)


def _with_derivatives(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The program of several orders of derivative, in which each custom rule is written out."""

    def plain(inputs: list[Any]) -> Any:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, inputs[:-1]))(inputs[-1])

    def slope(function: Callable[[list[Any]], Any]) -> Callable[[list[Any]], Any]:
        def along(inputs: list[Any]) -> Any:
            moves = [jax.numpy.issubdtype(a.dtype, jax.numpy.inexact) for a in inputs]
            still = [np.zeros(a.shape, jax.dtypes.float0) for a in inputs]
            tangents = [a if m else zero for a, m, zero in zip(inputs, moves, still, strict=True)]
            return jax.jvp(function, (inputs,), (tangents,))[1]

        return along

    function: Any = plain
    for _ in range(_ORDERS):
        function = slope(function)
    avals: list[Any] = [variable.aval for variable in closed.jaxpr.constvars + closed.jaxpr.invars]
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    return jax.make_jaxpr(function)(types)


def _hashed(jaxpr: Jaxpr, *values: Any) -> str:
    """The printed form of a program may round the values inside it, or leave them out."""
    hashed = hashlib.sha256(str(jaxpr).encode())
    atoms, constants = list(jaxpr.outvars), list(values)
    for equation in _equations(jaxpr):
        atoms += equation.invars
        for inner in _inner_programs(equation):
            atoms += getattr(inner, "jaxpr", inner).outvars
            constants += getattr(inner, "consts", [])
    for value in constants + [atom.val for atom in atoms if isinstance(atom, Literal)]:
        hashed.update(np.asarray(value).tobytes())
    return hashed.hexdigest()


def _inner_programs(equation: Any) -> list[Any]:
    return [p for p in jax.tree.leaves(equation.params) if isinstance(p, Jaxpr | ClosedJaxpr)]


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner_programs(equation):
            yield from _equations(getattr(inner, "jaxpr", inner))
