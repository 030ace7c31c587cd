from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bbjax

LINEAR = "A*sqrt(tau)+rate*tau"


@pytest.mark.quick
def test_formulas_are_ranked_with_their_standard_errors(cli):
    command = f"fit --T 5,1 --formula {LINEAR} --model ansatz --init rate=3"
    results = cli(f"{command} --json --out f.csv --plot f.png").json
    assert [(row["T"], row["rank"]) for row in results] == [(5, 1), (5, 2), (1, 1), (1, 2)]
    assert [row["model"] for row in results[:2]] == ["ansatz", LINEAR]
    assert results[2]["rmse"] < results[3]["rmse"]

    tau = np.linspace(0, 5, 1001)
    design = np.transpose([np.sqrt(tau), tau])
    best, (squares,), *_ = np.linalg.lstsq(design, bbjax.boundary(bbjax.Bridge(5.0), 5 - tau))
    errors = np.sqrt(squares / 999 * np.diag(np.linalg.inv(design.T @ design)))
    assert list(results[1]["params"].values()) == pytest.approx(best)
    assert list(results[1]["standard_errors"].values()) == pytest.approx(errors)
    assert (results[1]["A"], results[1]["rate"]) == (results[1]["params"]["A"], 0)

    misses = pd.read_csv("f.csv").query("T == 5").groupby("formula")["residual"]
    assert misses.apply(lambda r: r.abs().max())[LINEAR] == pytest.approx(results[1]["max_error"])
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    assert f"(se {errors[1]:.3g})" in cli(command).out


def test_a_formula_is_in_the_processs_own_clock(cli):
    outcome = cli(f"fit --T 1.25 --sigma 2 --pin 1 --rate 5% --formula {LINEAR} --json")
    plain = cli(f"fit --T 5 --formula {LINEAR} --json")
    assert outcome.json["params"] == pytest.approx(plain.json["params"])
    assert "tau stands for u" in outcome.err
    assert not plain.err


def test_another_problem(cli):
    result = cli(f"fit --gain linear --goal buy --formula {LINEAR} --json").json
    assert (result["goal"], result["gain"], result["converged"]) == ("buy", "linear", True)
    assert result["params"] == pytest.approx({"A": -0.8399236756923727, "rate": 0}, abs=1e-8)


def test_the_minimax_ansatz(cli):
    results = cli("fit --T 1,5,20 --norm max --json").json
    misses = np.subtract([row["max_error"] for row in results], [5.6044e-4, 5.3257e-3, 0.087324927])
    assert (np.abs(misses) < [5e-9, 5e-8, 5e-10]).all()


def test_the_loss_of_a_fit_and_the_fit_that_loses_least(cli):
    plain, best = (cli(f"fit --T 20 --norm {norm} --json").json for norm in ("squares", "earnings"))
    assert [plain["loss"], best["loss"]] == pytest.approx([5.15871e-3, 7.0817e-4], abs=1e-8)
    assert [best["A"], best["B"]] == pytest.approx([-1.9705, 0.42209], abs=5e-6)
    assert best["rmse"] > plain["rmse"]
    assert not best["standard_errors"]
    # The same problem, on another clock and about another line.
    moved = cli("fit --T 5 --sigma 2 --pin 1 --rate 10% --x 0.5 --norm earnings --json").json
    assert moved["params"] == pytest.approx(best["params"], rel=1e-6)
    assert moved["loss"] == pytest.approx(best["loss"] * np.exp(0.5), rel=1e-4)


def test_a_loss_that_cannot_be_found_is_explained(cli):
    outcome = cli("fit --T 2000 --json")
    assert outcome.json["loss"] is None
    assert "no loss: sigma^2 (T - t) must be at most 1000" in outcome.err


def test_the_table_has_the_standard_errors(cli):
    head, _, row = (line.split() for line in cli("fit --T 5").out.splitlines())
    error = cli("fit --T 5 --json").json["standard_errors"]["B"]
    assert float(row[head.index("se(B)")]) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--norm abs", "--norm must be squares or max"),
        ("b.csv --norm earnings", "does not apply to a FILE"),
        ("b.csv --x 1", "--x does not apply to a FILE"),
        ("--init A=1", "--init needs --formula"),
        (f"--formula {LINEAR} --init B=1", "unknown name 'B'; the parameters are A, rate"),
        (f"--formula {LINEAR} --init A", "such as A=1"),
        (f"--formula {LINEAR} --init A=1,A=2", "A twice"),
        (f"--formula {LINEAR} --init A=nan", "--init A must be finite"),
        (f"--formula {LINEAR} --init A=1.7e308,rate=1.7e308", "not finite at its start"),
        ("--formula sqrt(tau)", "no parameter"),
        ("--formula A*sqrt(T-t)", "must call its variable tau"),
        ("--formula ansatz", "use --model"),
        ("--formula __import__('os')", "unknown function"),
        ("--alpha 2", "--alpha needs --process alpha"),
    ],
)
def test_bad_options_get_one_line(cli, options, cause):
    cli(f"fit {options}").refused(cause)
