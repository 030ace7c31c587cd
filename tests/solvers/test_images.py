import jax
import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.testing import assert_allclose

from bbjax.solvers.paper import images
from bbjax.solvers.paper.curve import curve


def test_each_cells_short_rule_agrees_with_a_long_one(rng):
    u = 10 ** np.append(rng.uniform(-14, 3, 2000), rng.uniform(-1, 3, 3000))[:, None]
    depth = (np.sqrt(u) + u / 2 * rng.integers(0, 2, u.shape)) * 10 ** rng.uniform(-3, 3, u.shape)
    x = u / 2 + curve().gap(u) - depth
    m, (low, high) = -np.maximum(x, 0), images._window(u, x + u / 2, 60)
    points, weights = legendre.leggauss(200)
    p = (points + 1) / 2
    w = low + (high - low) * p * p
    y, height = images._coordinates(w)
    density = height * chebyshev.chebval(y, images._fit_density())
    mass = (high - low) * p * weights * density * np.exp(m + w * (x + u / 2 - w / 2) / u)
    found = jax.jit(images._derivatives, static_argnums=0)(4, u, x + u / 2, m)
    for order, tolerance in [(0, 1e-12), (1, 1e-12), (2, 2e-12), (4, 1e-10)]:
        assert_allclose(found[order][:, 0], (mass * (w / u) ** order).sum(1), rtol=tolerance)
