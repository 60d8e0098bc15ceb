"""Definitions, vectors and the further functions against their written-out forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spdesweep
from harness.cells import BASE, cell_of
from spdesweep.errors import ConfigError
from spdesweep.sweep.loading import load_sweep
from spdesweep.symbolic.expressions import X, evaluate
from spdesweep.symbolic.parser import parse


def square(drift, **definitions):
    fields = {"u": {"drift": drift, "initial": "x*y"}}
    return {
        "name": "mine",
        "length": [1, 1],
        "boundary": "periodic",
        "fields": fields,
        "definitions": definitions,
    }


def problem_of(drift, **definitions):
    return cell_of(model=square(drift, **definitions), dx=0.25).problem


TERMS = st.recursive(
    st.sampled_from(["u", "x", "y", "2", "u^2"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "-", "mean"]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    TERMS, TERMS, st.sampled_from(["u*{a} - {b}^2", "-{a}^2/3 + u", "laplace(u*{a}) - {b}*u_x", "{b}*{b}*u"])
)
def test_definitions_give_the_cells_of_their_written_out_form(a, b, drift):
    short = problem_of(drift.format(a="a", b="b"), b=f"{b} - a", a=a)
    assert short == problem_of(drift.format(a=f"({a})", b=f"({b} - ({a}))"))
    assert short != problem_of(drift.format(a=f"({a})", b=f"({b} - ({a}))") + " + u")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    TERMS,
    TERMS,
    st.sampled_from(
        [
            ("div(({a})*grad(u))", "(diff(({a})*u_x) + diff(({a})*u_y, y))"),
            ("dot(vector({a}, {b}), grad(u))", "(({a})*u_x + ({b})*u_y)"),
            ("div(u*vector({a}, {b}))", "(diff(u*({a})) + diff(u*({b}), y))"),
            ("({a})*abs2(grad(u))", "({a})*(abs2(u_x) + abs2(u_y))"),
        ]
    ),
)
def test_vectors_give_the_cells_of_their_written_out_form(a, b, forms):
    short, long = (problem_of(own.format(a=a, b=b)) for own in forms)
    assert short == long


PIECES = (
    "u v r x 1 0.5 ( ) ) , + - * / ^ == _x grad( div( dot( vector( mean( convolve( where( abs( mod( "
    "laplace( fractional_laplace( inverse_laplace( a b a_x"
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES.split()), min_size=1, max_size=6), st.booleans())
def test_any_text_gives_a_model_or_a_clear_error(pieces, is_definition):
    text = " ".join(pieces)
    text += ")" * (text.count("(") - text.count(")"))
    mine = square("u*b", a="grad(u)", b=text) if is_definition else square(text, a="grad(u)", b="u^2")
    try:
        sweep = load_sweep(BASE | {"model": mine, "dx": 0.25})
    except ConfigError as error:
        assert "model" in str(error)
    else:
        assert sweep.cell((0,) * len(sweep.shape)).problem


def test_definitions_that_name_each_other_are_refused():
    with pytest.raises(ConfigError, match=r"a.*b"):
        problem_of("a", a="b + u", b="2*a")


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("asin(x)", np.arcsin),
        ("acos(x)", np.arccos),
        ("atan2(x, -0.3) + atan2(0.2, x)", lambda x: np.arctan2(x, -0.3) + np.arctan2(0.2, x)),
        ("floor(4*x) + 10*ceil(4*x)", lambda x: np.floor(4 * x) + 10 * np.ceil(4 * x)),
        ("mod(x, 0.375)", lambda x: x % 0.375),
        ("where(x > 0, sqrt(x), 2)", lambda x: np.where(x > 0, np.sqrt(abs(x)), 2)),
        ("(x == 0.25) + 2*(x != 0)", lambda x: (x == 0.25) + 2 * (x != 0)),
    ],
)
def test_further_functions(text, function):
    x = np.linspace(-1, 1, 17)
    with np.errstate(invalid="ignore"):
        found = evaluate([parse(text, {"x": X})], lambda name: x)[0]
    np.testing.assert_allclose(found, function(x), atol=1e-12)


def test_a_measured_coefficient_is_the_formula_that_it_tabulates(tmp_path):
    table = tmp_path / "rate.csv"
    table.write_text("x,k\n0,1\n0.5,3\n1,2\n")

    def paths(k):
        fields = {"u": {"drift": "diff(k*u_x) - k*u", "initial": "sin(pi*x)"}}
        mine = {"name": "mine", "definitions": {"k": k}, "fields": fields}
        return spdesweep.simulate(BASE | {"model": mine, "paths": 2}).u.values

    np.testing.assert_allclose(paths({"file": str(table)}), paths("min(1 + 4*x, 4 - 2*x)"), atol=1e-12)
    assert abs(paths({"file": str(table)}) - paths(2)).max() > 1e-3


def test_a_name_r_of_ones_own_is_not_taken_for_the_distance():
    with pytest.raises(ConfigError, match="two readings"):
        cell_of(model=square("convolve(exp(-r), u)") | {"parameters": {"r": 2}}, dx=0.25)
