"""Observables and the fields' statistics, against the saved paths and against exact values."""

import numpy as np
import pytest

import spdesweep
from harness.calibration.recommending import calibrate_observables
from harness.cells import cell_of, fields, finished, one_field, scalar
from harness.sweeps import assert_same_numbers, computed
from spdesweep import ConfigError
from spdesweep.execution import worker
from spdesweep.experiments.contractivity.window import WindowBatch
from spdesweep.experiments.observables import observed_run
from spdesweep.report.text.description import describe
from spdesweep.sweep.loading import load_file, load_sweep
from tests import reference

WHITE = {"name": "additive", "covariance": "white"}
HEAT = {"model": one_field(), "noise": WHITE, "dt": 0.01, "dx": 1 / 16, "steps": 10, "max_steps": 10}
# Every path is saved, at every step.
SAVED = {
    "dt": 0.01,
    "steps": 12,
    "max_steps": 12,
    "samples": 13,
    "paths": 21,
    "save_paths": 21,
    "field_statistics": True,
}


def assert_observed(cell, by_path):
    """Each value is [path, sample]."""
    for name, values in by_path.items():
        own = cell.sel(observable=name)
        np.testing.assert_allclose(own.observed, values.mean(axis=0), rtol=1e-7, atol=1e-9, err_msg=name)
        np.testing.assert_allclose(
            own.observed_sd, values.std(axis=0, ddof=1), rtol=1e-6, atol=1e-8, err_msg=name
        )
    paths = cell.u_path
    np.testing.assert_allclose(cell.mean_field, paths.mean("pair"), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(cell.variance_field, paths.var("pair", ddof=1), rtol=1e-6, atol=1e-9)


def test_the_heat_equation_has_its_exact_values(tmp_path):
    observables = {"mass": "integral(u)", "square": "integral(u^2)", "above": "at(u, 0.5) > 0.5"}
    keys = {"observables": observables, "field_statistics": True, "paths": 20_000}
    cell = computed(HEAT | keys, tmp_path).squeeze().isel(sample=10)
    for name, exact in {"mass": 0.248289, "square": 0.137408, "above": 0.361430}.items():
        own = cell.sel(observable=name)
        assert abs(own.observed - exact) < 4 * own.observed_se < 0.04 * exact
    assert cell.observed.sel(observable="square") == pytest.approx(cell.ms_state.item(), rel=1e-12)
    assert cell.observed_sd.sel(observable="mass") == pytest.approx(0.182806, rel=4 / np.sqrt(40_000))
    middle = cell.swap_dims(node="x").sel(x=0.5)
    assert abs(middle.mean_field - 0.391270) < 4 * np.sqrt(0.093999 / 20_000)
    assert middle.variance_field == pytest.approx(0.093999, rel=4 * np.sqrt(2 / 20_000))


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic", ["neumann", "dirichlet"]], ids=str)
def test_each_reduction_on_each_kind_of_end(boundary, tmp_path):
    """v is in another unit, and U is held as the partner of the constant Y."""
    model = fields(boundary, 2, u=("u - u^3", ["cos(pi*x)", 0], 0.1), v=("1e4*u - v", ["1e4*x", 0], 0.2))
    mesh, kinds = reference.Mesh(8, boundary, length=2), reference.Mesh(8, boundary).kinds
    for key, kind, data in (("boundary_value", "dirichlet", "1 + t"), ("boundary_slope", "neumann", 2)):
        model["fields"]["u"] |= {key: data} if kind in kinds else {}
    observables = {
        "mass": "integral(u)",
        "moment": "mean(x*v)/1e4 + t",
        "range": "maximum(u) - minimum(u*sin(x))",
        "probe": "at(u^2, 0.6)",
        "end": "at(u, 2)",
        "variance": "mean((u - mean(u))^2)",
        "steepest": "maximum(u_x + laplace(u))",
        "crossed": "ever(probe > 0.3)*ever(t > 0.05)",
    }
    cell = computed(
        SAVED | {"model": model, "noise": WHITE, "sigma": 0.3, "intervals": 8, "observables": observables},
        tmp_path,
    ).squeeze()
    (u, v), t = cell.u_path.transpose("field", "node", ...).values, cell.time.values
    padded = mesh.padded(
        u, [np.broadcast_to(1 + t if kind == "dirichlet" else 2, u.shape[1:]) for kind in kinds]
    )
    x, on_vertices = mesh.x[:, None, None], boundary == "dirichlet"

    def integral(inside, left, right):
        return mesh.dx * (inside.sum(axis=0) + on_vertices * (left + right) / 2)

    mass, mean = integral(u, 1 + t, 1 + t), integral(u, 1 + t, 1 + t) / 2
    probe = np.apply_along_axis(lambda line: np.interp(0.6, mesh.x, line), 0, u**2)
    assert_observed(
        cell,
        {
            "mass": mass,
            "moment": integral(x * v, 0, 0) / 2e4 + t,
            "range": u.max(axis=0) - (u * np.sin(x)).min(axis=0),
            "probe": probe,
            "end": (padded[-1] + padded[-2]) / 2 if mesh.is_staggered else padded[-1],
            "variance": integral((u - mean) ** 2, *[(1 + t - mean) ** 2] * 2) / 2,
            "steepest": (mesh.applied("diff", padded) + mesh.applied("laplace", padded)).max(axis=0),
            "crossed": np.maximum.accumulate(probe > 0.3, axis=1) * (t > 0.05),
        },
    )


def test_on_a_rectangle(tmp_path):
    model = one_field(
        "-u^3", ["x*y + 0.1*randn"], 0.1, length=[1, 1.5], boundary={"x": "dirichlet", "y": "periodic"}
    )
    model["fields"]["u"]["boundary_value"] = "x*y"
    observables = {
        "mass": "integral(u)",
        "size": "integral(1)",
        "probe": "at(u, 0.875, 1.375)",
        "slope": "minimum(u_y*x)",
    }
    cell = computed(
        SAVED | {"model": model, "noise": "linear", "sigma": 0.3, "dx": 0.25, "observables": observables},
        tmp_path,
    ).squeeze()
    u, x, y = cell.u_path.values, cell.x.values, cell.y_position.values
    assert_observed(
        cell,
        {
            "mass": (u.sum(axis=(2, 3)) + y.sum() / 2) / 16,
            "size": 1.5 + 0 * u[..., 0, 0],
            "probe": (u[..., 0, -1] + u[..., -1, -1] + y[0] + y[-1]) / 4,
            "slope": ((np.roll(u, -1, 2) - np.roll(u, 1, 2)) * 2 * x).min(axis=(2, 3)),
        },
    )


def test_resampled_pairs_are_observed_under_their_own_law_and_at_every_step(tmp_path):
    keys = {
        "model": one_field("-u^3", ["sin(pi*x)", "sin(pi*x)/2"]),
        "noise": scalar("u"),
        "sigma": 4,
        "dx": 0.25,
    }
    keys |= {
        "observables": {"lost": "ever(minimum(u) < 0)", "tame": "tanh(integral(u))"},
        "field_statistics": False,
    }
    sweep = SAVED | keys | {"dt": 0.03, "paths": 64, "save_paths": 64}
    every, few = (computed(sweep | {"samples": count}, tmp_path / str(count)).squeeze() for count in (13, 3))
    assert every.ess.min() < 32
    lost = np.maximum.accumulate(every.u_path.min("node").values < 0, axis=1).mean(axis=0)
    np.testing.assert_allclose(
        every.observed, [lost, np.tanh(every.u_path.sum("node") / 4).mean("pair")], atol=1e-8
    )
    np.testing.assert_allclose(few.observed, every.observed[:, ::6], atol=1e-8)
    assert lost[-1] > (every.u_path[:, ::6].min(["node", "sample"]) < 0).mean()


def test_an_event_that_no_path_met_keeps_a_doubt_and_a_certain_one_has_none(tmp_path):
    cells = computed(
        HEAT | {"sigma": [0, 1], "observables": {"far": "ever(maximum(u) > 50)"}}, tmp_path
    ).squeeze()
    assert (cells.observed[:, :11] == 0).all() and (cells.observed_se[0, :11] == 0).all()
    assert cells.observed_se[1, 0] == 0 and 1.96 * cells.observed_se[1, 10] == pytest.approx(3 / 128, rel=0.1)


def test_heavy_tails_get_an_exact_mean_or_none(tmp_path):
    models = [
        fields(u=(reaction, 1)) | {"name": name}
        for name, reaction in (("linear", "-u"), ("cubic", "-u - 1e-9*u^3"))
    ]
    keys = {
        "model": models,
        "noise": scalar("u"),
        "sigma": 3,
        "dx": 1,
        "dt": 0.02,
        "steps": 100,
        "max_steps": 100,
    }
    observables = {"square": "integral(u^2)", "plain": "at(u, 0)", "size": "maximum(abs(u))"}
    cells = computed(keys | {"observables": observables, "field_statistics": True}, tmp_path).squeeze()
    linear, cubic = (cells.sel(model=name).isel(sample=-1) for name in ("linear", "cubic"))
    mean, square = 1.02**-100, (1.18 / 1.02**2) ** 100
    np.testing.assert_allclose(linear.observed, [mean, np.nan, square], rtol=1e-7)
    np.testing.assert_allclose(
        [linear.mean_field, linear.variance_field], [mean, square - mean**2], rtol=1e-7
    )
    assert linear.observed_sd[0] == pytest.approx(np.sqrt(square - mean**2))
    assert cubic.observed.isnull().all() and cubic.variance_field.isnull()
    assert 'no mean of "size"' in linear.study_note.item() and "too rare" in cubic.study_note.item()


def test_failed_paths_and_undefined_values_give_nan(tmp_path):
    keys = {
        "theta": [0, 1],
        "steps": 200,
        "max_steps": 200,
        "observables": {"root": "log(minimum(u))", "mass": "mean(u)"},
    }
    cells = computed(HEAT | keys, tmp_path).squeeze()
    mass = cells.observed.sel(observable="mass")
    np.testing.assert_array_equal(mass.notnull(), cells.log_ms_gap.notnull())
    assert mass[0, -1].isnull() and '"root" is not finite' in cells.study_note[1].item()
    assert "mass" not in cells.study_note[0].item()


def test_an_added_observable_recomputes_only_what_it_must(tmp_path, monkeypatch):
    sweep = HEAT | {
        "model": "ginzburg_landau",
        "max_steps": None,
        # No cell is a candidate, so none is confirmed on fresh paths.
        "accuracy": 1e-4,
        "lyapunov": True,
        "paths": 20,
        "dx": 0.25,
    }
    plain, works, compute = computed(sweep, tmp_path), [], worker._compute
    monkeypatch.setattr(worker, "_compute", lambda *given: works.append(given[2]) or compute(*given))
    wider = sweep | {
        "observables": {"mass": "integral(u)", "lost": "ever(minimum(u) < 0)"},
        "field_statistics": True,
    }
    added = computed(wider, tmp_path)
    assert sorted(work.experiment.kind for work in works) == ["batch", "errors"]
    for name in ("cpu_seconds", "verdict", "relative_error", "lyapunov"):
        assert added[name].equals(plain[name])
    works.clear()
    renamed = computed(sweep | {"observables": {"total": "integral( u )"}}, tmp_path)
    assert not works and renamed.observed_error.item() == added.observed_error.sel(observable="mass").item()
    assert_same_numbers(added, computed(wider, tmp_path / "anew"))
    assert [work.experiment.kind for work in works].count("batch") == 1 + sum(
        w.ref.is_reference for w in works if w.experiment.kind == "batch"
    )


def test_neither_a_pause_nor_the_room_for_values_changes_a_number(monkeypatch):
    cell = cell_of(
        paths=40,
        sigma=3,
        observables={"lost": "ever(at(u, 0.5) > 0.8)", "mass": "mean(u)"},
        field_statistics=True,
    )
    whole = finished(WindowBatch(0).start(cell))
    monkeypatch.setattr(observed_run, "_MOST_VALUES", 700)
    run = WindowBatch(0).start(cell)
    while not run.is_over:
        run.advance()
        saved, run = run.checkpoint(), WindowBatch(0).start(cell)
        run.restore(saved)
    assert len(run.statistics.observed) < 10
    np.testing.assert_equal(run.records()[1:], whole[1:])


def test_swept_numbers_and_fields_that_only_some_models_have(tmp_path):
    models = [fields(u=("-a*u", 1)) | {"name": "one"}, fields(u=("-u", 1), v=("0", 3)) | {"name": "two"}]
    keys = {"model": models, "parameters": {"a": [1, 2]}, "sigma": 0, "dx": [1, 0.5]}
    sweep = HEAT | keys | {"observables": {"own": "mean(v)", "twice": "2*own", "numbers": "a + dx"}}
    first = computed(sweep, tmp_path).observed.isel(sample=0).squeeze()
    np.testing.assert_array_equal(first.sel(observable="numbers"), [[[1.5, 2], [2.5, 3]]] * 2)
    np.testing.assert_array_equal(first.sel(observable="twice")[:, 0, 0], [np.nan, 6])
    assert "  observable own is NaN: it names what this model lacks" in describe(load_sweep(sweep))


def test_a_comma_inside_braces_asks_for_quotes(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "model: dib\nnoise: linear\ndt: 1\ndx: 1\nobservables: {a: at(u, 0.5) > 0}"
    )
    with pytest.raises(ConfigError, match=r'c.yaml:5: .* comma before "0.5\) > 0". Quote it'):
        load_file(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": "u^2"}, r"observables.a: .*varies in space.*integral\(u\^2\)"),
        ({"a": "max(u)"}, r"write maximum\(u\)"),
        ({"a": "minimum(u, 0)"}, r"write min\(a, b\)"),
        ({"a": "ever(u < 0)"}, "comparison of single numbers"),
        ({"a": "ever(mean(u))"}, "comparison of single numbers"),
        ({"a": "at(u, 1.5)"}, "outside the domain. Give 0 to 1"),
        ({"a": "at(u, t)"}, "fixed position"),
        ({"a": "at(u, 0.5, 0.5)"}, r"write at\(u, x\)"),
        ({"a": "sum(u)"}, 'unknown function "sum". Write integral'),
        ({"a": "mean(w)"}, 'unknown name "w"'),
        ({"a": "b + 1", "b": "a"}, "is a circle"),
        ({"=a": "mean(u)"}, "not allowed as a name"),
        (["integral(u)"], "Give each a name"),
        ({f"a{index}": "t" for index in range(17)}, "limit of 16"),
    ],
)
def test_faults_are_named(given, message):
    with pytest.raises(ConfigError, match=message):
        load_sweep(HEAT | {"observables": given})


