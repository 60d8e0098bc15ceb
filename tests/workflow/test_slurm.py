import os
import re
import shutil
import signal
import subprocess
import time

import pytest

import spdesweep
from harness.sweeps import MEDIUM, ON_LOOPBACK, SPDESWEEP, assert_same_numbers, command, write_config

pytestmark = pytest.mark.slurm

OPTIONS = {"cores": 1, "memory": "2GB", "walltime": "00:10:00", **ON_LOOPBACK}


def test_the_profile(tmp_path, expected):
    # This Slurm keeps no accounts, and answers at once.
    site = ["--slurm-status-command", "squeue", "--slurm-init-seconds-before-status-checks", 1]
    run = [
        *SPDESWEEP,
        "run",
        write_config(tmp_path, MEDIUM),
        "--profile",
        "slurm",
        "--set-scatter",
        "shards=3",
    ]
    said = command(*run, *site, cwd=tmp_path, timeout=900)
    assert len(re.findall("submitted with SLURM jobid", said)) == 8
    assert_same_numbers(spdesweep.open_sweep(tmp_path / "results/small"), expected)


def test_dask_jobqueue_with_too_little_memory_a_filter_and_a_failed_submission(tmp_path, expected):
    # A worker's libraries alone take more than this.
    options = OPTIONS | {"memory": "100MB"}
    path = write_config(tmp_path, MEDIUM, dask={"cluster": "slurm", "max_jobs": 2, "options": options})
    (tmp_path / "refuse").touch()
    refusal = "if rm refuse; then echo Socket timed out >&2; exit 1; fi"
    (tmp_path / "sbatch").write_text(f'#!/bin/sh\n{refusal}\nexec {shutil.which("sbatch")} "$@"')
    (tmp_path / "sbatch").chmod(0o755)
    settings = os.environ | {"SQUEUE_STATES": "FAILED", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    said = command(*SPDESWEEP, "run", path, cwd=tmp_path, timeout=900, env=settings)
    assert "will be asked again. Socket timed out" in said and "takes its place" not in said
    assert "Registered to: " in "".join(log.read_text() for log in tmp_path.glob("slurm-*.out"))
    assert "tls://127.0.0.1" in "".join(log.read_text() for log in tmp_path.glob("slurm-*.out"))
    keys = tmp_path / "results/small/.work/keys"
    assert keys.stat().st_mode & 0o077 == 0 and not list(keys.iterdir())
    assert_same_numbers(spdesweep.open_sweep(tmp_path / "results/small"), expected)


def test_a_held_job_ends_the_run_with_the_cause(tmp_path):
    options = OPTIONS | {"job_extra_directives": ["--hold"]}
    path = write_config(tmp_path, MEDIUM, dask={"cluster": "slurm", "options": options})
    said = command(*SPDESWEEP, "run", path, cwd=tmp_path, succeeds=False, timeout=120)
    assert "waiting for slurm's job" in said and "is held, or can never start (PENDING JobHeldUser)" in said
    assert not command("squeue", "--noheader", "--states=PENDING", cwd=tmp_path)


def test_a_refused_submission_is_reported(tmp_path):
    path = write_config(tmp_path, MEDIUM, dask={"cluster": "slurm", "options": OPTIONS | {"queue": "absent"}})
    said = command(*SPDESWEEP, "run", path, cwd=tmp_path, succeeds=False, timeout=300)
    assert "slurm did not take a job" in said
    assert "Traceback" not in said


def test_a_cancelled_job_of_two_workers_is_replaced(tmp_path, expected):
    path = write_config(
        tmp_path, MEDIUM, dask={"cluster": "slurm", "max_jobs": 1, "options": OPTIONS | {"cores": 2}}
    )
    run = subprocess.Popen([*SPDESWEEP, "run", path], cwd=tmp_path, start_new_session=True)
    try:
        while not list(tmp_path.glob("results/small/records/*.npz")):
            assert run.poll() is None
            time.sleep(0.05)
        (first,) = tmp_path.glob("slurm-*.out")
        command("scancel", first.stem.removeprefix("slurm-"), cwd=tmp_path)
        assert run.wait(300) == 0
    finally:
        if run.poll() is None:
            os.killpg(run.pid, signal.SIGKILL)
    assert "CANCELLED" in first.read_text() and len(list(tmp_path.glob("slurm-*.out"))) >= 2
    assert_same_numbers(spdesweep.open_sweep(tmp_path / "results/small"), expected)


def test_jobs_that_die_are_reported_with_their_log(tmp_path):
    options = OPTIONS | {"python": "/absent/python", "log_directory": str(tmp_path / "my logs")}
    path = write_config(tmp_path, MEDIUM, dask={"cluster": "slurm", "options": options})
    said = command(*SPDESWEEP, "run", path, cwd=tmp_path, succeeds=False, timeout=300)
    assert "jobs keep failing" in said and "/absent/python: No such file" in said
