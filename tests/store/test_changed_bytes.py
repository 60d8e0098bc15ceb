"""Single bits that change on disk, and files that differ only in their spelling."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numcodecs import Zstd

from harness.kills import flip, flip_at_random, outcome_of_opening
from harness.sweeps import SMALL, SPDESWEEP, assert_same_numbers, command, computed, write_config
from spdesweep.cli import main
from spdesweep.store.chunks import decompressed
from spdesweep.store.folder import Folder
from spdesweep.store.layout import damaged_layout
from spdesweep.store.records import load_arrays, save_arrays

SWEEP = SMALL | {"theta": [0, 0.75], "dx": 1 / 8, "save_paths": 1, "refine": 1}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    results = tmp_path_factory.mktemp("whole")
    return results / "small", computed(SWEEP, results)


@pytest.fixture
def copy(whole, tmp_path):
    return Path(shutil.copytree(whole[0], tmp_path / "results/small"))


def contents(folder):
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in folder.rglob("*")
    }


@pytest.mark.parametrize("file", ["zarr.json", "internal/zarr.json"])
def test_a_changed_config_in_the_metadata_relabels_no_cell(file, whole, copy):
    path = copy / "sweep.zarr" / file
    flip(path, 8 * (path.read_bytes().index(b"0.75") + 2))
    assert b"0.65" in path.read_bytes()
    assert outcome_of_opening(copy, whole[1]) != "true values"
    assert computed(SWEEP, copy.parent).identical(whole[1])
    assert b"0.65" not in path.read_bytes()


@pytest.mark.parametrize("seed", range(12))
def test_a_flipped_bit_is_never_believed(seed, whole, copy):
    flip_at_random(copy, seed)
    outcome_of_opening(copy, whole[1])
    shutil.rmtree(Folder(copy).markers)
    outcome_of_opening(copy, whole[1])
    if seed < 4:
        assert_same_numbers(computed(SWEEP, copy.parent), whole[1])


def test_a_changed_chunk_is_refused_without_a_manifest(whole, copy):
    shutil.rmtree(Folder(copy).markers)
    path = min(copy.glob("sweep.zarr/log_ms_gap/c*"))
    flip(path, 4 * path.stat().st_size)
    assert outcome_of_opening(copy, whole[1]) == "error"


def test_every_flip_in_a_record_is_found(tmp_path):
    save_arrays(path := tmp_path / "record.npz", {"key": np.array(["a"]), "rate": np.ones(1)})
    assert set(np.load(path)) == set(load_arrays(path)) == {"key", "rate"}
    for bit in range(0, 8 * path.stat().st_size, 3):
        flip(path, bit)
        assert load_arrays(path) is None
        flip(path, bit)


def test_metadata_of_another_version_of_zarr_are_not_damaged(copy):
    def respelt(node):
        return {key: node[key] for key in reversed(node) if key != "storage_transformers"}

    for path in copy.glob("sweep.zarr/**/zarr.json"):
        path.write_text(json.dumps(json.loads(path.read_text(), object_hook=respelt)))
    chunk = copy / "sweep.zarr/theta/c.0"
    chunk.write_bytes(Zstd(level=9).encode(decompressed(chunk.read_bytes())))
    assert damaged_layout(copy / "sweep.zarr") == {}
    chunk.write_bytes(Zstd().encode(np.array([0, 0.65])))
    assert list(damaged_layout(copy / "sweep.zarr")) == ["theta/c.0"]


def test_a_dry_run_status_and_check_change_nothing(copy, tmp_path):
    flip(copy / "regions.csv", 80)
    min(copy.glob("sweep.zarr/ess/c*")).unlink()
    before, config = contents(copy), write_config(tmp_path, SWEEP)
    assert "has changed" in command(*SPDESWEEP, "run", config, "--dry-run", cwd=tmp_path)
    assert main(["status", str(copy)]) == main(["check", str(config)]) == 0
    assert contents(copy) == before
