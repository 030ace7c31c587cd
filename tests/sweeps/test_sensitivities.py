import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import bbjax
from bbjax import Bridge, sweep

POINT = {"T": 2.0, "sigma": 0.8, "pin": 0.2, "rate": 0.05, "t": 0.4, "x": -0.1}
STEP = 1e-5


def test_every_derivative_is_the_difference_quotient_of_the_one_below():
    moves = STEP * np.concatenate([np.zeros((1, 6)), np.eye(6), -np.eye(6)])
    *fields, t, x = (np.array([*POINT.values()]) + moves).T
    below = {}
    for f, p, q in itertools.product("bvAB", POINT, POINT):
        below[f"d{f}_d{p}"] = f, p
        below[f"d2{f}_d{p}2" if p == q else f"d2{f}_d{p}_d{q}"] = f"d{f}_d{p}", q
    table = sweep(
        Bridge(*fields), t, x, columns=[*"bvAB", *below, "fit_A", "dfit_B_dT", "dv_dtime"]
    )
    for name, (lower, by) in below.items():
        ahead, behind = np.asarray(table[lower])[1 + [*POINT].index(by) :: 6]
        quotient = (ahead - behind) / (2 * STEP)
        assert_allclose(np.asarray(table[name])[0], quotient, 1e-6, 1e-7, err_msg=name)
    for other, name in ("fit_A", "A"), ("dfit_B_dT", "dB_dT"), ("dv_dtime", "dv_dt"):
        assert_array_equal(table[other], table[name])


def test_another_process_and_goal_with_a_deadline():
    deadline, t = 0.8 + STEP * np.array([[0], [1], [-1]]), np.linspace(0, 0.8, 1001)
    bridge = bbjax.OUBridge(sigma=0.7, pin=0.1, rate=0.05, pull=2, mean=0.3)
    columns = ["deadline", "b", "A", "B", "db_ddeadline", "dA_ddeadline"]
    table = sweep(bridge, t[:-1], goal=bbjax.Buy(deadline=deadline), columns=columns)
    table = {name: np.reshape(column, (3, -1)) for name, column in table.items()}
    assert_array_equal(table["deadline"][:, :1], deadline)
    for name in "bA":
        quotient = (table[name][1, :900] - table[name][2, :900]) / (2 * STEP)
        assert_allclose(table[f"d{name}_ddeadline"][0, :900], quotient, 1e-4, 1e-6)
    # At the deadline, b is where the discounted price has no expected growth.
    k, drift = 2 / np.tanh(0.4), 2 * 0.2 * np.tanh(0.2)
    b = np.append(table["b"][0], 0.1 + (drift + 0.7**2 / 2 - 0.05) / k)
    found = table["A"][0, 0], table["B"][0, 0]
    u, gap = 0.7**2 * (1 - t), b - 0.1 + 0.05 * (1 - t)
    best, _ = curve_fit(lambda u, A, B: A * -np.expm1(B * u**0.5), u, gap, found, ftol=1e-14)
    assert_allclose(found, best, rtol=1e-5)


def test_only_what_is_asked_for_is_computed(monkeypatch):
    monkeypatch.setattr("bbjax.solvers.paper.table.Table.estimate", None)
    monkeypatch.setattr("bbjax.fitting.ansatz_rule.paper_fit", None)
    table = sweep(Bridge(T=2000, rate=0.25), columns=["db_drate", "db_dx"])  # v would be refused.
    assert [column.item() for column in table.values()] == [-2000, 0]


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("dv_dsgima", "'dv_dsigma'"),
        ("d2v_dxx", "'d2v_dx2'"),
        ("dV_dx", "'dv_dx'"),
        ("RMSE", "'rmse'"),
        ("db_ddeadline", "no deadline is set"),
    ],
)
def test_an_unknown_name_is_refused_with_the_nearest(name, advice):
    with pytest.raises(ValueError, match=f"the nearest is .*{advice}"):
        sweep(Bridge(), columns=["b", name])


def test_the_outcomes_of_the_optimal_and_the_fitted_rule():
    columns = ["mean_time", "std_time", "ansatz_loss", "result"]
    table = sweep(Bridge([1, 5, 20]), columns=columns)
    assert_allclose(table["mean_time"][0], 0.761124276, atol=1e-8)
    assert_allclose(table["std_time"][0], 0.261436458, atol=1e-8)
    assert_allclose(table["ansatz_loss"], [6.698e-7, 3.9563e-5, 5.15871e-3], rtol=2e-4)
    assert not table["result"].any()
    with pytest.raises(ValueError, match="no column mean_time for a round trip"):
        sweep(Bridge(), goal=bbjax.RoundTrip(), columns=columns)


def test_the_outcomes_of_rows_that_share_a_march():
    """With α = 1 this is the paper's bridge, whose columns come another way."""
    fields, x = ([[1], [2]], 0.7, 0.1, 0.05), [-0.2, 0.1, 3]
    options = {"t": 0.25, "x": x, "columns": ["mean_time", "std_time", "ansatz_loss"]}
    marched, paper = (sweep(kind(*fields), **options) for kind in (bbjax.AlphaBridge, Bridge))
    assert_allclose([*marched.values()], [*paper.values()], atol=1e-7)
    assert marched["mean_time"][2] == 0.25
