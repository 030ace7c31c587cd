"""Datasets, as the commits 68a3e00 and c1fe837 wrote them, open and resume."""

import dataclasses
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bbjax
from bbjax.sweeps.datasets.settings import describe_solver

PULL = np.linspace(1, 3, 9)


def formulas(cli):
    command = "sweep --process gauss-markov --sigma 1+t --gain -exp(-2*x) --T 0.5:1:9 --columns T,b"
    assert "wrote 1 of its 2 parts" in cli(f"{command} --out r.parquet").err


def nodes(cli):
    command = "sweep --process ou --pull 1:3:9 --nodes 48 --columns pull,b"
    assert "wrote 1 of its 2 parts" in cli(f"{command} --out r.parquet").err


def function(_, gain=lambda x: -jnp.exp(-2.0 * x)):
    bridge = bbjax.OUBridge(pull=PULL)
    bbjax.sweep_to("r.parquet", bridge, goal=bbjax.Sell(gain), columns=["pull", "b"])


def steps(_):
    bridge = bbjax.GaussMarkovBridge(np.linspace(0.6, 1, 9), bbjax.Steps([0.5], [0.2, 0.4]))
    bbjax.sweep_to("r.parquet", bridge, columns=["T", "b"])


def lattice(_):
    sigma, goal = np.linspace(0.5, 1, 9), bbjax.Sell(dates=[0.25, 0.5, 1.0])
    bridge = bbjax.RandomBridge(sigma=sigma, offsets=[-0.3, 0.3], chances=[0.5, 0.5])
    bbjax.sweep_to("r.parquet", bridge, goal=goal, solver=bbjax.Lattice(), columns=["sigma", "v"])


def without_its_first_part(stored):
    shutil.copytree(stored, "r.parquet")
    Path("r.parquet/part-000000.parquet").unlink()


@pytest.mark.parametrize(
    ("commit", "resume", "error"),
    [
        *(("68a3e00", resume, 2e-8) for resume in (formulas, nodes, function)),
        *(("c1fe837", resume, 2e-8) for resume in (function, steps)),
        ("c1fe837", lattice, 1e-6),
    ],
)
def test_it_opens_and_resumes(cli, data, commit, resume, error):
    stored = data / f"datasets-{commit}" / f"{resume.__name__}.parquet"
    old = pd.read_parquet(stored)
    rows = cli("sweep --columns x --json" + " --T 1" * ("T" not in old), "--from", stored).json
    assert [row[f"input_{old.columns[-1]}"] for row in rows] == old.iloc[:, -1].tolist()
    without_its_first_part(stored)
    resume(cli)
    pd.testing.assert_frame_equal(pd.read_parquet("r.parquet"), old, rtol=0, atol=error)
    for kept in ("_bbjax.json", "part-000001.parquet"):
        assert Path("r.parquet", kept).read_bytes() == (stored / kept).read_bytes()


def utility(k):
    """At k = 2 it is the stored gain, but no release of JAX traces it to the same program."""
    k = jnp.array(k)
    return lambda x: -jnp.exp(-x * k)


def test_the_rows_tell_a_function_that_is_traced_differently_from_another(cli, data):
    without_its_first_part(stored := data / "datasets-c1fe837" / "function.parquet")
    with pytest.raises(ValueError, match=r"other settings \(gain\)"):
        function(cli, utility(2.001))
    function(cli, utility(2.0))
    found, old = pd.read_parquet("r.parquet"), pd.read_parquet(stored)
    pd.testing.assert_frame_equal(found, old, rtol=0, atol=2e-8)


def test_the_digest_alone_decides_under_the_releases_that_made_it(cli, monkeypatch):
    function(cli, utility(2.0))
    with pytest.raises(ValueError, match=r"other settings \(gain\)"):
        function(cli, utility(2 + 1e-15))
    monkeypatch.setattr("jax.__version__", "99.0")
    function(cli, utility(2 + 1e-15))
    with pytest.raises(ValueError, match=r"other settings \(gain\)"):
        function(cli, utility(2.001))


def test_a_later_field_is_left_out_of_the_settings_at_its_default():
    @dataclasses.dataclass
    class Later:
        n: int = 5
        tol: float = dataclasses.field(default=1e-8, metadata={"omit_default": True})
        name = "later"

    assert describe_solver(Later()) == {"name": "later", "n": 5}
    assert describe_solver(Later(tol=1e-6)) == {"name": "later", "n": 5, "tol": 1e-6}
