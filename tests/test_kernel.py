import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from bbjax.numerics.normal import log_mills_ratio, mills_ratio
from bbjax.solvers.paper.kernel import gaussian_integral, leg

pytestmark = pytest.mark.quick


def test_the_logarithm_of_mills_ratio_matches_scipy_on_both_sides():
    x = np.linspace(-40, 40, 801)
    exact = special.log_ndtr(-x) - stats.norm.logpdf(x)
    np.testing.assert_allclose(jax.jit(log_mills_ratio)(x), exact, rtol=1e-13, atol=1e-13)


def test_mills_ratio_matches_scipy():
    x = np.append(0, np.geomspace(1e-6, 1e12, 2000))
    exact = np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2))
    np.testing.assert_allclose(mills_ratio(jnp.asarray(x)), exact, rtol=1e-14)


@pytest.mark.parametrize("above", [True, False])
def test_the_closed_form_is_the_integral_that_defines_it(above, rng):
    for s, r, x, level in rng.uniform([0.1, 0.1, -2, -1], [3, 3, 3, 3], (20, 4)):
        u = s + r
        density = stats.norm(x * r / u, np.sqrt(s * r / u)).pdf
        exact, _ = integrate.quad(
            lambda y, r=r, density=density: np.exp(y) * (y / r - 0.5) * density(y),
            level,
            20 if above else -20,
            epsabs=1e-13,
        )
        gaps = jnp.array([x - u / 2, level - r / 2])
        found = gaussian_integral(leg(s, r), *gaps, x, above=above)
        assert found == pytest.approx(exact, abs=1e-11)
