"""Job scripts, and the care of jobs on a mock of Slurm that runs them here."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import time

import dask
import pytest

import spdesweep
from harness.sweeps import ON_LOOPBACK, ROOT, SMALL, simulated
from spdesweep.config.document import parse_document
from spdesweep.config.schema import CLUSTERS, DaskSpec
from spdesweep.execution import queue
from spdesweep.execution.job_scripts import JobScripts
from spdesweep.execution.queue_states import State, report_in
from spdesweep.execution.workers import Workers
from spdesweep.store.folder import Folder
from spdesweep.sweep.loading import load_document, load_sweep
from spdesweep.workflow.simulate import refine

MOCKS = {
    "sbatch": """if rm refuse 2>/dev/null; then echo Socket timed out >&2; exit 1; fi
cp "$1" job-$$.sh
job='sleep $0; touch running-$$; exec bash $1 > slurm-$$.out 2>&1'
setsid bash -c "$job" "${PENDING:-0}" job-$$.sh &>/dev/null &
echo Maintenance on 12 May
echo Submitted batch job $! on cluster far""",
    "squeue": """id=${@: -2:1}
[ "${@: -1}" = --clusters=far ] && [ -z "$SQUEUE_STATES" ] || exit 0
[ -z "$HELD" ] || { echo PENDING JobHeldAdmin; exit; }
if grep -qs 'State:.[RSD]' /proc/$id/status; then [ -e running-$id ] && echo RUNNING || echo PENDING; fi""",
    "scancel": '[ "$1" = --clusters=far ] && kill -- "-$2" && touch cancelled',
}


@pytest.fixture
def run_on_mock(tmp_path, monkeypatch):
    for name, text in MOCKS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_STATES", "FAILED")
    monkeypatch.chdir(tmp_path)

    def run(**options):
        sweep, folder = load_sweep(SMALL), Folder(tmp_path / "my [new] results::1" / "small")
        options = {"cores": 2, "memory": "2GB", **ON_LOOPBACK, **options}
        with Workers(
            1, DaskSpec.model_validate({"cluster": "slurm", "max_jobs": 1, "options": options})
        ) as workers:
            simulated(sweep, folder, workers)
            refine(sweep, folder, workers)
        return spdesweep.open_sweep(folder.path)

    return run


WALLTIME = """import os, signal
def end(*_):
    open("met", "w")
    os.killpg(os.getsid(0), signal.SIGKILL)
class Name(str):
    __reduce_ex__ = end
