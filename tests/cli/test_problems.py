"""The commands on other processes, goals and gains."""

import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bbjax


def test_solve_a_round_trip(cli, drawn):
    result = cli("solve --goal round-trip --gain linear --json --out b.csv --plot b.png").json
    assert [result[key] for key in ("process", "goal", "gain")] == [
        "bridge",
        "round-trip",
        "linear",
    ]
    exact = -0.5642188447351658, 0.8399236756923727, 0.4851940935475119
    assert_allclose([result[key] for key in ("b", "b_sell", "v")], exact, atol=1e-9)
    assert abs(result["b"] - exact[0]) <= result["boundary_error"] < 1e-7
    assert result["solver"] == {"name": "spectral", "n": 1000}
    table = pd.read_csv("b.csv")
    curves = np.outer(exact[:2], np.sqrt(1 - table["t"]))
    assert_allclose(table[["b", "b_sell"]].T, curves, atol=1e-8)
    assert_allclose([line.get_ydata() for line in drawn[0].axes[0].lines[:2]], curves, atol=1e-8)


def test_simulate_a_round_trip_by_another_solver(cli, drawn):
    command = "simulate --goal round-trip --gain linear --paths 20000 --json --plot p.png"
    result = cli(f"{command} --solver finite-difference --n 100 --points 400").json
    optimal, hold = result["rules"]
    assert (result["goal"], hold["rule"], hold["value"]) == ("round-trip", "hold", 0)
    assert abs(optimal["value"] - 0.4851940935475119) < 3 * optimal["standard_error"]
    levels = {line.get_label(): line.get_ydata()[0] for line in drawn[0].axes[0].lines[20:]}
    assert levels == pytest.approx({"optimal, buy": -0.5642, "optimal, sell": 0.8399}, abs=0.01)


def test_an_unresolved_value_is_never_silent(cli, monkeypatch):
    def doubtful(*_, **__):
        warnings.warn("it did not converge", bbjax.ConvergenceWarning, stacklevel=1)
        return 1.0

    monkeypatch.setattr(bbjax.Solution, "value", doubtful)
    monkeypatch.setattr("bbjax.reports.simulate.value", doubtful)
    for command in ("solve", "simulate"):
        outcome = cli(f"{command} --out r.csv")
        assert (outcome.code, outcome.err.count("did not converge")) == (1, 1)
    assert not Path("r.csv").exists()


def test_sweep_formulas_and_deadlines_from_a_file(cli, data):
    reference = pd.read_csv(data / "problems.csv").query("gain == 'linear' and deadline == 0.5")
    Path("in.csv").write_text("name,T,deadline\na,1,0.5\nb,1,1\n")
    # With a constant volatility of 2 this is twice the standard bridge.
    command = (
        "sweep --from in.csv --process gauss-markov --gain linear --columns deadline,b --sigma"
    )
    rows = cli(command, "2*(sin(t)^2 + cos(t)^2)", "--json", "--out", "r.parquet").json
    assert [(row["name"], row["deadline"]) for row in rows] == [("a", 0.5), ("b", 1)]
    assert_allclose(
        [row["b"] / 2 for row in rows], [reference["b"].item(), 0.8399236757], atol=1e-8
    )
    cli(command, "2+t", "--out", "r.parquet").refused("other settings (sigma)")
    Path("in.csv").write_text("T,sigma\n1,1\n")
    cli(command, "2+t").refused("sigma is both a column")


def test_the_inputs_are_the_fields_of_the_process(cli):
    command = "sweep --process OU --pull 1,2 --deadline 0.5,1 --columns pull,mean,deadline --json"
    rows = [tuple(row.values()) for row in cli(command).json]
    assert rows == [(1, 0, 0.5), (1, 0, 1), (2, 0, 0.5), (2, 0, 1)]


@pytest.mark.quick
def test_a_grid_in_two_inputs_gets_heat_maps(cli, drawn):
    rows = cli("sweep --T 2,1 --pin -2:0:3 --columns b,db_dT --plot m.png --json").json
    maps = {ax.get_title(): ax for ax in drawn[0].axes if ax.get_title()}
    assert list(maps) == ["b", "db_dT"]
    for name, ax in maps.items():
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("T", "pin")
        cells = np.reshape([row[name] for row in rows], (2, 3))[::-1].T
        assert_allclose((mesh := ax.collections[0]).get_array(), cells)
        assert (mesh.norm(0) == 0.5, mesh.cmap.name == "RdBu_r") == (name == "b",) * 2


def test_the_study_prints_what_it_shows(cli):
    page = (Path(__file__).parents[2] / "docs/study.md").read_text().replace("\\\n", "")
    sessions = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL)).split("$ bbjax ")[1:]
    assert len(sessions) == 3
    for session in sessions:
        command, _, shown = session.partition("\n")
        outcome = cli("", *shlex.split(command))
        assert outcome.code == 0
        printed = " ".join(outcome.out.replace("─", "").split())
        pieces = " ".join(shown.replace("─", "").split()).split("...")
        assert re.fullmatch(".*".join(re.escape(piece) for piece in pieces), printed)
    assert sorted(path.name for path in Path().iterdir()) == ["heat.png", "study.csv"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve --alpha 2", "--alpha needs --process alpha"),
        ("sweep --process power --pull 1", "--pull needs --process ou or gauss-markov"),
        ("simulate --goal round-trip --dates 1", "--dates needs --goal sell or buy"),
        ("solve --solver picard --nodes 9", "--nodes needs --solver spectral"),
        ("simulate --goal buy --rule shepp", "must be among optimal, hold for this problem"),
        ("solve --nodes 1", "nodes must be at least 2"),
        ("solve --process levy", "--process must be one of bridge, alpha"),
        ("solve --goal hold", "--goal must be one of"),
        ("solve --gain log", "a gain is exp, linear or a formula in x"),
        ("solve --gain 9**9**9", "too large"),
        ('sweep --gain __import__("os")', "unknown function"),
        ("sweep --gain x^2 --solver spectral", "monotone"),
        ("solve --process ou --sigma 1+t", "a formula in t needs --process gauss-markov"),
        ("solve --process gauss-markov --pull x", "--pull 'x' has the unknown name x"),
        ("sweep --process gauss-markov --sigma 0.5-t", "sigma must be finite and positive"),
        ("sweep --process alpha --alpha 0:1:9", "alpha must be positive, got 0.0\n"),
        ("sweep --T 1:2:5 --deadline 0.5,1.5", "deadline must be at most T = 1.0, got 1.5\n"),
        ("solve --deadline 0.5 --t 0.6", "t must be at most the deadline"),
        ("sweep --goal buy --solver picard", "Picard solves only the paper's problem"),
        ("sweep --columns dv_dpull", "the nearest is"),
    ],
)
def test_bad_input_gets_one_line(cli, command, cause):
    cli(command).refused(cause)
