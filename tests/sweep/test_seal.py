import pytest

from spdesweep.sweep.folder import Folder
from spdesweep.sweep.seal import broken_files, deliver, making, withdraw


def drawn(folder, name):
    with making(folder, "drawn") as ready:
        (ready / "figures").mkdir()
        (ready / "figures" / name).write_text("a map")
    return ready / "figures" / name


def test_a_stages_files_replace_the_old_ones_once(tmp_path):
    folder = Folder(tmp_path)
    for name in ("old.png", "new.png"):
        drawn(folder, name)
        assert not (tmp_path / "figures" / name).exists()
        assert deliver(folder, "drawn") and not deliver(folder, "drawn")
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["new.png"]
    assert broken_files(folder.seal("drawn"), tmp_path) == []
    (tmp_path / "figures/new.png").write_text("a mop")
    assert broken_files(folder.seal("drawn"), tmp_path) == ["figures/new.png"]


def test_files_that_are_damaged_outdated_or_unfinished_are_not_delivered(tmp_path):
    folder = Folder(tmp_path)
    drawn(folder, "map.png").write_text("")
    assert not deliver(folder, "drawn")
    drawn(folder, "map.png")
    withdraw(folder)
    assert not deliver(folder, "drawn")
    drawn(folder, "map.png")
    with pytest.raises(KeyboardInterrupt), making(folder, "drawn"):
        raise KeyboardInterrupt
    assert not deliver(folder, "drawn") and not (tmp_path / "figures").exists()
