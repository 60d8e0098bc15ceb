import sys
import threading

from harness.sweeps import command
from spdesweep import locks
from spdesweep.locks import is_locked, locked, try_lock


def test_a_lock_is_of_the_kind_that_holds_between_nodes_and_lasts_until_its_own_file_closes(tmp_path):
    path = tmp_path / "lock"
    probe = [
        sys.executable,
        "-c",
        f"import fcntl; fcntl.lockf(open({str(path)!r}, 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)",
    ]
    assert not is_locked(path) and not path.exists()
    with locked(path):
        assert is_locked(path) and try_lock(path) is None
        assert "BlockingIOError" in command(*probe, cwd=tmp_path, succeeds=False)
    with locked(path, shared=True), locked(path, shared=True):
        assert try_lock(path) is None
    assert not is_locked(path)
    command(*probe, cwd=tmp_path)


def test_a_wait_for_a_lock_is_told(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(locks, "_FIRST_MESSAGE_SECONDS", 0)
    threading.Timer(0.2, try_lock(tmp_path / "lock").close).start()
    with caplog.at_level("INFO"), locked(tmp_path / "lock"):
        assert f"holds the lock {tmp_path / 'lock'}" in caplog.text
