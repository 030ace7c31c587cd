"""A sweep's Parquet dataset: a folder of parts, each whole or absent, and a manifest.

docs/datasets.md describes the format. Every later release must open every earlier version.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bbjax import __version__
from bbjax.sweeps.grids import Rows
from bbjax.sweeps.settings import differences
from bbjax.sweeps.team import NOTES
from bbjax.tables.write import TEMPORARY, Batch, check_writable, naming, probe_beside, replacing

FORMAT = "bbjax-sweep"
FORMAT_VERSION = 1
MANIFEST = "_bbjax.json"  # Parquet readers skip names that start with an underscore.

_PART = re.compile(r"part-\d{6}\.parquet")


def digest(settings: dict[str, Any]) -> str:
    """A short name for these settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Part k holds the rows from k·`part_rows` up to the next part's."""

    path: Path
    settings: dict[str, Any]
    rows: int
    part_rows: int

    @property
    def parts(self) -> int:
        """How many parts the whole dataset has."""
        return -(-self.rows // self.part_rows)

    def span(self, part: int) -> tuple[int, int]:
        """The first row of a part, and the row after its last."""
        return part * self.part_rows, min((part + 1) * self.part_rows, self.rows)

    def file(self, part: int) -> Path:
        """Where a part lives."""
        return self.path / f"part-{part:06d}.parquet"

    @functools.cached_property
    def _digest(self) -> str:
        return digest(self.settings)

    def _stamp(self, part: int) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "settings": self._digest,
            "span": [*self.span(part)],
        }

    def write(self, part: int, batch: Batch, unconverged: int) -> None:
        """Write one part, whole or not at all."""
        note = json.dumps(self._stamp(part) | {"unconverged": unconverged})
        table = pa.table(dict(batch), metadata={"bbjax": note})
        with replacing(self.file(part)) as file:
            pq.write_table(table, file, use_dictionary=False)

    def unconverged(self, part: int) -> int | None:
        """How many of a part's rows did not converge; None if it is absent, damaged or foreign."""
        try:
            note = json.loads((pq.read_schema(self.file(part)).metadata or {})[b"bbjax"])
        except (OSError, ValueError, KeyError):
            return None
        count = note.pop("unconverged", None)
        return count if note == self._stamp(part) else None

    def missing(self) -> list[int]:
        """The parts still to be written."""
        return [part for part in range(self.parts) if self.unconverged(part) is None]

    def read(self, part: int) -> dict[str, np.ndarray]:
        """The columns of one part."""
        table = pq.read_table(self.file(part))
        return {name: table[name].to_numpy() for name in table.column_names}


def load(path: Path) -> Dataset:
    """Open the dataset in a folder that has a manifest."""
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
        version = manifest["format_version"] if manifest["format"] == FORMAT else None
        if version == FORMAT_VERSION:
            rows, part_rows = int(manifest["rows"]), int(manifest["part_rows"])
            if min(rows, part_rows) > 0:
                return Dataset(path, dict(manifest["settings"]), rows, part_rows)
    except (ValueError, KeyError, TypeError):
        version = None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade bbjax to open it")
    raise ValueError(f"{path / MANIFEST} is damaged, or is not a sweep's manifest")


def finished_parts(path: Path) -> list[Path]:
    """The files of the dataset at `path`, if there is one. An unfinished one is refused."""
    if not (path / MANIFEST).exists():
        return []
    stored = load(path)
    if missing := len(stored.missing()):
        raise ValueError(
            f"{path} lacks {missing} of its {stored.parts} parts; run its sweep again to finish it"
        )
    return [stored.file(part) for part in range(stored.parts)]


def check_destination(path: Path) -> None:
    """Raise now if `path` cannot hold a dataset."""
    if path.exists() and not path.is_dir():
        raise ValueError(
            f"{path} is a file, and a sweep's dataset is a folder; choose another name"
        )
    if path.is_dir():
        check_writable(path / MANIFEST)
    else:  # Another process of this sweep may make the folder at any moment.
        with naming(path):
            probe_beside(path)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Create the folder and keep other sweeps out of it. The lock dies with the process."""
    with naming(path):
        path.mkdir(exist_ok=True)
    if sys.platform == "win32":
        yield
        return
    import fcntl

    folder = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"another sweep is writing {path}; processes share one with --distributed"
            ) from None
        except OSError:
            pass  # Some cluster file systems have no locks. The parts' stamps still guard them.
        yield
    finally:
        os.close(folder)


def prepare(wanted: Dataset, rows: Rows, overwrite: bool) -> Dataset:
    """Start `wanted` in its locked folder, or return the same sweep if it is already there."""
    path = wanted.path
    names = [entry.name for entry in path.iterdir() if entry.name != NOTES]
    stale = [name for name in names if TEMPORARY.fullmatch(name)]
    found = load(path) if MANIFEST in names else None
    if found is None and len(stale) < len(names):
        raise ValueError(f"{path} holds files that are not a sweep's; choose another name")
    if found is not None and (changed := differences(found.settings, wanted.settings, rows)):
        if not overwrite:
            raise ValueError(
                f"{path} holds a sweep with other settings ({', '.join(changed)}); "
                "pass --overwrite, or overwrite=True, to replace it"
            )
        # The parts go before the manifest changes, so a crash cannot mix two sweeps.
        stale += [name for name in names if _PART.fullmatch(name)]
        found = None
    with naming(path):
        for name in stale:
            (path / name).unlink(missing_ok=True)
    if found is not None:
        return found
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "bbjax_version": __version__,
        "rows": wanted.rows,
        "part_rows": wanted.part_rows,
        "settings": wanted.settings,
    }
    with replacing(path / MANIFEST) as file:
        file.write(json.dumps(manifest, indent=2).encode() + b"\n")
    return wanted
