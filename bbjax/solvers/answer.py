"""What every solver returns: the stopping region, the value, their errors, and a result code."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from bbjax.numerics.guards import nan_unless
from bbjax.solvers.result import Result, first_failure


class Run(NamedTuple):
    """A solve. Every leaf starts with the batch's axes, whose length is 1 where it is shared."""

    horizon: Array
    """How far back from the end it reaches, on the method's own clock."""
    state: Any
    """Whatever the method needs to evaluate the region and v."""
    result: Array
    iterations: Array
    errors: Any


class Region(NamedTuple):
    """The levels of X at which to stop, for a batch."""

    edges: Array
    """Where stopping and waiting change places. They rise along a last axis, padded with NaN."""
    stops_below: Array
    """Whether to stop below every edge."""
    error: Array
    """An estimate of the largest error in the edges."""
    resolved: Array

    @property
    def boundary(self) -> Array:
        """The edge where there is just one, and otherwise NaN."""
        return jnp.where(jnp.isnan(self.edges[..., 1:]).all(axis=-1), self.edges[..., 0], jnp.nan)

    def holds(self, x: Array) -> Array:
        """Whether to stop at x. One does at an edge."""
        passed = (self.edges < x[..., None]).sum(axis=-1)
        return (self.stops_below == (passed % 2 == 0)) | (self.edges == x[..., None]).any(axis=-1)


class Estimate(NamedTuple):
    """A value, a bound on its error, and whether the method has resolved it."""

    value: Array
    error: Any
    """None if the method has no bound."""
    resolved: Array


class Answer(NamedTuple):
    """What a method found at a batch of points. A part that was not asked for is None."""

    region: Any
    estimate: Any
    result: Array
    progress: Any = None
    """How far the solve got, for the method's `describe_progress`."""

    @classmethod
    def of(
        cls, result: Array, region: Region | None, estimate: Estimate | None, progress: Any = None
    ) -> Self:
        """Join the `result` of a solve to what was read from it, which may fail on its own."""
        solved = result == Result.OK.value
        if region is not None:
            result = first_failure(result, Result.COARSE_GRID.unless(region.resolved))
            region = region._replace(resolved=region.resolved & solved)
        if estimate is not None:
            # A value that is NaN though nothing failed is one at an x outside the domain.
            in_domain = Result.BAD_ARGUMENT.unless(~jnp.isnan(estimate.value))
            result = first_failure(result, Result.COARSE_GRID.unless(estimate.resolved), in_domain)
            estimate = estimate._replace(resolved=estimate.resolved & solved)
        return cls(region, estimate, result, progress)

    @property
    def b(self) -> Array:
        """The boundary. It is NaN where it is not resolved, or there is not exactly one edge."""
        return nan_unless(self.region.resolved, self.region.boundary)

    @property
    def v(self) -> Array:
        """The value. It is NaN where it is not resolved."""
        return nan_unless(self.estimate.resolved, self.estimate.value)
