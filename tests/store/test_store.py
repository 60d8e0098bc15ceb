import dataclasses
import logging
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client

import spdesweep
from harness.sweeps import SMALL, assert_same_numbers, computed
from spdesweep.cli import main
from spdesweep.execution import worker
from spdesweep.experiments.contractivity.window_run import WindowRun
from spdesweep.model import cell as cell_module
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.solver.step.banded_kernel import BandedKernel
from spdesweep.store.folder import Folder
from spdesweep.store.results import Results
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.loading import load_sweep
from spdesweep.workflow.plan import plan


def planned(sweep, results):
    """What the tasks share, and the windows that are left to compute."""
    sweep = load_sweep(sweep)
    folder = Folder(results / sweep.name)
    pending = plan(sweep, folder)
    return worker.TaskContext(sweep.json, folder), list(
        WindowPlanner(Results(sweep, folder), Costs(sweep), pending).all_works()
    )


def test_both_stores_open_silently_without_spdesweep(tmp_path):
    found = computed(SMALL | {"save_paths": 1, "refine": 0.5}, tmp_path)
    script = """import sys, xarray
for name in ("sweep", "regions"):
    ds = xarray.open_zarr(f"small/{name}.zarr").load()
    assert all("long_name" in variable.attrs for variable in ds.variables.values())
    assert ds.attrs["format_version"] == 4 and ds.sel(theta=0.5, noise="linear").sizes["dt"] == 2
assert "spdesweep" not in sys.modules"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], cwd=tmp_path, check=True)
    table = pd.read_csv(tmp_path / "small/regions.csv")
    assert table.verdict.tolist() == found.verdict.values.ravel().tolist()
    np.testing.assert_allclose(table.rate, found.rate.values.ravel())


def test_saved_paths_are_those_behind_the_curves(tmp_path):
    keys = {"model": ["ginzburg_landau", "dib"], "theta": 1, "dx": [1 / 4, 1 / 8], "paths": 2, "steps": 10}
    found = computed(SMALL | keys | {"save_paths": 2, "sigma": 0.1}, tmp_path).isel(sample=slice(11))
    gap = ((found.u_path - found.y_path) ** 2).sum(["field", "node"]).mean("pair") * found.dx
    np.testing.assert_allclose(np.log(gap), found.log_ms_gap, atol=1e-6)
    start = found.u_path.sel(model="ginzburg_landau", field="u").isel(sample=0)
    assert abs(start - np.sin(np.pi * start.x)).max() < 1e-15


def test_extension_keeps_old_cells_and_matches_a_fresh_run(tmp_path):
    sweep = SMALL | {"save_paths": 1}
    wider = sweep | {"theta": [1, 0.75, 0, 0.5], "dt": [1e-4, 1e-3, 1e-2], "noise": ["additive", "linear"]}
    before, after = computed(sweep, tmp_path), computed(wider, tmp_path)
    old = after.sel(theta=before.theta, dt=before["dt"], noise=["linear"])
    xr.testing.assert_equal(old.cpu_seconds, before.cpu_seconds)
    assert_same_numbers(after, computed(wider, tmp_path / "fresh"))
    assert not (tmp_path / "small/set_aside").exists()


@pytest.mark.parametrize(
    ("change", "reused"),
    [
        ({"model": {"base": "ginzburg_landau", "name": "renamed"}}, True),
        ({"refine": 0.5}, True),
        ({"model": {"base": "ginzburg_landau", "fields": {"u": {"reaction": "u - 2*u^3"}}}}, False),
        ({"noise": {"name": "linear", "covariance": "white"}}, False),
        *(({key: 7}, False) for key in ("steps", "paths", "seed", "samples")),
    ],
)
def test_a_cell_is_identified_by_what_decides_its_numbers(change, reused, tmp_path, caplog):
    before = computed(SMALL, tmp_path)
    with caplog.at_level(logging.INFO):
        assert (planned(SMALL | change, tmp_path)[1] == []) == reused
    if not reused:
        (aside,) = (tmp_path / "small/set_aside").iterdir()
        assert str(aside) in caplog.text
        xr.testing.assert_equal(xr.open_zarr(aside).log_ms_gap, before.log_ms_gap)
    xr.testing.assert_equal(computed(SMALL, tmp_path).cpu_seconds, before.cpu_seconds)


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_planning_that_dies_between_its_renames_loses_nothing(renames, tmp_path, monkeypatch):
    before, wider, rename = computed(SMALL, tmp_path), SMALL | {"theta": [0, 0.5, 0.7, 1]}, Path.rename
    allowed = iter(range(renames))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(Path, "rename", lambda *paths: (next(allowed), rename(*paths)))
        planned(wider, tmp_path)
    xr.testing.assert_equal(computed(wider, tmp_path).cpu_seconds.sel(theta=before.theta), before.cpu_seconds)


def test_data_without_a_status_is_no_result(tmp_path, capsys):
    job, _ = planned(SMALL, tmp_path)
    zarr.open_array(job.folder.store / "log_ms_gap")[...] = 42.0
    assert main(["status", str(tmp_path)]) == 0
    assert "6 pending, 0 done" in capsys.readouterr().out
    assert (spdesweep.open_sweep(job.folder.path).status == 0).all()
    assert_same_numbers(computed(SMALL, tmp_path), computed(SMALL, tmp_path / "fresh"))


def test_a_long_cell_tells_how_far_it_is(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(BandedKernel, "slice_node_steps", 1e4)
    monkeypatch.setattr(worker, "CHECKPOINT_SECONDS", 0)
    sweep = SMALL | {"theta": 1, "dt": 0.01, "save_paths": 1}
    with Client(
        processes=False, n_workers=1, host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0"
    ) as client:
        for name, where in (("here", None), ("there", client)):
            caplog.clear()
            with caplog.at_level("INFO"):
                computed(sweep, tmp_path / name, where)
            assert re.search(r"a long cell \(Δt = 0.01, Δx = 0.0625\) is at step [1-9]\d of 100", caplog.text)


def test_a_long_cell_resumes_from_its_batches_and_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(cell_module, "_BATCH_NODE_STEPS", 1)
    monkeypatch.setattr(BandedKernel, "slice_node_steps", 1e5)
    monkeypatch.setattr(worker, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(worker, "_SAVE_SECONDS", 0)
    sweep, advance, slices = (
        SMALL | {"theta": 1, "dt": 0.01, "paths": 600, "max_steps": 100, "max_paths": 600},
        WindowRun.advance,
        [],
    )

    def counted(batch):
        slices.append(None)
        if len(slices) == 7:
            raise KeyboardInterrupt
        advance(batch)

    expected = computed(sweep, tmp_path / "fresh")
    monkeypatch.setattr(WindowRun, "advance", counted)
    with pytest.raises(KeyboardInterrupt):
        computed(sweep, tmp_path)
    assert_same_numbers(computed(sweep, tmp_path), expected)
    interrupted = len(slices)
    computed(sweep, tmp_path / "again")
    assert interrupted - 1 == len(slices) - interrupted
    assert not list(tmp_path.glob("small/.work/checkpoints/*"))


def test_a_worker_says_what_it_lacks(tmp_path):
    job, task = planned(SMALL, tmp_path)
    with pytest.raises(spdesweep.SweepError, match="has numerics version 4, and this run has 99"):
        worker.run_task(dataclasses.replace(job, numerics_version=99), task)
    with pytest.raises(spdesweep.SweepError, match="cannot see"):
        worker.run_task(dataclasses.replace(job, folder=Folder(tmp_path / "elsewhere")), task)


def test_a_second_run_is_refused(tmp_path):
    with Folder(tmp_path / "small").claim(), pytest.raises(spdesweep.SweepError, match="another run"):
        spdesweep.run(SMALL, tmp_path)


def test_renaming_a_field_keeps_its_saved_paths(tmp_path):
    def sweep(first, second):
        fields = {name: {"diffusion": d, "initial": ["x", 0]} for name, d in ((first, 1), (second, 0.1))}
        return SMALL | {"model": {"name": "pair", "fields": fields}, "theta": 1, "save_paths": 1}

    before, after = computed(sweep("a", "b"), tmp_path), computed(sweep("p", "q"), tmp_path)
    assert after.cpu_seconds.equals(before.cpu_seconds)
    assert after.u_path.notnull().all()
    np.testing.assert_array_equal(after.u_path, before.u_path)


def test_each_finished_cell_is_kept_once(tmp_path):
    for theta in (0.6, 0.7, 0.8, 0.6):
        computed(SMALL | {"theta": [theta, 0.9, 1], "save_paths": 1}, tmp_path)
    stores = [xr.open_zarr(path) for path in tmp_path.glob("small/**/*.zarr") if path.name != "regions.zarr"]
    for flag in ("status", "paths_saved"):
        kept = [theta for ds in stores for theta in ds.theta.values[ds[flag].isel(dt=0).values.ravel() > 0]]
        assert sorted(kept) == [0.6, 0.7, 0.8, 0.9, 1]
