"""`moments`, against what a scheme does from far out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from harness.cells import cell_of, fields, moments_of, scalar
from spdesweep.model.semidiscrete import system_of
from spdesweep.theory.growth import growth_of


@pytest.mark.parametrize(
    ("reaction", "g", "scheme", "theta", "moments"),
    [
        ("u - u^3", 1, "theta_imex", 1, "unbounded"),
        ("u - u^3", "u", "exponential_euler", 1, "unbounded"),
        ("u - u^3", 1, "heun", 1, "unbounded"),
        ("u - u^3", 1, "theta_maruyama", 0.4, "unbounded"),
        ("u - u^3", 1, "split_step", 0.3, "unbounded"),
        ("u*(1 - u)", "u", "theta_imex", 1, "unbounded"),
        ("-u", "u^2", "theta_maruyama", 1, "unbounded"),
        ("-3*u", "u", "tamed_imex", 1, "unbounded"),
        ("u + sin(u)", 1, "theta_maruyama", 1, "unbounded"),
        ("u - u^3", "u", "theta_maruyama", 0.6, "bounded"),
        ("u - u^3", "u^2", "theta_maruyama", 1, "bounded"),
        ("u - u^3", "u", "theta_milstein", 1, "bounded"),
        ("5*tanh(u) - u", "cos(u)", "theta_imex", 1, "bounded"),
        ("u - u^3", "2*u^2", "theta_maruyama", 1, "unknown"),
        ("u - u^3", 1, "theta_maruyama", 0.5, "unknown"),
        ("t - u", 1, "theta_maruyama", 1, "unknown"),
        ("-exp(u)", 1, "theta_imex", 1, "unknown"),
    ],
)
def test_one_field(reaction, g, scheme, theta, moments):
    keys = {"model": fields(u=(reaction, 1)), "noise": scalar(g), "dx": 1, "dt": 0.05}
    assert moments_of(**keys, scheme=scheme, theta=theta) == moments


def test_a_superlinear_term_that_only_feeds_another_field_does_not_overshoot():
    keys = {"noise": "additive", "dx": 1, "dt": 0.05, "scheme": "theta_imex"}
    assert moments_of(model=fields(u=("-u", 1), v=("u^3 - v", 1)), **keys) == "unknown"
    assert moments_of(model=fields(u=("v^3 - u", 1), v=("-u^3 - v", 1)), **keys) == "unbounded"


@pytest.mark.parametrize(("theta", "limit"), [(0, 2), (0.25, 4)])
@pytest.mark.parametrize("unit", [1, 1e9])
def test_the_radius_at_which_a_cubic_overshoots(theta, limit, unit):
    cell = cell_of(model=fields(u=(f"-u^3/{unit}^2", unit)), noise="linear", dx=1, dt=0.02, theta=theta)
    growth = growth_of(system_of(cell.scaled, cell.grid), cell.sigma, cell.scales)
    radius = growth.overshoot_radius(cell.method, cell.dt)[1] * cell.scales.units[0]
    assert radius == pytest.approx(unit * np.sqrt(limit / 0.02), rel=0.03)


@settings(max_examples=120)
@given(
    st.sampled_from([-30, -3, -0.5, 0.5]),
    st.sampled_from([0, 1]),
    st.sampled_from([0, 4]),
    st.sampled_from([(1, 0), (0, 0.5), (0, 3)]),
    st.sampled_from([0, 0.3, 0.5, 0.7, 1, "imex", "tamed"]),
    st.sampled_from([0.02, 0.3]),
)
def test_no_cell_is_bounded_whose_mean_square_grows_from_far_out(a, cubic, wave, g, kind, h):
    """Far out, the factor of one step is averaged over ΔW by Gauss's rule, in the norm of U − θhR(U)."""

    def reaction(u):
        return a * u - cubic * u**3 + wave * np.sin(u)

    def step(u, increment):
        r = reaction(u) / (1 + h * abs(reaction(u)) * (kind == "tamed"))
        given = u + (1 - theta) * h * r + (g[0] + g[1] * u) * increment
        return brentq(lambda x: x - theta * h * reaction(x) - given, -1e30, 1e30, maxiter=500)

    theta, scheme = (
        (0, {"imex": "theta_imex", "tamed": "tamed_imex"}[kind])
        if kind in ("imex", "tamed")
        else (kind, "theta_maruyama")
    )
    points, weights = np.polynomial.hermite_e.hermegauss(3)
    before, after = np.array([1e6]), np.array([step(1e6, np.sqrt(h) * point) for point in points])
    before, after = ((u - theta * h * reaction(u)) ** 2 for u in (before, after))
    grows = np.average(after, weights=weights) > before[0] * (1 + 1e-6)
    model = fields(u=(f"{a}*u - {cubic}*u^3 + {wave}*sin(u)", 1))
    found = moments_of(
        model=model, noise=scalar(f"{g[0]} + {g[1]}*u"), scheme=scheme, theta=theta, dt=h, dx=1
    )
    assert found != "bounded" if grows else found != "unbounded"
