import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from spdesweep.symbolic.calculus import derivative, difference
from spdesweep.symbolic.expressions import constant, evaluate, symbol
from spdesweep.symbolic.parser import Context, parse, read
from spdesweep.symbolic.vocabulary import ExpressionError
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
    st.lists(
        st.sampled_from(
            [*"u12.e+-*/^(), '_<=²π·", "sign(", "diff(", "exp(", "min(", "laplace(", "1e308", "pi"]
        ),
        max_size=12,
    )
)
def test_any_text_parses_or_is_refused(tokens):
    try:
        tree = parse("".join(tokens), {"u": U}, allow_differences=True)
    except ExpressionError as error:
        assert str(error).startswith('in "') and str(error).endswith((".", "?"))
    else:
        assert tree.op != "constant" or np.isfinite(tree.value)
        assert parse(read("".join(tokens), {"u": U}, Context(True)).text, {"u": U}, True) == tree


def first_grammar():
    """Numbers, names, + - * / ^ **, brackets and eleven functions, joined with no regard to precedence."""
    forms = ["{} + {}", "{}-{}", "{}*{}", "{} / {}", "max({}, {})", "min({},{})", "abs({})^{}", "{}*-{}"]
    forms += [
        "({})",
        "-{}",
        "{}^2",
        "{}**3",
        "{}^-1",
        *(f + "({})" for f in ("exp", "log", "sqrt", "sin", "cos", "tanh")),
    ]
    leaves = st.sampled_from(["u", "u", "e", "t", "sign", "u_x", "2.", ".5", "1e-1", "3.0", "pi"])
    return st.recursive(
        leaves, lambda part: st.builds(str.format, st.sampled_from(forms), part, part), max_leaves=8
    )


@settings(max_examples=500)
@given(first_grammar())
@np.errstate(all="ignore")
def test_what_the_first_release_read_keeps_its_value(text):
    own = {"e": 0.3, "t": 1.7, "sign": 0.9, "u_x": 1.2}
    try:
        expected = reference.evaluate(
            text, {name: np.float64(value) for name, value in own.items()} | {"u": POINTS}
        )
    except ArithmeticError:
        assume(False)
    try:
        tree = parse(text, {name: constant(value) for name, value in own.items()} | {"u": U})
    except ExpressionError as error:
        assert re.search("not a finite|by zero|past the limit|positive base", str(error))
    else:
        found, expected = np.broadcast_arrays(at(tree, u=POINTS), expected)
        is_fair = abs(expected) < 1e6
        np.testing.assert_allclose(found[is_fair], expected[is_fair], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *[
            ("2u", "2*u"),
            ("u(1-u)", "u*(1-u)"),
            ("u.^3 .* u", "u^4"),
            ("u²·π − 1", "u*u*pi - 1"),
            ("e^u", "exp(u)"),
        ],
        *[
            ("ln(u) + log10(u)", "log(u)*(1 + 1/log(10))"),
            ("tan(u)", "sin(u)/cos(u)"),
            ("pow(u, 1.5)", "u^1.5"),
        ],
        *[
            ("sech(u)", "1/cosh(u)"),
            ("sinh(u*1e-9)", "sinh(u*1e-9)"),
            ("atan(u)", "atan(u)"),
            ("3u/2", "1.5*u"),
        ],
        *[
            ("sign(u - 1)", "2*(u > 1) - 1"),
            ("heaviside(1 - u)", "1.0*(u < 1)"),
            ("1 < u <= 2", "(1 < u)*(u <= 2)*1.0"),
        ],
    ],
)
def test_spellings_and_functions(typed, meant):
    expected = reference.evaluate(meant, {"u": POINTS})
    np.testing.assert_allclose(at(parse(typed, {"u": U}), u=POINTS), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/2u", "(1/2)*u and 1/(2*u)"),
        ("e^2u", "e^2*u and e^(2*u)"),
        ("u/2(1 + u)", "(u/2)*(1 + u) and u/(2*(1 + u))"),
        ("u(u)", "a product and a function"),
        ("i*u", "complex: true"),
        ("Δu", "derivatives are allowed in a drift"),
        ("cosec(u)", "There are: exp"),
        ("rand", "initial data only"),
    ],
)
def test_no_hint_changes_the_equation(text, message):
    with pytest.raises(ExpressionError, match=re.escape(message)) as raised:
        parse(text, {"u": U})
    assert "Did you mean" not in str(raised.value)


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
