"""Whole sweeps on rectangles, against answers found elsewhere."""

import numpy as np
import pytest

from harness.cells import BASE, cell_of, concluded, drive, one_field
from harness.sweeps import assert_same_numbers, computed
from spdesweep import ConfigError, SweepError, plot
from spdesweep.model.semidiscrete import system_of
from spdesweep.report.text.description import describe
from spdesweep.sweep.loading import load_sweep
from spdesweep.theory.linear import linear_rate
from spdesweep.theory.linearisation import Modes, linearise
from tests import reference
from tests.rectangle import DenseRectangle, Rectangle
from tests.report.legibility import assert_legible

ARCH = "sin(pi*x)*sin(pi*y)"
SQUARE = {"model": one_field("u", [ARCH, 0], length=[1, 1]), "dx": "1/8", "steps": 200, "paths": 512}
# du = (Δu + u)dt + σu dW, from a separate dense solver: the last log_ms_gap, and the exact rate.
SECOND_MOMENTS = [
    ("scalar", 3, "theta_maruyama", 1, 0.01, -52.00344, -25.30857),
    ("white", 1, "theta_imex", 0.5, 0.002, -14.76920, -34.02522),
    ("nodal", 1, "theta_maruyama", 0, 0.005, 140.43464, 150.72372),
]


@pytest.mark.parametrize("row", SECOND_MOMENTS, ids=lambda row: row[0])
def test_exact_second_moments(row, tmp_path):
    covariance, sigma, scheme, theta, dt, last, linear = row
    keys = {"noise": {"name": "linear", "covariance": covariance}, "sigma": sigma, "scheme": scheme}
    cell = computed(SQUARE | keys | {"theta": theta, "dt": dt}, tmp_path).squeeze()
    assert abs(cell.log_ms_gap[-1] - last) < 4 * cell.log_ms_gap_se[-1] < 2
    assert cell.linear_rate == pytest.approx(linear, abs=2e-5)
    assert cell.verdict == ("contractive" if linear < 0 else "non_contractive")
    assert cell.sharp_global and cell.sharp_factor >= np.exp(linear * dt) - 1e-6
    ends = np.linalg.eigvalsh(-Rectangle(8).matrix())[[0, -1]]
    np.testing.assert_allclose([cell.lambda_min, cell.norm_a], ends)


@pytest.mark.parametrize(
    ("scheme", "theta", "last"), [("theta_maruyama", 1, -0.90290971), ("theta_imex", 0.6, -0.92563357)]
)
def test_ginzburg_landau_without_noise(scheme, theta, last, tmp_path):
    model = one_field("u - u^3", [f"3*{ARCH}", f"x^2*(1-x)*y*(1-y) - {ARCH}/2"], length=[1, 1])
    keys = {"model": model, "sigma": 0, "scheme": scheme, "theta": theta, "dx": "1/8", "paths": 1}
    cell = computed(BASE | keys, tmp_path).squeeze()
    assert cell.log_ms_gap.dropna("sample")[-1] == pytest.approx(last, abs=1e-7)


@pytest.mark.parametrize("scheme", ["backward_euler", "semi_implicit_euler", "exponential_euler"])
@pytest.mark.parametrize("varying", ["0", "x/9"], ids=["constant", "varying"])
def test_a_conserved_mass_decides_the_verdict(scheme, varying, tmp_path):
    reaction = f"laplace(u^3 - u + {varying}*u)"
    models = [
        {"name": name, "base": "cahn_hilliard", "length": [1, 0.75], "boundary": "neumann"}
        | {"fields": {"u": {"reaction": reaction, "initial": ["cos(pi*x)", f"{mass} + cos(8*pi*y/3)/2"]}}}
        for name, mass in (("equal", 0), ("unequal", 0.1))
    ]
    noise = {"name": "additive", "conservative": True}
    keys = {"model": models, "noise": noise, "sigma": 0.1, "scheme": scheme, "dx": 1 / 8, "paths": 8}
    assert computed(BASE | keys, tmp_path).verdict.values.ravel().tolist() == [
        "contractive",
        "non_contractive",
    ]


