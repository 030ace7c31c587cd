"""∂b/∂T and ∂v/∂T at t = 0, by `jax.grad`."""

import jax
import numpy as np
from common import BLUE, COLOURS, new_figure, save

import bbjax

T = np.geomspace(0.05, 20, 600)
db_dT = jax.vmap(jax.grad(lambda T: bbjax.boundary(bbjax.Bridge(T), 0)))
dv_dT = jax.vmap(jax.grad(lambda T, x: bbjax.value(bbjax.Bridge(T), 0, x)), (0, None))

figure, (left, right) = new_figure(1, 2)
left.semilogx(T, db_dT(T), color=BLUE, lw=2, label=r"$\partial b/\partial T$")
left.axhline(0.5, color="black", ls="--", lw=1, label="its limit, 1/2")
left.set(xlabel="pinning time $T$", ylabel=r"$\partial b/\partial T$ at $t = 0$")
for x, colour, style in zip((-1.0, 0.0, 1.0), COLOURS, ("--", "-", "-."), strict=False):
    right.semilogx(T, dv_dT(T, x), style, color=colour, lw=2, label=f"$x = {x:g}$")
right.set(xlabel="pinning time $T$", ylabel=r"$\partial v/\partial T$ at $t = 0$")
left.legend()
right.legend()
save(figure, "7-sensitivities")
