"""Expressions that are finite are evaluated as finite, by NumPy and by the kernel, with slopes and gaps."""

import decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from harness.cells import concluded, fields
from spdesweep.jit.lanes import Memory
from spdesweep.jit.native import build
from spdesweep.solver.step.kernel_layout import lane_operations
from spdesweep.symbolic.calculus import derivative, difference
from spdesweep.symbolic.expressions import ONE, constant, evaluate, state
from spdesweep.symbolic.intervals import Interval, enclose
from spdesweep.symbolic.parser import parse

U = state(0)
DIGITS = decimal.Context(prec=80, Emax=10**9, Emin=-(10**9))


def in_numpy(expression, values):
    return np.broadcast_to(evaluate([expression], lambda _: values)[0], values.shape)


def in_kernel(expression, values):
    def write(code):
        array = Memory(code.arguments[0])
        with code.loop(code.arguments[1]) as row:
            array[row] = evaluate([expression], lambda _: array[row], lane_operations(code, [expression]))[0]

    padded = np.r_[values, np.ones(-len(values) % 4)]
    build(4, write)(padded, len(padded) // 4)
    return padded[: len(values)]


@pytest.mark.parametrize("arithmetic", [in_numpy, in_kernel])
@pytest.mark.parametrize("name", ["expm1", "log1p", "exprel", "erf"])
def test_the_special_functions(name, arithmetic):
    values = np.r_[
        0, np.linspace(-0.99, 8, 999), np.geomspace(1e-300, 700, 300), -np.geomspace(1e-300, 0.9, 99)
    ]
    values = values if name == "log1p" else np.r_[values, -values]
    expression = parse(f"{name}(u)", {"u": U})
    np.testing.assert_allclose(arithmetic(expression, values), getattr(special, name)(values), rtol=4e-15)
    ((low, high),) = enclose([expression], lambda _: Interval(values, values + 0.5))
    assert (low <= getattr(special, name)(values + 0.25)).all() and (
        getattr(special, name)(values + 0.25) <= high
    ).all()


@np.errstate(all="ignore")
def assert_agrees_with_decimals(text, points, arithmetics=(in_numpy, in_kernel)):
    def exact(u, shift):
        with decimal.localcontext(DIGITS):
            names = {"exp": decimal.Decimal.exp, "log": decimal.Decimal.ln, "sqrt": decimal.Decimal.sqrt}
            return eval(text, names | {"u": decimal.Decimal(u) + decimal.Decimal("1e-30") - shift})

    expression, small = parse(text, {"u": U}), decimal.Decimal("1e-20")
    gap = difference(expression, {U: ONE}, constant(2.0**-20))
    with decimal.localcontext(DIGITS):
        truths = {
            expression: [exact(u, 0) for u in points],
            derivative(expression, U): [(exact(u, 0) - exact(u, small)) / small for u in points],
            gap: [(exact(u, 0) - exact(u, decimal.Decimal(2) ** -20)) * 2**20 for u in points],
        }
    sizes = np.array(truths[expression], float)
    for tree, truth in truths.items():
        truth = np.array(truth, float)
        is_finite = (abs(truth) < 1e290) & (abs(sizes) < 1e290)
        for arithmetic in arithmetics:
            error = abs(arithmetic(tree, np.array(points)) - truth)
            assert (error <= 1e-6 * (abs(truth) + abs(sizes)) + 1e-9)[is_finite].all(), (text, error)


@pytest.mark.parametrize(
    "text",
    [
        "1/(1 + exp(-(u - 10)*100))",
        "exp(300*u)/(exp(300*u) + exp(200*u))",
        "log(1 + exp(500*u))",
        "exp(-exp(100*u))",
        "u/(1 - exp(-u))",
        "(u + 40)/10/(1 - exp(-(u + 40)/10))",
        "3*u*(2 - exp(-2*u))/(exp(-2*u) - 1)",
        "(exp(u) - 1)/(5*u)",
    ],
)
def test_sigmoids_and_rates(text):
    assert_agrees_with_decimals(
        text, [-900.0, -40.0, -40 + 1e-9, -3.0, -1e-12, 0.0, 1e-200, 1e-7, 0.5, 9.0, 800.0]
    )


_SLOPES = st.integers(-2000, 2000).map(lambda slope: f"exp({slope}*u)")
POSITIVE = st.recursive(
    _SLOPES | st.sampled_from(["(1 + u*u)", "(2 + 0*u)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+*/"), inner) | inner.map("sqrt({})".format)
    ),
    max_leaves=5,
)


@settings(max_examples=60)
@given(POSITIVE, POSITIVE, st.sampled_from(["{}/({} + {})", "log({} + {} + {})"]))
def test_no_sum_product_quotient_root_or_logarithm_of_exponentials_overflows(first, second, form):
    assert_agrees_with_decimals(form.format(first, first, second), [-3.0, -0.4, 0.0, 0.7, 2.0], [in_numpy])


@pytest.mark.parametrize("theta", [0, 1])
@pytest.mark.parametrize(
    "model",
    [
        fields(u=("-u + 1/(1 + exp(-(u - 10)/0.01))", [1, 2])),
        fields(v=("-v", 5), m=("v/(1 - exp(-v))*(1 - m) - m", 0.05)),
    ],
    ids=["switch", "gate"],
)
def test_a_steep_switch_and_a_gate_contract(model, theta):
    found = concluded(model=model, noise="additive", sigma=0, theta=theta, dt=0.1, dx=1, steps=600, paths=4)
    assert found["verdict"] == "contractive"
