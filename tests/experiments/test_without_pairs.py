"""Sweeps with `contractivity: false`, and the observables that remember a path's past."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import spdesweep
from harness.cells import cell_of, fields, finished, one_field
from harness.sweeps import SPDESWEEP, assert_same_numbers, command, computed, said_of, write_config
from spdesweep import ConfigError
from spdesweep.experiments.contractivity.window import WindowBatch
from spdesweep.model import cell as cell_module
from spdesweep.report.figures.distributions import bin_edges
from spdesweep.solver.ensemble import pair_run
from spdesweep.sweep.loading import load_sweep

WHITE = {"name": "additive", "covariance": "white"}
EVENTS = {"arrived": "ever(maximum(u) > 1)", "when": "first(maximum(u) > 1)"}
BROWNIAN = {"model": fields(u=(0, [0])), "noise": "additive", "dx": 1, "dt": 1 / 64, "t_end": 1}
BROWNIAN |= {"contractivity": False, "observables": EVENTS}
FILM = {
    "model": {
        "name": "film",
        "length": 17.8,
        "boundary": "periodic",
        "fields": {"H": {"drift": "-diff(H^3*H_xxx + H_x/H)", "initial": 1}},
    },
    "noise": {"name": "thermal", "g": "sqrt(2*H^3)", "covariance": "white", "conservative": True},
    "sigma": 0.0316,
    "dt": 0.01,
    "intervals": 32,
    "t_end": 12,
    "contractivity": False,
    "observables": {"ruptured": "ever(minimum(H) <= 0.3)", "when": "first(minimum(H) <= 0.3)"},
}
STOP = {"stop_when": "minimum(H) <= 0.3"}


def test_a_film_that_ruptures_fails_unless_it_is_stopped(tmp_path):
    stopped = computed(FILM | STOP, tmp_path).squeeze()
    assert stopped.status == 1 and 0.8 < stopped.observed_final.sel(observable="ruptured") < 1
    failed = computed(FILM | {"paths": 128, "t_end": 7}, tmp_path / "failed").squeeze()
    assert failed.status > 1 and not failed.observed_final.count() and not failed.observed_paths.count()
    assert 0 < failed.failure_time - stopped.observed_paths.sel(observable="when").min() < 0.5
    assert re.search(r"of the paths failed, from t = 6.*stop_when", said_of(failed))


def test_the_mean_of_a_time_is_over_the_paths_that_have_one(tmp_path, monkeypatch):
    monkeypatch.setattr(cell_module, "_BATCH_NODE_STEPS", 1)
    cell = computed(BROWNIAN | {"paths": 1000}, tmp_path).squeeze().sel(observable="when")
    assert load_sweep(BROWNIAN | {"paths": 1000}).cell((0,) * 7).batches == 4
    times = cell.observed_paths.where(cell.observed_paths <= cell.time)
    counts = times.count("path")
    assert counts.min() == 0 and 250 < counts.max() < 330
    np.testing.assert_array_equal(cell.observed_count, counts.where(cell.time.notnull()))
    np.testing.assert_allclose(cell.observed, times.mean("path"))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        np.testing.assert_allclose(cell.observed_sd, times.std("path", ddof=1), atol=1e-9)
    assert cell.observed_final == cell.observed[64] and cell.study_note == ""
    assert cell.observed_final_se == pytest.approx(float(cell.observed_sd[64] / counts[64] ** 0.5), rel=0.05)


def test_the_error_of_a_time_of_arrival_is_that_of_looking_seldom(tmp_path):
    def mean_time(level):
        density = level * np.exp(-(level**2) / 2) * np.sqrt(2 / np.pi)
        return density / (2 * ndtr(-level)) - level**2

    cell = (
        computed(BROWNIAN | {"paths": 4000, "accuracy": 0.01, "dt": 1 / 8}, tmp_path)
        .squeeze()
        .sel(observable="when")
    )
    assert mean_time(1) == pytest.approx(0.525135, abs=1e-6)
    exact = mean_time(1 + 0.5826 / 8**0.5) - mean_time(1)
    assert abs(cell.observed_error - exact) < 2.5 * cell.observed_error_se < exact
    never = BROWNIAN | {"sigma": 0.1, "accuracy": 0.1, "max_paths": 128}
    assert "too few paths meet its event" in computed(never, tmp_path).study_note.item()


def test_the_integral_over_time_has_the_heat_equations_mean(tmp_path):
    config = {"model": one_field(), "noise": WHITE, "scheme": "crank_nicolson", "dt": 1 / 4096, "dx": 1 / 32}
    config |= {"t_end": 0.25, "paths": 2000, "observables": {"a": "time_integral(integral(u^2))"}}
    cell = computed(config | {"contractivity": False}, tmp_path).squeeze()
    assert abs(cell.observed_final - 0.0432221) < 4 * cell.observed_final_se < 0.002


def test_turning_contractivity_on_keeps_the_studies(tmp_path):
    config = {"model": one_field("u - u^3"), "noise": "linear", "dt": [1 / 64, 1 / 16], "dx": 1 / 4}
    config |= {"sigma": 0.3, "t_end": 0.25, "accuracy": 0.2, "observables": {"mass": "integral(u)"}}
    alone = computed(config | {"contractivity": False}, tmp_path)
    studies = set(tmp_path.glob("sweep/records/*errors*"))
    paired = computed(config, tmp_path)
    assert set(tmp_path.glob("sweep/records/*errors*")) == studies != set()
    for name in (
        "strong_error",
        "relative_error_se",
        "observed_error",
        "observed",
        "ms_state",
        "recommended",
    ):
        np.testing.assert_allclose(alone[name], paired[name], rtol=1e-7)
    absent = set(paired) - set(alone)
    assert alone.recommended.any() and not {"observed_paths", "failed_share", "path_cost"} & absent
    assert {"verdict", "equation_verdict", "log_ms_gap", "ess", "alpha", "mu", "dt_safe", "advice"} <= absent


def test_a_sweep_extends_and_a_new_stop_is_computed_anew(tmp_path):
    config = BROWNIAN | {"stop_when": "maximum(u) > 1", "observables": {"top": "maximum(u)"}, "save_paths": 2}
    first = computed(config, tmp_path)
    extended = computed(config | {"sigma": [1, 2]}, tmp_path)
    assert extended.cpu_seconds.sel(sigma=1) == first.cpu_seconds
    assert_same_numbers(extended, computed(config | {"sigma": [1, 2]}, tmp_path / "fresh"))
    higher = computed(config | {"stop_when": "top > 2"}, tmp_path)
    assert higher.ms_state[..., 64] > first.ms_state[..., 64]
    assert first.observed_paths.max() < 1.5 < higher.observed_paths.max()


def test_a_window_that_stops_paths_resumes_from_any_checkpoint(monkeypatch):
    monkeypatch.setattr(pair_run, "slice_steps", lambda *_: 150)
    cell = cell_of(**FILM | STOP | {"dx": None, "steps": None, "paths": 20})
    whole = finished(WindowBatch(0).start(cell))
    run = WindowBatch(0).start(cell)
    restarts = 0
    while not run.is_over:
        run.advance()
        saved = {name: values.copy() for name, values in run.checkpoint().items()}
        (run := WindowBatch(0).start(cell)).restore(saved)
        restarts += 1
    assert restarts > 4
    np.testing.assert_equal(run.records()[1:], whole[1:])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"refine": 0.1}, "refine: needs the verdicts"),
        ({"stationary": True}, "stationary: needs the verdicts"),
        ({"contractivity": True, "stop_when": "t > 1"}, "stop_when: .* Add contractivity: false"),
    ],
)
def test_keys_that_do_not_go_together(keys, said):
    with pytest.raises(ConfigError, match=said):
        load_sweep(BROWNIAN | keys)


@pytest.mark.slow
def test_the_command_answers_with_the_quantities_and_says_nothing_of_pairs(tmp_path):
    keys = {"sigma": [0.5, 1, 2], "dt": [1 / 64, 1 / 16], "save_paths": 1}
    said = command(*SPDESWEEP, "run", write_config(tmp_path, BROWNIAN | keys), cwd=tmp_path)
    folder = tmp_path / "results/sweep"
    sweep = spdesweep.open_sweep(folder)
    assert all(line in said for line in spdesweep.answer(sweep).splitlines())
    assert len(re.findall(r"(?m)^ +(0.5|1|2) +1/(64|16) +0\.\d+ ± ", said)) == 6
    page, pictures = re.subn(r"data:image/png;base64,[^\"]+", "", (folder / "report.html").read_text())
    assert not re.search(
        "pair|contract|verdict|theory|Y₀", said + page.split("</style>")[1].split("<details")[0]
    )
    drawn = {path.name for path in folder.glob("figures/*.pdf")}
    kinds = {"observables", "observables_sigma", "observables_dt", "distribution_when", "paths"}
    assert {name.split("-")[0] for name in drawn} == kinds and all(name in page for name in drawn)
    assert pictures == len(drawn)
    table = pd.read_csv(folder / "regions.csv")
    np.testing.assert_allclose(table["observed_final[when]"], sweep.observed_final[..., 1].values.ravel())
    assert set(table.status) == {"done"} and not (folder / "comparison.csv").exists()


def test_a_run_without_its_report_can_be_plotted_and_asked(tmp_path):
    sweep = spdesweep.run(BROWNIAN | {"sigma": [0.5, 1, 2]}, tmp_path, cores=1, report=False)
    assert not {"figures", "report.html"} & {path.name for path in (tmp_path / "sweep").iterdir()}
    arrived = sweep.sel(observable="arrived")
    (line,) = spdesweep.plot.observables(arrived, x="sigma").axes[0].lines
    np.testing.assert_allclose(line.get_xydata().T, [[0.5, 1, 2], arrived.observed_final.squeeze()])
    steps = spdesweep.plot.distribution(sweep.sel(sigma=2), "when").axes[0].patches[0].get_data()
    assert steps.values.sum() == pytest.approx(arrived.observed_final.sel(sigma=2).item())
    answer = spdesweep.answer(sweep.sel(sigma=2))
    assert len(answer.splitlines()) == 3 and f"{steps.values.sum():.3f} ±" in answer
    with pytest.raises(spdesweep.SweepError, match="contractivity: true"):
        spdesweep.plot.region_map(sweep)
    with pytest.raises(spdesweep.SweepError, match="arrived"):
        spdesweep.plot.distribution(sweep, "mass")


def test_times_on_a_lattice_fill_the_bins_alike():
    times = np.arange(1, 101) / 16
    counts = np.histogram(times, bin_edges(times, 500))[0]
    assert counts.sum() == 100 and len(set(counts[counts > 0])) == 1
