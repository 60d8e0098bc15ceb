"""Asking a batch queue what has become of a job."""

import re
import subprocess
from enum import Enum
from typing import NamedTuple


class State(Enum):
    WAITING = "waiting"
    RUNNING = "running"
    ENDED = "ended"
    UNKNOWN = "unknown"


class Dialect(NamedTuple):
    """A command, to which the job's number is added, and what its output then looks like."""

    command: str
    ended: str
    running: str
    waiting: str


DIALECTS = {
    "slurm": Dialect(
        "squeue --noheader --format %T --jobs",
        r"\A\s*\Z|Invalid job id|COMPLETED|CANCELLED|FAIL|TIMEOUT|OUT_OF_MEMORY|DEADLINE|PREEMPTED",
        "RUNNING|COMPLETING",
        "PENDING|CONFIGURING|SUSPENDED|REQUEUE",
    ),
    "pbs": Dialect(
        "qstat -f",
        r"Unknown Job Id|Job has finished|job_state = [CFX]",
        "job_state = [RE]",
        "job_state = [QHWTSU]",
    ),
    "sge": Dialect(
        "qstat -j", "do not exist|error reason", r"(?m)^usage\s|job_state\s+\d+:\s+r", "job_number"
    ),
    "lsf": Dialect("bjobs -noheader -o stat", "is not found|DONE|EXIT", "RUN", "PEND|SUSP|WAIT|PROV"),
    # A held job, status 5, has failed to start and would wait for ever.
    "htcondor": Dialect("condor_q -format %d JobStatus", r"\A\s*[345]?\s*\Z", r"\A[26]", r"\A[17]"),
}


def state_in(queue: str, said: str) -> State:
    """Read a job's state from the output of the queue's status command.

    >>> state_in("slurm", "PENDING"), state_in("slurm", "Unable to contact slurm controller")
    (<State.WAITING: 'waiting'>, <State.UNKNOWN: 'unknown'>)
    """
    patterns = zip((State.ENDED, State.RUNNING, State.WAITING), DIALECTS[queue][1:], strict=True)
    return next((state for state, pattern in patterns if re.search(pattern, said)), State.UNKNOWN)


def ask(queue: str, job_id: str) -> State:
    try:
        answer = subprocess.run(
            [*DIALECTS[queue].command.split(), job_id], capture_output=True, text=True, timeout=60
        )
    except (OSError, subprocess.TimeoutExpired):
        return State.UNKNOWN
    said = answer.stdout + answer.stderr
    return State.UNKNOWN if answer.returncode and not said.strip() else state_in(queue, said)
