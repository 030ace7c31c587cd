import csv
import errno

import numpy as np
import pytest

from bbjax.tables.write import write_table

pytestmark = pytest.mark.quick


def test_doubles_survive_and_text_cannot_become_a_formula(tmp_path, rng):
    numbers = rng.normal(size=7) * 1e-7
    text = ["=1+1", "+A1", "-A1", "@SUM(A1)", " \t=1", "-5.5", 'a,"b"\nc']
    write_table(path := tmp_path / "out.csv", [{"x": numbers, "=name": text}])
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["x", "'=name"]
    assert [float(row[0]) for row in rows] == numbers.tolist()
    assert [row[1] for row in rows] == ["'" + cell for cell in text[:4]] + ["' \t'=1", *text[5:]]


def read_back(path, delimiter):
    with path.open(newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


@pytest.mark.parametrize(("name", "own"), [("out.csv", ","), ("out.txt", ","), ("out.tsv", "\t")])
def test_text_stays_text_wherever_a_spreadsheet_splits_it(tmp_path, rng, name, own):
    text = ["a;=1+1", 'a;"=1+1', "a\r\n-b", "a; @b", "a\t+b", "a,=b"]
    text += ["".join(rng.choice(list('a;,\t\r\n" =+-@'), 6)) + "a" for _ in range(2000)]
    write_table(path := tmp_path / name, [{"a;=b": text, "c,+d": text[::-1]}])
    for delimiter in ",;\t":
        cells = [cell for row in read_back(path, delimiter) for cell in row]
        assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))] == []
    header, *rows = read_back(path, own)
    assert [row[0].replace("'", "") for row in rows] == text
    write_table(
        again := path.with_stem("again"), [dict(zip(header, np.array(rows).T, strict=True))]
    )
    assert again.read_bytes() == path.read_bytes()


def test_harmless_text_is_not_changed(tmp_path):
    text = ["a;b", "a, -b", "1+1=2", "a\nb", "x@y.z;", "-1,5"]
    write_table(path := tmp_path / "out.csv", [{"name": text}])
    assert [row[0] for row in read_back(path, ",")[1:]] == text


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
