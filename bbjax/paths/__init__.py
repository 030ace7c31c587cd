"""Exact paths of a process, and what a stopping rule earns on them."""

from bbjax.paths.estimate import MAX_PATHS as MAX_PATHS
from bbjax.paths.estimate import MonteCarlo as MonteCarlo
from bbjax.paths.estimate import monte_carlo as monte_carlo
from bbjax.paths.walk import MAX_CELLS as MAX_CELLS
from bbjax.paths.walk import simulate as simulate
