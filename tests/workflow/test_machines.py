"""Ordinary machines: odd paths, odd settings, and caches that are broken or cannot be written."""

import json
import os
import resource
import sys
import time
import warnings
from pathlib import Path

import dask.system
import numpy as np
import pytest
import yaml

import spdesweep
from harness.sweeps import ROOT, SMALL, SPDESWEEP, assert_same_numbers, command, computed, write_config
from spdesweep.activity import note_activity
from spdesweep.execution.processes import available_cores
from spdesweep.store.folder import Folder
from spdesweep.workflow import messages
from spdesweep.workflow.environment import conda_environment
from spdesweep.workflow.messages import reporting

ONE_CELL = SMALL | {"theta": 0, "dt": 1e-3, "max_steps": 100, "max_paths": 20}
SIMULATE = f"from harness.cells import measured; print(measured(**{ONE_CELL})['rate'])"


@pytest.mark.slow
def test_odd_paths_a_foreign_zarr_format_and_no_home(tmp_path):
    place = tmp_path / "my [odd] place::1 {2}"
    config = write_config(place / "configs [2]", SMALL)
    (place / "env (3)").symlink_to(sys.prefix)
    (tmp_path / "file").touch()
    settings = {"ZARR_DEFAULT_ZARR_FORMAT": "2", "HOME": str(tmp_path / "file/home"), "XDG_CACHE_HOME": ""}
    run = [place / "env (3)/bin/python", *SPDESWEEP[1:], "run", config, "--directory", place]
    command(*run, cwd=tmp_path, env=os.environ | settings)
    assert_same_numbers(spdesweep.open_sweep(place / "results/small"), computed(SMALL, tmp_path))
    assert list((place / "results/small/figures").glob("*.png"))
    assert "Nothing to be done" in command(*run, "--verbose", cwd=tmp_path, env=os.environ | settings)


@pytest.mark.slow
def test_a_name_with_accents_and_spaces_under_an_ascii_locale(tmp_path):
    config = write_config(tmp_path, ONE_CELL | {"name": "Schéma à moi"})
    settings = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    assert "Sch\\xe9ma" in command(*SPDESWEEP, "check", config, cwd=tmp_path, env=settings)
    command(*SPDESWEEP, "run", config, cwd=tmp_path, env=settings)
    assert "Schéma à moi" in (tmp_path / "results/Schéma à moi/report.html").read_text(encoding="utf-8")
    assert "1 done" in command(*SPDESWEEP, "status", cwd=tmp_path, env=settings)


@pytest.mark.slow
def test_a_truncated_kernel_cache_is_compiled_again(tmp_path):
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    first = command(sys.executable, "-c", SIMULATE, cwd=ROOT, env=settings)
    cached = list(tmp_path.rglob("*.o"))
    assert len(cached) > 3
    for path in cached:
        os.truncate(path, path.stat().st_size // 2)
    assert command(sys.executable, "-c", SIMULATE, cwd=ROOT, env=settings) == first


def test_a_cpu_quota_limits_the_workers(monkeypatch):
    monkeypatch.setattr(dask.system, "_try_extract_cgroup_cpu_quota", lambda: (50_000, 100_000))
    assert available_cores() == 1


def test_the_conda_environment_names_the_project_by_its_whole_path(tmp_path):
    *_, pip = yaml.safe_load(conda_environment(tmp_path).read_text())["dependencies"]
    assert pip == {"pip": [f"-e {ROOT.as_uri()}"]}


def test_a_second_run_of_a_module_is_refused(tmp_path):
    (tmp_path / "Snakefile").write_text(f"""
module spdesweep:
    snakefile: {json.dumps(str(ROOT / "workflow/Snakefile"))}
    config: {json.dumps({"sweeps": [SMALL]})}

use rule * from spdesweep as spdesweep_*
""")
    run = [sys.executable, "-m", "snakemake", "--cores", 1]
    with Folder(Path(tmp_path, "results/small")).claim():
        assert "another run is at work" in command(*run, cwd=tmp_path, succeeds=False)
        assert "spdesweep_simulate" in command(*run, "--dry-run", cwd=tmp_path)


def test_long_names_in_any_script_make_short_files_and_one_plain_warning(tmp_path, capsys):
    name = "反" * 64
    keys = {"model": {"base": "ginzburg_landau", "name": name}, "noise": {"name": name, "g": "u"}}
    environment = dict(os.environ)
    with warnings.catch_warnings(action="default"):
        spdesweep.run(ONE_CELL | keys | {"name": name}, tmp_path, cores=1)
    assert list(tmp_path.glob(f"{name}/figures/decay-反*.png")) and dict(os.environ) == environment
    said = capsys.readouterr().err
    assert said.count("font lacks some letters") == 1 and "Glyph" not in said
    with pytest.raises(spdesweep.ConfigError, match="more bytes than a folder's name"):
        spdesweep.run(ONE_CELL | {"name": "𠀀" * 64}, tmp_path)


def test_a_folder_that_cannot_be_written_to(tmp_path):
    # Unlike permissions, this stops root too.
    (tmp_path / "results").touch()
    with pytest.raises(spdesweep.SweepError, match=r"small: cannot be written to.*--directory"):
        spdesweep.run(ONE_CELL, tmp_path / "results")


def test_a_sweep_that_the_memory_cannot_hold_is_refused_before_any_store(tmp_path, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (3 * 10**9, -1))
    sweep = ONE_CELL | {"dt": {"from": 1e-4, "to": 0.1, "count": 1000}, "samples": 100_001}
    with pytest.raises(spdesweep.SweepError, match=r"1,000 values of dt.* may fill 1.9 GB. Lower samples"):
        spdesweep.run(sweep, tmp_path)
    assert not (tmp_path / "small/sweep.zarr").exists()


def test_a_silence_is_broken_and_a_librarys_warning_goes_to_the_log(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(messages, "_EARLY_SILENCE_SECONDS", 0)
    with warnings.catch_warnings(action="default"), reporting(tmp_path, tmp_path / "log"):
        note_activity("thinking")
        np.log(np.zeros(1))
        while "thinking [" not in (tmp_path / "log").read_text():
            time.sleep(0.05)
    said = capsys.readouterr().err
    assert "thinking [" in said and "divide" not in said and "divide" in (tmp_path / "log").read_text()
