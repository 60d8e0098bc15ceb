import os

import pytest

import spdesweep
from harness.sweeps import SMALL
from spdesweep.files import replacing_folder
from spdesweep.store.folder import MANIFESTS, Folder
from spdesweep.store.manifests import damaged_files, withdraw_manifests, write_manifest
from spdesweep.sweep.loading import load_sweep
from spdesweep.workflow.plan import plan


def planned(path, **keys):
    plan(sweep := load_sweep(SMALL | keys), Folder(path))
    return Folder(path), sweep.digest


def test_a_manifest_holds_for_one_config_whatever_the_times(tmp_path):
    folder, digest = planned(tmp_path, seed=1)
    write_manifest(folder, digest, "page")
    listed, before = folder.manifest("page").read_bytes(), (folder.store / "zarr.json").stat()
    planned(tmp_path, seed=2)
    folder.manifest("page").write_bytes(listed)
    os.utime(folder.store / "zarr.json", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert damaged_files(folder, "page") == ["sweep.zarr/zarr.json"]
    with pytest.raises(spdesweep.SweepError, match="another config"):
        write_manifest(folder, digest, "page")


def test_a_manifest_names_the_files_that_have_changed_or_gone(tmp_path):
    (folder, digest), figures = planned(tmp_path), tmp_path / "figures"
    figures.mkdir()
    for name in "abc":
        (figures / name).write_text("a map")
    assert damaged_files(folder, "figures") is None
    write_manifest(folder, digest, "figures", figures)
    assert damaged_files(folder, "figures") == []
    (figures / "a").write_text("a mop")
    (figures / "c").unlink()
    assert damaged_files(folder, "figures") == ["figures/a", "figures/c"]


def test_a_rule_withdraws_its_own_manifest_and_the_later_ones(tmp_path):
    folder, digest = planned(tmp_path)
    for rule in MANIFESTS:
        write_manifest(folder, digest, rule)
    withdraw_manifests(folder, "aggregate")
    assert [rule for rule in MANIFESTS if folder.manifest(rule).exists()] == ["collect"]


def test_a_folder_is_replaced_only_by_a_finished_one(tmp_path):
    def draw(name, fault=None):
        with replacing_folder(tmp_path / "figures", tmp_path / "work") as scratch:
            (scratch / name).touch()
            if fault:
                raise fault

    draw("old")
    with pytest.raises(KeyboardInterrupt):
        draw("half", KeyboardInterrupt)
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["old"]
    draw("new")
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["new"]
