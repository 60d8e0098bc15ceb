import sys

import pytest

import spdesweep
from harness.sweeps import ROOT, command

pytestmark = pytest.mark.install


def test_from_a_wheel_and_from_git(tmp_path):
    """The git URL installs the last commit, not the working tree."""
    command(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    pip, installed = tmp_path / "env/bin/pip", tmp_path / "env/bin/spdesweep"
    command(pip, "wheel", "--no-deps", ROOT, cwd=tmp_path)
    for number, source in enumerate([*tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"]):
        command(pip, "install", source, cwd=tmp_path)
        empty = tmp_path / f"empty{number}"
        empty.mkdir()
        command(installed, "init", cwd=empty)
        command(installed, "run", "sweep.yaml", cwd=empty)
        assert (spdesweep.open_sweep(empty / "results/starter").verdict == "contractive").any()
        assert (empty / "results/starter/report.html").exists()
        command(pip, "uninstall", "--yes", "spdesweep", cwd=tmp_path)
    assert number == 1
