import resource
import sys

import pytest

from harness.kills import NARROWER, disturbed
from harness.sweeps import MEDIUM, SPDESWEEP, assert_same_numbers, command, computed, write_config
from spdesweep.store.folder import Folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "phase", "seed"),
    [
        ("term", "follow-ups", 0),
        ("kill", "simulation", 2),
        ("group", "extension", 1),
        ("worker", "simulation", 5),
    ],
)
def test_a_killed_run_resumes(victim, phase, seed, tmp_path, expected):
    if phase == "extension":
        computed(NARROWER, tmp_path / "results")
    assert_same_numbers(disturbed(tmp_path, victim, phase, seed)[0], expected)


def test_a_second_run_is_refused(tmp_path):
    folder = Folder(tmp_path / "results" / MEDIUM["name"])
    with folder.claim():
        said = command(*SPDESWEEP, "run", write_config(tmp_path, MEDIUM), cwd=tmp_path, succeeds=False)
    assert "another run is at work" in said
    assert 'File "' not in said
    assert not folder.store.exists()


@pytest.mark.slow
def test_a_full_disk(tmp_path, expected):
    """A limit on the size of files fails writes half-way, as a full disk does, and needs no root."""
    script = f"""import spdesweep, sys
try:
    spdesweep.run({MEDIUM}, cores=1)
except spdesweep.SweepError as error:
    sys.exit(error)"""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (70_000, 70_000))

    said = command(sys.executable, "-c", script, cwd=tmp_path, succeeds=False, preexec_fn=limit)
    assert "the disk is full" in said
    assert "Traceback" not in said
    assert_same_numbers(computed(MEDIUM, tmp_path / "results"), expected)
