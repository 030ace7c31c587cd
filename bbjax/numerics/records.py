"""Frozen dataclasses as pytrees, whose fields are numbers, names or functions."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from bbjax.checks import as_real


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A name or a plain function: part of a pytree's structure, and no leaf."""

    value: Any


class Record:
    """The base of processes and goals. Each subclass is a frozen dataclass, and a pytree.

    Fields are checked where a record is used, because a gradient is a record too.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    name: ClassVar[str]
    """What the command line calls it."""
    may_vary: ClassVar[tuple[str, ...]] = ()
    """The fields that may be functions."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(
            cls, _flatten_with_keys, functools.partial(_unflatten, cls), _flatten
        )

    def numbers(self) -> dict[str, Any]:
        """The numeric fields, in order. They broadcast against each other."""
        return {name: value for name, value in vars(self).items() if name not in self.functions()}

    def functions(self) -> dict[str, Callable[[Any], Any]]:
        """The fields that are functions."""
        return {name: value for name in self.may_vary if callable(value := getattr(self, name))}

    def replace(self, **fields: Any) -> Self:
        """A copy with these fields, taken as they are."""
        return _unflatten(type(self), None, (vars(self) | fields).values())


def as_leaf(name: str, value: Any) -> Any:
    """Make lists and integers into one floating leaf, which `jax.grad` accepts."""
    if callable(value) or not (
        isinstance(value, int | list | tuple | range) or hasattr(value, "__array__")
    ):
        return value
    value = as_real(name, value)
    if not isinstance(value, float) and jnp.issubdtype(value.dtype, jnp.integer):
        return value.astype(float)
    return value


def _child(record: Record, name: str, value: Any) -> Any:
    # A function that is a pytree, such as a `jax.tree_util.Partial`, keeps its leaves.
    plain = callable(value) and jax.tree_util.all_leaves([value])
    # A string is a name only in a field whose default is one. Elsewhere it is a label for optax.
    is_name = isinstance(value, str) and isinstance(getattr(type(record), name, None), str)
    return _Static(value) if plain or is_name else value


def _flatten(record: Record) -> tuple[list[Any], None]:
    return [_child(record, *field) for field in vars(record).items()], None


def _flatten_with_keys(record: Record) -> tuple[list[tuple[Any, Any]], None]:
    return list(
        zip(map(jax.tree_util.GetAttrKey, vars(record)), _flatten(record)[0], strict=True)
    ), None


def _unflatten(cls: Any, _: None, children: Iterable[Any]) -> Any:
    record = object.__new__(cls)
    values = (child.value if isinstance(child, _Static) else child for child in children)
    record.__dict__.update(zip(cls.__match_args__, values, strict=True))
    return record
