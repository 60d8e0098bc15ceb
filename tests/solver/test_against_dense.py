import itertools
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from llvmlite import binding as llvm

from harness.cells import assert_agrees, cell_of, drive, one_field, simulate_window, without_chord
from harness.sweeps import ROOT
from spdesweep.experiments.contractivity.pooling import pool_batches
from spdesweep.experiments.contractivity.window import WindowBatch
from spdesweep.experiments.contractivity.window_run import WindowRun
from spdesweep.jit.lanes import Code
from spdesweep.jit.normals import write_normals
from spdesweep.jit.passes import write_passes
from spdesweep.model.builtin import MODELS, NOISES
from spdesweep.model.cell import Status
from spdesweep.solver.step.equations import HOLDS_GAP, implicit_equation
from spdesweep.solver.step.kernel_layout import SWEEPS
from spdesweep.solver.step.newton import write_newton
from spdesweep.solver.step.prefactored import write_chord_passes, write_chord_start
from spdesweep.solver.step.signatures import signatures_of
from spdesweep.solver.step.stepper import kernel_for
from tests.reference import Dense, jacobian

SCHEMES = ["theta_maruyama", "theta_imex"]


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("model", MODELS)
def test_built_in(model, noise):
    for scheme in SCHEMES:
        for dt, theta in itertools.product((1e-3, 0.05), (0.6, 1)):
            assert_agrees(MODELS[model], {"g": NOISES[noise]}, scheme=scheme, dt=dt, theta=theta, sigma=0.7)
        assert_agrees(MODELS[model], {"g": NOISES[noise]}, scheme=scheme, dt=1e-5, theta=0)


@st.composite
def problems(draw):
    names, fields = "uvwz"[: draw(st.integers(1, 4))], {}
    forms = ["{a}*{b}", "-{a}^3", "k*tanh({a})", "exp(-{b}^2)", "x*sin({a})", "abs({b})", "max({a}, {b}/2)"]
    forms += ["log(1 + {a}^2)", "sqrt(2 + cos({b}))", "{a}/(1 + {b}^2)", "laplace({a}^2 + x*{b})/50"]

    def term(choices):
        pick = st.sampled_from(names)
        return draw(st.sampled_from(choices)).format(a=draw(pick), b=draw(pick))

    for name in names:
        fields[name] = {
            "diffusion": draw(st.sampled_from([0.5, 0, 2])),
            "hyperdiffusion": draw(st.sampled_from([0, 0, 0.01])),
            "boundary_value": draw(st.sampled_from([0.3, 0])),
            "reaction": f"{term(forms)} - {term(forms)}",
            "initial": ["cos(2*x) + 0.1*randn", "x/3 + 0.1*randn"],
        }
    model = {"fields": fields, "parameters": {"k": 2}, "length": draw(st.sampled_from([2, 1]))}
    model["boundary"] = draw(st.sampled_from(["periodic", "neumann", "dirichlet"]))
    model["order"] = draw(st.sampled_from([2, 4, 6] if len(names) < 3 else [2]))
    noise = {"g": {name: term(forms[:-1]) for name in names}, "shared": draw(st.booleans())}
    return model, noise | {"covariance": draw(st.sampled_from(["q_wiener", "white", "scalar", "nodal"]))}


@pytest.mark.slow
@settings(max_examples=10)
@given(problems(), st.integers(4, 9), st.sampled_from([1e-3, 1e-2]), st.sampled_from([0.6, 1]))
def test_random_models(problem, intervals, dt, theta):
    for scheme in SCHEMES:
        assert_agrees(*problem, intervals, scheme=scheme, dt=dt, theta=theta, sigma=0.3, steps=3, paths=1)


@pytest.mark.slow
@pytest.mark.parametrize("reaction", ["2*tanh(u) - u", "30*sin(u)"])
def test_a_root_that_a_bound_on_the_slope_accepts(reaction):
    for dt, theta in itertools.product((1e-6, 1e-4, 1e-3, 0.02), (0.6, 1)):
        model = one_field(reaction, ["3*sin(pi*x)", "3*sin(pi*x) + 0.001*randn"])
        assert_agrees(model, {"g": "u"}, dt=dt, theta=theta, steps=20, atol=2e-9)


def test_a_cell_does_not_depend_on_those_merged_with_it():
    cells = [cell_of(theta=theta, dt=dt, sigma=3) for theta in (0, 1) for dt in (1e-4, 1e-2)]
    batches = [WindowBatch(0).start(cell) for cell in cells]
    for batch in batches:
        while not batch.is_over:
            batch.advance()
    results = [[batch.records()[0]] for batch in batches]
    together = pool_batches(cells, results)
    np.testing.assert_equal(
        together, [pool_batches([c], [r])[0] for c, r in zip(cells, results, strict=True)]
    )
    assert {found["status"] for found in together} == {Status.DONE, Status.DIVERGED}


@pytest.mark.parametrize("theta", [0.7, 1])
@pytest.mark.parametrize("model", ["ginzburg_landau", "cahn_hilliard", "dib"])
def test_the_chord_iteration_is_used_and_agrees_with_newton(model, theta):
    # Long enough for the gap to be rescaled several times.
    cell = cell_of(model=model, noise="additive", theta=theta, steps=4000, paths=40, dx=1 / 8)
    chord, newton = WindowRun(cell, range(40)), WindowRun(cell, range(40))
    newton.stepper = without_chord(newton.stepper)
    for batch in (chord, newton):
        batch.advance_to(cell.steps)
    assert newton.population.pairs[:, SWEEPS].all() and not chord.population.pairs[:, SWEEPS].any()
    assert newton.records()[0]["log_squares"][-1] < -40
    np.testing.assert_allclose(
        chord.records()[0]["log_squares"], newton.records()[0]["log_squares"], atol=2e-8
    )
    np.testing.assert_allclose(chord.fields(), newton.fields(), atol=1e-9)


