"""What serves only the pickles of earlier releases, which name classes that have moved or gone."""

import importlib
import sys
import types
from typing import Any

import jax.numpy as jnp

from bbjax.solvers.result import Result

_MOVED = {
    "solvers.backward": {"Backward": "paper.backward.Backward"},
    "solvers.picard": {"Picard": "paper.picard.Picard", "picard_map": "paper.picard.picard_map"},
    "solvers.spectral.solver": {"Spectral": "spectral.Spectral", "_Refined": "spectral.Spectral"},
}
# The private parts of a `Solution`. No module may use one of these names again.
_GONE = (
    "numerics.panels.Piecewise",
    "solvers.domain.Survey",
    "solvers.finite_difference.moving.Grid",
    "solvers.lattice.table.Table",
    "solvers.march.control.Curve",
    "solvers.march.method.Solved",
    "solvers.march.panels.Panels",
    "solvers.region.Region",
    "solvers.solution.Run",
    "solvers.solver.Run",
    "solvers.spectral.collocation.Solved",
    "solvers.spectral.frame.Frame",
)


class _Discarded:
    """It takes the place of a private class, whatever that held."""

    def __new__(cls, *_: Any) -> "_Discarded":
        return super().__new__(cls)


def register_paths() -> None:
    """Put each old name where a pickle will look for it."""

    def module(path: str) -> types.ModuleType:
        try:
            return importlib.import_module(f"bbjax.{path}")
        except ModuleNotFoundError:
            return sys.modules.setdefault(f"bbjax.{path}", types.ModuleType(f"bbjax.{path}"))

    for path, homes in _MOVED.items():
        for name, home in homes.items():
            new_path, _, new_name = home.rpartition(".")
            setattr(module(path), name, getattr(module(f"solvers.{new_path}"), new_name))
    for path, _, name in (each.rpartition(".") for each in _GONE):
        vars(module(path)).setdefault(name, _Discarded)


def upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    """A pickled `Solution`'s fields, without its run, and with a result if it had none.

    Such a pickle does not say why a solve failed, beyond what its problem shows.
    """
    if "result" in fields:
        return fields
    failure = jnp.where(fields["_bridge"].is_valid(), Result.WORK_LIMIT, Result.BAD_ARGUMENT)
    result = jnp.where(fields["converged"], Result.OK, failure).astype(jnp.int32)
    return fields | {"result": result, "_run": None}
