from pathlib import Path

import pytest

import bbjax
from bbjax.sweeps.rows.file import bridge_header, read_bridges
from bbjax.tables.read import read_table

PLAIN = ("T", "sigma", "pin", "rate", "t", "x")
OU = ("T", "sigma", "pin", "rate", "pull", "mean", "t", "x", "deadline")


@pytest.fixture
def bridges(tmp_path):
    def read(text, given=(), inputs=PLAIN):
        (path := tmp_path / "in.csv").write_text(text, encoding="utf-8")
        table = read_table(path, bridge_header(inputs))
        records = read_bridges(table, given, inputs, lambda name: name in ("b", "db_dpull"))
        return {name: cells.tolist() for name, cells in records.columns.items()}, table.notes

    return read


def test_a_usual_name_for_sigma_reaches_the_result(cli):
    Path("in.csv").write_text("Name,T,Vol\na,2,30%\n")
    outcome = cli("sweep --from in.csv --columns b --json")
    assert outcome.json[0]["b"] == pytest.approx(bbjax.boundary(bbjax.Bridge(2, 0.3)).item())
    assert "read 'Vol' as sigma" in outcome.err


@pytest.mark.parametrize(
    ("text", "given", "inputs", "columns"),
    [
        (
            "Log price,r,Volatility,Maturity,time\n1,0.05,0.2,3,0.5",
            (),
            PLAIN,
            {"T": [3], "sigma": [0.2], "rate": [0.05], "t": [0.5], "x": [1]},
        ),
        ("T,sigma,Vol\n1,2,900", (), PLAIN, {"T": [1], "sigma": [2], "Vol": ["900"]}),
        ("T,Vol\n1,900", ["sigma"], PLAIN, {"T": [1], "Vol": ["900"]}),
        ("T,Volume,time\n1,9,10:30", (), PLAIN, {"T": [1], "Volume": ["9"], "time": ["10:30"]}),
        ("t,Maturity\n1,2030-01-01", (), PLAIN, {"T": [1], "Maturity": ["2030-01-01"]}),
        (
            "deadline,db_dpull,kappa,T\n0.5,7,3,1",
            (),
            OU,
            {"T": [1], "pull": [3], "deadline": [0.5], "input_db_dpull": ["7"]},
        ),
    ],
)
def test_which_columns_are_inputs(bridges, text, given, inputs, columns):
    assert list(bridges(text, given, inputs)[0].items()) == list(columns.items())


def test_an_input_of_another_process_is_pointed_out(bridges):
    columns, notes = bridges("T,pull\n1,3")
    assert columns == {"T": [1], "pull": ["3"]}
    assert "warning: 'pull' is not used: this --process has no pull" in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T,Vol (%)\n1,2", "may be in percent"),
        ("T,Vol\n1,20", "may be in percent"),
        ("T,Interest rate\n1,4.5", "may be in percent"),
        ("T,Vol,Volatility\n1,0.2,0.3", "several columns that could be sigma"),
        ("T,Daily vol\n1,0.01", "looks like an input"),
        ("T,Volatilität\n1,0.01", "looks like an input"),
        ("T,Risk-free (bp)\n1,450", "looks like an input"),
    ],
)
def test_doubt_is_refused(bridges, text, message):
    with pytest.raises(ValueError, match=message):
        bridges(text)


def test_a_files_own_result_column_keeps_its_name_unless_the_file_is_a_sweeps(cli):
    Path("in.csv").write_text("T,result\n1,good\n")
    assert cli("sweep --from in.csv --columns result,T --json").json == [{"result": "good", "T": 1}]
    Path("in.csv").write_text("T,sigma,pin,rate,t,x,result\n1,1,0,0,0,0,3\n")
    (row,) = cli("sweep --from in.csv --columns result --json").json
    assert (int(row["input_result"]), row["result"]) == (3, 0)
