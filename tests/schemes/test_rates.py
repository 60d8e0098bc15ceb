"""The exact rates of typed steps, against a quadrature over all increments of a dense step."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermegauss
from scipy.integrate import quad

from harness.cells import BASE, concluded, fields, moments_of, one_field, scalar
from harness.sweeps import computed
from spdesweep.reasons import NO_NOTES
from spdesweep.report.text.notes import in_words
from spdesweep.sweep.linear_rates import rate_at
from spdesweep.sweep.loading import load_sweep
from tests import reference

TERMS = [
    "h*f({})", "h*R({})", "h*diffusion({})", "g({})*dW", "sqrt(h)*g({})", "flow({})", "h*phi1(R({}))",
    "h*phi2(f({}))", "flow(g({})*dW)", "dg({0}, g({0}))*(dW^2 - h*Q)", "dg(U, {})*dW", "h*Q*{}", "{}*dW",
]  # fmt: skip
WEIGHTS = st.sampled_from([-0.5, 0.25, 0.5, 1])
IMPLICIT = st.sampled_from([0, 0, 0.5, 1])


def rate_of(step, **keys):
    sweep = load_sweep(BASE | {"scheme": {"name": "mine", "step": step}} | keys)
    cell = sweep.cell(place := (0,) * len(sweep.shape))
    return rate_at(sweep, place, cell.method, cell.dt)


@st.composite
def linear_steps(draw):
    """Each stage as its name, its explicit part, and the weights of its implicit diffusion and reaction."""
    names, stages = ["U", *["U_old"] * draw(st.booleans())], []
    for name in [*"VW"[: draw(st.integers(0, 2))], "U_new"]:
        terms = [*TERMS, "g(U_old)*dW_old"] if "U_old" in names else TERMS
        terms = draw(st.lists(st.sampled_from(terms), min_size=1, max_size=3))
        parts = [f"({draw(WEIGHTS)})*{term.format(draw(st.sampled_from(names)))}" for term in terms]
        stages.append((name, " + ".join([names[-1], *parts]), draw(IMPLICIT), draw(IMPLICIT)))
        names.append(name)
    return stages


def dense_rate(stages, operator, reaction, slope, q, h):
    """The state is (Z, Z⁻, Z⁻⊙ΔW⁻), which the step maps to (Z⁺, Z, Z⊙ΔW)."""
    size, (values, vectors), (points, weights) = len(q), np.linalg.eigh(h * q), hermegauss(7)
    roots = (vectors * np.sqrt(abs(values)))[:, values > 1e-12]
    choices = np.array(list(itertools.product(range(7), repeat=roots.shape[1])))
    dw, (u, old, kicked) = (points[choices] @ roots.T)[..., None], np.split(np.eye(3 * size), 3)
    decay, phi = reference.exponentials(h * operator)
    phi2 = np.linalg.solve(h * operator, np.eye(size) - phi)
    matrices = {"f": reaction - operator, "R": reaction, "diffusion": -operator, "g": slope}
    names = {
        name: matrix.__matmul__
        for name, matrix in (matrices | {"flow": decay, "phi1": phi, "phi2": phi2}).items()
    }
    names |= {
        "dg": lambda _, v: slope @ v,
        "U": u,
        "U_old": old,
        "h": h,
        "dW": dw,
        "Q": q.diagonal()[:, None],
    }
    for name, text, a, b in stages:
        known = reference.evaluate(text.replace("g(U_old)*dW_old", "g(kicked)"), names | {"kicked": kicked})
        names[name] = np.linalg.inv(np.eye(size) + h * (a * operator - b * reaction)) @ known
    step = np.concatenate(np.broadcast_arrays(names["U_new"], u, u * dw), axis=1)
    weight = np.prod(weights[choices] / weights.sum(), axis=1)
    moments = np.einsum("p,pij,pkl->ikjl", weight, step, step, optimize=True).reshape(9 * size**2, -1)
    return np.log(abs(np.linalg.eigvals(moments)).max()) / h


@settings(max_examples=150)
@given(
    linear_steps(),
    st.sampled_from(["white", "scalar", "q_wiener"]),
    st.booleans(),
    st.sampled_from([0.01, 0.1]),
)
def test_random_linear_steps(stages, covariance, varies, dt):
    mesh, profile = reference.Mesh(4), "(1 + x)" if varies else "1.5"
    step = [f"{name} = {text} + h*({a}*diffusion({name}) + {b}*R({name}))" for name, text, a, b in stages]
    noise = {"name": "mine", "g": f"{profile}*u", "covariance": covariance}
    found, note = rate_of(
        step, model=one_field(f"2*{profile}*u", diffusion=0.3), noise=noise, dx=0.25, dt=dt, sigma=0.8
    )
    factor = np.diag(reference.evaluate(profile, {"x": mesh.x}) + 0 * mesh.x)
    exact = dense_rate(
        stages, -0.3 * mesh.matrix(), 2 * factor, 0.8 * factor, mesh.covariance(covariance), dt
    )
    assert (found, note) == (pytest.approx(exact, rel=1e-5, abs=1e-5), NO_NOTES)


@pytest.mark.parametrize("covariance", ["scalar", "nodal"])
@pytest.mark.parametrize("g", [0, 1])
def test_a_balanced_step_has_its_exact_rate_under_any_noise(covariance, g):
    step = "U_new = U + (h*f(U) + g(U)*dW)/(1 + 3*abs(dW))"
    keys = {"model": fields(u=("-4*u", [1, 0])), "dx": 0.5, "dt": 0.3, "sigma": 1}
    keys["noise"] = {"name": "mine", "g": "u" if g else "1", "covariance": covariance}

    def squared(x):
        return (1 + (g * x - 1.2) / (1 + 3 * abs(x))) ** 2 * np.exp(-x * x / 0.6) / np.sqrt(0.6 * np.pi)

    exact = np.log(quad(squared, -9, 9, points=[0])[0]) / 0.3
    assert rate_of(step, **keys)[0] == pytest.approx(exact, rel=1e-7)
    found = concluded(**keys, scheme={"name": "mine", "step": step}, paths=1000)
    assert abs(found["rate"] - exact) < 4 * found["rate_se"] < 0.1 * abs(exact)


THREE_KICKS = ["V = U + h*f(U) + g(U)*dW", "W = U + h*f(V) + g(V)*dW", "U_new = U + h*f(W) + g(W)*dW"]
NO_RATE = [
    (THREE_KICKS, {}, "higher order than 2"),
    ("U_new = U + h*f(U) + g(U)*(dW + dW_old)/2", {}, "dW_old multiplies"),
    ("U_new = flow(U + h*R(U))", {"model": one_field("1 - u^2", boundary="neumann")}, "does not vanish"),
    (
        "U_new = U + h*f(U*min(1, 0.5/norm(U)))",
        {"model": {"base": "ginzburg_landau", "boundary": "neumann", "fields": {"u": {"equilibrium": 1}}}},
        "moves the equilibrium",
    ),
]


@pytest.mark.parametrize(("step", "keys", "reason"), NO_RATE)
def test_no_rate_comes_with_its_reason(step, keys, reason):
    rate, note = rate_of(step, **keys)
    assert np.isnan(rate) and reason in in_words(note)


def test_a_truncation_that_is_idle_at_the_equilibrium_has_eulers_rate():
    step = ["V = U*min(1, 5/norm(U))", "U_new = U + h*f(V) + g(V)*dW"]
    assert rate_of(step)[0] == pytest.approx(rate_of("U_new = U + h*f(U) + g(U)*dW")[0])


@pytest.mark.parametrize(
    ("step", "moments"),
    [
        ("U_new = U + h*(3*f(U) - f(U_old))/2 + g(U)*dW", "unbounded"),
        ("U_new = flow(U + h*R(U)/(1 + h*abs(R(U))) + g(U)*dW)", "bounded"),
        ("U_new = flow(U + h*R(U)/(1 + h*abs(U)) + g(U)*dW)", "unknown"),
        ("U_new = U + h*f(U) + g(U)*tanh(dW)", "unknown"),
        ("U_new = (4*U - U_old + 2*h*f(U_new) - g(U_old)*dW_old)/3 + g(U)*dW", "bounded"),
    ],
)
def test_moments(step, moments):
    assert moments_of(scheme={"name": "mine", "step": step}, noise="additive") == moments


def test_the_bounds_go_by_a_steps_definition(tmp_path):
    steps = {
        "trapezoid": "U_new = U + h/2*(f(U) + f(U_new)) + g(U)*dW",
        "midpoint": "U_new = U + h*f((U + U_new)/2) + g(U)*dW",
    }
    schemes = ["crank_nicolson", *({"name": name, "step": step} for name, step in steps.items())]
    found = computed(BASE | {"scheme": schemes}, tmp_path).squeeze()
    for name in ("alpha", "gamma", "sharp_factor"):
        assert found[name][0] == found[name][1] and found[name][2].isnull()
    assert "do not cover this scheme" in found.theory_note[2].item()


def test_a_step_that_loses_mass_is_not_said_to_conserve_it():
    keys = {"model": one_field(0, [1, 0], boundary="neumann"), "noise": scalar(1), "dt": 0.1}
    leaking = {"name": "mine", "step": "U_new = (1 - h)*U + h*f(U_new) + g(U)*dW"}
    assert concluded(**keys, scheme=leaking)["verdict"] == "contractive"
    assert concluded(**keys, scheme="bdf2")["reason"] == "CONSERVED"
