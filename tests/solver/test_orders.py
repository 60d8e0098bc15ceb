import numpy as np
import pytest
from scipy.linalg import expm

from harness.cells import cell_of, drive, one_field, simulate_window
from spdesweep.model.builtin import MODELS
from tests.reference import Mesh

SCHEMES = ["theta_maruyama", "theta_imex"]
# ln‖U−Y‖² after 50 steps without noise, from a separate dense solver.
DETERMINISTIC = {
    "ginzburg_landau": (-0.97849276, -0.98208640, -0.98215270),
    "uncoupled": (-0.26688845, -0.27023667, -0.26999968),
    "cahn_hilliard": (-8.45427375, -8.74828625, -8.70764300),
    "cahn_hilliard_printed": (-8.92762176, -9.24969206, -9.19916064),
    "dib": (-1.99111696, -1.99233565, -2.01340294),
}


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_reference_values_without_noise(name):
    fields = {}
    for field, spec in MODELS[name]["fields"].items():
        u, y = spec["initial"]
        fields[field] = {"initial": [u, y.replace("0.05*randn", "0" if name == "dib" else "x^2*(1-x)")]}
    cases = [("theta_maruyama", 1), ("theta_maruyama", 0.6), ("theta_imex", 0.6)]
    model = {"base": name, "fields": fields}
    found = [
        simulate_window(cell_of(model=model, sigma=0, scheme=s, theta=t, paths=1))["log_ms_gap"][50]
        for s, t in cases
    ]
    np.testing.assert_allclose(found, DETERMINISTIC[name], atol=1e-6, rtol=0)


@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize(
    ("boundary", "wave"),
    [("dirichlet", "sin(2*pi*x)"), ("neumann", "cos(2*pi*x)"), ("periodic", "sin(2*pi*x + 1)")],
)
def test_spatial_order(boundary, wave, order):
    """u = 0.3 + wave is the steady state of du = Δu − u + source."""
    model = one_field(f"0.3 - u + (1 + 4*pi^2)*{wave}", [0, f"0.3 + {wave}"], boundary=boundary, order=order)
    model["fields"]["u"]["boundary_value"] = 0.3
    errors = []
    for intervals in (16, 32):
        cell = cell_of(model=model, scheme="theta_imex", dt=0.5, dx=1 / intervals, steps=80, sigma=0, paths=1)
        first, last, *_ = drive(cell)
        errors.append(np.sqrt(np.mean((last[0] - first[1]) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


def strong_errors(noise, scheme, counts, normals, exact):
    errors = []
    for steps in counts:
        coarse = normals.reshape(len(normals), steps, -1, 1, 3).sum(axis=2) * np.sqrt(
            steps / normals.shape[1]
        )
        keys = {"theta": 0.75, "dt": 0.25 / steps, "steps": steps, "dx": 0.25, "paths": len(normals)}
        cell = cell_of(model=one_field("u", [1, "x"], diffusion=0.05), noise=noise, scheme=scheme, **keys)
        errors.append(np.sqrt(np.mean((drive(cell, coarse)[1][0, :, 0] - exact) ** 2)))
    return np.array(errors)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("noise", "order"), [("additive", 1), ("linear", 0.5)])
def test_strong_order_towards_the_exact_solution(noise, order, scheme):
    fine, counts = 2048, np.array([16, 32, 64, 128])
    normals = np.random.default_rng(1).standard_normal((500, fine, 1, 3))
    drift, dt = 0.05 * Mesh(4).matrix() + np.eye(3), 0.25 / fine
    exact = expm(0.25 * drift).sum(axis=1)
    if noise == "additive":
        carried = np.array([expm((fine - step - 0.5) * dt * drift) for step in range(fine)])
        exact = exact + np.sqrt(dt) * np.einsum("sij,psj->pi", carried, normals[:, :, 0])
    else:
        # With one Brownian motion at every node, the solution is e^{Jt}·exp(W − t/2)·U₀.
        normals[:] = normals[..., :1]
        exact = exact * np.exp(np.sqrt(dt) * normals.sum(axis=1)[:, 0] - 0.25 / 2)

    def slope(limit):
        return -np.polyfit(np.log(counts), np.log(strong_errors(noise, scheme, counts, normals, limit)), 1)[0]

    assert slope(exact) == pytest.approx(order, abs=0.1)
    assert slope(exact * np.exp(0.25 / 2)) < 0.1  # Stratonovich's limit, under linear noise


def test_neumann_cahn_hilliard_keeps_its_mass():
    model = {"base": "cahn_hilliard", "boundary": "neumann"}
    first, last, *_ = drive(cell_of(model=model, sigma=0, steps=200, paths=4))
    assert abs(last - first).max() > 0.1
    np.testing.assert_allclose(last.mean(axis=-1), first.mean(axis=-1), atol=1e-10)


def test_a_retyped_built_in_model_gives_the_same_numbers():
    retyped = one_field("u - u^3", ["sin(pi*x)", "-sin(pi*x)/2 + 0.05*randn"])
    mine, built_in = (simulate_window(cell_of(model=model)) for model in (retyped, "ginzburg_landau"))
    for name in set(mine) - {"cpu_seconds"}:
        np.testing.assert_array_equal(mine[name], built_in[name])
