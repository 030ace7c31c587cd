"""The benchmark's rows for the value of a stopping rule."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array
from timing import compare, peak_memory, process

import bbjax

_FIRST = """
import jax, bbjax
jax.config.update("jax_enable_x64", True)
bbjax.follow(bbjax.Bridge(), rule=lambda t: 0.84 * jax.numpy.sqrt(1 - t)).value.item()
"""


def earned(a: Array) -> tuple[Array, Array]:
    outcome = bbjax.follow(bbjax.Bridge(), x=0 * a, rule=lambda t: a * jnp.sqrt(1 - t))
    return outcome.value.sum(), outcome.error


def estimated(key: Array) -> Array:
    return bbjax.monte_carlo(key, bbjax.Bridge(), rule=lambda t: 0.84 * jnp.sqrt(1 - t)).value


def main() -> None:
    a, floor = jnp.linspace(0.5, 1.2, 256), partial(jax.jit(jnp.exp), jnp.linspace(0, 1, 10**6))
    value, both = jax.jit(earned), jax.jit(jax.value_and_grad(earned, has_aux=True))
    compare("`follow`, each of 256 rules", partial(value, a), "jitted `jnp.exp`", floor, 3, 256)
    compare("the same with its gradient", partial(both, a), "jitted `jnp.exp`", floor, 3, 256)
    paths = partial(estimated, jax.random.key(0))
    compare(
        "`follow`, each of 256 rules", partial(value, a), "`monte_carlo`, 10⁵ paths", paths, 1, 256
    )
    jax_alone = process("-c", "import jax")
    compare(
        "a first `follow`, with its imports", process("-c", _FIRST), "`import jax`", jax_alone, 3
    )
    for size in (256, 4096):
        call = f"bbjax.follow(bbjax.Bridge(), x=numpy.linspace(-1, 0, {size}), rule='shepp')"
        peak_memory(f"`follow` of {size:,} rules", f"{call}.value[0].item()")


if __name__ == "__main__":
    main()
