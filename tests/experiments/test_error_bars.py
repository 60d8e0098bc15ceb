"""Means under heavy tails, references that must resolve their forcing, and measures that must have mixed."""

import numpy as np
import pytest

from harness.calibration import heavy_tails
from harness.cells import cell_of, drive, fields, finished, one_field, scalar
from harness.sweeps import computed
from spdesweep.experiments.accuracy.exact import ExactErrors
from spdesweep.experiments.tails import paths_for_interval, relative_variances
from spdesweep.model.forcing import resolution_of_forcing
from spdesweep.model.semidiscrete import system_of
from spdesweep.theory.exact_moments import mean_squares


@pytest.mark.parametrize(("spread", "least_given"), [(0.5, 0.99), (1, 0.8), (2, 0), (3, 0)])
def test_intervals_of_a_lognormal_mean_hold_it_or_are_withheld(spread, least_given):
    terms = np.exp(spread * np.random.default_rng(0).normal(size=(2000, 128)) - spread**2 / 2)
    variance, mean = relative_variances(terms)[1], terms.mean(axis=1)
    is_given = paths_for_interval(variance) <= 128
    misses = abs(mean - 1) > 1.96 * mean * np.sqrt(variance / 128)
    assert is_given.mean() >= least_given and (misses & is_given).sum() <= 0.05 * is_given.sum() + 2
    assert spread < 2 or np.mean(abs(mean - 1) > 1.96 * terms.std(axis=1) / np.sqrt(128)) > 0.2


def coupled_moments(cell):
    """E‖U‖², E⟨U, U*⟩ and E‖U*‖² at the last time."""
    return finished(ExactErrors().start(cell))[0]["moments"][:3, -1].sum(axis=-1)


def test_a_linear_problem_has_its_errors_exactly(tmp_path):
    keys = {"model": one_field(), "noise": scalar("u"), "sigma": 2, "dt": 1 / 512, "t_end": 1, "intervals": 4}
    found = computed(
        keys | {"scheme": ["theta_maruyama", "theta_milstein"], "accuracy": 0.1}, tmp_path
    ).squeeze()
    np.testing.assert_allclose(found.strong_error / found.reference_norm, [0.152, 0.089], atol=5e-4)
    assert found.strong_error[0] == pytest.approx(6.76e-5, rel=1e-3)
    factor = (1 + 4 / 512) / (1 + (8 * np.sin(np.pi / 8)) ** 2 / 512) ** 2
    np.testing.assert_allclose(found.ms_state[0], 0.5 * factor ** (512 * found.time), rtol=1e-9)
    assert found.recommended.values.tolist() == [False, True]


@pytest.mark.parametrize("sigma", [0.5, 3])
def test_exact_moments_with_a_source(sigma):
    cell = cell_of(model=fields(u=("1 - u", 1)), noise=scalar("u"), sigma=sigma, dt=1 / 32, dx=1, steps=32)
    (scheme, cross, exact), truth = coupled_moments(cell), heavy_tails.linear_truth(sigma)
    found = np.sqrt(scheme - 2 * cross + exact), scheme - exact, mean_squares(cell)[-1]
    assert found == pytest.approx([truth[name] for name in heavy_tails.MEANS[:3]], rel=1e-8)


@pytest.mark.parametrize("scheme", ["theta_milstein", "exponential_euler", "heun", "split_step"])
def test_exact_moments_of_coupled_fields_against_paths(scheme):
    """The reference is explicit Euler with 64 steps to each of the cell's, on the same increments."""
    model = fields("dirichlet", u=("1 + v - u", "x + 0.3*randn", 0.1), v=("-2*u", "rand", 0.2))
    model["fields"]["u"]["boundary_value"] = 1
    keys = {
        "model": model,
        "noise": {"name": "g", "g": {"u": "1 + u", "v": "v"}},
        "sigma": 0.5,
        "dx": 1 / 3,
        "paths": 2048,
    }
    cell = cell_of(**keys, scheme=scheme, theta=0.7, dt=0.25, steps=2)
    normals = np.random.default_rng(0).normal(size=(2048, 2, 64, 2, 2))
    (start, _), (u, _) = drive(cell, normals.sum(axis=2) / 8)[:2]
    exact, h = start.copy(), 0.25 / 64
    for increment in normals.reshape(2048, -1, 2, 2).swapaxes(0, 1) * 0.5 * np.sqrt(h):
        second = 9 * (exact[..., ::-1] - 2 * exact + [[1], [0]]) * [[0.1], [0.2]]
        reaction = np.stack([1 + exact[:, 1] - exact[:, 0], -2 * exact[:, 0]], axis=1)
        exact = exact + h * (second + reaction) + (exact + np.array([[1], [0]])) * increment
    own, cross, of_exact = coupled_moments(cell)
    for terms, mean in ((u**2, own), ((u - exact) ** 2, own - 2 * cross + of_exact), (exact**2, of_exact)):
        sums = terms.sum(axis=(1, 2)) / 3
        assert abs(sums.mean() - mean) < 4 * sums.std() / np.sqrt(2048) + 0.03 * mean < 0.25 * mean


