"""`spdesweep.simulate`, against exact laws, the dense solver and the sweep."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

from harness.cells import fields, one_field, scalar
from harness.sweeps import computed, said_of, write_config
from spdesweep import ConfigError, simulate
from spdesweep.paths import dataset
from tests.rectangle import DenseRectangle
from tests.reference import Dense, Mesh

WHITE = {"name": "additive", "covariance": "white"}
HEAT = {"model": one_field(), "noise": WHITE, "dt": 0.01, "dx": 1 / 8, "steps": 10, "paths": 40}
CUBIC = HEAT | {"model": one_field("u - 9*u^3", ["2*sin(pi*x) + 0.1*randn"]), "noise": "linear"}
BROWNIAN = {"model": fields(u=(0, [0])), "noise": "additive", "dx": 1, "t_end": 1}


def test_the_paths_of_a_linear_problem_have_their_exact_law():
    paths = simulate(HEAT, paths=20_000).u.isel(time=-1).values
    mesh = Mesh(8)
    step = np.linalg.inv(np.eye(7) - 0.01 * mesh.matrix())
    mean = np.linalg.matrix_power(step, 10) @ np.sin(np.pi * mesh.x)
    covariance = sum(0.08 * np.linalg.matrix_power(step, 2 * n) for n in range(1, 11))
    variance = covariance.diagonal()
    assert (abs(paths.mean(axis=0) - mean) < 4 * np.sqrt(variance / 20_000)).all()
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / 20_000)
    assert (abs(np.cov(paths.T) - covariance) < 4 * errors).all()
    assert not (abs(np.cov(paths.T) - 1.1 * covariance) < 4 * errors).all()


def test_brownian_motion_arrives_as_the_reflection_principle_says():
    """Looking at every step acts like a level that is 0.5826·√Δt higher (Broadie, Glasserman and Kou)."""
    events = {"arrived": "ever(maximum(u) > 1 - 0.5826/32)", "when": "first(maximum(u) > 1 - 0.5826/32)"}
    last = (
        simulate(BROWNIAN, dt=1 / 1024, paths=40_000, samples=2, observables=events).isel(time=-1).compute()
    )
    for values, exact in ((last.arrived, 0.317311), (last.when, 0.525135)):
        error = values.std() / np.sqrt(values.count())
        assert abs(values.mean() - exact) < 4 * error < 0.03 * exact
    assert (last.when.notnull() == last.arrived).all()


def test_memories_are_those_of_every_step():
    observables = {
        "when": "first(at(u, 0.5) < 0.7)",
        "energy": "time_integral(integral(u^2))",
        "now": "integral(u^2)",
        "early": "when <= 0.05",
        "capped": "min(0.06, when)",
        "twice": "time_integral(time_integral(1))",
    }
    every = simulate(CUBIC, sigma=3, observables=observables).compute()
    is_below = every.u.sel(x=0.5, drop=True) < 0.7
    expected = every.time.where(is_below).min("time")
    assert 0 < (expected <= 0.05).sum() < expected.count() < 40
    xr.testing.assert_allclose(every.when, expected.where(expected <= every.time))
    xr.testing.assert_allclose(every.energy, every.now.cumulative_integrate("time"))
    xr.testing.assert_equal(every.early, 1.0 * (every.when <= 0.05))
    xr.testing.assert_equal(every.capped, np.minimum(every.when, 0.06))
    np.testing.assert_allclose(every.twice[0], every.time**2 / 2)
    seldom = simulate(CUBIC, sigma=3, observables=observables, samples=3).compute()
    xr.testing.assert_equal(seldom, every.isel(time=[0, 5, 10]))


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2", "exponential_euler"])
def test_a_stopped_path_keeps_its_state_and_its_observables(scheme):
    observables = {"mid": "at(u, 0.5)", "clock": "t", "total": "time_integral(mid)"}
    config = CUBIC | {"sigma": 3, "scheme": scheme, "observables": observables}
    free = simulate(config).compute()
    stopped = simulate(config, stop_when="mid < 0.9").compute()
    last = np.where((free.mid < 0.9).any("time"), (free.mid < 0.9).argmax("time"), 10)
    assert len(set(last)) > 3
    reached = xr.DataArray(np.minimum.outer(last, np.arange(11)), dims=("path", "time"))
    for name in ("u", *observables):
        np.testing.assert_allclose(stopped[name], free[name].drop_vars("time").isel(time=reached), atol=1e-8)


def test_a_path_that_fails_is_nan_from_then_on_unless_it_is_stopped_first():
    config = {"model": fields(u=("u^2", ["0.5 + 0.1*randn"])), "noise": "additive", "sigma": 0, "dx": 1}
    config |= {"scheme": "euler_maruyama", "dt": 1e-3, "t_end": 2, "paths": 50}
    with pytest.warns(RuntimeWarning, match="failure_time"):
        paths = simulate(config).squeeze("x").compute()
    explodes = 1 / paths.u[:, 0]
    assert (paths.failure_time.notnull() == (explodes < 1.985)).all() and 10 < paths.failure_time.count() < 40
    assert abs(paths.failure_time - explodes).max() < 0.02
    assert (paths.u.isnull() == (paths.time >= paths.failure_time)).all()
    stopped = simulate(config, stop_when="maximum(u) > 100").squeeze("x").compute()
    assert not stopped.failure_time.count() and 100 < stopped.u.max() < 112


TWO = fields("neumann", u=("v - u^3", ["cos(pi*x)"], 0.1), v=("-u", [1], 0.2))
SQUARE = one_field("-u^3", ["sin(pi*x)*y"], 0.1, length=[1, 0.5])


@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (TWO, {"g": "1 + u", "covariance": "white"}),
        (TWO, {"g": {"v": "u"}, "covariance": "gaussian", "correlation_length": 0.3}),
        (fields(u=("-u", ["sin(2*pi*x)"], 0.1)), {"g": "u", "covariance": "q_wiener"}),
        (SQUARE, {"g": "1", "covariance": "white"}),
    ],
)
def test_the_increments_drive_the_dense_solver_to_the_same_paths(model, noise):
    config = {"model": model, "noise": {"name": "mine"} | noise, "sigma": 0.5, "dt": 0.01, "intervals": 6}
    paths = simulate(config, steps=4, paths=2, scheme="semi_implicit_euler", increments=True).compute()
    dense = (DenseRectangle if model is SQUARE else Dense)(model, noise, 6, 0.5)
    names = sorted(model["fields"])
    states = np.stack([paths[name].values.reshape(2, 5, -1) for name in names], axis=2)
    kicks = np.stack([paths.get(f"dW_{name}", 0 * paths[name]).values.reshape(2, 5, -1) for name in names], 2)
    for path, step in np.ndindex(2, 4):
        expected = dense.step(states[path, step], 0.5 * kicks[path, step + 1], "theta_imex", 1, 0.01)
        np.testing.assert_allclose(states[path, step + 1], expected, atol=1e-10)
    seldom = simulate(config, steps=4, paths=2, samples=2, increments=True)
    name = f"dW_{names[-1]}"
    np.testing.assert_allclose(seldom[name][:, 1], paths[name].sum("time"), atol=1e-14)


@pytest.mark.parametrize("length", [1, [1, 0.5]])
def test_the_increments_of_a_conservative_noise_lie_on_the_faces(length):
    model = one_field(0, [1], 0, boundary="periodic", length=length)
    noise = WHITE | {"conservative": True}
    paths = simulate(HEAT, model=model, noise=noise, increments=True).compute()
    change = 0
    for name in paths.data_vars.keys() - {"u", "failure_time"}:
        axis = next(k for k, dim in enumerate(paths[name].dims) if dim.endswith("face"))
        change = change + 8 * (np.roll(paths[name].values, -1, axis) - paths[name].values)
    np.testing.assert_allclose(paths.u - 1, np.cumsum(change, axis=1), atol=1e-10)


@pytest.mark.parametrize(("g", "factor"), [("1", 1), ("2 + i", 2 + 1j)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_complex_field_is_complex(is_complex, g, factor):
    model = {"name": "wave", "boundary": "periodic", "fields": {"u": {"initial": "i", "complex": True}}}
    paths = simulate(HEAT, model=model, noise=scalar(g) | {"complex": is_complex}, increments=True).compute()
    assert paths.u.dtype == complex and (paths.dW_u.dtype == complex) == is_complex
    np.testing.assert_allclose(paths.u, 1j + factor * paths.dW_u.cumsum("time"), atol=1e-12)


@pytest.mark.parametrize("keys", [{}, {"scheme": "exponential_euler"}, {"model": SQUARE}])
def test_the_paths_are_those_of_the_sweep_with_and_without_pairs(keys, tmp_path):
    config = CUBIC | keys | {"observables": {"mass": "integral(u)"}, "max_steps": 10, "max_paths": 40}
    paths = simulate(config).compute()
    for contractivity, atol in ((False, 0), (True, 1e-8)):
        cell = computed(config | {"contractivity": contractivity, "save_paths": 3}, tmp_path).squeeze()
        np.testing.assert_allclose(cell.observed_paths, paths.mass[:, -1], rtol=0, atol=atol)
        np.testing.assert_allclose(cell.u_path[:, :11], paths.u[:3], rtol=0, atol=atol + 1e-9)


def test_the_numbers_depend_neither_on_chunks_nor_on_workers(monkeypatch):
    whole = simulate(CUBIC, paths=70)
    monkeypatch.setattr(dataset, "_CHUNK_BYTES", 1)
    chunked = simulate(CUBIC, paths=70)
    assert whole.chunks["path"] == (70,) and chunked.chunks["path"] == (16, 16, 16, 16, 6)
    expected = whole.compute(scheduler="synchronous")
    xr.testing.assert_identical(chunked.compute(num_workers=4), expected)
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        xr.testing.assert_identical(chunked.compute(), expected)


def test_nothing_is_stepped_or_written_before_it_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler=pytest.fail):
        huge = simulate(HEAT, paths=10**8)
    assert huge.u.shape == (10**8, 11, 7) and not list(tmp_path.iterdir())
    xr.testing.assert_equal(huge.isel(path=slice(40)), simulate(HEAT))


def test_paths_stream_to_zarr_and_netcdf(tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "_CHUNK_BYTES", 1)
    paths = simulate(HEAT, observables={"mass": "integral(u)"})
    paths.to_zarr(tmp_path / "paths.zarr", consolidated=False)
    paths.to_netcdf(tmp_path / "paths.nc")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "paths.zarr", consolidated=False), paths)
    with xr.open_dataset(tmp_path / "paths.nc") as back:
        xr.testing.assert_equal(back, paths)


def test_a_sweep_gives_its_recommended_cell_and_keywords_replace_its_keys(tmp_path):
    axes = {"dt": [1 / 64, 1 / 16], "sigma": [0.1, 0.2], "scheme": ["semi_implicit_euler", "crank_nicolson"]}
    config = HEAT | axes | {"steps": None, "t_end": 0.25, "accuracy": 0.2, "contractivity": False}
    sweep = computed(config, tmp_path)
    problem = sweep.sel(sigma=0.2)
    best = problem.isel(problem.recommended.argmax(...))
    chosen = {"dt": best["dt"].item(), "scheme": best.scheme.item(), "sigma": 0.2}
    for selection in (problem, best):
        xr.testing.assert_equal(simulate(selection), simulate(write_config(tmp_path, config), **chosen))
    longer = simulate(problem, paths=3, steps=40, intervals=4, scheme="heun", dt=0.01)
    assert longer.u.shape == (3, 41, 3) and longer.attrs["scheme"] == "heun"
    with pytest.raises(ConfigError, match=r"2 recommended cells\. Select one problem"):
        simulate(sweep)
    assert "Crank–Nicolson with Δt = 1/64" in said_of(best)


def test_the_answer_for_a_selection_without_the_recommended_cell(tmp_path):
    config = HEAT | {"steps": None, "t_end": 0.25, "dt": [1 / 256, 1 / 128], "sigma": 0.01, "accuracy": 0.2}
    sweep = computed(config, tmp_path)
    assert "use θ-Maruyama with θ = 1 and Δt = 1/128" in said_of(sweep)
    said = said_of(sweep.squeeze().isel(dt=0))
    assert "not in this selection" in said and "Of 1 cell: 1 contractive" in said


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"sigma": [1, 2]}, r"sigma: holds 2 values.*simulate\(config, sigma="),
        ({"pahts": 3}, "paths"),
        ({"observables": {"time": "t"}}, '"time" would name two things'),
        ({"stop_when": "u < 0"}, "stop_when: .* no comparison of single numbers"),
        ({"stop_when": "at(u, 2) < 0"}, "stop_when: .* outside the domain"),
        ({"observables": {"a": "first(mean(u))"}}, "first takes a comparison"),
        ({"observables": {"a": "time_integral(u)"}}, "time_integral takes a single number"),
        ({"samples": 100_000, "steps": 100_000, "dx": 1e-5}, "Lower samples"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_the_fix(keys, said):
    with pytest.raises(ConfigError, match=said):
        simulate(HEAT, **keys)


def test_a_name_that_the_config_defines_wins_over_a_memory():
    paths = simulate(HEAT, observables={"first": "at(u, 0.5)", "twice": "2*first"})
    xr.testing.assert_equal(paths.twice, 2 * paths["first"])
