"""How each batch queue tells what has become of a job."""

import re
from enum import Enum
from typing import NamedTuple


class State(Enum):
    WAITING = "waiting"
    RUNNING = "running"
    ENDED = "ended"
    # It will not start unless somebody acts.
    HELD = "held"
    UNKNOWN = "unknown"


class Dialect(NamedTuple):
    """A command, to which the job's number is added, and what its output then looks like."""

    command: str
    ended: str
    held: str
    running: str
    waiting: str
    # The part of the output that is worth telling the user.
    words: str = ".+"


DIALECTS = {
    "slurm": Dialect(
        "squeue --noheader --all --states=all --format '%T %r' --jobs",
        r"\A\s*(CLUSTER: \S+\s*)?\Z|Invalid job id|"
        r"(?m:^(COMPLETED|CANCELLED|\w*FAIL|TIMEOUT|OUT_OF_MEMORY|DEADLINE|PREEMPTED|REVOKED))",
        "(?i:held)|_HOLD|JobHold|SPECIAL_EXIT|NeverSatisfied|BadConstraints|Invalid(Account|QOS)|NotAllowed|"
        r"Partition(Time|Node)Limit|PartitionConfig|Max\w+PerJob",
        "RUNNING|COMPLETING",
        "PENDING|CONFIGURING|SUSPENDED|REQUEUE",
        "(?m)^(?!CLUSTER).+",
    ),
    "pbs": Dialect(
        "qstat -f",
        r"Unknown Job Id|Job has finished|job_state = [CFX]",
        "job_state = H|Can Never Run",
        "job_state = [RE]",
        "job_state = [QWTSU]",
        "(?:job_state|comment) = .+",
    ),
    "sge": Dialect(
        "qstat -j",
        "do not exist",
        "error reason|because of hold",
        r"(?m)^usage\s|job_state\s+\d+:\s+r",
        "job_number",
        "(?:error reason|scheduling info).+",
    ),
    "lsf": Dialect(
        "bjobs -noheader -o stat", "is not found|DONE|EXIT", "PSUSP", "RUN", "PEND|SUSP|WAIT|PROV"
    ),
    "htcondor": Dialect(
        "condor_q -format '%d ' JobStatus -format %s HoldReason",
        r"\A\s*[34]?\s*\Z",
        r"\A5",
        r"\A[26]",
        r"\A[17]",
    ),
}


class Report(NamedTuple):
    """A job's state, and the queue's own words for it."""

    state: State
    words: str = ""


def report_in(queue: str, said: str) -> Report:
    """Read the output of the queue's status command.

    >>> report_in("slurm", "PENDING JobHeldUser")
    Report(state=<State.HELD: 'held'>, words='PENDING JobHeldUser')
    """
    dialect = DIALECTS[queue]
    patterns = {
        State.ENDED: dialect.ended,
        State.HELD: dialect.held,
        State.RUNNING: dialect.running,
        State.WAITING: dialect.waiting,
    }
    state = next((state for state, pattern in patterns.items() if re.search(pattern, said)), State.UNKNOWN)
    return Report(state, "; ".join(re.findall(dialect.words, said)).strip().removesuffix(" None")[:200])
