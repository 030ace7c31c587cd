"""The series of β at both ends: derived from the PDE, then compared with the computed curve."""

from functools import partial
from typing import Any

import common  # noqa: F401
import mpmath as mp
import numpy as np
import sympy as sp

import bbjax


def small_u(terms: int) -> list[Any]:
    """The a_k of β = Σ a_k·z^(k+1), with z = √u.

    With y = x/z and M = Φ/φ, each z^(k+1)·M⁽ᵏ⁾(y) solves the PDE. Value matching and smooth fit
    then give two equations at each order, for a_k and that solution's weight c_k in V − 1.
    """

    def misfits(a: list[Any], c: list[Any], z: Any) -> list[Any]:
        y = sum(ak * z**k for k, ak in enumerate(a))
        M = [mp.ncdf(y) / mp.npdf(y)]
        for k in range(len(c)):
            M.append(y * M[k] + (k * M[k - 1] if k else 1))
        W, slope = (sum(ck * z**k * M[k + order] for k, ck in enumerate(c)) for order in (0, 1))
        return [W - (mp.expm1(z * y) / z if z else y), slope - mp.exp(z * y)]

    def equations(ak: Any, ck: Any) -> list[Any]:
        def misfit(which: int, z: Any) -> Any:
            return misfits([*a, ak], [*c, ck], z)[which]

        return [mp.diff(partial(misfit, which), 0, len(a)) for which in (0, 1)]

    a: list[Any] = []
    c: list[Any] = []
    for _ in range(terms):
        ak, ck = mp.findroot(equations, (0.8, 0.3))
        a, c = [*a, ak], [*c, ck]
    return a


def large_u(terms: int) -> list[Any]:
    """The d_k of β − u/2 = Σ d_k/u^k.

    With d = x − u/2 and V = e^x·(1 + P), the PDE is P_u = P_dd/2 + P_d − (d/u)·(1 + P + P_d).
    In P = Σ p_k(d)/u^k each p_k is a polynomial, as the other solution e^(−2d) grows too fast.
    P = 0 on the boundary fixes its constant, and P_d = 0 gives the next d_k.
    """
    d, e, unknown = sp.symbols("d e unknown")
    P, p, gap, found = sp.S(0), sp.S(1), sp.S(0), []
    for k in range(1, terms + 1):
        source = sp.expand(d * (p + p.diff(d)) - (k - 1) * p)
        slope = sum(source.diff(d, j) / (-2) ** j for j in range(2 * k))
        p = sp.integrate(slope, d)
        fit = sp.expand((P + e**k * p).diff(d).subs(d, gap + unknown * e ** (k - 1))).coeff(e, k)
        found += sp.solve(fit, unknown)
        gap += found[-1] * e ** (k - 1)
        p -= sp.expand((P + e**k * p).subs(d, gap)).coeff(e, k)
        P += e**k * p
    return found


def beta(u: Any) -> Any:
    return np.asarray(bbjax.boundary(bbjax.Bridge(u), 0))


mp.mp.dps = 30
nodes = (np.polynomial.chebyshev.chebpts1(200) + 1) / 2
z = 0.8 * nodes
observed = np.polynomial.Polynomial.fit(z, beta(z * z) / z, 10).convert().coef
print("power of √u, derived, from a polynomial through the computed β")
for k, derived in enumerate(small_u(5)):
    print(k + 1, mp.nstr(derived, 15), f"{observed[k]:.11f}")

print("power of 1/u, derived, from the computed β less the earlier terms at u = 200, 400 and 800")
u = np.array([200.0, 400.0, 800.0])
rest = beta(u) - u / 2
for k, derived in enumerate(large_u(5)):
    print(k, derived, rest * u**k)
    rest -= float(derived) / u**k
