"""Whole right sides, complex fields, further ends and noises, against answers found elsewhere."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import dblquad

from harness.calibration.further_equations import KINDS, calibrate, exact_factor
from harness.cells import BASE, cell_of, concluded, drive, scalar
from harness.sweeps import computed
from spdesweep.errors import ConfigError
from spdesweep.report.text.description import describe
from spdesweep.sweep.loading import load_sweep
from tests import reference
from tests.theory.test_further_terms import rates


def model(boundary="dirichlet", length=1, **fields):
    fields = {
        name: {"initial": "sin(pi*x)"} | ({"drift": own} if isinstance(own, str) else own)
        for name, own in fields.items()
    }
    return {"name": "mine", "boundary": boundary, "length": length, "fields": fields}


ROBIN = model(["dirichlet", "neumann"], u={"diffusion": 1, "boundary_slope": {"right": "-u"}})
COMPLEX = model(u={"complex": True, "drift": "(1 + 2*i)*u_xx + u"})
CARRIED = {"model": model("periodic", u="0.5*u_xx - u"), "noise": scalar("u_x")}
PUBLISHED = [
    ({"model": ROBIN, "dx": 1 / 32}, "semidiscrete_rate", -8.228059),
    ({"model": COMPLEX}, "semidiscrete_rate", -17.675873),
    ({"model": COMPLEX, "scheme": "theta_imex", "dt": 0.01}, "linear_rate", -19.935633),
    ({"model": model(u="u_xx + 2*v_xx + u", v="-u_xx/2 + 1.5*v_xx - v")}, "semidiscrete_rate", -24.594841),
    (CARRIED | {"sigma": 0.8}, "semidiscrete_rate", -2),
    (CARRIED | {"sigma": 1.2}, "semidiscrete_rate", 32.358672),
]


@pytest.mark.parametrize(("keys", "name", "value"), PUBLISHED, ids=range(len(PUBLISHED)))
def test_rates_of_a_separate_dense_solver(keys, name, value):
    assert rates(**{"noise": "additive"} | keys)[name] == pytest.approx(value, abs=2e-6)


def test_the_critical_step_of_a_complex_field():
    below, above = (rates(model=COMPLEX, sigma=0, theta=0, dt=dt) for dt in (0.0003941805, 0.0003941815))
    assert below["linear_rate"] < 0 < above["linear_rate"]


@pytest.mark.parametrize(("kind", "ends", "laws"), KINDS, ids=[own[0].__name__ for own in KINDS])
def test_rates_are_exact_and_the_sharp_bound_lies_above_them_or_says_why_not(kind, ends, laws, tmp_path):
    problem = kind(reference.Mesh(5, ends[0]), laws[0], 0.2, 0.5)
    law = {"covariance": laws[0]} if laws[0] and "g" in problem.noise else {}
    keys = {"model": model(ends[0], **problem.fields), "noise": {"name": "mine"} | law | problem.noise}
    keys |= {"scheme": "theta_imex", "theta": [0, 1], "dt": 0.05, "dx": 0.2, "steps": 4, "max_steps": 4}
    cells = computed(keys | {"sigma": 2, "paths": 8, "max_paths": 8}, tmp_path).squeeze()
    for theta in (0, 1):
        cell = cells.sel(theta=theta)
        factor = exact_factor(problem, "theta_imex", theta, 0.05, 2)
        assert cell.linear_rate == pytest.approx(np.log(factor) / 0.05, rel=1e-7)
        assert cell.sharp_factor >= factor * (1 - 1e-9) or "no bound" in cell.theory_note.item()


def test_a_free_wave_keeps_its_gap(tmp_path):
    u = {"complex": True, "drift": "-i*u_xx", "initial": ["1 + cos(x)", 1]}
    keys = {"model": model("periodic", "2*pi", u=u), "noise": "additive", "dx": "pi/8", "max_steps": 500}
    cell = computed(BASE | keys | {"scheme": "exponential_euler"}, tmp_path).squeeze()
    assert cell.linear_rate == 0 and cell.equation_verdict == "non_contractive"
    assert cell.verdict != "contractive" and cell.log_ms_gap.std() < 1e-10


def test_the_porous_medium_equation_follows_barenblatt_and_keeps_its_mass():
    u = {"drift": "diff(2*u*u_x)", "initial": "max(1 - (x - 8)^2/12, 0)"}
    cell = cell_of(model=model("neumann", 16, u=u), sigma=0, dt=0.01, dx=1 / 8, steps=100, paths=1)
    first, last = (own[0, 0, 0] for own in drive(cell)[:2])
    x = np.arange(128) / 8 + 1 / 16 - 8
    assert abs(last - 2 ** (-1 / 3) * np.maximum(1 - x**2 / (12 * 2 ** (2 / 3)), 0)).max() < 0.01
    assert last.sum() == pytest.approx(first.sum(), rel=1e-9)


def test_an_influx_that_another_field_drives():
    u = {"diffusion": 0.009, "boundary_slope": {"left": "-Y"}, "initial": 0}
    cell = cell_of(
        model=model("neumann", u=u, Y={"reaction": "-Y", "initial": 1}), sigma=0, theta=0.5, steps=500
    )
    assert drive(cell)[1][0, 0, 1].mean() == pytest.approx(0.009 * -np.expm1(-0.5), rel=1e-6)


def test_an_insulated_field_beside_a_held_one_keeps_its_mass():
    v = {"diffusion": 1, "boundary": "neumann", "initial": [1, 0]}
    assert concluded(model=model(u="u_xx", v=v), noise="additive")["verdict"] == "non_contractive"


def riesz(lag, dx):
    """The mean of |x − y|^(−½) over two cells, from the second antiderivative."""
    return 4 / 3 * (abs(lag + 1) ** 1.5 - 2 * abs(lag) ** 1.5 + abs(lag - 1) ** 1.5) / dx**0.5


@pytest.mark.parametrize(
    ("kernel", "exact"), [("r^-0.5", riesz), ("2 + cos(7*r)", lambda lag, dx: 2 + np.cos(7 * lag * dx))]
)
def test_a_kernel_is_the_increments_covariance(kernel, exact):
    keys = {"model": model(u={"initial": 0}), "noise": {"name": "additive", "kernel": kernel}, "dx": 1 / 8}
    kicks = drive(cell_of(**keys, dt=1, steps=1, paths=40_000))[1][0, :, 0]
    expected = exact(np.subtract.outer(np.arange(7), np.arange(7)), 1 / 8)
    scores = (kicks.T @ kicks / len(kicks) - expected) / np.sqrt(
        (expected[0, 0] ** 2 + expected**2) / len(kicks)
    )
    assert abs(scores).max() < 4 < abs(scores + 0.05 * np.sqrt(len(kicks) / 2)).max()


def test_a_singular_kernel_is_averaged_over_squares():
    cell = cell_of(
        model=model(length=[1, 1], u="laplace(u)"), noise={"name": "additive", "kernel": "1/r"}, dx=0.25
    )
    exact = 4 * dblquad(lambda a, b: (1 - a) * (1 - b) / np.hypot(a, b), 0, 1, 0, 1)[0] / 0.25
    assert cell.problem.noise.largest_variance(cell.grid) == pytest.approx(exact, rel=1e-6)


def test_a_kernel_that_is_no_covariance_is_refused_with_its_least_eigenvalue():
    least = np.linalg.eigvalsh(abs(np.subtract.outer(np.arange(15), np.arange(15))) / 16 < 0.3)[0]
    with pytest.raises(ConfigError, match=f"not positive semidefinite.*least eigenvalue is {least:.4g}"):
        load_sweep(BASE | {"noise": {"name": "additive", "kernel": "r < 0.3"}})


TERMS = ["u_xx", "laplace(u)", "u^3", "u*u_x", "laplace(u^3 - u)", "diff(u_x)", "sin(x)*u", "diff(u^2)", "1"]
TERMS += ["(-u_xxxx)", "laplace(u - laplace(u))", "(u_xx - u)/2", "u*u_xx", "Δu"]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from(["", "2*", "0.3*"]), st.sampled_from(TERMS)), min_size=1, max_size=4)
)
def test_a_drift_has_the_cells_of_its_printed_split(terms):
    whole = model(u=" + ".join(["3*u_xx - u_xxxx", *map("".join, terms)]))
    lines = (line.strip().partition(": ") for line in describe(load_sweep(BASE | {"model": whole})))
    split = {key: text for key, _, text in lines if key in ("diffusion", "hyperdiffusion", "reaction")}
    assert len(split) == 3
    assert cell_of(model=model(u=split)).problem.digest == cell_of(model=whole).problem.digest


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Δu + np.sin(u)", "laplace(u) + sin(u)"),
        ("∇²u - numpy.tanh(math.pi*u)", "u_xx - tanh(pi*u)"),
        ("d_dx(d_dx(u)) + jnp.exp(-u)", "u_xx + exp(-u)"),
        ("gradient_squared(u) + d_dy(u)", "u_x^2 + u_y^2 + u_y"),
        ("(u^2*u_x)_x", "diff(u^2*u_x)"),
        ("-laplace(laplace(u))", "-u_xxxx"),
    ],
)
def test_spellings(typed, meant):
    cells = (cell_of(model=model(length=[1, 1] if "_y" in meant else 1, u=own)) for own in (typed, meant))
    assert len({cell.problem.digest for cell in cells}) == 1


@pytest.mark.parametrize(
    ("typed", "said"), [("Sqrt[u]", r"sqrt\("), ("laplace(u_xxx)", "order"), ("i*u_xx", "complex")]
)
def test_refusals_give_our_spelling(typed, said):
    with pytest.raises(ConfigError, match=said):
        cell_of(model=model(u=typed))


WORDS = ["u", "v", "u_x", "u_xx", "u_xxx", "u_y", "Δ", "∇²", "np.", ")_x", *"xti20()+-*/^,[]"]
WORDS += ["diff(", "laplace(", "d_dx(", "conj(", "abs("]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(WORDS), max_size=7), st.booleans())
def test_any_drift_is_read_or_refused(words, is_complex):
    try:
        sweep = load_sweep(
            BASE | {"model": model(u={"drift": " ".join(words), "complex": is_complex}, v="v_xx")}
        )
    except ConfigError as error:
        assert "fields" in str(error)
    else:
        assert any("du = " in line for line in describe(sweep))


@pytest.mark.slow
def test_a_sample_of_the_calibration():
    table = calibrate(24, models=12)
    assert not table.bound_is_wrong.any()
    assert not table.wrong.any() and table[table.rate.notna()].decided.mean() > 0.9
