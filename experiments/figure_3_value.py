"""The paper's figure 3: the value surface on steps of 0.01, with its jump at t = 1."""

import numpy as np
from common import BLUE, RED, new_figure, save

import bbjax

bridge = bbjax.Bridge()
t, x = np.meshgrid(np.linspace(0, 1, 101), np.linspace(-1, 1, 201))
v = np.asarray(bbjax.value(bridge, t, x))
times, prices = t[0], x[:, 0]
b = np.asarray(bbjax.boundary(bridge, times))

figure, ax = new_figure(subplot_kw={"projection": "3d", "computed_zorder": False})
figure.set_size_inches(6, 5)
ax.plot_surface(t[:, :-1], x[:, :-1], v[:, :-1], cmap="cividis", rcount=201, ccount=100, lw=0)
ax.plot(times[b <= 1], b[b <= 1], np.exp(b[b <= 1]), color=RED, lw=2, label="boundary")
ax.plot(t[:, -1], prices, v[:, -1], color="black", lw=2, label="$v(1, x) = e^x$")
below = prices[prices <= 0]
limit = bbjax.value(bridge, 1 - 1e-12, below)
ax.plot(np.ones_like(below), below, limit, "--", color=BLUE, lw=2, label=r"limit as $t \to 1$")
ax.set(xlabel="time $t$", ylabel="log-price $x$", zlabel="value $v(t, x)$", yticks=[-1, 0, 1])
ax.set_xticks([0, 0.5, 1])
ax.view_init(elev=20, azim=-35)
ax.set_box_aspect(None, zoom=0.92)
ax.legend(loc="upper left")
save(figure, "3-value")
