import pytest

from spdesweep.files import replacing_folder
from spdesweep.store.folder import MANIFESTS, Folder
from spdesweep.store.manifests import damaged_files, withdraw_manifests, write_manifest


def test_a_manifest_names_the_files_that_have_changed_or_gone(tmp_path):
    folder, figures = Folder(tmp_path), tmp_path / "figures"
    figures.mkdir()
    for name in "abc":
        (figures / name).write_text("a map")
    assert damaged_files(folder, "figures") is None
    write_manifest(folder, "figures", figures)
    assert damaged_files(folder, "figures") == []
    (figures / "a").write_text("a mop")
    (figures / "c").unlink()
    assert damaged_files(folder, "figures") == ["figures/a", "figures/c"]


def test_a_rule_withdraws_its_own_manifest_and_the_later_ones(tmp_path):
    folder = Folder(tmp_path)
    for rule in MANIFESTS:
        write_manifest(folder, rule)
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
