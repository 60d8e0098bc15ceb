"""Each queue's commands, through stand-ins that answer as its manual says."""

import asyncio
import os
import socket
from types import SimpleNamespace

import psutil
import pytest

from spdesweep import SweepError
from spdesweep.config.schema import DaskSpec
from spdesweep.execution import queued_job
from spdesweep.execution.cluster import reachable_host
from spdesweep.execution.job_scripts import JobScripts
from spdesweep.execution.queue_states import State, report_in
from spdesweep.execution.queued_job import QueuedJob

BANNER = "echo 'Project 77 has 1200 hours left'; echo 2026; echo 'Down on 12.05.2027'"


@pytest.fixture
def submit(tmp_path, monkeypatch):
    """Submit a job to these stand-in commands, which note their arguments in `calls`."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)

    def run(queue, commands, **options):
        for name, text in commands.items():
            (tmp_path / name).write_text(f'#!/bin/bash\necho {name} "$@" >> calls\n{text}\n')
            (tmp_path / name).chmod(0o755)
        options |= {"htcondor": {"disk": "1GB"}, "lsf": {"use_stdin": True}}.get(queue, {})
        spec = DaskSpec.model_validate(
            {"cluster": queue, "options": {"cores": 1, "memory": "1GB", **options}}
        )
        return QueuedJob(queue, JobScripts(spec).job("tls://127.0.0.1:1", "one", tmp_path))

    return run


@pytest.mark.parametrize(
    ("queue", "commands", "said", "identifier"),
    [
        ("slurm", "sbatch squeue scancel", "Submitted batch job 4400", "4400"),
        ("slurm", "sbatch squeue scancel", "4400", "4400"),
        ("pbs", "qsub qstat qdel", "4400.casper-pbs", "4400.casper-pbs"),
        ("sge", "qsub qstat qdel", 'Your job 4400 ("dask-worker") has been submitted', "4400"),
        ("lsf", "bsub bjobs bkill", "Job <4400> is submitted to queue <q2>.", "4400"),
        ("htcondor", "condor_submit condor_q condor_rm", "1 job(s) submitted to cluster 4400.", "4400"),
    ],
)
def test_a_banner_does_not_change_which_job_is_asked_after(
    queue, commands, said, identifier, submit, tmp_path
):
    first, asking, cancelling = commands.split()
    job = submit(queue, {first: f"{BANNER}; echo '{said}'", asking: "", cancelling: ""})
    job.ask()
    job.cancel()
    calls = [line.split() for line in (tmp_path / "calls").read_text().splitlines()]
    assert (calls[1][0], calls[1][-1]) == (asking, identifier) and calls[-1] == [cancelling, identifier]


def test_a_submission_that_names_no_job_is_not_repeated(submit):
    with pytest.raises(SweepError, match=r"named no job.*3 hours"):
        submit("slurm", {"sbatch": "echo 3 hours left"})


def test_lsf_may_not_know_a_new_job_yet(submit, monkeypatch):
    commands = {"bsub": "echo 'Job <7> is submitted'", "bjobs": "echo 'Job <7> is not found' >&2; exit 255"}
    assert submit("lsf", commands).ask().state is State.UNKNOWN
    monkeypatch.setattr(queued_job, "UNKNOWN_SECONDS", 0)
    assert submit("lsf", commands).ask().state is State.ENDED


@pytest.mark.parametrize(
    ("detail", "listed", "state"),
    [
        ("scheduling info: Job is in hold state", "", State.HELD),
        ("", "hqw", State.HELD),
        ("", "Eqw", State.HELD),
        ("", "qw", State.WAITING),
        ("", "r", State.RUNNING),
    ],
)
def test_grid_engines_holds_are_seen(detail, listed, state, submit):
    rows = f"echo ' 70 0.5 other me hqw 12/31/2026'; echo ' 7 0.5 dask me {listed} 12/31/2026'"
    qstat = f"if [ $# = 0 ]; then {rows}; else echo 'job_number: 7'; echo '{detail}'; fi"
    assert submit("sge", {"qsub": "echo Your job 7 has been submitted", "qstat": qstat}).ask().state is state


def test_htcondors_scheduler_is_named_to_all_commands(submit, tmp_path):
    commands = {"condor_submit": "echo '1 job(s) submitted to cluster 7.'", "condor_q": "", "condor_rm": ""}
    job = submit("htcondor", commands, submit_command_extra=["-name", "far"])
    job.ask()
    job.cancel()
    assert [line.count(" -name far") for line in (tmp_path / "calls").read_text().splitlines()] == [1, 1, 1]


@pytest.mark.parametrize(
    ("reason", "state"),
    [
        *((own, State.HELD) for own in ("QOSMinCpuNotSatisfied", "QOSMaxCpuPerNode", "AssocMaxMemPerNode")),
        ("MaxMemPerLimit", State.HELD),
        *(
            (own, State.WAITING)
            for own in ("PartitionNodeLimit", "QOSMaxCpuPerUserLimit", "AssocGrpCpuLimit")
        ),
    ],
)
def test_slurms_reasons_that_last_and_that_pass(reason, state):
    assert report_in("slurm", f"PENDING {reason}").state is state


def test_a_job_is_submitted_inside_a_running_event_loop(submit):
    async def as_in_a_notebook():
        return submit("slurm", {"sbatch": "echo Submitted batch job 7"})

    assert asyncio.run(as_in_a_notebook()).number == "7"


@pytest.mark.parametrize(("resolved", "host"), [("127.0.1.1", "192.0.2.7"), ("192.0.2.9", "login")])
def test_workers_are_not_given_a_loopback_address(resolved, host, monkeypatch):
    addresses = {"lo": "127.0.0.1", "docker0": "198.51.100.1", "eth1": "192.0.2.1", "eth0": "192.0.2.7"}
    listed = {name: [SimpleNamespace(family=socket.AF_INET, address=own)] for name, own in addresses.items()}
    monkeypatch.setattr(socket, "gethostname", lambda: "login")
    monkeypatch.setattr(socket, "gethostbyname", lambda _: resolved)
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: listed)
    monkeypatch.setattr(
        psutil, "net_if_stats", lambda: {n: SimpleNamespace(isup=n != "eth1") for n in listed}
    )
    assert reachable_host() == host
