import csv
import errno

import numpy as np
import pytest

from bbjax.tables.write import write_table


def test_doubles_survive_and_text_cannot_become_a_formula(tmp_path, rng):
    numbers = rng.normal(size=7) * 1e-7
    text = ["=1+1", "+A1", "-A1", "@SUM(A1)", " \t=1", "-5.5", 'a,"b"\nc']
    write_table(path := tmp_path / "out.csv", [{"x": numbers, "=name": text}])
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["x", "'=name"]
    assert [float(row[0]) for row in rows] == numbers.tolist()
    assert [row[1] for row in rows] == ["'" + cell for cell in text[:5]] + text[5:]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(tmp_path, name, failure):
    def batches():
        yield {"x": np.ones(3)}
        raise failure

    (path := tmp_path / name).write_text("old")
    with pytest.raises(type(failure)):
        write_table(path, batches())
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_and_its_targets_mode_are_kept(tmp_path):
    (target := tmp_path / "target.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(target)
    write_table(link, [{"x": np.ones(1)}])
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("x\n1.0\n", 0o600)