@pytest.mark.parametrize(("sigma", "dt"), [(1.2, 0.1), (1.3, 0.05)])
def test_a_linear_measure_without_a_fourth_moment(sigma, dt, tmp_path):
    keys = {
        "model": fields("neumann", u=("1 - u", [1, 0], 1)),
        "noise": scalar("u"),
        "intervals": 4,
        "seed": 2,
    }
    found = computed(keys | {"sigma": sigma, "dt": dt, "stationary": True}, tmp_path).squeeze()
    assert found.stationary_ms == pytest.approx((2 + dt) / (2 + dt - sigma**2), rel=1e-8)


def test_a_nonlinear_mean_with_a_heavy_tail_is_withheld(tmp_path):
    keys = {
        "model": fields(u=("1 - u + 0.1*sin(u)", [1, 0])),
        "noise": scalar("u"),
        "dx": 1,
        "dt": 0.05,
        "t_end": 2,
    }
    found = computed(
        keys | {"sigma": [0.2, 1.3], "stationary": True, "max_steps": 20_000, "paths": 32}, tmp_path
    ).squeeze()
    last = found.isel(sample=40)
    for name in ("stationary_ms", "ms_state", "ms_state_se"):
        assert last[name].isnull().values.tolist() == [False, True], name
    assert found.study_note[0] == "" and "too rare" in found.study_note[1].item()


@pytest.mark.parametrize(
    ("reaction", "initial"),
    [("u*(1 - u)*(u - 0.4)", [0, 0.05]), ("u - u^3", [1, 0.9])],
    ids=["uneven", "even"],
)
def test_one_well_is_not_called_the_invariant_measure(reaction, initial, tmp_path):
    keys = {
        "model": fields("neumann", u=(reaction, initial, 1)),
        "noise": scalar(1),
        "sigma": 0.03,
        "dt": 0.1,
    }
    found = computed(keys | {"scheme": "theta_imex", "intervals": 4, "stationary": True}, tmp_path).squeeze()
    assert (
        found.verdict == "contractive"
        and np.isnan(found.stationary_ms)
        and "not mixed" in found.study_note.item()
    )


@pytest.mark.parametrize(
    ("pulse", "area", "middle"),
    [
        ("200*(t > 1.01)*(t < 1.015)", 1, 1.0125),
        ("300*exp(-((t - 1.27)/0.002)^2)", 0.6 * np.sqrt(np.pi), 1.27),
    ],
)
def test_the_reference_does_not_step_over_a_pulse(pulse, area, middle, tmp_path):
    keys = {
        "model": fields(u=(f"-u + {pulse}", [1, 0])),
        "noise": "additive",
        "sigma": 0.01,
        "theta": 0.5,
        "dx": 1,
    }
    found = computed(keys | {"dt": [0.1, 0.5], "t_end": 2, "accuracy": 0.05, "paths": 16}, tmp_path).squeeze()
    exact = np.exp(-2) + area * np.exp(middle - 2)
    np.testing.assert_allclose(found.reference_norm, exact, rtol=0.05)
    assert (found.strong_error > 0.7 * exact).all() and not found.recommended.any()


@pytest.mark.parametrize("place", ["g", "boundary_value"])
def test_forcing_in_the_noise_and_at_the_ends_counts_too(place):
    model, swing = one_field(), "sin(2048*pi*t)"
    model["fields"]["u"]["boundary_value"] = swing if place == "boundary_value" else 0
    cell = cell_of(model=model, noise=scalar(swing if place == "g" else 1))
    assert 8 * 1024 < 2 ** resolution_of_forcing(system_of(cell.problem, cell.grid), 1.0)[0] < 256 * 1024


@pytest.mark.parametrize("noise", [{"name": "linear", "covariance": "white"}, scalar("3*u")])
def test_the_range_of_the_states_is_that_of_the_paths(noise, tmp_path):
    keys = {
        "model": one_field(0, ["sin(pi*x)", "sin(pi*x)/2"]),
        "noise": noise,
        "dt": 1 / 256,
        "intervals": 16,
    }
    found = computed(keys | {"steps": 64, "samples": 65, "paths": 16, "save_paths": 16}, tmp_path).squeeze()
    both = np.array([found.u_path, found.y_path])
    assert found.ess.min() < 14
    np.testing.assert_allclose(found.state_range, [both.min(), both.max()], atol=1e-12)


@pytest.mark.slow
def test_calibration():
    table = heavy_tails.calibrate(2, sigmas=(0.5, 1))
    linear = table[table.cubic == 0]
    assert (linear.given == np.isfinite(linear.truth)).all() and linear.covered.min() == 1
    assert table[table.cubic > 0].covered.mean() > 0.8
