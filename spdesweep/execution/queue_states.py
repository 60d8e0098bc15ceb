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
    """How a queue names a new job, the command that asks after it, and what its output then looks like."""

    # Patterns for the identifier in what a submission prints. Sites add banners, so the first that fits wins.
    submitted: tuple[str, ...]
    command: str
    ended: str
    held: str
    running: str
    waiting: str
    # The part of the output that is worth telling the user.
    words: str = ".+"
    # A command that lists all jobs, of which this job's line is read too.
    listing: str = ""
    # For some seconds after its submission, the queue may say this of a job.
    not_known_yet: str = "(?!)"


DIALECTS = {
    "slurm": Dialect(
        (r"Submitted batch job (\d+)", r"^(\d+)(?:;\S+)?$"),
        "squeue --noheader --all --states=all --format '%T %r' --jobs",
        r"\A\s*(CLUSTER: \S+\s*)?\Z|Invalid job id|"
        r"(?m:^(COMPLETED|CANCELLED|\w*FAIL|TIMEOUT|OUT_OF_MEMORY|DEADLINE|PREEMPTED|REVOKED))",
        "(?i:held)|_HOLD|JobHold|SPECIAL_EXIT|NeverSatisfied|BadConstraints|Invalid(Account|QOS)|NotAllowed|"
        r"PartitionTimeLimit|PartitionConfig|Max\w*Per(Job|Node)|MaxMemPerLimit|QOSMin",
        "RUNNING|COMPLETING",
        "PENDING|CONFIGURING|SUSPENDED|REQUEUE",
        "(?m)^(?!CLUSTER).+",
    ),
    "pbs": Dialect(
        (r"^(\d+(?:\[\])?\.[A-Za-z][\w.@-]*)$", r"^(\d+(?:\[\])?(?:\.[\w.@-]+)?)$"),
        "qstat -f",
        r"Unknown Job Id|Job has finished|job_state = [CFX]",
        "job_state = H|Can Never Run",
        "job_state = [RE]",
        "job_state = [QWTSU]",
        "(?:job_state|comment) = .+",
    ),
    "sge": Dialect(
        (r"Your job(?:-array)? (\d+)", r"^(\d+)$"),
        "qstat -j",
        "do not exist",
        r"error reason|because of hold|in hold state|\s(h|E)R?qw\s",
        r"(?m)^usage\s|job_state\s+\d+:\s+r|\sR?[rt]\s+\d+[/-]\d",
        "job_number",
        "(?:error reason|scheduling info).+|(?<= )(?:h|E)R?qw(?= )",
        listing="qstat",
    ),
    "lsf": Dialect(
        (r"Job <(\d+)> is submitted",),
        "bjobs -noheader -o stat",
        "is not found|DONE|EXIT",
        "PSUSP",
        "RUN",
        "PEND|SUSP|WAIT|PROV",
        not_known_yet="is not found",
    ),
    "htcondor": Dialect(
        (r"submitted to cluster (\d+)", r"^(\d+\.\d+) - "),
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


def identifier_in(queue: str, said: str) -> str | None:
    """Find the new job in what its submission printed.

    >>> identifier_in("pbs", "You have 12 jobs left\\n4400.casper-pbs\\n")
    '4400.casper-pbs'
    """
    lines = "\n".join(line.strip() for line in said.splitlines())
    found = (re.findall(pattern, lines, re.MULTILINE) for pattern in DIALECTS[queue].submitted)
    return next((str(matches[-1]) for matches in found if matches), None)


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