@pytest.mark.parametrize(
    ("scheme", "length"),
    [
        *((name, [240, 4]) for name in ("crank_nicolson", "semi_implicit_euler", "exponential_euler")),
        ("exponential_euler", 240),
    ],
    ids=str,
)
@pytest.mark.parametrize("partner", ["x < 9", "0.9999*(x < 3)"])
@pytest.mark.parametrize("reaction", ["u*(1 - u)", "u - u^2.5"])
def test_round_off_ahead_of_a_front_does_not_pass_for_divergence(scheme, length, reaction, partner):
    model = one_field(reaction, ["x < 3", partner], length=length, boundary="periodic")
    assert concluded(model=model, scheme=scheme, sigma=0, dx=1, dt=0.2, paths=1)["verdict"] == "contractive"


@pytest.mark.parametrize("dt", [0.05, 1])
def test_a_species_that_is_absent_stays_absent(dt):
    fields = {
        "u": {"diffusion": 0.1, "reaction": "u*(1 - u - v/2)", "initial": ["0.5 + x/9", "0.2 + y"]},
        "v": {"diffusion": 0.1, "reaction": "v*(1 - v - u/2)", "initial": ["0.5 + y/9", 0]},
    }
    model = {"name": "rivals", "length": [1, 0.5], "boundary": "neumann", "fields": fields}
    assert concluded(model=model, sigma=0, dx=1 / 8, dt=dt / 1.1, paths=1)["verdict"] == "non_contractive"


def test_errors_and_the_invariant_measure_of_the_heat_equation(tmp_path):
    keys = {
        "model": one_field(0, [ARCH], length=[1, 0.75]),
        "noise": {"name": "additive", "covariance": "white"},
    }
    keys |= {"theta": [0.5, 1], "dt": 0.005, "dx": 0.25, "t_end": 0.1, "accuracy": 0.5, "stationary": True}
    found = computed(keys, tmp_path).squeeze()
    eigenvalues = np.linalg.eigvalsh(-Rectangle(4, domain=[(0, 1), (0, 0.75)]).matrix())
    np.testing.assert_allclose(found.reference_spectrum, 1 / (2 * eigenvalues), rtol=1e-6)
    for theta in (0.5, 1):
        cell, variances = (
            found.sel(theta=theta),
            1 / (2 * eigenvalues + (2 * theta - 1) * 0.005 * eigenvalues**2),
        )
        assert abs(cell.stationary_ms - variances.sum()) < 4 * cell.stationary_ms_se < 0.03 * variances.sum()
        np.testing.assert_allclose(cell.stationary_spectrum, variances, rtol=0.05)
    assert found.strong_error.sel(theta=0.5) < found.strong_error.sel(theta=1)


def test_saved_paths_beside_those_of_an_interval(tmp_path):
    models = ["ginzburg_landau", {"name": "flat", "base": "dib", "domain": [[1, 2], [0, 0.5]]}]
    sweep = BASE | {"model": models, "dx": [1 / 4, 1 / 8], "paths": 2, "samples": 6, "save_paths": 1}
    computed(sweep | {"dx": 1 / 4}, tmp_path)
    found = computed(sweep, tmp_path)
    assert_same_numbers(found, computed(sweep, tmp_path / "fresh"))
    assert found.u_path.dims[-3:] == ("sample", "y", "node")
    own = found.sel(model="flat", dx=1 / 8).squeeze()
    np.testing.assert_allclose(own.y_position, [0.125, 0.25, 0.375])
    arch = np.sin(np.pi * (own.x - 1)) * np.sin(2 * np.pi * own.y_position)
    np.testing.assert_allclose(own.u_path.sel(field="u", sample=0), arch.T / 2, atol=1e-14)
    last = drive(cell_of(**sweep | {"model": models[1], "dx": 1 / 8}))[1]
    np.testing.assert_allclose(own.y_path.isel(sample=-1), last[1, 0].reshape(2, 3, 7), atol=1e-9)
    for model, panels in (("flat", 24), ("ginzburg_landau", 3)):
        figure = plot.paths(found.sel(model=model, dx=1 / 4))
        assert_legible(figure)
        assert len(figure.axes) == panels
    with pytest.raises(SweepError, match="both intervals and rectangles"):
        plot.paths(found)


