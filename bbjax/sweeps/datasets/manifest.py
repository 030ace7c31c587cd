"""The manifest, which says what sweep a folder holds: opening one, and starting one."""

import contextlib
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np

from bbjax.sweeps.checked_sweep import CheckedSweep
from bbjax.sweeps.compute_rows import compute_rows
from bbjax.sweeps.datasets.hosts import refresh
from bbjax.sweeps.datasets.lock import LOCK
from bbjax.sweeps.datasets.parts import FORMAT_VERSION, PART, Dataset
from bbjax.sweeps.datasets.settings import differences, is_function_digest
from bbjax.sweeps.rows import spread
from bbjax.tables.write import TEMPORARY, naming, replacing
from bbjax.version import __version__, release

FORMAT = "bbjax-sweep"
MANIFEST = "_bbjax.json"  # Parquet readers skip names that start with an underscore.

_OLD_NOTES = ".bbjax-hosts"  # Where the hosts of earlier releases left messages.
_PARTS_RECOMPUTED = 3  # The first that is stored, the last, and one between them.
# Before manifests had `traced_by`, v could be off by 2e-4 near an edge of a general region.
_OLD_REGIONS_ERROR = 1e-3


def find(path: Path) -> Dataset | None:
    """Open the dataset in a folder, if it has a manifest."""
    refresh(path.parent)
    refresh(path)
    if not (path / MANIFEST).exists():
        return None
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
        version = manifest["format_version"] if manifest["format"] == FORMAT else None
        if version == FORMAT_VERSION:
            rows, part_rows = int(manifest["rows"]), int(manifest["part_rows"])
            if min(rows, part_rows) > 0:
                settings = dict(manifest["settings"])
                return Dataset(path, settings, rows, part_rows, manifest.get("traced_by"))
    except (ValueError, KeyError, TypeError):
        version = None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade bbjax to open it")
    raise ValueError(f"{path / MANIFEST} is damaged, or is not a sweep's manifest")


def finished_parts(path: Path) -> list[Path]:
    """The files of the dataset at `path`, if there is one. An unfinished one is refused."""
    if (stored := find(path)) is None:
        return []
    if missing := len(stored.missing()):
        raise ValueError(
            f"{path} lacks {missing} of its {stored.parts} parts; run its sweep again to finish it"
        )
    return [stored.file(part) for part in range(stored.parts)]


def prepare(wanted: Dataset, sweep: CheckedSweep, overwrite: bool) -> Dataset:
    """Start `wanted` in its locked folder, or return the same sweep if it is already there."""
    path, found = wanted.path, find(wanted.path)
    traced_by = f"jax {jax.__version__}, bbjax {release()}"
    names = set(os.listdir(path)) - {LOCK, _OLD_NOTES}
    if found is None and not all(map(TEMPORARY.fullmatch, names)):
        raise ValueError(f"{path} holds files that are not a sweep's; choose another name")
    if found is not None:
        changed = differences(found.settings, wanted.settings, sweep.rows)
        # Another release may trace the same function differently. Then only the rows can tell.
        is_retraced = found.traced_by != traced_by and all(
            is_function_digest(each.settings.get(key))
            for each in (found, wanted)
            for key in changed
        )
        if not changed or (is_retraced and _reproduces(sweep, found)):
            return found
        if not overwrite:
            raise ValueError(
                f"{path} holds a sweep with other settings ({', '.join(changed)}); "
                "pass --overwrite, or overwrite=True, to replace it"
            )
        # The parts go before the manifest changes, so a crash cannot mix two sweeps.
        with naming(path):
            for name in filter(PART.fullmatch, names):
                (path / name).unlink(missing_ok=True)
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "bbjax_version": __version__,
        "traced_by": traced_by,
        "rows": wanted.rows,
        "part_rows": wanted.part_rows,
        "settings": wanted.settings,
    }
    with replacing(path / MANIFEST) as file:
        file.write(json.dumps(manifest, indent=2).encode() + b"\n")
    return wanted


def _reproduces(sweep: CheckedSweep, dataset: Dataset) -> bool:
    """Whether the sweep gives some stored parts again, as closely as its solver can."""
    stored = sorted(set(range(dataset.parts)) - set(dataset.missing()))
    columns, wanted = sweep.recipe.columns, sweep.recipe.wanted
    outputs = [name for name in columns if columns[name] in wanted and name != "result"]
    # Derivatives have fewer good digits, so they are compared only if there is nothing else.
    names = [name for name in outputs if not columns[name].by] or outputs
    eps, is_region = np.finfo(sweep.recipe.kind.dtype).eps, sweep.recipe.solver.max_edges > 1
    tolerance = np.cbrt(eps) if is_region or any(columns[n].by for n in names) else 8 * eps**0.5
    if dataset.traced_by is None and is_region:
        tolerance = max(tolerance, _OLD_REGIONS_ERROR)
    for part in (stored[k] for k in spread(len(stored), _PARTS_RECOMPUTED)):
        old = dataset.read(part)
        new, _ = compute_rows(sweep.recipe, sweep.take(dataset.span(part)))
        for name in names:
            known = np.isfinite(old[name])
            atol = tolerance * np.abs(old[name][known]).max(initial=0)
            if not np.allclose(new[name][known], old[name][known], 0, atol):
                return False
    return True


def clear_drafts(path: Path) -> None:
    """Remove what killed runs left. Only once a dataset is whole can no other run need it."""
    shutil.rmtree(path / _OLD_NOTES, ignore_errors=True)
    for name in filter(TEMPORARY.fullmatch, os.listdir(path)):
        with contextlib.suppress(OSError):
            (path / name).unlink()