def test_a_slope_that_is_infinite_at_the_boundary_value():
    model = one_field("-log(u)", ["2 + sin(pi*x)", "1 + x"], boundary="neumann")
    assert_agrees(model, {"g": "u"}, dt=1e-2, sigma=0.3)


@pytest.mark.parametrize(
    ("model", "intervals", "dt"),
    [
        (one_field("u - u^3", ["1e4*sin(pi*x)", "-1e3*x"]), 16, 100),
        (one_field("50*u - u^3", ["sin(pi*x)", "0.1*randn"], diffusion=0.01), 16, 10),
        (one_field("-50*tanh(5*u)", ["3*sin(pi*x)", "randn"], diffusion=0.001), 16, 1),
        # The first pivot is exactly zero.
        (one_field("51*u", ["sin(pi*x)", "x"]), 5, 1),
        (MODELS["dib"], 8, 1),
    ],
)
def test_hard_steps_end_on_a_root(model, intervals, dt):
    cell = cell_of(model={"name": "mine"} | model, dx=1 / intervals, dt=dt, steps=1, paths=3, sigma=0)
    first, last, _, batch = drive(cell)
    assert batch.failure.status == Status.DONE
    for side, path in np.ndindex(2, 3):
        dense, new = Dense(model, 0, intervals), last[side, path]
        residual = new - first[side, path] - dt * (dense.linear_part(new) + dense.reaction(new))
        assert abs(residual).max() < 1e-8 * max(1, abs(first).max())


def test_an_equation_without_a_root_fails():
    rootless = one_field("u^2", [1, 2], diffusion=0)
    assert simulate_window(cell_of(model=rootless, dt=1, dx=0.5, sigma=0))["status"] == Status.SOLVER_FAILED


def test_one_path_that_blows_up_decides_the_cell():
    cell = cell_of(
        model=one_field("-u^3", [0, 0.1], diffusion=0), noise="additive", theta=0, dt=0.1, paths=40
    )
    normals = np.zeros((40, cell.steps, 1, cell.grid.size))
    assert drive(cell, normals)[3].failure.status == Status.DONE
    normals[37, 10, 0, 3] = 30
    assert drive(cell, normals)[3].failure.status == Status.DIVERGED


@pytest.mark.parametrize("name", ["ginzburg_landau", "dib", "cahn_hilliard"])
def test_measured_constants(name):
    cell = cell_of(model=name, noise="quadratic", sigma=0.5, dx=1 / 8, steps=1, paths=3)
    first, last, _, batch = drive(cell)
    found, states = pool_batches([cell], [[batch.records()[0]]])[0], np.array([first, last])
    slopes = np.array([jacobian(Dense(MODELS[name], 0, 8).reaction, u) for u in states.reshape(12, -1, 7)])
    norms = np.linalg.norm(slopes, 2, axis=(1, 2)).reshape(2, 2, 3)
    expected = {
        "m1": norms[:, 0].mean(axis=1).max(),
        "m2": (norms[:, 0] ** 2).mean(axis=1).max(),
        "m_sup": norms.max(),
        "mu": np.linalg.eigvalsh((slopes + slopes.transpose(0, 2, 1)) / 2).max(),
    }
    for constant, value in expected.items():
        if name == "cahn_hilliard":
            assert value <= found[constant] < 2 * value
        else:
            assert found[constant] == pytest.approx(value, rel=1e-6)
    assert found["lipschitz"] == pytest.approx(0.25 * 4 * (states**2).max())
    assert found["ms_state"][1] == pytest.approx((last[0] ** 2).sum() / 3 / 8)


def test_the_routines_compile_to_vector_code_for_arm():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    cell = cell_of(model=one_field("tanh(u) + log(2 + sin(u))"))
    terms, (shape,) = kernel_for(cell).terms, signatures_of(cell.method)
    for write, *parameters in [
        (write_normals,),
        (write_passes,),
        (write_chord_start, terms, shape, HOLDS_GAP),
        (write_chord_passes, terms, HOLDS_GAP),
        (write_newton, terms, implicit_equation(terms, True)),
    ]:
        code = Code(4)
        write(code, *parameters)
        assembly = machine.emit_assembly(llvm.parse_assembly(str(code.listing)))
        assert re.search(r"fmla\s+v\d+\.2d", assembly)
        assert not re.search(r"\s(fmul|fmadd|fdiv|fsqrt)\s+d\d|\sbl\s", assembly)


@pytest.mark.slow
def test_on_a_generic_cpu():
    chosen = [f"{__file__}::test_built_in[{case}]" for case in ("dib-quadratic", "cahn_hilliard-linear")]
    chosen.append(str(ROOT / "tests/jit/test_elementary.py"))
    program = "from spdesweep.jit import native; native.target(); native.target = lambda: ('generic', '')"
    program += "; import pytest, sys; sys.exit(pytest.main(sys.argv[1:]))"
    ran = subprocess.run([sys.executable, "-c", program, *chosen], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout
