"""From results with several numbers of dates N, the limit and a bound on its error.

The error is a series in 1/√N, plus a part that follows no series: it matters whether a region
appears just before a date or just after. Cancelling many terms magnifies that part a hundredfold.
So the terms and the noise are taken as normal, with each of many sets of sizes. Each set gives a
linear rule, and the rules are weighted by how well they explain the results. Oates, Karvonen,
Teckentrup, Strocchi and Niederer (2024) call this probabilistic Richardson extrapolation.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bbjax.numerics.guards import product
from bbjax.solvers.lattice.schedule import LEVELS

# Sizes at the finest level, relative to the term in 1/N.
_ROOT_TERMS = (0, 0.1, 1, 10)
_DECAYS = (0.03, 0.1, 0.3)
_NOISES = np.logspace(-7, -0.5, 14)
_ODDS_AGAINST_ROOT = 100
# With five differences the limit has Student's law, which puts 2e-4 beyond so many deviations.
_DEVIATIONS = 10
_SURPRISE = 0.05
"""The share of a term in 1/√N that counts as error, where no kink explains that term."""


class _Rules(NamedTuple):
    """For each set of sizes, what to do with the levels' differences from the finest."""

    whitening: np.ndarray
    log_density: np.ndarray
    change: np.ndarray
    variance: np.ndarray
    has_root: np.ndarray


@functools.partial(jnp.vectorize, excluded={1}, signature="(levels)->(),()")
def extrapolated(results: Array, slow: Array | bool) -> tuple[Array, Array]:
    """The limit of `results`, whose last axis follows `LEVELS`, and a bound on its error.

    `slow` says that a term in 1/√N is expected. The derivative is that of a fixed linear rule.
    """
    rules = _Rules(*(part.astype(results.dtype) for part in _rules()))
    differences = results[:-1] - results[-1]
    fixed = lax.stop_gradient(differences)
    size = jnp.abs(fixed).max()
    fixed = jnp.where(size > 0, fixed / size, 1)
    misfit = (product(rules.whitening, fixed) ** 2).mean(axis=-1)
    prior = jnp.where(
        slow, -1e3 * (1 - rules.has_root), -rules.has_root * np.log(_ODDS_AGAINST_ROOT).item()
    )
    weights = jax.nn.softmax(prior + rules.log_density - len(fixed) / 2 * jnp.log(misfit))
    rule = product(weights, rules.change)
    spread = rules.variance * misfit + product(rules.change - rule, fixed) ** 2
    error = _DEVIATIONS * size * jnp.sqrt(product(weights, spread))
    change = product(rule, differences)
    # A term in 1/√N that no kink explains is that of a region too thin for the steps, whose
    # error changes its law as N grows.
    surprise = jnp.where(slow, 0, product(weights, rules.has_root))
    return results[-1] + change, error + _SURPRISE * surprise * jnp.abs(lax.stop_gradient(change))


@functools.cache
def _rules() -> _Rules:
    def rule(root_term: float, decay: float, noise: float) -> tuple:
        h, order = LEVELS[-1] / LEVELS, np.arange(6)
        series = h[:, None] * (decay * np.sqrt(h[:, None])) ** order
        noises = np.diag(noise * (h**1.5 + root_term * h))
        errors = np.column_stack([root_term * np.sqrt(h), series, noises])
        left, sizes, right = np.linalg.svd(errors[:-1] - errors[-1], full_matrices=False)
        whitening, seen = (left / sizes).T, right @ errors[-1]
        unseen = errors[-1] - seen @ right
        return whitening, -np.log(sizes).sum(), -seen @ whitening, unseen @ unseen, root_term > 0

    every = itertools.starmap(rule, itertools.product(_ROOT_TERMS, _DECAYS, _NOISES))
    return _Rules(*map(np.array, zip(*every, strict=True)))
