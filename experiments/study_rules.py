"""From prices to a rule: an estimate, what errors lose, fits for earnings, and an uncertain T."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import BLUE, GREEN, RED, new_figure, save

import bbjax
from bbjax import Bridge, OUBridge, Sell


def estimate(t: Any, x: Any) -> OUBridge:
    """The σ, pull and mean of greatest likelihood."""
    labels = OUBridge(
        T="still", sigma="moves", pin="still", rate="still", pull="moves", mean="moves"
    )
    optimizer = optax.partition({"moves": optax.adam(0.05), "still": optax.set_to_zero()}, labels)

    def step(_: int, both: Any) -> Any:
        bridge, state = both
        grads = jax.grad(lambda bridge: -bbjax.log_likelihood(bridge, t, x).mean())(bridge)
        updates, state = optimizer.update(grads, state)
        return optax.apply_updates(bridge, updates), state

    return jax.lax.fori_loop(0, 500, step, (OUBridge(), optimizer.init(OUBridge())))[0]


def estimated_rule(ax: Any) -> None:
    truth, t = OUBridge(sigma=0.5, pull=3.0, mean=0.7), np.linspace(0, 1, 101)
    x = bbjax.simulate(jax.random.key(0), truth, t, paths=20)
    guess = estimate(t, x)
    exact, estimated = bbjax.solve(truth), bbjax.solve(guess)
    outcome = bbjax.follow(truth, rule=estimated)
    print(f"estimated σ {guess.sigma:.3f}, pull {guess.pull:.2f}, mean {guess.mean:.3f};", end=" ")
    print(f"its rule earns {outcome.value:.5f} and loses {outcome.loss:.2e}")
    ax.plot(t, x.T, color="0.8", lw=0.6)
    ax.plot(exact.t, exact.b, color=BLUE, lw=2, label="true boundary")
    ax.plot(estimated.t, estimated.b, "--", color=RED, lw=2, label="estimated")
    ax.set(xlabel="time $t$", ylabel="log-price", ylim=(-0.75, 1.1), title="An OU bridge")
    ax.legend(loc="lower center", ncols=2)


def wrong_beliefs(ax: Any) -> None:
    factors = np.geomspace(0.5, 2, 41)
    best = bbjax.value(Bridge())
    for name, believed, colour in ("σ", Bridge(sigma=factors), BLUE), ("T", Bridge(factors), RED):

        def rule(t: Any, believed: Any = believed) -> Any:
            # One who expected an earlier T goes on asking for the pin.
            return bbjax.boundary(believed, jnp.minimum(t, believed.T))

        lost = 100 * (1 - bbjax.follow(Bridge(), x=0 * factors, rule=rule).value / best)
        print(f"half or twice the true {name} loses {lost[0]:.2f}% or {lost[-1]:.2f}%")
        ax.semilogx(factors, lost, color=colour, lw=2, label=f"wrong ${name}$")
    ax.set_xticks([0.5, 0.7, 1, 1.4, 2], ["0.5", "0.7", "1", "1.4", "2"])
    ax.minorticks_off()
    ax.set(xlabel="believed over true", ylabel="value lost, %", title="A wrong belief")
    ax.legend()


def two_fits(ax: Any) -> None:
    T = np.geomspace(1, 50, 41)
    bridges = Bridge(T)
    solution = bbjax.solve(bridges)
    each = [bbjax.fit_rule(Bridge(one)) for one in T]
    fits = {
        "least squares": (bbjax.fit(solution.t, solution.b, T), BLUE),
        "for earnings": (jax.tree.map(lambda *leaves: np.stack(leaves), *each), RED),
    }
    for name, (rule, colour) in fits.items():
        assert rule.converged.all()
        outcome = bbjax.follow(bridges, rule=rule)
        lost = outcome.loss / (outcome.value + outcome.loss)
        print(f"the ansatz, {name}: loses {lost[0]:.1e} of v at T = 1, {lost[-1]:.1e} at T = 50")
        ax.loglog(T, lost, color=colour, lw=2, label=name)
    ax.set(xlabel="pinning time $T$", ylabel="share of value lost", title="Two fits of the ansatz")
    ax.legend()


def uncertain_pinning(ax: Any) -> None:
    nodes, chances = np.polynomial.legendre.leggauss(32)
    u, t = (nodes + 1) / 2, np.linspace(0, 1, 401)
    ax.plot(t, bbjax.shepp.boundary(Bridge(), t), color=BLUE, lw=2, label="$T = 1$")
    laws = ("Beta(½, ½)", np.sin(np.pi * u / 2) ** 2, RED), ("uniform on (0, 1)", u, GREEN)
    for name, T, colour in laws:
        best = bbjax.fit_rule(Bridge(T), goal=Sell("linear"), chances=chances, T=1)
        print(f"T ~ {name}: the ansatz starts at {best.boundary(0):.6f}, earns {best.value:.8f}")
        ax.plot(t, best.boundary(t), color=colour, lw=2, label=name)
    ax.set(xlabel="time $t$", ylabel="level to sell at", title="An uncertain $T$, linear gain")
    ax.legend(loc="lower left")


figure, axes = new_figure(2, 2)
for draw, ax in zip(
    (estimated_rule, wrong_beliefs, two_fits, uncertain_pinning), axes.flat, strict=True
):
    draw(ax)
save(figure, "rules")
