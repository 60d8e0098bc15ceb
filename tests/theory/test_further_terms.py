"""Each rate and bound covers a term, or is NaN with the reason."""

import itertools

import numpy as np
import pytest

from harness.cells import BASE, concluded, one_field
from harness.sweeps import computed, in_turn
from spdesweep.analysis.exact_rates import exact_rates
from spdesweep.sweep.loading import load_sweep
from tests import reference


def rates(**keys):
    found = exact_rates(load_sweep(BASE | keys), in_turn)
    return {name: values.item() for name, values in found.items()}


def with_field(model, **keys):
    return model | {"fields": {"u": model["fields"]["u"] | keys}}


RING = with_field(one_field("-1.2*u", diffusion=-2, boundary="periodic", length="8*pi"), hyperdiffusion=1)
SIGMA_TWO = {"model": one_field("u"), "sigma": 2, "dt": 0.01}
PUBLISHED = [
    ({"model": one_field("-5*u_x"), "sigma": 0}, "semidiscrete_rate", -32.011444),
    ({"model": one_field(diffusion="1 + x"), "sigma": 0}, "semidiscrete_rate", -28.587625),
    ({"model": RING, "dx": "pi/8", "sigma": 0}, "semidiscrete_rate", -0.400327),
    (
        {"model": one_field(length="pi", boundary=["dirichlet", "neumann"]), "dx": "pi/50", "sigma": 0},
        "semidiscrete_rate",
        -0.499959,
    ),
    *(
        (SIGMA_TWO | {"noise": {"name": "linear", **noise}}, name, value)
        for noise, name, value in [
            ({"covariance": "scalar", "interpretation": "stratonovich"}, "semidiscrete_rate", -9.675873),
            ({"covariance": "exponential", "correlation_length": 0.2}, "linear_rate", -15.130976),
            ({"covariance": "gaussian", "correlation_length": 0.2}, "linear_rate", -14.519481),
            ({"covariance": "q_wiener", "spectrum": "k <= 3"}, "linear_rate", -10.747045),
        ]
    ),
]


@pytest.mark.parametrize(("keys", "name", "value"), PUBLISHED, ids=range(len(PUBLISHED)))
def test_rates_of_a_separate_dense_solver(keys, name, value):
    assert rates(**keys)[name] == pytest.approx(value, abs=2e-6)


def test_strong_advection_does_not_leave_the_rate_to_round_off():
    # The eigenvectors of this Toeplitz matrix have a condition of 10⁵⁰.
    speed, n = 200, 128
    exact = 2 * (-2 * n**2 + 2 * np.sqrt(n**4 - (speed * n / 2) ** 2) * np.cos(np.pi / n))
    keys = {"model": one_field(f"-{speed}*u_x"), "dx": 1 / n, "sigma": 0, "dt": 1e-6}
    assert rates(**keys)["semidiscrete_rate"] == pytest.approx(exact, rel=1e-9)
    assert rates(**keys, scheme="exponential_euler")["linear_rate"] == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("sigma", [0.5, 1, 7])
def test_a_rotation_by_stratonovich_noise_is_neutral(sigma):
    model = {"name": "kubo", "boundary": "periodic", "fields": {"a": {"initial": 1}, "b": {"initial": 0}}}
    noise = {"name": "phase", "g": {"a": "-b", "b": "a"}, "shared": True, "interpretation": "stratonovich"}
    for dx in (1, 0.2):
        assert rates(model=model, noise=noise, sigma=sigma, dx=dx)["semidiscrete_rate"] == 0


def factor_by_quadrature(dense, scheme, dt, faces):
    """A step is at most quadratic in each increment, so three Gauss–Hermite points give E[M⊗M] exactly."""
    points, weights = np.polynomial.hermite_e.hermegauss(3)
    units, total = np.eye(len(dense.mesh.x))[:, None], 0
    for index in map(list, itertools.product(range(3), repeat=faces)):
        kick = dense.sigma * np.sqrt(dt) * points[index]
        step = np.array([dense.step(unit, kick, scheme, 0.6, dt)[0] for unit in units]).T
        total = total + np.prod(weights[index] / weights.sum()) * np.kron(step, step)
    return abs(np.linalg.eigvals(total)).max()


@pytest.mark.parametrize("scheme", ["theta_maruyama", "split_step", "exponential_euler", "heun"])
def test_conservative_noise_with_advection(scheme):
    model, noise = one_field("u - 2*u_x"), {"name": "flux", "g": "u*(1 + x)", "conservative": True}
    found = rates(model=model, noise=noise, scheme=scheme, theta=0.6, dx=1 / 3, dt=0.02, sigma=0.7)
    factor = factor_by_quadrature(reference.Dense(model, noise, 3, 0.7), scheme, 0.02, 3)
    assert found["linear_rate"] == pytest.approx(np.log(factor) / 0.02, rel=1e-6)


def test_a_jump_has_no_bound(tmp_path):
    cell = computed(BASE | {"model": one_field("20*sign(u)"), "sigma": 0}, tmp_path).squeeze()
    assert cell.verdict == "non_contractive" and "R or g jumps" in cell.theory_note.item()
    assert np.isnan([cell.alpha, cell.gamma, cell.sharp_factor, cell.mu, cell.linear_rate]).all()


def test_growth_that_comes_after_the_window_is_neither_proved_nor_passed(tmp_path):
    cell = computed(BASE | {"model": one_field("30*u*(t > 5)"), "dt": 0.01}, tmp_path).squeeze()
    assert cell.rate < -15 and cell.verdict == "non_contractive" and cell.mu == pytest.approx(30)
    assert not cell.sharp_global & (cell.sharp_factor < 1)


@pytest.mark.parametrize(
    ("reaction", "verdict", "reason"),
    [
        ("30*u*(t < 1)", "contractive", "PAIR_CONTRACTS"),
        ("u*(8 + 10*sin(t))", "contractive", "PAIR_CONTRACTS"),
        ("u*(12 - 10*sin(t))", "non_contractive", "GROWS"),
        ("u*t/1e4", "inconclusive", "CHANGING"),
        ("-u^3 + 5*exp(-t)*u", "contractive", "PAIR_CONTRACTS"),
        # A gap grows while it is carried along, by e^40, and then leaves.
        ("-80*u_x + 1000*u", "contractive", "BELOW_PERTURBATION"),
    ],
)
def test_the_long_run_under_changing_and_advective_terms(reaction, verdict, reason):
    dx, dt = (1 / 64, 1e-5) if "u_x" in reaction else (1 / 8, 0.01)
    found = concluded(model=one_field(reaction), dx=dx, dt=dt, sigma=0.1, paths=16)
    assert (found["verdict"], found["reason"]) == (verdict, reason)
