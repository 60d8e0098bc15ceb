import dataclasses
import json
import logging
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdesweep
from spdesweep.cli import main
from spdesweep.config.loading import load_sweep
from spdesweep.problem import cell as cell_module
from spdesweep.solver import ensemble
from spdesweep.sweep import worker
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.plan import prepare
from spdesweep.sweep.store import Store
from spdesweep.sweep.tasks import grid_tasks, share_of
from tests.sweeps import MEDIUM, ROOT, SMALL, assert_same_numbers, computed

# The config in tests/fixtures/format-1.zip is in its stores' attributes.
FIXTURE = ROOT / "tests/fixtures/format-1.zip"


def planned(sweep, results):
    sweep = load_sweep(sweep)
    folder = Folder(results / sweep.name)
    pending = prepare(sweep, folder)
    return worker.Job(sweep.json, folder), grid_tasks(sweep, Store(folder.store), pending, 2)


def test_both_stores_open_silently_without_spdesweep(tmp_path):
    found = computed(SMALL | {"save_paths": 1, "refine": 0.5}, tmp_path)
    script = """import sys, xarray
for name in ("sweep", "regions"):
    ds = xarray.open_zarr(f"small/{name}.zarr").load()
    assert all("long_name" in variable.attrs for variable in ds.variables.values())
    assert ds.attrs["format_version"] == 1 and ds.sel(theta=0.5, noise="linear").sizes["dt"] == 2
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
    Store(job.folder.store).arrays["log_ms_gap"][...] = 42.0
    assert main(["status", str(tmp_path)]) == 0
    assert "6 pending, 0 done" in capsys.readouterr().out
    assert (spdesweep.open_sweep(job.folder.path).status == 0).all()
    assert_same_numbers(computed(SMALL, tmp_path), computed(SMALL, tmp_path / "fresh"))


def test_a_long_cell_resumes_from_its_batches_and_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(cell_module, "_BATCH_VALUES", 1)
    monkeypatch.setattr(ensemble, "_SLICE_NODE_STEPS", 1e5)
    monkeypatch.setattr(worker, "CHECKPOINT_SECONDS", 0)
    sweep, advance, slices = SMALL | {"theta": 1, "dt": 0.01, "paths": 600}, ensemble.Batch.advance, []

    def counted(batch):
        slices.append(None)
        if len(slices) == 7:
            raise KeyboardInterrupt
        advance(batch)

    expected = computed(sweep, tmp_path / "fresh")
    monkeypatch.setattr(ensemble.Batch, "advance", counted)
    with pytest.raises(KeyboardInterrupt):
        computed(sweep, tmp_path)
    assert_same_numbers(computed(sweep, tmp_path), expected)
    interrupted = len(slices)
    computed(sweep, tmp_path / "again")
    assert interrupted - 1 == len(slices) - interrupted
    assert not list(tmp_path.glob("small/.work/parts/*"))


def test_shards_share_the_cells_evenly(tmp_path):
    _, tasks = planned(MEDIUM | {"paths": 2000, "dx": [1 / 8, 1 / 64]}, tmp_path)
    shares = [share_of(tasks, shard, 3) for shard in range(3)]
    places = [entry.place for share in shares for task in share for entry in task.entries]
    assert len(places) == len(set(places)) == 672
    loads = [sum(task.seconds for task in share) for share in shares]
    assert max(loads) < 1.05 * min(loads)


def test_a_worker_says_what_it_lacks(tmp_path):
    job, (task,) = planned(SMALL, tmp_path)
    with pytest.raises(spdesweep.SweepError, match="has numerics version 1, and this run has 99"):
        worker.run_task(dataclasses.replace(job, numerics_version=99), task)
    with pytest.raises(spdesweep.SweepError, match="cannot see"):
        worker.run_task(dataclasses.replace(job, folder=Folder(tmp_path / "elsewhere")), task)


def test_a_second_run_is_refused(tmp_path):
    with Folder(tmp_path / "small").claim(), pytest.raises(spdesweep.SweepError, match="another run"):
        spdesweep.run(SMALL, tmp_path)


def test_a_store_of_format_1_opens_whole_and_its_cells_are_reused(tmp_path):
    zipfile.ZipFile(FIXTURE).extractall(tmp_path)
    old = spdesweep.open_sweep(tmp_path / "fixture").load()
    assert old.verdict.values.ravel().tolist() == ["contractive", "diverged", "contractive", "contractive"]
    assert {"u_path", "probe_dt", "alpha", "ess"} <= set(old)
    config = json.loads(old.attrs["config"])
    shutil.rmtree(tmp_path / "fixture/regions.zarr")
    extended = computed(config | {"theta": [0, 0.5, 1]}, tmp_path)
    xr.testing.assert_equal(extended.cpu_seconds.sel(theta=[0, 1]), old.cpu_seconds)
    # If this fails, the numerics have changed: raise NUMERICS_VERSION.
    xr.testing.assert_allclose(computed(config, tmp_path / "fresh").log_ms_gap, old.log_ms_gap, atol=1e-6)


def test_a_newer_format_is_refused(tmp_path):
    zipfile.ZipFile(FIXTURE).extractall(tmp_path)
    path = tmp_path / "fixture/sweep.zarr/zarr.json"
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 7'))
    for use in (
        lambda: spdesweep.open_sweep(path.parent),
        lambda: computed(SMALL | {"name": "fixture"}, tmp_path),
    ):
        with pytest.raises(
            spdesweep.SweepError, match=r"has format_version 7, and this spdesweep reads up to 1"
        ):
            use()
