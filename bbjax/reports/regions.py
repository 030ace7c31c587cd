"""Where to stop over time, as the commands print, write and draw it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bbjax.solvers.answer import Region
from bbjax.solvers.problem import Problem

_NEAR = 6  # An edge so many deviations from the pin still matters to a path.


class Regions(NamedTuple):
    """Where one problem makes one of its trades, at some times along a first axis."""

    t: np.ndarray
    edges: np.ndarray
    """They rise along a last axis, padded with NaN."""
    stops_below: np.ndarray
    problem: Problem

    @classmethod
    def of(cls, found: Region, t: Any, problem: Problem) -> "Regions":
        """What a solver `found` at the times t. On the last date there is no choice."""
        t, below = np.atleast_1d(t), np.atleast_1d(found.stops_below)
        if problem.dates is not None:
            below = np.where(t >= problem.end, problem.goal.stages[0].forced, below)
        return cls(t, np.atleast_2d(found.edges), below, problem)

    @property
    def counts(self) -> np.ndarray:
        """The number of edges at each time."""
        return np.isfinite(self.edges).sum(axis=-1)

    def listed(self) -> list[list[float]]:
        """The edges at each time, without the padding."""
        return [row[:count].tolist() for row, count in zip(self.edges, self.counts, strict=True)]

    def bands(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each interval to stop in: the times over which it lasts, and its two ends at those."""
        start, shapes = 0, zip(self.counts, self.stops_below, strict=True)
        for (count, below), run in itertools.groupby(shapes):
            span = slice(start, start := start + len(list(run)))
            sides = (0, 0), (1, 1)
            ends = np.pad(self.edges[span, :count], sides, constant_values=(-np.inf, np.inf)).T
            for k in range(0 if below else 1, count + 1, 2):
                yield span, ends[k], ends[k + 1]

    def in_words(self, index: int) -> str:
        """When to stop at one of the times. The edges have the digits that can be trusted."""
        decimals, phrases = max(0, 4 - math.floor(math.log10(self._deviation()))), []
        for span, *ends in self.bands():
            if span.start <= index < span.stop:
                low, high = (f"{end[index - span.start]:z.{decimals}f}" for end in ends)
                if high == "inf":
                    phrases.append("always" if low == "-inf" else f"x >= {low}")
                else:
                    phrases.append(f"x <= {high}" if low == "-inf" else f"{low} <= x <= {high}")
        return " or ".join(phrases) or "never"

    def view(self) -> tuple[float, float]:
        """The levels worth drawing: the edges near the pin, or else the nearest, and a margin."""
        bridge, deviation = self.problem.bridge, self._deviation()
        distance = np.nan_to_num(np.abs(self.edges - bridge.pin), nan=np.inf)
        shown = distance < _NEAR * deviation + abs(bridge.rate * bridge.T)
        if 2 * shown.any(axis=-1).sum() < np.count_nonzero(self.counts) or shown.shape[-1] == 1:
            shown |= (distance == distance.min(axis=-1, keepdims=True)) & (distance < np.inf)
        levels = self.edges[shown] if shown.any() else np.array([bridge.pin])
        if shown.shape[-1] > 1:  # A region may vanish by running off to infinity.
            low, high = np.quantile(levels, [0.05, 0.95])
            levels = np.clip(levels, 2 * low - high, 2 * high - low)
        margin = max(np.ptp(levels), deviation) / 4
        return levels.min() - margin, levels.max() + margin

    def _deviation(self) -> float:
        bridge = self.problem.bridge
        return math.sqrt(bridge.clock(bridge.T))