def test_the_figure_draws_each_mean_with_its_band(tmp_path):
    cells = computed(
        HEAT | {"dt": [0.01, 0.02], "observables": {"mass": "mean(u)", "top": "maximum(u)"}}, tmp_path
    )
    axes = spdesweep.plot.observables(cells).axes
    assert [own.get_ylabel() for own in axes] == ["mass", "top"] and len(axes[1].collections) == 2
    np.testing.assert_array_equal(axes[1].lines[1].get_ydata(), cells.observed.squeeze()[1, 1])
    assert len(spdesweep.plot.observables(cells.sel(observable="top", dt=0.01)).axes) == 1
    with pytest.raises(spdesweep.SweepError, match="Set observables"):
        spdesweep.plot.observables(cells.drop_vars("observed"))


def test_six_curves_differ_without_their_colours(tmp_path):
    steps = [0.1 / count for count in (1, 2, 4, 5, 8, 10)]
    cells = computed(HEAT | {"dt": steps, "observables": {"mass": "mean(u)"}}, tmp_path)
    figure = spdesweep.plot.observables(cells)
    for lines in (figure.axes[0].lines, figure.legends[0].get_lines()):
        assert len({str(line._unscaled_dash_pattern) for line in lines}) == 6


@pytest.mark.slow
def test_a_sample_of_the_calibration():
    table = calibrate_observables(24)
    assert not table.missing.any() and table[["mass", "energy", "middle"]].mean(axis=None) > 0.87
