import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from bbjax.numerics.expressions import parse

pytestmark = pytest.mark.quick

X = np.array([0.25, 1.0, 3.0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2**-x*3", -(X**2) + 3 * 2**-X),
        ("2^x^2 / 4 / x - 1 - +x", 2 ** (X**2) / (4 * X) - 1 - X),
        ("exp(-x) * log(x) + sqrt (x)", np.exp(-X) * np.log(X) + X**0.5),
        ("sin(pi*x) - cos(x)*tanh(x)", np.sin(np.pi * X) - np.cos(X) * np.tanh(X)),
        ("Phi(-10*x) / Phi(1)", norm.cdf(-10 * X) / norm.cdf(1)),
        ("abs(x - 2) + max(x, 0.5, 2*x - 3) - min(1, x)", [2, 1, 3]),
        (" 007 + .5e1\n+ 1.E-1*x", 12 + X / 10),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(parse(text, ["x"])(X), expected, rtol=1e-12)


def test_steps_know_their_times():
    f = parse("steps(0.2, 1, 0.4, 2.5, t) * steps(1, 0.5, 2)", ["t"])
    np.testing.assert_allclose(f(X), [0.2, 0.8, 6])
    assert f.breaks("sigma").tolist() == [0.5, 1, 2.5]
    assert not f.is_flat
    assert parse("2 * steps(1, 0.5, 3)", ["t"]).is_flat


@pytest.mark.parametrize(
    ("text", "variable", "message"),
    [
        ("steps(1, 2)", "t", "a time and a value for each step"),
        ("steps(1, 0.5, 2, 0.5, 3)", "t", "strictly rising"),
        ("steps(1, t, 2)", "t", "times that are numbers"),
        ("steps(1, 0.5, 2)", "x", "only a formula in t"),
        ("max(x)", "x", "two or more arguments"),
        ("abs(x, 1)", "x", "one argument"),
    ],
)
def test_wrong_arguments_are_refused(text, variable, message):
    with pytest.raises(ValueError, match=message):
        parse(text, [variable])


def test_derivatives():
    square, law = parse("x**(4/2)", "x"), parse("Phi(x)", "x")
    for x in (-2.0, 0.0):
        assert jax.grad(square)(x) == 2 * x
        assert jax.grad(jax.grad(square))(x) == 2
        assert jax.grad(jax.grad(jax.grad(square)))(x) == 0
        assert jax.grad(law)(x) == pytest.approx(norm.pdf(x), rel=1e-14)
        assert jax.grad(jax.grad(law))(x) == pytest.approx(-x * norm.pdf(x), rel=1e-14)


@pytest.mark.parametrize("text", ["2*pi", "A", "A*Phi(x)^1.5 + 2^x"])
def test_keeps_dtype_and_shape(text):
    f = parse(text, ["x"], parameters=True)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = f(jnp.ones((2, 3), jnp.float32), **dict.fromkeys(f.parameters, np.ones(3)))
    assert (result.dtype, result.shape) == (np.float32, (2, 3))


def test_parameters_are_the_other_names_in_order():
    f = parse("self*t^lambda + A/self", ["t"], parameters=True)
    assert f.parameters == ("self", "lambda", "A")
    assert f(2, **{"self": 4, "lambda": 3, "A": 2}) == pytest.approx(32.5)
    with pytest.raises(TypeError, match="t, self=, lambda=, A="):
        f(2.0, A=1.0)


def test_is_a_value():
    f = parse("Phi(x) + 1", ["x"])
    copy = pickle.loads(pickle.dumps(f))
    assert len({f, copy, parse("Phi(x) + 1", "x"), parse("Phi(x) + 2", "x")}) == 2
    assert jax.jit(copy)(0.0) == 1.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('__import__("os")', "unknown function __import__"),
        ("9**9**9", "too large"),
        ("x**9^9^9", "too large"),
        ("1e999*x", "too large"),
        ("x + log(-1)", "undefined"),
        ("(-8)^(1/3)", "undefined"),
        ("x/(1-1)", "divides by zero"),
        ("x.real", "character '.'"),
        ("x\x1b[2J", r"character '\\x1b'"),
        ("exp(x, 2)", "one argument"),
        ("exp()", "one argument"),
        ("0,5", "decimal with a point"),
        ("y + 1", "unknown name y; it may use x, pi"),
        ("exp*x", "brackets after exp"),
        ("(x", "unbalanced"),
        (" ", "empty"),
        *((text, "lacks an") for text in ["2x", "x//2", "2(x)", "exp(*x)", "()", "1j"]),
        ("x+" * 600 + "x", "longer than 1,000"),
        ("(" * 300 + "x" + ")" * 300, "nested"),
        ("-" * 990 + "x", "nested"),
        ("x^" * 490 + "x", "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(ValueError, match=f"^--gain .*{cause}") as caught:
        parse(text, ["x"], name="--gain")
    assert str(caught.value).isprintable()
    assert len(str(caught.value)) < 200
