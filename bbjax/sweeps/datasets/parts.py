"""A sweep's Parquet dataset: a folder of parts, each whole or absent.

docs/datasets.md describes the format. Every later release must open every earlier version.
"""

import dataclasses
import functools
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from bbjax.sweeps.datasets.settings import digest
from bbjax.tables.write import naming, replacing

FORMAT_VERSION = 1
PART = re.compile(r"part-\d{6}\.parquet")


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Part k holds the rows from k·`part_rows` up to the next part's."""

    path: Path
    settings: dict[str, Any]
    rows: int
    part_rows: int
    traced_by: str | None = dataclasses.field(default=None, compare=False)
    """The releases that made the digests of its functions, if its manifest says."""

    @property
    def parts(self) -> int:
        """How many parts the whole dataset has."""
        return -(-self.rows // self.part_rows)

    def span(self, part: int) -> slice:
        """The rows of a part."""
        return slice(part * self.part_rows, min((part + 1) * self.part_rows, self.rows))

    def count(self, part: int) -> int:
        """How many rows a part has."""
        return self.span(part).stop - self.span(part).start

    def file(self, part: int) -> Path:
        """Where a part lives."""
        return self.path / f"part-{part:06d}.parquet"

    @functools.cached_property
    def _digest(self) -> str:
        return digest(self.settings)

    def stamp(self, part: int) -> dict[str, Any]:
        """What a part's note must say, besides its count of `unconverged` rows."""
        span = [self.span(part).start, self.span(part).stop]
        return {"format_version": FORMAT_VERSION, "settings": self._digest, "span": span}

    def write(self, part: int, encoded: bytes) -> None:
        """Write one part, whole or not at all."""
        try:
            with replacing(self.file(part)) as file:
                file.write(encoded)
        except OSError:
            # Whoever finishes a dataset clears its drafts, and this may have been one of them.
            if self.unconverged(part) is None:
                raise

    def unconverged(self, part: int) -> int | None:
        """How many of a part's rows did not converge; None if it is absent, damaged or foreign."""
        try:
            note = json.loads((pq.read_schema(self.file(part)).metadata or {})[b"bbjax"])
        except (OSError, ValueError, KeyError):
            return None
        count = note.pop("unconverged", None)
        return count if note == self.stamp(part) else None

    def missing(self) -> list[int]:
        """The parts still to be written."""
        names = set(os.listdir(self.path))  # NFS would remember a failed look for each part.
        return [
            part
            for part in range(self.parts)
            if self.file(part).name not in names or self.unconverged(part) is None
        ]

    def discard_damaged(self) -> list[int]:
        """Return the `missing` parts, and delete their files: then a part that exists is good."""
        missing = self.missing()
        with naming(self.path):
            for file in set(map(self.file, missing)).intersection(self.path.iterdir()):
                file.unlink()
        return missing

    def read(self, part: int) -> dict[str, np.ndarray]:
        """The columns of one part."""
        table = pq.read_table(self.file(part))
        return {name: table[name].to_numpy() for name in table.column_names}
