"""`jax.jit` for the programs that a command waits for. All use of the compiler's inside is here.

JAX's own cache saves compiling a program, but only once it has been traced again, and tracing is
most of a short command's second run. So the command line has whole programs kept in its cache's
folder, each named by the source and the kind of arguments that it came from. If a release of JAX
refuses any of this, a program is a plain `jax.jit`.

`jax.export` with JAX's cache would also skip the tracing. In JAX 0.10.2 it takes a tenth to a fifth
longer to load a program, and lowers each one twice on a first run.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from bbjax.checks import is_staging, is_traced
from bbjax.numerics.blocks import devices_in_use, on_cpu
from bbjax.numerics.closures import Traced
from bbjax.version import is_source_unchanged, release

_folder: Path | None = None


def keep_programs_in(folder: Path | None) -> None:
    """From now on, load programs from a folder that only this user can write to, and save there."""
    global _folder
    _folder = folder


def program(function: Callable[..., Any], static: int = 0, optimise: bool = True) -> Any:
    """`jax.jit(function)`, whose first `static` arguments are static.

    The result must depend on nothing but the arguments and bbjax's source, and tracing must have
    no other effect, such as a warning. Without `optimise` it compiles several times sooner, and
    runs several times more slowly; but inside a transformation, or off a CPU, it is optimised.

    Its `compiled(*arguments)` gives the executable, which takes the arguments that are not static.
    """
    jit = functools.partial(jax.jit, static_argnums=range(static))
    plain, name = jit(function), (function.__module__, function.__qualname__, optimise)
    ready: dict[Any, Callable[..., Any] | None] = {}

    @functools.cache
    def jitted() -> Any:
        return plain if optimise else jit(function, compiler_options=_without_optimiser())

    def kept(*arguments: Any) -> Any:  # Its name sets it apart in JAX's cache: see `_compile`.
        return function(*arguments)

    def from_folder(arguments: tuple[Any, ...]) -> Any:
        if _folder is None:
            return None
        leaves, structure = jax.tree.flatten(arguments[static:])
        types = tuple((a.shape, a.dtype.name, a.weak_type) for a in map(jax.typeof, leaves))
        if (kind := (arguments[:static], structure, types, jax.enable_x64.value)) not in ready:
            options = None if optimise else _without_optimiser()
            lower = functools.partial(jit(kept, compiler_options=options).lower, *arguments)
            ready[kind] = _kept(_folder, (name, kind), lower)
        return ready[kind]

    def compiled(*arguments: Any) -> Any:
        return from_folder(arguments) or jitted().lower(*arguments).compile()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if (_folder is None and optimise) or is_traced(arguments) or is_staging() or not on_cpu():
            return plain(*arguments)
        found = from_folder(arguments)
        return jitted()(*arguments) if found is None else found(*arguments[static:])

    vars(call).update(jitted=jitted, compiled=compiled)
    return call


@functools.cache
def _without_optimiser() -> dict[str, Any] | None:
    """The most of the options for quick compiling that this release of XLA accepts."""
    level = {"xla_backend_optimization_level": 0}
    for options in (level | {"xla_cpu_use_fusion_emitters": False}, level):
        with contextlib.suppress(Exception):
            jax.jit(lambda: None, compiler_options=options).lower().compile()
            return options
    return None


def _kept(folder: Path, kind: Any, lower: Callable[[], Any]) -> Callable[..., Any] | None:
    """The compiled program, from the folder or else saved there. None if it can have no name."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = release(), sys.version, jax.__version__, jaxlib.__version__, np.__version__
    functions: dict[Any, Traced] = {}
    try:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize

        key = _dumps((kind, settings, versions, repr(devices_in_use())), functions)
    except Exception:  # JAX has changed, or an argument such as a mesh has no pickle.
        return None
    file = folder / f"{hashlib.sha256(key).hexdigest()}-program"
    with contextlib.suppress(Exception):  # Whatever is wrong with it, compiling again mends that.
        code, takes, gives = _load(file, functions)
        return deserialize_and_load(code, takes, gives, execution_devices=devices_in_use()[:1])
    lowered = lower()
    with contextlib.suppress(Exception):
        calls = set(re.findall(r"custom_call @([\w.]+)", lowered.as_text()))
        # A call to anything but LAPACK, such as Python, works only in the process that lowered it.
        # An edit or an upgrade during this run leaves it unknown which source was traced.
        if all(call.startswith("lapack_") for call in calls) and is_source_unchanged():
            compiled = _compile(lowered)
            with contextlib.suppress(Exception):
                _save(file, _dumps((serialize(compiled), bool(calls)), functions))
            return compiled
    return lowered.compile()


def _compile(lowered: Any) -> Any:
    """Keep it out of JAX's cache: code loaded from there is broken if it is saved again.

    Only the command line gets here, and the setting is its own.
    """
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[setting]
    jax.config.update(setting, float("inf"))
    try:
        return lowered.compile()
    finally:
        jax.config.update(setting, before)


def _checksum(file: Path, content: bytes) -> bytes:
    """It covers the name too, so that no program can pass for another."""
    return hashlib.sha256(file.name.encode() + content).hexdigest().encode()


def _save(file: Path, content: bytes) -> None:
    # Containers that share the folder may have one process id.
    draft = file.with_name(f"draft-{os.urandom(16).hex()}-program")
    draft.write_bytes(_checksum(file, content) + b"\n" + content)
    draft.replace(file)


def _load(file: Path, functions: dict[Any, Traced]) -> tuple[Any, ...]:
    checksum, _, content = file.read_bytes().partition(b"\n")
    if checksum != _checksum(file, content):
        raise ValueError(f"{file} is damaged")
    serialised, calls_lapack = _Reader(content, functions).load()
    if calls_lapack:  # JAX looks up all of its routines when it first lowers a call to one.
        jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))
    return serialised


def _dumps(value: Any, functions: dict[Any, Traced]) -> bytes:
    """A pickle in which a user's traced function is its digest. `functions` gets each of those."""

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> Any:
            if not isinstance(item, Traced):
                return None
            return functions.setdefault(item.digest, item).digest

    Writer(file := io.BytesIO()).dump(value)
    return file.getvalue()


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, functions: dict[Any, Traced]) -> None:
        super().__init__(io.BytesIO(data))
        self.functions = functions

    def persistent_load(self, digest: Any) -> Traced:
        return self.functions[digest]
