import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdesweep.problem.calculus import derivative, difference
from spdesweep.problem.expressions import constant, evaluate, symbol
from spdesweep.problem.parser import ExpressionError, parse
from tests import reference

U, Z, SCALE = symbol("u"), symbol("z"), symbol("scale")
TEXTS = [
    *("u - u^3", "u/(1 + u^2)", "u^-2", "exp(-u^2)", "log(1 + u)", "sqrt(u)", "u^1.5", "2^u"),
    *("sin(3*u)*cos(u)", "tanh(2*u)", "abs(u - 1)", "min(u, 1)^2", "max(u, u^2)"),
]
POINTS = np.linspace(0.13, 2.9, 17)


def at(expression, **values):
    return evaluate([expression], lambda leaf: values[leaf.value[0]])[0]


@pytest.mark.parametrize(
    ("text", "value"),
    [("2^3^2", 512), ("-2^2", -4), ("2**-1", 0.5), ("8/4/2", 1), ("1-2-3", -4), ("3·2²", 12), ("1E-3", 1e-3)],
)
def test_precedence(text, value):
    assert parse(text, {}).value == value


def test_names_that_sympy_and_python_claim_are_the_users():
    names = {name: constant(2**i) for i, name in enumerate(["gamma", "lambda", "E", "I", "S"])}
    assert parse("gamma + lambda + E + I + S", names).value == 31


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os').getcwd()", "u.__class__", "open('x')", "eval('1')", "[u][0]", "u if u else 1"),
        *(
            "lambda: 1",
            "u; 1",
            "2u",
            "9^9^9",
            "1/0",
            "log(-1)",
            "(" * 500 + "u" + ")" * 500,
            "u+" * 3000 + "u",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_refused(text):
    with pytest.raises(ExpressionError):
        parse(text, {"u": U})


@settings(max_examples=1000)
@given(
    st.lists(st.sampled_from([*"u12.e+-*/^(), '_", "exp(", "min(", "laplace(", "1e308", "pi"]), max_size=12)
)
def test_any_text_parses_or_is_refused(tokens):
    try:
        tree = parse("".join(tokens), {"u": U}, allow_laplace=True)
    except ExpressionError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert tree.op != "constant" or np.isfinite(tree.value)


@pytest.mark.parametrize("text", TEXTS)
def test_values_slopes_and_differences(text):
    tree = parse(text, {"u": U})

    def plain(u):
        return reference.evaluate(text, {"u": u})

    np.testing.assert_allclose(at(tree, u=POINTS), plain(POINTS), rtol=1e-13)
    slope = at(derivative(tree, U), u=POINTS)
    np.testing.assert_allclose(
        slope, (plain(POINTS + 1e-6) - plain(POINTS - 1e-6)) / 2e-6, rtol=1e-7, atol=1e-8
    )
    gap = difference(tree, {U: Z}, SCALE)
    for scale in (0.1, 1e-3, 1e-4):
        subtracted = (plain(POINTS) - plain(POINTS - scale)) / scale
        np.testing.assert_allclose(at(gap, u=POINTS, z=1.0, scale=scale), subtracted, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(at(gap, u=POINTS, z=1.0, scale=1e-60), slope, rtol=1e-13, atol=1e-14)
