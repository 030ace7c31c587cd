"""The numbers that the paper prints, recomputed, and one answer from every method."""

import common  # noqa: F401
import jax
import numpy as np

import bbjax

bridge = bbjax.Bridge()
for picard in (bbjax.Picard(1000, 1e-3), bbjax.Picard(200, 1e-5)):
    print(picard, "takes", bbjax.solve(bridge, picard).iterations, "iterations")

for T in (1, 5, 10, 20):
    for method in (bbjax.Picard(), bbjax.Spectral()):
        solution = bbjax.solve(bbjax.Bridge(T), method)
        params = bbjax.fit(solution.t, solution.b, T).params
        print(f"T = {T:2} {type(method).__name__:9} A = {params['A']:.8f} B = {params['B']:.8f}")

for solver in (bbjax.Spectral(), bbjax.Picard(), bbjax.Backward(), bbjax.FiniteDifference()):
    solution = bbjax.solve(bridge, solver)
    worst = np.abs(solution.b - bbjax.boundary(bridge, solution.t)).max()
    print(f"{solver}: b(0) {solution.b[0]:.12f} v(0, 0) {solution.value(0, 0):.12f} {worst=:.1e}")
for rule in ("optimal", "ansatz", "shepp", "hold"):
    found = bbjax.monte_carlo(jax.random.key(0), bridge, rule=rule, paths=10**6)
    print(f"Monte Carlo, {rule}: {found.value:.5f} ± {found.standard_error:.5f}")
