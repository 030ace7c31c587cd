"""A kept program is loaded without tracing, and only for the very same work."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bbjax import version
from bbjax.numerics import programs
from bbjax.numerics.closures import close
from bbjax.numerics.expressions import parse

TRACED = []


@dataclasses.dataclass(frozen=True)
class Scale:
    factor: float = dataclasses.field(repr=False)


def work(scale, f, x):
    TRACED.append(scale)
    return f, scale.factor * f(x)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_folder", tmp_path)
    return tmp_path


def new_run(factor=2.0, f=lambda x: x + 0.25, x=1.0):
    """The answer, and whether it took tracing, as in a process that has not met the program."""
    TRACED.clear()
    x = np.asarray(x)
    f, y = programs.program(work, static=1)(Scale(factor), close("f", f, x.dtype), x)
    assert np.all(y == factor * f(x))
    return y.tolist(), bool(TRACED)


def test_the_same_work_is_not_traced_again(folder):
    assert [new_run(), new_run(x=2.0)] == [(2.5, True), (4.5, False)]
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert [new_run(), new_run()] == [(2.5, True), (2.5, False)]


def test_other_work_is_another_program(folder, monkeypatch):
    new_run()
    assert new_run(factor=4.0) == (5, True)
    assert new_run(f=lambda x: x + 0.5) == (3, True)
    assert new_run(x=[1.0]) == ([2.5], True)
    assert new_run(x=np.float32(1)) == (2.5, True)
    with jax.enable_x64(False):
        assert new_run(x=np.float32(1)) == (2.5, True)
    monkeypatch.setenv("JAX_SOME_SETTING", "1")
    assert new_run() == (2.5, True)
    monkeypatch.setattr(programs, "release", lambda: "edited")
    assert new_run() == (2.5, True)
    monkeypatch.setattr(programs.jaxlib, "__version__", "0.1")
    assert new_run() == (2.5, True)


def test_closed_over_arrays_are_arguments_and_no_digit_of_a_formula_is_lost(folder):
    for k, traced in (3.0, True), (5.0, False):
        table = np.array([k, 1.0])
        assert new_run(f=lambda x, table=table: jnp.sum(table * x)) == (2 * k + 2, traced)
    for k in 1.0, 1 + 2**-52:
        assert new_run(f=parse(f"{k!r} * x", "x")) == (2 * k, True)


def test_a_program_under_anothers_name_is_not_run(folder):
    new_run(factor=4.0)
    (other,) = folder.iterdir()
    new_run()
    (own,) = set(folder.iterdir()) - {other}
    other.replace(own)
    assert new_run() == (2.5, True)


def test_nothing_is_kept_once_the_source_is_edited(folder, tmp_path_factory, monkeypatch):
    version.release()
    monkeypatch.setattr(version, "_PACKAGE", tmp_path_factory.mktemp("edited"))
    assert new_run() == (2.5, True)
    assert not list(folder.iterdir())


def test_a_call_to_lapack_works_in_a_process_that_has_traced_none(python, tmp_path):
    program = f"""
import pathlib, jax.numpy as jnp, numpy as np
from bbjax.numerics.programs import keep_programs_in, program
keep_programs_in(pathlib.Path({str(tmp_path)!r}))
def inverse(a):
    print("traced")
    return jnp.linalg.cholesky(jnp.linalg.inv(a))
print(np.asarray(program(inverse)(4 * np.eye(2)))[0, 0])
"""
    assert [python(program).split() for _ in range(2)] == [["traced", "0.5"], ["0.5"]]


def test_what_cannot_be_kept_still_runs(folder):
    assert programs.program(lambda x: jax.pure_callback(np.negative, x, x))(np.ones(())) == -1
    assert programs.program(lambda f, x: f(x), static=1)(lambda x: x + 1, 1.0) == 2
    assert jax.grad(programs.program(lambda x: x * x))(3.0) == 6
    assert not list(folder.iterdir())


def test_a_jax_that_cannot_keep_programs_gets_plain_jit(folder, monkeypatch):
    monkeypatch.delattr("jax.experimental.serialize_executable.serialize")
    assert [new_run()[0] for _ in range(2)] == [2.5, 2.5]
    assert not list(folder.iterdir())
