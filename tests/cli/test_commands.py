from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bbjax


def read_exactly(name):
    return pd.read_csv(name, dtype=str).map(float)


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.quick
def test_solve(cli):
    result = cli("solve --T 1 --json --out b.csv --plot b.png").json
    assert result["b"] == pytest.approx(1.0217194138081, abs=1e-12)
    assert result["v"] == pytest.approx(1.5060638245389, abs=1e-12)
    assert read_exactly("b.csv").to_dict("list") == result["boundary"]
    assert is_png("b.png")
    assert "1.02171941" in cli("solve").out


@pytest.mark.parametrize("solver", ["picard", "backward", "finite-difference"])
def test_solve_a_grid_with_each_solver(cli, solver):
    results = cli(f"solve --T 1,2 --pin -1 --t 0.5 --solver {solver} --n 200 --json").json
    exact = bbjax.boundary(bbjax.Bridge([1, 2], pin=-1), 0.5)
    np.testing.assert_allclose([result["b"] for result in results], exact, atol=2e-3)
    assert 0 < results[0]["boundary_error"] < 0.01


def test_no_convergence_is_an_exit_code_and_no_file(cli):
    outcome = cli("solve --solver picard --n 20 --max-steps 3 --out b.csv")
    assert (outcome.code, outcome.err.count("\n")) == (1, 1)
    assert "did not converge" in outcome.err
    assert not Path("b.csv").exists()
    outcome = cli("sweep --solver picard --n 20 --max-steps 3 --columns b --json")
    assert (outcome.code, outcome.out) == (1, '[\n{"b": null}\n]\n')


def test_a_grid_too_coarse_to_trust_gets_one_warning(cli):
    outcome = cli("solve --T 300,400 --solver backward")
    assert outcome.code == 0
    assert outcome.err.count("warning: n = 200 is too coarse") == 1


def test_sweep_a_grid(cli):
    rows = cli("sweep --T 0.5:20:4 --sigma 1,2 --json --out s.csv --plot s.png").json
    table = read_exactly("s.csv")
    assert table.to_dict("records") == rows
    assert table["T"].tolist() == np.repeat(np.linspace(0.5, 20, 4), 2).tolist()
    assert table["sigma"].tolist() == [1, 2] * 4
    assert rows[6]["A"] == pytest.approx(-2.26713535, abs=1e-8)
    assert is_png("s.png")
    assert cli("sweep --from s.csv --json").json == rows


@pytest.mark.quick
def test_a_long_table_is_abridged_with_a_note(cli):
    outcome = cli("sweep --T 1:2:5000 --columns T,b")
    assert len(outcome.out.splitlines()) == 23
    assert "showing 20 of 5,000 rows" in outcome.err


def test_sweep_from_a_file_keeps_text_as_text(cli):
    Path("in.csv").write_text("Name;t;SIGMA;b\n=cmd();1;1;007\n[red]\x1b[2J;1,25;2;x\n")
    outcome = cli("sweep --from in.csv --rate 0,1 --columns Name,T,b --out out.csv")
    assert "[red]\\x1b[2J" in outcome.out
    table = pd.read_csv("out.csv")
    assert list(table) == ["Name", "input_b", "T", "b"]
    assert table["Name"][0] == "'=cmd()"
    assert table["input_b"].tolist() == ["007", "007", "x", "x"]
    np.testing.assert_allclose(table["b"], [1.0217194, 0.0217194, 3.084176, 1.834176], atol=1e-7)


@pytest.mark.parametrize(
    ("text", "options", "causes"),
    [
        ("T,sigma\n1,1\n\n2,-1\n", "", ["row 4", "sigma must be positive"]),
        ("T,sigma\n1,1\n2,\n", "", ["row 3", "'sigma' is empty"]),
        ("T\n3\n1\n", "--t 2", ["row 3", "t must be at most T"]),
        ("T\n-1\n", "", ["row 2", "T must be positive"]),
        ("T\n3\n1\n", "--sigma -1", ["error: sigma must be positive"]),
        ("T\n3\n1\n", "--T 2", ["both a column"]),
        ("name,sigma\na,1\n", "", ["no column 'T'"]),
        ("T,Rate (%)x\n1,5\n", "", ["looks like an input"]),
        ("T,Rate (%)\n1,5\n", "", ["percent"]),
        ("T\n1\n", "--out in.csv", ["already reads"]),
    ],
)
def test_sweep_from_a_bad_file(cli, text, options, causes):
    Path("in.csv").write_text(text)
    cli(f"sweep --from in.csv {options}").refused(*causes)


def test_a_row_of_totals_is_pointed_out(cli):
    Path("in.csv").write_text("name,T\na,1\nb,2\nTotal,3\n")
    assert "row 4 looks like a total" in cli("sweep --from in.csv --columns b").err


