"""Lost and damaged files, shared file systems, and Datasets whose store changes."""

import os
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import spdesweep
from harness.kills import HARMS
from harness.sweeps import SMALL, assert_same_numbers, computed
from spdesweep.cli import main
from spdesweep.execution.workers import Workers
from spdesweep.store import chunks, disk, records
from spdesweep.store.folder import Folder
from spdesweep.sweep.loading import load_sweep
from spdesweep.sweep.shards import Shard
from spdesweep.workflow.aggregate import aggregate
from spdesweep.workflow.collect import collect
from spdesweep.workflow.plan import plan
from spdesweep.workflow.simulate import refine, simulate

SWEEP = SMALL | {"theta": [0, 1], "dx": 1 / 8, "save_paths": 1, "refine": 1}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    results = tmp_path_factory.mktemp("whole")
    return results, computed(SWEEP, results)


@pytest.fixture
def copy(whole, tmp_path):
    return Path(shutil.copytree(whole[0] / "small", tmp_path / "small"))


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("sweep.zarr/status/c*", "delete"),
        ("sweep.zarr/log_ms_gap/c*", "delete"),
        ("sweep.zarr/ess/c*", "empty"),
        ("sweep.zarr/internal/checksum/c*", "truncate"),
        ("sweep.zarr/u_path/c*", "delete"),
        ("sweep.zarr/paths_saved/c*", "empty"),
        ("sweep.zarr/zarr.json", "truncate"),
        ("sweep.zarr/mu/zarr.json", "delete"),
        ("sweep.zarr/time/c*", "delete"),
        ("records/follow_up*", "truncate"),
        ("records/batch*", "empty"),
    ],
)
def test_damage_is_reported_and_mended(pattern, harm, whole, copy, capsys, caplog):
    HARMS[harm](min(copy.glob(pattern)))
    assert main(["status", str(copy)]) == 0
    assert "damaged or lost" in capsys.readouterr().out
    assert_same_numbers(computed(SWEEP, copy.parent), whole[1])
    assert "damaged" in caplog.text
    assert main(["status", str(copy)]) == 0
    assert "damaged" not in capsys.readouterr().out


def test_opening_a_damaged_store_warns(copy):
    min(copy.glob("sweep.zarr/log_ms_gap/c*")).unlink()
    with pytest.warns(UserWarning, match="log_ms_gap.*damaged or lost"):
        spdesweep.open_sweep(copy)


def test_a_chunk_that_decodes_to_wrong_numbers_is_not_passed_on_by_an_extension(copy):
    shutil.copy(min(copy.glob("sweep.zarr/ess/c*")), min(copy.glob("sweep.zarr/log_ms_gap/c*")))
    wider = SWEEP | {"theta": [0, 0.5, 1]}
    assert_same_numbers(computed(wider, copy.parent), computed(wider, copy.parent / "fresh"))


def test_data_is_synced_before_the_rename_that_commits_it(tmp_path, monkeypatch):
    synced, unsynced, fsync, replace = set(), [], os.fsync, os.replace

    def watched(source, target):
        if os.stat(source).st_ino not in synced and ("sweep.zarr" in str(target) or "records" in str(target)):
            unsynced.append(target)
        synced.discard(os.stat(source).st_ino)
        replace(source, target)

    monkeypatch.setattr(
        os, "fsync", lambda descriptor: (synced.add(os.fstat(descriptor).st_ino), fsync(descriptor))
    )
    monkeypatch.setattr(os, "replace", watched)
    computed(SWEEP, tmp_path)
    assert synced and unsynced == []


def test_nodes_that_see_none_of_each_others_files_lose_nothing(whole, tmp_path, monkeypatch):
    """As under NFS, where a node remembers for a while that a file was absent."""
    sweep, folder = load_sweep(SWEEP), Folder(tmp_path / "small")
    planned, load, get = plan(sweep, folder), records.load_arrays, chunks.content_of
    at_first = set(folder.path.rglob("*"))
    unseen = set()

    with monkeypatch.context() as patch, Workers(least_seconds=np.inf) as workers:
        patch.setattr(chunks, "content_of", lambda path: None if path in unseen else get(path))
        patch.setattr(
            records, "load_arrays", lambda path, *rest: None if path in unseen else load(path, *rest)
        )
        for number in (1, 2):
            simulate(sweep, folder, workers, planned, Shard(number, 2))
            unseen |= set(folder.path.rglob("*")) - at_first
        assert (spdesweep.open_sweep(folder.path).status == 0).all()
        assert not plan(sweep, Folder(Path(shutil.copytree(folder.path, tmp_path / "later/small")))).any()
        refine(sweep, folder, workers, shard=Shard(1, 2))
    assert_same_numbers(computed(SWEEP, tmp_path), whole[1])


@pytest.mark.parametrize("change", [{"theta": [0.5, 0.7]}, {"theta": [0, 0.2, 1]}])
def test_a_dataset_stays_what_it_was(change, whole, copy):
    opened = spdesweep.open_sweep(copy)
    later = computed(SWEEP | change, copy.parent)
    assert later.theta.values.tolist() == change["theta"]
    xr.testing.assert_equal(pickle.loads(pickle.dumps(opened)).load(), whole[1])


def test_a_large_store_is_read_lazily_and_says_when_its_data_is_gone(whole, copy, monkeypatch):
    monkeypatch.setattr(disk, "HELD_BYTES", 0)
    opened = spdesweep.open_sweep(copy)
    xr.testing.assert_equal(pickle.loads(pickle.dumps(opened)).load(), whole[1])
    computed(SWEEP | {"theta": [0.5, 0.7]}, copy.parent)
    for name in ("log_ms_gap", "long_rate"):
        with pytest.raises(spdesweep.SweepError, match="has changed since this Dataset was opened"):
            opened[name].load()


def test_the_files_that_macos_adds_are_passed_over(whole, copy, caplog):
    computed(SWEEP | {"seed": 1}, copy.parent)
    for path in list(copy.rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\x16\7")
    with warnings.catch_warnings(action="error"):
        assert computed(SWEEP, copy.parent).cpu_seconds.equals(whole[1].cpu_seconds)
        assert main(["status", str(copy.parent)]) == 0
    assert "damaged" not in caplog.text


def test_records_are_found_where_the_listing_of_their_folder_lags(whole, tmp_path, monkeypatch):
    sweep, folder, workers = load_sweep(SWEEP), Folder(tmp_path / "small"), Workers(least_seconds=np.inf)
    planned, glob = plan(sweep, folder), Path.glob
    monkeypatch.setattr(
        Path,
        "glob",
        lambda path, pattern, **keys: iter(()) if path == folder.records else glob(path, pattern, **keys),
    )
    files = [
        name for number in (1, 2) for name in simulate(sweep, folder, workers, planned, Shard(number, 2))
    ]
    collect(sweep, folder, refine(sweep, folder, workers, files))
    aggregate(sweep, folder, workers)
    assert_same_numbers(spdesweep.open_sweep(folder.path), whole[1])


def test_aggregation_simulates_nothing_and_leaves_the_simulation_as_it_is(copy):
    sweep, folder = load_sweep(SWEEP), Folder(copy)
    for path in [*folder.records.glob("follow_up*"), *folder.store.glob("ess/c*")]:
        path.unlink()

    def simulation():
        return {path: path.read_bytes() for path in [*folder.records.iterdir(), *folder.store.rglob("*.*")]}

    before = simulation()
    aggregate(sweep, folder, Workers())
    assert simulation() == before
    assert set(folder.failures()) == {"its result could not be read back"} and folder.has_errors()
