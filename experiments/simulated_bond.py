"""Write docs/simulated-bond.csv: a year of prices drawn from the model, for the examples."""

from pathlib import Path

import jax
import numpy as np

import bbjax

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    days = np.arange("2025-07-01", "2026-07-01", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    left = (np.datetime64("2027-06-30") - days).astype(float) / 365
    bridge = bbjax.Bridge(T=left[0], sigma=0.03)
    (x,) = bbjax.simulate(jax.random.key(3), bridge, left[0] - left, x0=np.log(0.95))
    rows = [f"{day},{price:.3f}" for day, price in zip(days, 100 * np.exp(x), strict=True)]
    title = "Simulated prices of no real bond: sigma 0.03 and par 100 on 2027-06-30"
    path = Path(__file__).parent.parent / "docs" / "simulated-bond.csv"
    path.write_text("\n".join([title, "Date,Price", *rows, ""]))
