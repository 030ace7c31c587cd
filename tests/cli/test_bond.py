import csv
import shlex
from pathlib import Path

import pandas as pd
import pytest

import bbjax

EXAMPLE = Path(__file__).parents[2] / "docs" / "simulated-bond.csv"
COMMAND = "bond --maturity 2027-06-30"
FILES = Path(__file__).parents[1] / "data" / "price-files"
CASES = list(csv.DictReader((FILES / "cases.csv").read_text().splitlines()))


@pytest.mark.quick
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_price_files(cli, case):
    outcome = cli("bond --json", FILES / case["file"], *shlex.split(case["arguments"]))
    assert outcome.code == int(case["exit"]), outcome.err
    said = (outcome.out + outcome.err).replace(str(FILES / case["file"]), "")
    assert case["says"].lower() in said.lower()
    if case["sigma"]:
        assert outcome.json["observations"] == int(case["observations"])
        assert outcome.json["sigma"] == pytest.approx(float(case["sigma"]), rel=1e-9)


@pytest.mark.quick
def test_the_command_gives_the_librarys_answer(cli):
    history = pd.read_csv(EXAMPLE, skiprows=1)
    advice = bbjax.bond.advise(history["Date"], history["Price"], "2027-06-30", rate=0.0235)
    options = "--rate 5.1% --coupon 0.0275 --backtest --json --out s.csv --plot p.png"
    result = cli(f"{COMMAND} {options}", EXAMPLE).json
    for name in ("sigma", "sigma_low", "sigma_high", "observations", "price", "sell_above"):
        assert result[name] == pytest.approx(getattr(advice, name), rel=1e-14)
    assert result["expected_value"] == pytest.approx(advice.expected_value, rel=1e-14)
    assert (result["as_of"], result["action"]) == (str(advice.as_of), advice.action)
    assert (result["warnings"], result["price_column"]) == ([], "Price")
    assert result["backtest"]["best_value"] >= result["backtest"]["proceeds"]
    schedule = pd.read_csv("s.csv")
    assert schedule.iloc[-1].tolist() == ["2027-06-30", 100, 100, 100]
    assert schedule["sell_above"][0] == pytest.approx(advice.sell_above)
    assert Path("p.png").stat().st_size > 10_000


def test_a_constant_price_needs_sigma(cli):
    Path("p.csv").write_text("Date,Price\n2027-01-04,99\n2027-01-05,99\n2027-01-06,99\n")
    cli(f"{COMMAND} p.csv").refused("'Price' is constant", "--sigma", "--price-column")
    assert cli(f"{COMMAND} p.csv --sigma 2% --json").json["observations"] == 3


def test_sigma_overrides_and_a_file_name_is_not_a_formula(cli):
    Path("$\\bad$.csv").write_text("Date,Price\n2027-01-04,99\n2027-01-04,99\n")
    outcome = cli(f"{COMMAND} $\\bad$.csv --sigma 2% --json --plot p.svg")
    assert [outcome.json[name] for name in ("sigma", "sigma_low", "observations")] == [
        0.02,
        0.02,
        1,
    ]
    assert "skipped 1 row repeating" in outcome.err
    assert "warning: the model was not checked" in outcome.err


@pytest.mark.parametrize(
    ("row", "options", "causes"),
    [
        ("2027-01-05,97", "", ["row 5", "two prices for 2027-01-05", "row 3"]),
        ("2027-01-07,-1", "", ["row 5", "must be positive"]),
        ("2027-07-01,99", "", ["row 5", "after the maturity", "--maturity"]),
        ("", "--par 1000", ["row 2", "--par"]),
        ("", "--as-of 2027-01-05", ["too few rows"]),
        ("", "--backtest", ["too few rows"]),
        ("", "--rate 5", ["ambiguous", "5% or 0.05"]),
        ("", "--coupon abc", ["--coupon must be a number"]),
        ("", "--as-of 05/01/2027", ["--as-of", "reads one way"]),
        ("", "--price-column Bid", ["no column 'Bid'", "'Date', 'Price'"]),
        ("", "--date-format %d/%m", ["--date-format must be"]),
        ("", "--out p.csv", ["already reads"]),
    ],
)
def test_refusals(cli, row, options, causes):
    Path("p.csv").write_text(f"Date,Price\n2027-01-04,99\n2027-01-05,98\n2027-01-06,99\n{row}")
    cli(f"{COMMAND} p.csv {options}").refused(*causes)
