"""What is said of a step's text: its errors, its warnings and its description."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.cells import BASE, FAMILIES, cell_of, measured
from harness.sweeps import ROOT, computed
from spdesweep.errors import ConfigError
from spdesweep.report.text.answer import Answer
from spdesweep.report.text.description import describe
from spdesweep.report.text.pitfalls import warnings_of
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.consistency import inconsistency
from spdesweep.sweep.loading import load_file, load_sweep
from tests.schemes.test_own_steps import STEPS, leimkuhler_matthews, typed

EULER = "U_new = U + h*f(U) + g(U)*dW"
FAULTS = [
    (["V = U + h*F(U)", EULER], 1, 'unknown name "F". A step may use U, U_old, h'),
    (["U_new = U + sigma*g(U)*dW"], 1, "g holds the amplitude"),
    (["U_new = U + h*laplace(U)"], 1, 'unknown name "laplace"'),
    (["V = U + h*f(W)", "W = U", EULER], 1, 'the stage "W" is used before it is defined'),
    (["V = U", "U_new = U + h*f(U_new) + g(U_new)*dW"], 2, '"g(U_new)*dW" cannot be solved for U_new'),
    (["U_new = U + h*f(U_new^2)"], 1, '"h*f(U_new^2)" cannot be solved'),
    (["U_new = U + h*U*R(U_new)"], 1, '"h*U*R(U_new)" cannot be solved'),
    (["U_new = U + h*phi1(R(U_new))"], 1, '"h*phi1(R(U_new))" cannot be solved'),
    (["U_new = U + f(U_new)"], 1, "times h and a number"),
    (["V = U + h*f(U)"], 1, "End the step with U_new"),
    ([EULER, EULER], 2, "defined twice"),
    (["h = 2", EULER], 1, "already means something else"),
    (["3*U_new - U = h*f(U)"], 1, "is no stage"),
    (["U_new = U + dg(U)"], 1, "as in dg(U, g(U))"),
    (["U_new = U + convolution(U)"], 1, "takes only g or a number"),
    (["U_new = U + h*f(U)/(1 - theta)"], 1, "division by zero. Change the divisor. (With θ = 1.)"),
    ([*(f"V{k} = U" for k in range(12)), EULER], 13, "13 stages exceed the limit of 12"),
    (["U_new = " + "f(" * 20 + "U" + ")" * 20], 1, "over 16 values"),
    (["U_new = __import__('os')"], 1, "unknown name"),
]


@pytest.mark.parametrize(("step", "line", "words"), FAULTS)
def test_a_fault_names_its_line(tmp_path, step, line, words):
    lines = "".join(f"    - {text}\n" for text in step)
    (path := tmp_path / "sweep.yaml").write_text(
        f"model: ginzburg_landau\nnoise: linear\ndt: 0.1\ndx: 0.25\nscheme:\n  name: mine\n  step:\n{lines}"
    )
    with pytest.raises(ConfigError, match=f"sweep.yaml:{7 + line}.*line {line} .*{re.escape(words)}"):
        load_file(path)


def test_steps_as_people_type_them():
    clean = cell_of(scheme="theta_milstein", theta=0.5).digest
    drift = "U + Δt·(θ·f(U_new) + (1 − θ)·f(U))"
    for step in (
        ["G = g(U)", f"U_new = {drift} + G*ΔW + 0.5*dg(U", "G)*(dW² - Q*h)"],
        f"# Milstein\nG = g(U)  # the noise\n\nU_new = {drift}\n  + G dW + dg(U, G)*(dW**2 - h Q)/2\n",
        f"G=g(U); U_new={drift}+G*dW+dg(U,G)/2*(dW*dW-h*Q);",
    ):
        assert cell_of(scheme={"Name": "mine", "Step": step, "calculus": "Itô"}, theta=0.5).digest == clean


WORDS = [
    "U",
    "U",
    "U_old",
    "U_new",
    "V",
    "h",
    "h",
    "dW",
    "dW_old",
    "Q",
    "theta",
    "0",
    "2",
    "0.5",
    "1e300",
    "-U",
]
FUNCTIONS = [
    "f",
    "R",
    "diffusion",
    "g",
    "flow",
    "phi1",
    "phi2",
    "convolution",
    "norm",
    "exp",
    "sqrt",
    "abs",
    "log",
    "sign",
]
EXPRESSIONS = st.recursive(
    st.sampled_from(WORDS),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner)
        | st.builds(
            "({} {} {})".format, inner, st.sampled_from(["+", "+", "-", "*", "*", "/", "^", "<"]), inner
        )
        | st.builds("{}({}, {})".format, st.sampled_from(["dg", "min"]), inner, inner)
    ),
    max_leaves=10,
)
TEXTS = (
    EXPRESSIONS
    | st.lists(st.sampled_from([*WORDS, *FUNCTIONS, *"()=,+*/^;#"])).map(" ".join)
    | st.text(max_size=12)
)


@settings(max_examples=500)
@given(TEXTS, TEXTS)
def test_any_text_is_a_scheme_or_a_clear_error(first, last):
    try:
        sweep = load_sweep(BASE | {"scheme": typed([f"V = {first}", f"U_new = {last}"])})
    except ConfigError as error:
        assert "scheme" in str(error)
    else:
        assert all(warning.startswith('scheme "mine"') for warning in warnings_of(sweep))
        assert "  U_new = " in list(describe(sweep))[-1]


@settings(max_examples=25)
@given(EXPRESSIONS.filter(lambda text: not re.search("V|U_new|convolution|1e300", text)))
@pytest.mark.slow
def test_any_scheme_gets_its_results(tmp_path_factory, text):
    keys = BASE | {
        "scheme": typed(f"{EULER} + h*({text})"),
        "dx": 0.25,
        "steps": 5,
        "max_steps": 5,
        "paths": 2,
    }
    try:
        found = computed(keys, tmp_path_factory.mktemp("any"))
    except ConfigError:
        return
    assert found.verdict.item() not in ("error", "pending")
    assert found.linear_rate.notnull().item() or "no linear rate" in found.theory_note.item()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_built_in_schemes_are_consistent(name):
    assert {inconsistency(SCHEMES[name].method(theta)) for theta in (0, 0.4, 1)} == {""}


def test_the_schemes_of_the_literature_are_consistent():
    found = {by_hand: inconsistency(cell_of(scheme=typed(step)).method) for by_hand, step in STEPS.items()}
    assert "neither in Itô's sense" in found.pop(leimkuhler_matthews)
    assert set(found.values()) == {""}


@pytest.mark.parametrize(
    ("step", "calculus", "words"),
    [
        ("U_new = U + h*f(U)", "ito", "gives 0 times the noise"),
        ("U_new = U + h*R(U) + 2*h*diffusion(U_new) + g(U)*dW", "ito", "gives 2 times the diffusion"),
        ("U_new = U + f(U) + g(U)*dW", "ito", "no limit for the diffusion"),
        ("U_new = 0.99*U + h*f(U) + g(U)*dW", "ito", "U does not stay"),
        ("U_new = 4/3*U - U_old/3 + 2/3*(h*f(U_new) + 1.5*g(U)*dW)", "ito", "gives 1.5 times the noise"),
        (EULER, "stratonovich", "in Itô's sense, but its calculus is stratonovich"),
        (f"{EULER} + dg(U, g(U))*dW^2/2", "ito", "Set calculus: stratonovich"),
        ("U_new = U + h*f(U) + g(U + g(U)*dW)*dW", "stratonovich", "neither in Itô's sense"),
    ],
)
def test_a_step_that_misses_the_equation_is_warned_of(step, calculus, words):
    (warning,) = warnings_of(load_sweep(BASE | {"scheme": typed(step, calculus=calculus)}))
    assert words in warning


def test_the_papers_imex_as_printed_runs_and_the_answer_repeats_the_warning(tmp_path):
    (step,) = re.findall(r"step: (U_new = .*)", (ROOT / "docs/paper.md").read_text())
    schemes = ["theta_imex", typed(step)]
    found = computed(BASE | {"scheme": schemes, "theta": [0.5, 1]}, tmp_path).squeeze()
    assert Answer.of(computed(BASE | {"scheme": schemes, "theta": [0.5, 1]}, tmp_path)).lead[0] == (
        'Warning: scheme "mine" at θ = 0.5 is not consistent with the equation: as h → 0 it gives 0.5 times '
        "the reaction."
    )
    lacking = found.linear_rate.sel(scheme="theta_imex") - found.linear_rate.sel(scheme="mine")
    assert lacking.values.tolist() == pytest.approx([1, 0], abs=0.02)


def test_check_prints_the_stages():
    lines = list(
        describe(load_sweep(BASE | {"scheme": typed(["V = U+θ h f(V)", "U_new = U+h f(V)+g(V) dW"])}))
    )
    assert lines[-3:] == [
        "scheme mine: diffusion, hyperdiffusion and reaction implicit",
        "  V = U + θ*h*f(V)  (implicit)",
        "  U_new = U + h*f(V) + g(V)*dW  (explicit)",
    ]


def test_the_manuals_table_is_that_of_the_steps():
    page = (ROOT / "docs/schemes.md").read_text()
    for name in FAMILIES:
        assert f"| `{name}` | {'<br>'.join(f'`{line}`' for line in SCHEMES[name].step)} |" in page


def test_conservative_noise_serves_only_whole_noise_terms():
    noise = {"name": "additive", "conservative": True}
    assert (
        measured(noise=noise, scheme=typed(["G = g(U)", "U_new = U + h*f(U_new) + G*(dW + dW_old)/2"]))[
            "rate"
        ]
        < 0
    )
    with pytest.raises(ConfigError, match=r"outside g\(X\)\*dW"):
        cell_of(noise=noise, scheme=typed("U_new = U + h*f(U) + g(U)*tanh(dW)"))
