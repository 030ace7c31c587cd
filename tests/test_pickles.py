import pickle
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pytest

import bbjax
from bbjax.numerics.closures import close


@pytest.fixture
def stored(data):
    return pickle.loads((data / "release-0.1.pickle").read_bytes())


@pytest.fixture(scope="module")
def later():
    return pickle.loads((Path(__file__).parent / "data" / "release-68a3e00.pickle").read_bytes())


def test_released_objects_keep_their_public_fields(stored):
    assert len(stored["objects"]) == 7
    for name, objects in stored["objects"].items():
        objects = objects if isinstance(objects, list) else [objects]
        for loaded, fields in zip(objects, stored["fields"][name], strict=True):
            assert type(loaded).__name__ in repr(loaded)
            found = {field: getattr(loaded, field) for field in fields}
            found = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, found)
            np.testing.assert_equal(found, fields)


def test_released_objects_still_work(stored):
    objects, answers = stored["objects"], stored["answers"]
    for curve, expected in zip(
        objects["solutions"] + objects["fits"], answers["boundary"], strict=True
    ):
        np.testing.assert_allclose(curve.boundary(0.3), expected, rtol=1e-12)
    for solution, expected in zip(objects["solutions"], answers["value"], strict=True):
        np.testing.assert_allclose(solution.value(0.3, 0.2), expected, rtol=1e-11)
    assert objects["solvers"][0] == bbjax.Spectral(20)
    assert bbjax.boundary(objects["bridge"], 0.3) == pytest.approx(answers["boundary"][0])
    assert objects["solutions"][1].boundary_error() > 1e-3


@pytest.mark.parametrize(
    "name",
    ["ou", "batch", "round trip", "refined", "nodes", "paper", "grid", "picard", "backward"],
)
def test_solutions_of_other_problems_answer_as_they_did(name, later):
    solution, answers = later["solutions"][name], later["answers"][name]
    for field in ("t", "b", "errors"):
        np.testing.assert_array_equal(getattr(solution, field), answers[field])
    np.testing.assert_allclose(solution.boundary(0.3), answers["boundary"], rtol=0, atol=1e-7)
    np.testing.assert_allclose(solution.value(0.3, 0.2), answers["value"], rtol=0, atol=1e-7)


def test_new_processes_and_goals_pickle():
    problem = bbjax.OUBridge(pull=2), bbjax.Buy("linear", 0.5), bbjax.Spectral(nodes=8)
    assert pickle.loads(pickle.dumps(problem)) == problem


@pytest.fixture(scope="module")
def latest():
    return pickle.loads((Path(__file__).parent / "data" / "release-c1fe837.pickle").read_bytes())


@pytest.mark.quick
def test_the_last_releases_objects_keep_their_fields_and_gain_a_result(latest):
    for loaded, fields in zip(latest["objects"], latest["fields"], strict=True):
        found = {name: jax.tree.map(np.asarray, getattr(loaded, name)) for name in fields}
        np.testing.assert_equal(found, fields)
    for name, solution in latest["solutions"].items():
        for field in ("t", "b", "iterations", "errors", "converged"):
            np.testing.assert_array_equal(getattr(solution, field), latest["answers"][name][field])
        np.testing.assert_array_equal(solution.result == bbjax.Result.OK, solution.converged)
    assert latest["solutions"]["failed"].result[1] == bbjax.Result.BAD_ARGUMENT


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        *((name, 1e-9) for name in ("paper", "ou", "picard", "backward", "grid", "paper grid")),
        ("dates", 1e-5),
        ("lattice", 1e-3),  # It has only 32 dates.
    ],
)
def test_the_last_releases_solutions_answer_as_they_did(name, tolerance, latest):
    solution, answers = latest["solutions"][name], latest["answers"][name]
    np.testing.assert_allclose(solution.boundary(0.3), answers["boundary"], rtol=0, atol=tolerance)
    np.testing.assert_allclose(solution.value(0.3, 0.05), answers["value"], rtol=0, atol=tolerance)


@pytest.mark.quick
def test_a_solution_with_steps_round_trips_and_holds_no_private_class():
    first, second = (
        bbjax.solve(bbjax.GaussMarkovBridge(sigma=bbjax.Steps([0.5], [0.2, late])))
        for late in (0.4, 0.8)
    )
    for solution in first, second:
        loaded = pickle.loads(stored := pickle.dumps(solution))
        assert b"march" not in stored
        np.testing.assert_array_equal(loaded.b, solution.b)
        assert loaded.boundary(0.3) == solution.boundary(0.3)
        assert loaded.boundary_error() == solution.boundary_error()


def test_a_function_is_pickled_by_its_source_unless_that_has_changed():
    scale = np.array([2.0, 1.0])
    closure = close("gain", lambda x: (scale * x).sum(), np.dtype(float))
    assert cloudpickle.loads(cloudpickle.dumps(closure))(np.float64(2)) == 6
    scale = np.array([3.0, 1.0])
    with pytest.raises(pickle.PicklingError, match="changed"):
        cloudpickle.dumps(closure)