def test_fit_the_exact_curve_or_a_file(cli):
    exact = cli("fit --T 5 --json --plot f.png --out f.csv").json
    assert (exact["A"], exact["B"]) == pytest.approx((-1.86072409, 0.43665276), abs=1e-8)
    assert pd.read_csv("f.csv")["residual"].abs().max() == pytest.approx(exact["max_error"])
    assert is_png("f.png")
    assert cli("fit --T 5 --model rational --json").json["max_error"] < 5e-4
    bridge = "--T 1.25 --sigma 2 --pin 1 --rate 5%"
    for name in ("b.csv", "b.tsv", "b.parquet"):
        cli(f"solve {bridge} --out {name}")
        assert cli(f"fit {name} {bridge} --json").json["A"] == pytest.approx(exact["A"])
    cli("fit b.csv --T 1").refused("row 803", "t must be at most T")
    cli("fit b.csv").refused("--T")
    cli("solve --T 1,2 --out two.csv")
    cli("fit two.csv --T 2").refused("several boundaries")
    for times, outcome in ((np.arange(6) / 6, 0), (np.arange(6) // 2 / 3, 2)):
        pd.DataFrame({"t": times, "b": np.sqrt(1 - times), "spread": range(6)}).to_csv(
            "s.csv", index=False
        )
        assert cli("fit s.csv --T 1").code == outcome
    Path("few.csv").write_text("t,b\n0,1\n1,0\n")
    cli("fit few.csv --T 1").refused("too few points")


def test_simulate(cli):
    result = cli(
        "simulate --x 0.3 --paths 20000 --json --out s.csv --sample p.csv --plot p.png"
    ).json
    optimal, _, _, hold = result["rules"]
    assert abs(optimal["value"] - result["v"]) < 3 * optimal["standard_error"]
    assert hold["value"] == hold["exact_value"] == 1
    assert abs(optimal["loss"]) < optimal["exact_error"] < 1e-6
    assert optimal["mean_time"] == pytest.approx(optimal["mean_stopping_time"], abs=0.01)
    means = pd.read_csv("s.csv").groupby("rule")["proceeds"].mean()
    assert means["optimal"] == pytest.approx(optimal["value"])
    assert pd.read_csv("p.csv")["path_0"].iloc[[0, -1]].tolist() == [0.3, 0]
    assert is_png("p.png")


def test_simulate_formulas_one_of_which_jumps(cli, drawn):
    command = "simulate --paths 20000 --json --plot p.png --rule"
    smooth, jumps = cli(f"{command} max(0.84*sqrt(tau),t-2),steps(1,0.5,0.3)").json["rules"]
    assert smooth["exact_value"] == pytest.approx(1.49886944356, abs=1e-8)
    assert (jumps["rule"], jumps["exact_value"]) == ("steps(1,0.5,0.3)", None)
    assert jumps["value"] > 1
    (law,) = drawn[0].axes[1].lines
    assert np.interp(0.5, *law.get_data()) == pytest.approx(0.285904946754, abs=1e-6)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve --T 0", "T must be positive"),
        ("sweep --T 1,-2", "T must be positive, got -2.0\n"),
        ("sweep --sigma 0:1:5", "sigma must be positive"),
        ("sweep --T 1:9:5 --t 0,2", "t must be at most T = 1.0, got 2.0"),
        ("solve --x nan", "--x must be finite"),
        ("solve --T 1,,2", "--T must be a number"),
        ("solve --solver picard --n 1", "n must be at least 2"),
        ("solve --solver picard --n 99999999", "n must be at most"),
        ("solve --solver picard --tol 0", "tol must be a positive"),
        ("solve --max-steps 3", "--max-steps needs --solver picard"),
        ("solve --tol 2", "tol must be a number above 0"),
        ("solve --solver newton", "--solver must be one of"),
        ("solve --n x", "--n"),
        ("solve --T 2000", "at most 1000"),
        ("sweep --T 1:2", "malformed range"),
        ("sweep --T 1:2:0", "malformed range"),
        ("sweep --T 1:2:2.5", "malformed range"),
        ("sweep --T 1:2:1e6 --sigma 1:2:1e6", "the limit is 10,000,000"),
        ("sweep --T 1:2:1e300 --x 1:2:1e300 --out a.parquet", "the limit is 1,000,000,000"),
        ("sweep --columns b,c", "columns must be among"),
        ("sweep --out missing/a.csv", "cannot write missing/a.csv"),
        ("sweep --out missing/a.parquet", "cannot write missing/a.parquet"),
        ("sweep --out .", "it is a folder"),
        ("sweep --out a.xlsx", "must end in"),
        ("sweep --plot a.txt", "must end in"),
        ("sweep --from missing.csv", "cannot read missing.csv"),
        ("sweep --distributed", "needs --out"),
        ("fit --model cubic", "--model must be"),
        ("simulate --rule best", "--rule must be"),
        ("simulate --paths 1", "--paths must be at least 2"),
        ("swept", "No such command"),
    ],
)
def test_bad_input_gets_one_line(cli, tmp_path, command, cause):
    cli(command).refused(cause)
    assert list(tmp_path.iterdir()) == []