def dask_setup(_):
    from spdesweep.execution import worker
    save = worker.save_records
    if not os.path.exists("met"):
        worker.save_records = {}"""


@pytest.mark.parametrize(
    "moment", ["end", "lambda *given: [Name(*save(*given)[:1])]"], ids=["working", "answering"]
)
@pytest.mark.slow
def test_a_job_of_two_workers_that_ends_is_replaced(moment, run_on_mock, tmp_path):
    (tmp_path / "walltime.py").write_text(WALLTIME.format(moment))
    found = run_on_mock(worker_extra_args=["--host", "127.0.0.1", "--preload", "walltime.py"])
    assert (found.status > 0).all() and (found.error == "").all()
    assert (tmp_path / "met").exists() and len(list(tmp_path.glob("job-*.sh"))) >= 2


@pytest.mark.slow
def test_jobs_that_die_end_in_an_error_with_their_log_and_pending_is_no_error(run_on_mock, monkeypatch):
    monkeypatch.setenv("PENDING", "5")
    monkeypatch.setattr(queue, "CONNECT_SECONDS", 1)
    with pytest.raises(spdesweep.SweepError, match=r"(?s)ended before it joined.*no such module"):
        run_on_mock(job_script_prologue=["echo no such module; exit 1"])


def test_a_job_that_never_connects_ends_in_an_error(run_on_mock, monkeypatch):
    monkeypatch.setattr(queue, "CONNECT_SECONDS", 1)
    with pytest.raises(spdesweep.SweepError, match=r"(?s)without joining.*stuck"):
        run_on_mock(job_script_prologue=["echo stuck", "sleep 100"])


def test_a_held_job_is_named_while_it_is_awaited_and_then_cancelled(
    run_on_mock, monkeypatch, tmp_path, caplog
):
    monkeypatch.setenv("PENDING", "100")
    monkeypatch.setenv("HELD", "yes")
    monkeypatch.setattr(queue, "HOLD_SECONDS", 1)
    with caplog.at_level("INFO"), pytest.raises(spdesweep.SweepError, match=r"is held.*JobHeldAdmin"):
        run_on_mock()
    assert re.search(r"waiting for slurm's job \d+, which is held", caplog.text)
    assert (tmp_path / "cancelled").exists()


def test_a_passing_refusal_does_not_lower_the_number_of_jobs(run_on_mock, monkeypatch, tmp_path):
    monkeypatch.setenv("PENDING", "100")
    spec = DaskSpec.model_validate(
        {"cluster": "slurm", "max_jobs": 3, "options": {"cores": 1, "memory": "1GB"}}
    )
    with contextlib.closing(queue.Queue(JobScripts(spec), "tls://127.0.0.1:1", tmp_path)) as jobs:
        (tmp_path / "refuse").touch()
        for expected in (1, 3):
            jobs.tend({}, 100, 1e4, has_progressed=False)
            assert len(jobs.jobs) == expected
            time.sleep(max(0, jobs.next_submission - time.monotonic()))


def script_of(cluster, options, folder):
    text = (ROOT / "config/config.yaml").read_text() + f"dask: {{cluster: {cluster}, options: {{{options}}}}}"
    spec = load_document(parse_document(text, "config")).dask
    return JobScripts(spec).job("tls://127.0.0.1:1", "one", folder).job_script()


@pytest.mark.parametrize("typed", ["2024_017", "012345", "1.10", "1e3", "no"])
def test_options_arrive_as_typed(typed, tmp_path):
    script = script_of(
        "slurm", f'cores: 2, memory: 2GB, nanny: false, account: "{typed}", queue: {typed}', tmp_path
    )
    assert {f"#SBATCH -A {typed}", f"#SBATCH -p {typed}", "#SBATCH --cpus-per-task=2"} <= set(
        script.splitlines()
    )
    assert "--no-nanny" in script


@pytest.mark.parametrize("cluster", CLUSTERS[1:])
def test_a_script_keeps_the_users_prologue_and_survives_odd_paths(cluster, tmp_path, monkeypatch):
    folder = tmp_path / "it's [a] folder::x"
    folder.mkdir()
    (folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$LOADED" "$@"\n')
    (folder / "python").chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(folder / "python"))
    more = {"htcondor": ", disk: 1GB", "lsf": ", use_stdin: true"}.get(cluster, "")
    with dask.config.set({f"jobqueue.{cluster}.job-script-prologue": ["export LOADED=yes"]}):
        script = script_of(cluster, f"cores: 2, memory: 2GB, log_directory: {tmp_path}/my logs{more}", folder)
    assert ("\n#$ -S /bin/bash\n" in script) == (cluster == "sge")
    if cluster == "htcondor":
        arguments = next(line for line in script.splitlines() if line.startswith("Arguments"))
        script = arguments.removeprefix("Arguments = \"-c '")[:-2].replace("''", "'").replace('""', '"')
    else:
        logs = [shlex.split(line[1:])[2:] for line in script.splitlines() if " -o " in line[:12]]
        assert [len(words) for words in logs] == [1] and logs[0][0].startswith(f"{tmp_path}/my logs")
    said = subprocess.run(
        ["sh", "-c", script], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert said[0] == "yes" and f"--tls-key={folder / 'key'}" in said
    assert {path.name for path in folder.glob("one.*")} == {"one.started", "one.ended"}


@pytest.mark.parametrize(
    ("cluster", "waiting", "running", "ended", "held"),
    [
        (
            "slurm",
            "PENDING Resources\n",
            "RUNNING None\n",
            "error: Invalid job id specified",
            "PENDING JobHeldUser",
        ),
        ("slurm", "CLUSTER: b\nPENDING Priority", "COMPLETING None", "CLUSTER: b\n", "SPECIAL_EXIT None"),
        (
            "slurm",
            "PENDING QOSMaxJobsPerUserLimit",
            "RUNNING",
            "NODE_FAIL",
            "PENDING launch failed requeued held",
        ),
        ("slurm", "PENDING BeginTime", "RUNNING", "OUT_OF_MEMORY", "PENDING QOSMaxWallDurationPerJobLimit"),
        ("pbs", "job_state = Q", "job_state = R", "7.server Job has finished", "job_state = H"),
        (
            "pbs",
            "job_state = W",
            "job_state = E",
            "job_state = C",
            "job_state = Q\ncomment = Can Never Run: ncpus",
        ),
        (
            "sge",
            "job_number: 7",
            "job_number: 7\nusage    1: cpu=1",
            "jobs do not exist:\n7",
            "error reason 1: x",
        ),
        ("lsf", "PEND", "RUN", "EXIT", "PSUSP"),
        ("htcondor", "1 ", "2 ", "", "5 No such file"),
    ],
)
def test_what_each_queue_says(cluster, waiting, running, ended, held):
    answers = waiting, running, ended, held, "cannot reach the server"
    assert [report_in(cluster, said).state for said in answers] == list(State)
