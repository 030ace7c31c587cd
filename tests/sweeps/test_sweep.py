import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbjax
from bbjax import Bridge, sweep
from bbjax.sweeps import compute_rows


@pytest.mark.quick
def test_each_row_is_what_the_functions_give():
    table = sweep(Bridge(T=[[2], [3]], sigma=[0.5, 1], pin=0.2, rate=0.1), t=0.5, x=-0.3)
    assert ",".join(table) == "T,sigma,pin,rate,t,x,b,v,db_dT,dv_dT,A,B,rmse"
    assert (table["T"].tolist(), table["sigma"].tolist()) == ([2, 2, 3, 3], [0.5, 1, 0.5, 1])
    bridge = Bridge(3, 0.5, 0.2, 0.1)
    b, db = jax.value_and_grad(bbjax.boundary)(bridge, 0.5)
    v, dv = jax.value_and_grad(bbjax.value)(bridge, 0.5, -0.3)
    t = np.linspace(0, 3, 1001)
    found = bbjax.fit(t / 4, bbjax.boundary(bridge, t) - 0.2 + 0.1 * (3 - t), 0.75)
    expected = [b, v, db.T, dv.T, found.params["A"], found.params["B"], found.rmse]
    assert_allclose([column[2] for column in list(table.values())[6:]], expected, rtol=1e-9)


def test_chunks_share_one_compiled_shape_and_lose_no_row():
    T, compiled = np.linspace(1, 2000, 23), compute_rows._unoptimised_chunk.jitted()._cache_size()
    table = sweep(Bridge(T), columns=["b", "T"], chunk_size=5)
    assert compute_rows._unoptimised_chunk.jitted()._cache_size() == compiled + 1
    assert list(table) == ["b", "T"]
    assert_allclose(table["b"], bbjax.boundary(Bridge(T)), rtol=1e-15)
    assert sweep(Bridge([]), columns=["b"])["b"].shape == (0,)


def test_four_devices_share_rows_that_four_does_not_divide(python):
    python(
        "import jax, numpy as np, bbjax, bbjax.sweeps.compute_rows as s\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "chunk, used = s._unoptimised_chunk, set()\n"
        "def spy(*arguments):\n"
        "    found = chunk(*arguments)\n"
        "    shards = found.blocks['v', 0].addressable_shards\n"
        "    used.update((p.device.id, p.data.shape) for p in shards)\n"
        "    return found\n"
        "s._unoptimised_chunk = spy\n"
        "bridge = bbjax.Bridge(np.linspace(1, 20, 39))\n"
        "table = bbjax.sweep(bridge, columns=['v', 'A'], chunk_size=10)\n"
        "assert used == {(device, (1, 3)) for device in range(4)}, used\n"
        "np.testing.assert_allclose(table['v'], bbjax.value(bridge), rtol=1e-14)\n"
        "np.testing.assert_allclose(table['A'][::38], [-2.12448975, -2.26713535], atol=1e-8)\n"
        "used.clear()\n"
        "with jax.default_device(jax.devices()[2]):\n"
        "    bbjax.sweep(bridge, columns=['v'], chunk_size=39)\n"
        "assert used == {(2, (1, 39))}, used",
        JAX_NUM_CPU_DEVICES="4",
    )


@pytest.mark.parametrize(
    "solver", [bbjax.Picard(200), bbjax.Backward(), bbjax.FiniteDifference(60, 500)], ids=str
)
def test_any_solver(solver):
    bridge = Bridge([1, 2, 3], 0.8, 0.1, 0.05)
    found, exact = sweep(bridge, 0.2, solver=solver), sweep(bridge, 0.2)
    for name in ("b", "v", "db_dT", "dv_dT"):
        assert_allclose(found[name], exact[name], rtol=0.01)
        assert np.all(found[name] != exact[name])
    assert_allclose(found["A"] * found["B"], exact["A"] * exact["B"], rtol=0.02)


def test_rows_that_do_not_converge_are_nan_and_warn():
    with pytest.warns(bbjax.ConvergenceWarning, match="1 of 2 rows"):
        table = sweep(Bridge([1, 30]), solver=bbjax.Picard(50, max_steps=100), columns=["b"])
    assert np.isnan(table["b"]).tolist() == [False, True]


def test_it_works_under_jit_and_grad():
    def total(T):
        return sweep(Bridge(T), columns=["b"], chunk_size=2)["b"].sum()

    T = jnp.array([1.0, 5.0, 10.0])
    slopes = jax.jit(lambda: sweep(Bridge([1, 5, 10]), columns=["db_dT"]))()["db_dT"]
    assert_allclose(jax.grad(total)(T), slopes, rtol=1e-14)


def test_bad_settings():
    with pytest.raises(ValueError, match=r"columns must be among .* got \['c'\]"):
        sweep(Bridge(), columns=["b", "c"])
    with pytest.raises(ValueError, match="for the columns v and dv_dT"):
        sweep(Bridge(T=2000))
    with pytest.raises(ValueError, match="rows must be at most"):
        sweep(Bridge(np.ones((10**5, 1)), np.ones(10**5)))


def test_strict_promotion_and_float32():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        bridge, columns = (
            Bridge(np.float32([[1], [5]]), np.float32([1, 1])),
            ["time", "db_dT", "db_dt"],
        )
        table = sweep(bridge, columns=columns)
        traced = jax.jit(lambda bridge: sweep(bridge, columns=columns))(Bridge(bridge.T))
    assert {column.dtype.name for column in table.values()} == {"float32"}
    assert_allclose(table["db_dT"], -table["db_dt"], rtol=1e-6)
    assert_allclose(traced["db_dT"], table["db_dT"][::2], rtol=1e-5)


def test_a_long_sweep_of_one_input_keeps_its_own_copy():
    pin = np.linspace(0, 1, 70_000)
    table = sweep(Bridge(pin=pin), columns=["pin", "b", "T"])
    pin[:] = 0
    assert_allclose(np.subtract(table["b"], table["pin"]), 1.0217194138081, atol=1e-12)
    assert set(np.asarray(table["T"])) == {1}
