"""Runs that a time limit or an interruption cuts short, and what `status` and `clean` make of a folder."""

import itertools
import json
import logging
import math
import re
import subprocess
from types import SimpleNamespace

import pytest

import spdesweep
from harness.sweeps import SPDESWEEP, assert_same_numbers, computed, said_of, write_config
from spdesweep.cli import main
from spdesweep.execution import deadline, worker
from spdesweep.execution.deadline import Deadline
from spdesweep.execution.workers import Workers
from spdesweep.store.folder import MANIFESTS, Folder
from spdesweep.store.manifests import damaged_files
from spdesweep.sweep.loading import load_sweep
from spdesweep.workflow.in_process import compute
from spdesweep.workflow.plan import plan
from spdesweep.workflow.simulate import refine, simulate

STUDIES = {
    "name": "small",
    "model": "ginzburg_landau",
    "noise": "linear",
    "sigma": 0.3,
    "theta": [0, 1],
    "dt": [0.01, 0.05],
    "dx": 1 / 4,
    "t_end": 0.2,
    "paths": 32,
    "max_steps": 4000,
    "accuracy": 0.1,
    "refine": 0.5,
    "stationary": True,
    "lyapunov": True,
    "observables": {"mass": "integral(u)"},
}
ALONE = Workers(least_seconds=math.inf)


@pytest.fixture
def works(monkeypatch):
    done, run = [], worker._compute
    monkeypatch.setattr(worker, "_compute", lambda *given: done.append(given[2]) or run(*given))
    return done


@pytest.mark.slow
def test_runs_that_stop_on_time_tell_what_they_lack_and_end_with_the_same_bits(tmp_path, monkeypatch, capsys):
    expected = computed(STUDIES, tmp_path / "whole")
    sweep, folder, stopped = load_sweep(STUDIES), Folder(tmp_path / "small"), []
    for seconds in (0, 12, 40, 100, 300, 1000, 10**6):
        # The clock gains a second whenever it is read, so runs are cut in their middle.
        monkeypatch.setattr(deadline, "time", SimpleNamespace(time=itertools.count().__next__))
        compute(sweep, folder, ALONE, ALONE, Deadline.after(0, seconds))
        found = spdesweep.open_sweep(folder.path)
        answer = said_of(found)
        assert ("The time limit has stopped" in answer) == folder.is_unfinished() and not folder.failures()
        main(["status", str(tmp_path / "small")])
        assert ("pending: the errors" in capsys.readouterr().out) == ("the errors of" in answer)
        if found.strong_error.sel(theta=1).isnull().any():
            assert not found.recommended.any() and "until the run is finished" in answer
            assert "not computed yet" in found.study_note.sel(theta=1, dt=0.01).item()
        stopped.append((folder.is_unfinished(), any(folder.checkpoints.glob("*"))))
    assert stopped[0] == (True, False) and (True, True) in stopped and not stopped[-1][0]
    assert_same_numbers(found, expected)


def test_cheap_work_comes_first(tmp_path, works):
    config = STUDIES | {"theta": 1, "dt": [1e-5, 0.01], "dx": [1 / 4, 1 / 64], "time_limit": "1h"}
    sweep, folder = load_sweep(config), Folder(tmp_path)
    assert sweep.digest == load_sweep(config | {"time_limit": None}).digest
    simulate(sweep, folder, ALONE, plan(sweep, folder), deadline=Deadline.after(deadline.time.time(), 3600))
    assert works[-1].seconds == max(work.seconds for work in works) > 10 * works[0].seconds


def test_progress_counts_towards_one_total(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "spdesweep"):
        computed(STUDIES, tmp_path)
    done, totals = zip(
        *((int(a), int(b)) for a, b in re.findall(r"(\d+)/(\d+) results", caplog.text)), strict=True
    )
    assert list(done) == sorted(done) and done[0] == 0 and set(totals) == {done[-1]} and len(set(done)) > 4


@pytest.mark.slow
def test_the_command_reports_what_it_has_and_exits_with_3(tmp_path):
    config = write_config(tmp_path, STUDIES | {"time_limit": "2h"})
    for options, status in ((["--time-limit", "0"], 3), ([], 0), (["--time-limit", "0"], 0)):
        ran = subprocess.run(
            [*SPDESWEEP, "run", config, *options], cwd=tmp_path, capture_output=True, text=True
        )
        assert ran.returncode == status and ("Unfinished: the windows of 4 cells" in ran.stdout) == bool(
            status
        )
        assert (tmp_path / "results/small/report.html").exists() and "could not be made" not in ran.stderr
    assert (
        "Nothing to be done"
        in max(tmp_path.glob(".snakemake/spdesweep/*.log"), key=lambda p: p.stat().st_mtime).read_text()
    )


def test_a_time_limit_that_is_none_is_refused():
    with pytest.raises(spdesweep.ConfigError, match=r'time_limit: "10 months".*90s'):
        load_sweep(STUDIES | {"time_limit": "10 months"})


def test_nothing_of_an_earlier_config_passes_for_the_new_ones_result(tmp_path, capsys):
    computed(STUDIES | {"accuracy": None}, tmp_path)
    sweep, folder = load_sweep(STUDIES), Folder(tmp_path / "small")
    (folder.path / "figures").mkdir()
    (folder.path / "report.html").touch()
    simulate(sweep, folder, ALONE, plan(sweep, folder))
    refine(sweep, folder, ALONE)
    assert {path.name for path in folder.path.iterdir()} == {".work", "config.yaml", "records", "sweep.zarr"}
    main(["status", str(tmp_path)])
    pending = re.findall(r"pending: (.*)", capsys.readouterr().out)
    assert pending[0] == "the errors of 4 cells" and "regions.zarr" in pending[-1]


def test_raising_max_steps_repeats_only_the_runs_that_met_it(tmp_path, works):
    config = STUDIES | {"theta": 1, "sigma": 0, "dt": 0.01, "accuracy": None, "refine": None}
    computed(config | {"max_steps": 100}, tmp_path)
    works.clear()
    computed(config | {"max_steps": 50_000}, tmp_path)
    assert {"average", "lyapunov"} <= {work.experiment.kind for work in works}
    works.clear()
    raised = computed(config | {"max_steps": 170_000}, tmp_path)
    assert not works
    assert_same_numbers(raised, computed(config | {"max_steps": 170_000}, tmp_path / "fresh"))


def test_clean_deletes_what_the_config_does_not_use_and_no_more(tmp_path, works, capsys):
    results, folder = tmp_path / "results", Folder(tmp_path / "results/small")

    def files():
        return {path: path.stat().st_size for path in results.rglob("*") if path.is_file()}

    def clean(config, *options):
        status = main(["clean", str(write_config(tmp_path, config)), "-d", str(tmp_path), *options])
        return status, "".join(capsys.readouterr())

    computed(STUDIES, results)
    assert "nothing is unused" in clean(STUDIES)[1]
    fewer = STUDIES | {"theta": 1, "lyapunov": False, "field_statistics": True}
    assert clean(fewer)[0] == 1
    expected, before = computed(fewer, results), files()
    assert re.search(r"(?s)set_aside/.*records/.*--yes", clean(fewer)[1]) and files() == before
    assert "deleted" in clean(fewer, "--yes")[1] and "nothing is unused" in clean(fewer)[1]
    assert not folder.set_aside.exists() and not any(folder.records.glob("lyapunov-*"))
    assert not any(damaged_files(folder, rule) for rule in MANIFESTS)
    works.clear()
    assert_same_numbers(computed(json.loads(expected.attrs["config"]), results), expected)
    assert not works
