"""The rows of a sweep as a product of factors, made a slice at a time."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bbjax.sweeps.rows import BLOCK, Box, blocks, spread


@dataclasses.dataclass(frozen=True)
class Values:
    """One column, listed."""

    name: str
    values: Sequence[float]

    @property
    def count(self) -> int:
        return len(self.values)

    def take(self, index: np.ndarray) -> dict[str, Any]:
        return {self.name: np.asarray(self.values, float)[index]}

    def extremes(self) -> np.ndarray:
        return np.unique([np.argmin(self.values), np.argmax(self.values)])

    def settings(self) -> dict[str, Any]:
        return {self.name: list(self.values)}


@dataclasses.dataclass(frozen=True)
class Range:
    """One column, with the values of `numpy.linspace` but none of its memory."""

    name: str
    start: float
    stop: float
    count: int

    def take(self, index: np.ndarray) -> dict[str, Any]:
        values = index * ((self.stop - self.start) / (self.count - 1)) + self.start
        return {self.name: np.where(index == self.count - 1, self.stop, values)}

    def extremes(self) -> np.ndarray:
        return np.array([0, self.count - 1])

    def settings(self) -> dict[str, Any]:
        return {self.name: {"start": self.start, "stop": self.stop, "count": self.count}}


@dataclasses.dataclass(frozen=True)
class Records:
    """The rows of a file: arrays of numbers or of objects."""

    columns: Mapping[str, np.ndarray]
    count: int

    def take(self, index: np.ndarray) -> dict[str, Any]:
        return {name: column[index] for name, column in self.columns.items()}

    def extremes(self) -> np.ndarray:
        return np.arange(self.count)

    def settings(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for name, column in self.columns.items():
            digest.update(ascii(name).encode())
            is_text = column.dtype == object
            digest.update(
                ascii(column.tolist()).encode() if is_text else column.astype("<f8").tobytes()
            )
        return {"from": {"rows": self.count, "sha256": digest.hexdigest()}}


Factor = Values | Range | Records
"""`count` rows of columns that vary together. If its `extremes` are valid, all its rows are."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """`Rows` with every combination of the factors' rows. The last factor varies fastest."""

    factors: Sequence[Factor]

    @property
    def rows(self) -> int:
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(factor.count for factor in self.factors)

    @functools.cached_property
    def _ranges(self) -> dict[str, tuple[int, Any, Any]]:
        """The axis of each column of numbers, and its least and greatest values."""
        return {
            name: (axis, column.min(), column.max())
            for axis, factor in enumerate(self.factors)
            for name, column in factor.take(factor.extremes()).items()
            if column.dtype.kind == "f"
        }

    def axes(self, name: str) -> set[int]:
        axis, least, greatest = self._ranges[name]
        return {axis} if least < greatest else set()

    def bound(self, name: str, axes: tuple[int, ...], reduce: Callable[..., Any]) -> np.ndarray:
        return reduce(self._ranges[name][1:])

    def take(self, index: Any) -> dict[str, Any]:
        if isinstance(index, slice):
            index = np.arange(index.start, index.stop)
        columns: dict[str, Any] = {}
        stride = self.rows
        for factor in self.factors:
            stride //= factor.count
            if factor.count == 1:
                single = factor.take(np.zeros(1, int))
                columns |= {name: np.broadcast_to(x, len(index)) for name, x in single.items()}
            else:
                columns |= factor.take(index // stride % factor.count)
        return columns

    def boxes(self) -> Iterator[Box]:
        """Every combination of extreme rows, with an axis for each factor."""
        first, *others = self.factors
        columns = {}
        for later, factor in enumerate(reversed(others)):
            for name, column in factor.take(factor.extremes()).items():
                columns[name] = column.reshape(-1, *[1] * later)
        extremes, corners = first.extremes(), math.prod(len(f.extremes()) for f in others)
        for block in blocks(len(extremes), max(1, BLOCK // corners)):
            leading = first.take(extremes[block].reshape(-1, *[1] * len(others)))
            yield (block.start, *[0] * len(others)), leading | columns

    def settings(self) -> dict[str, Any]:
        return {key: value for factor in self.factors for key, value in factor.settings().items()}

    def sample(self, most: int) -> np.ndarray:
        """The rows of an evenly thinned grid of about `most` rows, in rising order."""
        counts = self.shape
        kept, varying = {}, sorted(range(len(counts)), key=counts.__getitem__)
        for done, axis in enumerate(varying):
            kept[axis] = spread(counts[axis], max(2, round(most ** (1 / (len(counts) - done)))))
            most = max(1, most // len(kept[axis]))
        return np.ravel_multi_index(np.ix_(*(kept[axis] for axis in sorted(kept))), counts).ravel()