@pytest.mark.parametrize(
    "scheme", ["theta_maruyama", "theta_imex", "theta_milstein", "split_step", "exponential_euler", "heun"]
)
def test_rates_mode_by_mode_are_those_of_the_whole_system(scheme):
    fields = {
        "u": {"diffusion": 0.1, "reaction": "u - 9*v + 2*u_x - v_y", "initial": ["randn"]},
        "v": {"diffusion": 0.3, "reaction": "4*u + laplace(u)/9 - 2*v + u_yy/5", "initial": [0]},
    }
    model = {"name": "mine", "length": [1, 0.75], "boundary": "periodic", "fields": fields}
    dense, zero = DenseRectangle(model, "u", 4), np.zeros((2, 12))
    operator, reaction = (
        -reference.jacobian(dense.linear_part, zero, 1),
        reference.jacobian(dense.reaction, zero, 1),
    )
    step = reference.second_moment_map(
        operator, reaction, 4 * np.kron(np.eye(2), np.ones((12, 12))), scheme, 0.7, 0.05
    )
    cell = cell_of(
        model=model,
        noise={"name": "linear", "covariance": "scalar"},
        scheme=scheme,
        theta=0.7,
        sigma=2,
        dx=0.25,
    )
    (modes,) = (problem := linearise(system_of(cell.stepped, cell.grid))).parts
    assert isinstance(modes, Modes)
    assert linear_rate(problem, 2, cell.method, 0.05) == pytest.approx(
        np.log(reference.exact_factor(step, 24)) / 0.05
    )


@pytest.mark.parametrize(("length", "intervals"), [(1, 20_000), ([1, 1], 512)], ids=["interval", "square"])
def test_decoupled_modes_have_a_rate_at_any_size(length, intervals):
    noise = {"name": "linear", "covariance": "scalar"}
    cell = cell_of(model={"base": "ginzburg_landau", "length": length}, noise=noise, dx=1 / intervals)
    least = np.size(length) * (2 * intervals * np.sin(np.pi / 2 / intervals)) ** 2
    rate = linear_rate(linearise(system_of(cell.problem, cell.grid)), 3, cell.method, 0.01)
    assert rate == pytest.approx(np.log(1.09 / (1 + 0.01 * (least - 1)) ** 2) / 0.01, rel=1e-10)


def square(**field):
    return {"base": "ginzburg_landau", "length": [1, 1], "fields": {"u": field}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": square(), "dx": 1 / 1024}, r"dx: .*1,024 × 1,024 .*512².* 3\.7 GB .*dx ≥ 0\.001953"),
        (
            {"model": square(diffusion="1 + y")},
            r"diffusion: 1 \+ y varies.*as drift",
        ),
        ({"model": square() | {"order": 4}}, "order: order 4 is unsupported on a rectangle"),
        ({"model": square() | {"length": [0.3, 1]}}, r"does not divide the length 0\.3"),
        ({"model": square() | {"length": [1, 1, 1]}}, "length: holds 3 values"),
        ({"model": square() | {"boundary": ["periodic", "neumann"]}}, "boundary: .* has two readings"),
        ({"model": square() | {"boundary": {"top": "periodic"}}}, r"on the top.*\{y: periodic\}"),
        (
            {"model": square(boundary_slope={"y": 1})},
            "boundary_slope: 1 is given at the dirichlet end on the bottom",
        ),
        (
            {"model": square(boundary_value={"top": "log(x - y)"})},
            "boundary_value: is nan at x = 0.0625, y = 1",
        ),
        ({"model": one_field("u_y")}, "y is a position only on a rectangle"),
        ({"model": one_field(boundary={"y": "neumann"})}, 'an interval has no side "bottom"'),
        (
            {
                "model": square(),
                "noise": {"name": "linear", "covariance": "exponential", "correlation_length": 900},
            },
            "correlation_length: 900 would be drawn on a torus",
        ),
    ],
)
def test_what_is_refused_says_where_and_why(keys, message):
    with pytest.raises(ConfigError, match=message):
        load_sweep(BASE | keys)


def test_the_equation_is_described_with_its_four_sides():
    model = square(boundary_slope={"top": "x"}) | {
        "boundary": {"x": "periodic", "top": "neumann"},
        "length": [2, 1],
    }
    lines = list(describe(load_sweep(BASE | {"model": model})))
    assert "    ends: periodic in x, u = 0 on the bottom, u_y = x on the top" in lines
    assert (
        "on [0, 2] × [0, 1]" in lines[7]
        and "Δu + u - u^3" in lines[8]
        and "sin(pi*x/2)*sin(pi*y)" in lines[10]
    )


def test_a_name_y_of_the_config_wins():
    model = {"name": "mine", "length": [1, 1], "parameters": {"y": 3}, "fields": {"u": {"initial": ["y", 0]}}}
    assert (drive(cell_of(model=model, paths=1))[0][0] == 3).all()
