import errno
import json
import re
import shutil
import signal
import sys
import time
from pathlib import Path

import duckdb
import jax
import numpy as np
import pandas as pd
import polars
import pytest

import bbjax
from bbjax.sweeps.datasets.lock import locked
from bbjax.sweeps.datasets.manifest import find

SMALL = "sweep --T 1:9:50 --sigma 1,2 --columns T,sigma,b,v --chunk-size 4"


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def assert_same(one, other):
    pd.testing.assert_frame_equal(pd.read_parquet(one), pd.read_parquet(other), check_exact=True)


def test_pandas_opens_it_and_it_records_its_settings(cli):
    rows = cli(f"{SMALL} --json").json
    assert cli(f"{SMALL} --out r.parquet --json").json == rows
    assert pd.read_parquet("r.parquet").to_dict("records") == rows
    manifest = json.loads(Path("r.parquet/_bbjax.json").read_text())
    assert (manifest["format_version"], manifest["rows"]) == (1, 100)
    assert manifest["settings"]["T"] == {"start": 1, "stop": 9, "count": 50}
    again = cli("sweep --from r.parquet --columns b --json").json
    assert [row["b"] for row in again] == pytest.approx([row["b"] for row in rows], rel=1e-14)


def test_format_1_opens_and_resumes(cli, data):
    shutil.copytree(data / "format-1.parquet", "old.parquet")
    command = "sweep --T 1:20:20 --columns T,b --out old.parquet"
    assert "wrote 0 of its 3 parts" in cli(command).err
    Path("old.parquet/part-000001.parquet").unlink()
    cli("sweep --from old.parquet").refused("lacks 1 of its 3 parts")
    assert "wrote 1 of its 3 parts" in cli(command).err
    cli(command.replace("old", "new"))
    old, new = (find(Path(f"{name}.parquet")).settings for name in ("old", "new"))
    assert list(new.items()) == list(old.items())
    table = pd.read_parquet("old.parquet")
    np.testing.assert_allclose(table["b"], bbjax.boundary(bbjax.Bridge(range(1, 21))), rtol=1e-12)


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_stopped_sweep_finishes_with_the_same_rows(cli, spawn, ending):
    command = "sweep --T 1:9:2000 --columns T,b --chunk-size 4"
    # A background job inherits an ignored SIGINT, so restore what a terminal would give.
    program = "import signal, bbjax.cli; signal.signal(2, signal.default_int_handler); "
    program += "import os, time; os.fsync = lambda file: time.sleep(0.2); "  # A slow disk.
    process = spawn("-c", program + "bbjax.cli.run()", *command.split(), "--out", "r.parquet")
    deadline = time.monotonic() + 300
    while not Path("r.parquet/part-000002.parquet").exists():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)
    process.send_signal(ending)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0
    assert 0 < len(pd.read_parquet("r.parquet")) < 2000
    first = Path("r.parquet/part-000000.parquet").stat()
    for name in ("r", "whole"):
        assert cli(f"{command} --out {name}.parquet").code == 0
    assert Path("r.parquet/part-000000.parquet").stat().st_mtime_ns == first.st_mtime_ns
    assert names("r.parquet") == names("whole.parquet")
    assert_same("r.parquet", "whole.parquet")


def test_a_full_disk_leaves_no_half_part_and_a_damaged_part_is_redone(cli, monkeypatch):
    def fill_disk(file):
        if Path("r.parquet/_bbjax.json").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fill_disk)
        cli(f"{SMALL} --out r.parquet").refused("No space left")
    assert names("r.parquet") == ["_bbjax.json"]
    Path("r.parquet/part-000001.parquet").write_text("damaged")
    cli(f"{SMALL} --out r.parquet")
    cli(f"{SMALL} --out whole.parquet")
    assert_same("r.parquet", "whole.parquet")


def test_overwrite_is_needed_and_deletes_only_a_sweeps_files(cli):
    cli(f"{SMALL} --out r.parquet")
    Path("r.parquet/notes.txt").write_text("mine")
    before, other = names("r.parquet"), "sweep --T 3 --columns b --out r.parquet"
    cli(other).refused("other settings (T, sigma, columns)", "--overwrite")
    assert names("r.parquet") == before
    assert cli(f"{other} --overwrite").code == 0
    assert names("r.parquet") == ["_bbjax.json", "notes.txt", "part-000000.parquet"]


def test_other_peoples_files_and_newer_formats_are_left_alone(cli):
    command = f"{SMALL} --overwrite --out"
    Path("file.parquet").write_text("mine")
    cli(command, "file.parquet").refused("is a file")
    Path("r.parquet").mkdir()
    Path("r.parquet/part-000000.parquet").write_text("mine")
    cli(command, "r.parquet").refused("not a sweep's")
    Path("r.parquet/_bbjax.json").write_text('{"format": "bbjax-sweep", "format_version": 99}')
    cli(command, "r.parquet").refused("upgrade bbjax")
    assert Path("r.parquet/part-000000.parquet").read_text() == "mine"
    with locked(Path("busy.parquet")):
        cli(command, "busy.parquet").refused("another sweep")


def test_a_changed_input_file_is_other_settings(cli):
    Path("in.csv").write_text("name,T\na,1\n")
    command = "sweep --from in.csv --columns b --out r.parquet"
    cli(command)
    assert pd.read_parquet("r.parquet")["name"].tolist() == ["a"]
    Path("in.csv").write_text("name,T\na,2\n")
    cli(command).refused("other settings (from)")


def test_memory_does_not_grow_with_the_rows(peak_memory):
    small, large = (
        peak_memory(
            "import bbjax.cli\n"
            f"command = 'sweep --T 0.5:20:{rows} --columns T,b,db_dT --out {rows}.parquet'\n"
            "assert bbjax.cli.main(command.split()) == 0"
        )
        for rows in (10**6, 10**7)
    )
    assert large < min(1e9, 1.5 * small)


def test_pandas_polars_and_duckdb_open_it(cli):
    outcome = cli("sweep --T 1,2,3 --t 0.5 --columns T,t,b,A,B --out clash.parquet")
    assert "DuckDB, confuse the columns T and t, b and B" in outcome.err
    outcome = cli("sweep --T 1,2,3 --t 0.5 --columns T,time,b,fit_A,fit_B --out results.parquet")
    assert "DuckDB" not in outcome.err
    expected = pd.read_parquet("clash.parquet").to_numpy()
    page = (Path(__file__).parents[2] / "docs/datasets.md").read_text()
    lines = dict(re.findall(r"^\| (pandas|Polars|DuckDB) \| `(.*)` \|$", page, re.MULTILINE))
    assert len(lines) == 3
    tables = {
        tool: eval(line, {"pandas": pd, "polars": polars, "duckdb": duckdb})
        for tool, line in lines.items()
    }
    np.testing.assert_array_equal(tables["pandas"].to_numpy(), expected)
    np.testing.assert_array_equal(tables["Polars"].to_numpy(), expected)
    rows = tables["DuckDB"].select("T, time, b, fit_A, fit_B").fetchall()
    np.testing.assert_array_equal(rows, expected)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems promise any amount of memory")
def test_a_lack_of_memory_is_one_line(cli, monkeypatch):
    def exhaust(*_):
        jax.jit(lambda x: jax.numpy.full(2**55, x))(1.0).block_until_ready()

    monkeypatch.setattr("bbjax.sweeps.tabulate.compute_rows", exhaust)
    cli("sweep --T 2").refused("out of memory", "--chunk-size")
